// Random sequential adsorption. Voxels of (x, y, angle), or (x, y, z), cover every pose that may still be free. Those
// of one kind of shape have one size, so all are equally likely. A round has three steps:
//
//   1. Each voxel throws candidates with random arrival times (this file), and drops those that a placed shape or a
//      wall blocks (placed.h).
//   2. Candidates that overlap each other are settled by arrival time, as if they had come one by one (conflicts.h).
//   3. If few succeeded, the voxels are halved, and children with no free pose are discarded (splits.h).
//
// The packing is saturated when no voxel is left. pairs.h measures its pair correlation.
#pragma once
#include "backend/random.h"
#include "jobs/pack/placed.h"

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
INLINE void prefetch_list(const Work& work, const Placed& placed, const u64* voxels, i64 row, Point size) {
    if (ON_GPU) return;
    const Voxel later = Voxel::at(voxels, lesser(row + 12, work.count - 1));
    const double x = (double(i64(later.x)) + 0.5) * size.x, y = (double(i64(later.y)) + 0.5) * size.y;
    const i32* list = size.z > 0 ? placed.list_at(Sphere{x, y, (double(i64(later.angle)) + 0.5) * size.z, 0})
                                 : placed.list_at(Disk{x, y, 0});
    prefetch(list);
    prefetch(list + LIST_STEP);
}

// Each voxel gets a Poisson number of candidates with random arrival times in [0, 1), just as it would if they came
// one at a time. Those that no placed shape blocks are appended. `total` counts past `capacity`.
template <bool Solid, bool Turns>
INLINE void throw_into(const Work& work, const Shape& shape, const Container& box, const Placed& placed,
                       const u64* voxels, const VoxelSize& size, const Round& round, i64 capacity, i64* total,
                       double* poses) {
    u64 key = extended_key(scrambled(round.seed), round.number);
    if (shape.kind) key = extended_key(scrambled(key), u64(shape.kind));
    for (i64 row : work) {
        prefetch_list(work, placed, voxels, row, {size.x, size.y, Solid ? size.angle : 0});
        RandomStream stream{extended_key(extended_key(key, voxels[2 * row]), voxels[2 * row + 1])};
        const Voxel voxel = Voxel::at(voxels, row);
        for (int left = round.poisson(stream.next()); left > 0; --left) {
            const double x = (double(i64(voxel.x)) + stream.next()) * size.x,
                         y = (double(i64(voxel.y)) + stream.next()) * size.y;
            const double angle = Solid || Turns ? (double(i64(voxel.angle)) + stream.next()) * size.angle : 0;
            const Turn turn = Turns ? turn_of(angle) : Turn{1, 0};
            const Sphere ball{x, y, angle, shape.disks[2]};
            bool blocked = Solid && (box.cuts(ball) || placed.blocks(ball));
            for (i64 number = 0; !Solid && number < shape.count && !blocked; ++number) {
                const Disk disk = shape.disk(number, x, y, turn);
                blocked = box.cuts(disk) || placed.blocks(disk);
            }
            if (blocked) continue;
            const double pose[POSE] = {x, y, angle, stream.next(), turn.cosine, turn.sine, double(shape.kind)};
            const i64 place = work.add(total, 1LL);
            for (int column = 0; place < capacity && column < POSE; ++column)
                poses[place * POSE + column] = pose[column];
        }
    }
}

KERNEL throw_shapes(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize size,
                    Round round, i64 capacity, i64* total, double* poses) {
    if (shape.turns)
        throw_into<false, true>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
    else
        throw_into<false, false>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
}

KERNEL throw_spheres(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize size,
                     Round round, i64 capacity, i64* total, double* poses) {
    throw_into<true, false>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
}
