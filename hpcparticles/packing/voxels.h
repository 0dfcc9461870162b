// Voxels of (x, y, angle) that may still hold a free pose. All have one size, so all are equally likely.
#pragma once
#include "backend/random.h"
#include "packing/placed.h"

// In two words: 44 bits each for x and y, above the two halves of 40 bits for the angle.
struct Voxel {
    u64 x, y, angle;

    static constexpr int HALF = 20;
    static constexpr u64 LOW = (1ULL << HALF) - 1;

    INLINE static Voxel at(const u64* words, i64 row) {
        const u64 first = words[2 * row], second = words[2 * row + 1];
        return {first >> HALF, second >> HALF, (first & LOW) << HALF | (second & LOW)};
    }
    INLINE void write(u64* words, i64 row) const {
        words[2 * row] = x << HALF | angle >> HALF;
        words[2 * row + 1] = y << HALF | (angle & LOW);
    }
};

ARGUMENT struct VoxelSize {
    double x;
    double y;
    double angle;
};

ARGUMENT struct Round {
    u64 seed;
    u64 number;
    double mean;            // candidates in each voxel
    double chance_of_none;  // exp(-mean)

    INLINE int poisson(double uniform) const {
        int count = 0;
        double chance = chance_of_none;
        while (uniform >= chance && chance > 0) {
            uniform -= chance;
            chance *= mean / ++count;
        }
        return count;
    }
};

// Asks for the list of a voxel that comes a little later.
INLINE void prefetch_list(const Work& work, const Placed& placed, const u64* voxels, i64 row, double x_size,
                          double y_size) {
    if (ON_GPU) return;
    const Voxel later = Voxel::at(voxels, lesser(row + 12, work.count - 1));
    const i32* list = placed.list_at((double(i64(later.x)) + 0.5) * x_size, (double(i64(later.y)) + 0.5) * y_size);
    prefetch(list);
    prefetch(list + LIST_STEP);
}

// Each voxel gets a Poisson number of candidates with random arrival times in [0, 1), just as it would if they came
// one at a time. Those that no placed shape blocks are appended. `total` counts past `capacity`.
KERNEL throw_candidates(Work work, Shape shape, Placed placed, const u64* voxels, VoxelSize size, Round round,
                        i64 capacity, i64* total, double* poses) {
    const u64 key = extended_key(scrambled(round.seed), round.number);
    for (i64 row : work) {
        prefetch_list(work, placed, voxels, row, size.x, size.y);
        RandomStream stream{extended_key(extended_key(key, voxels[2 * row]), voxels[2 * row + 1])};
        const Voxel voxel = Voxel::at(voxels, row);
        for (int left = round.poisson(stream.next()); left > 0; --left) {
            const double x = (double(i64(voxel.x)) + stream.next()) * size.x,
                         y = (double(i64(voxel.y)) + stream.next()) * size.y;
            const double angle = shape.turns ? (double(i64(voxel.angle)) + stream.next()) * size.angle : 0;
            const Turn turn = shape.turns ? turn_of(angle) : Turn{1, 0};
            bool blocked = false;
            for (i64 disk = 0; disk < shape.count && !blocked; ++disk)
                blocked = placed.blocks(shape.disk(disk, x, y, turn));
            if (blocked) continue;
            const double pose[POSE] = {x, y, angle, stream.next(), turn.cosine, turn.sine};
            const i64 place = work.add(total, 1LL);
            for (int column = 0; place < capacity && column < POSE; ++column)
                poses[place * POSE + column] = pose[column];
        }
    }
}

// Which quarters of a square, bit 2 x + y, lie wholly within `reach` of a point that is (dx, dy) from its center.
INLINE u32 covered_quarters(double dx, double dy, const VoxelSize& half, double reach) {
    const double low_x = greater(dx * dx, squared(dx + half.x)), high_x = greater(dx * dx, squared(dx - half.x));
    const double low_y = greater(dy * dy, squared(dy + half.y)), high_y = greater(dy * dy, squared(dy - half.y));
    const double limit = reach > 0 ? reach * reach : 0;
    return u32(low_x + low_y < limit) | u32(low_x + high_y < limit) << 1 | u32(high_x + low_y < limit) << 2 |
           u32(high_x + high_y < limit) << 3;
}

// Appends the children, of size `half`, that may hold a free pose. `total` counts past `capacity`.
//
// A child is dead if one placed disk blocks one of the shape's disks throughout it. As the shape turns, that disk
// stays within the arc's sagitta of its chord, so the two ends decide. All children share the parent's center, so
// only the disks that block that pose can kill any.
KERNEL split_voxels(Work work, Shape shape, Placed placed, const u64* voxels, VoxelSize half, i64 capacity, i64* total,
                    u64* children) {
    const Turn step = turn_of(half.angle);
    const double sagitta = 1 - turn_of(half.angle / 2).cosine;
    for (i64 row : work) {
        prefetch_list(work, placed, voxels, row, 2 * half.x, 2 * half.y);
        const Voxel voxel = Voxel::at(voxels, row);
        const double x = double(i64(2 * voxel.x + 1)) * half.x, y = double(i64(2 * voxel.y + 1)) * half.y;
        const Turn turn = shape.turns ? turn_of(double(i64(2 * voxel.angle + 1)) * half.angle) : Turn{1, 0};
        u32 alive = shape.turns ? 0xff : 0xf;
        for (i64 number = 0; number < shape.count && alive; ++number) {
            const Disk middle = shape.disk(number, x, y, turn);
            const i32* list = placed.list_at(middle.x, middle.y);
            for (i32 first = 1; first <= list[0]; first += LIST_STEP) {
                for (u32 blocking = placed.overlapping(middle, list + first); blocking; blocking &= blocking - 1) {
                    const Disk other = placed.disk(list[first + highest_bit(blocking & (0 - blocking))]);
                    const double reach = middle.radius + other.radius - sagitta * shape.arms[number];
                    const auto covered = [&](const Disk& own) {
                        return covered_quarters(other.x - own.x, other.y - own.y, half, reach);
                    };
                    u32 dead = covered(middle);
                    if (shape.turns)
                        dead = (dead & covered(shape.disk(number, x, y, turn * Turn{step.cosine, -step.sine}))) |
                               (dead & covered(shape.disk(number, x, y, turn * step))) << 4;
                    alive &= ~dead;
                }
            }
        }
        if (!alive) continue;
        i64 place = work.add(total, i64(count_bits(alive)));
        if (place + count_bits(alive) > capacity) continue;
        for (; alive; alive &= alive - 1) {
            const u64 child = u64(highest_bit(alive & (0 - alive)));
            Voxel{2 * voxel.x + (child >> 1 & 1), 2 * voxel.y + (child & 1), 2 * voxel.angle + (child >> 2)}.write(
                children, place++);
        }
    }
}
