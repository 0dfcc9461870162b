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

namespace packing {

constexpr int VOXEL_WORDS = 2, ANGLE_BITS = 40, POSITION_BITS = 64 - ANGLE_BITS / 2;
EXPORT(VOXEL_WORDS, ANGLE_BITS, POSITION_BITS);

ARGUMENT struct VoxelSize {
    double x;
    double y;
    double angle;  // or z

    INLINE VoxelSize doubled() const { return {2 * x, 2 * y, 2 * angle}; }
};

// Each word has x or y, above one half of the angle's bits.
struct Voxel {
    u64 x, y, angle;

    static constexpr int HALF = ANGLE_BITS / 2;
    static constexpr u64 LOW = (1ULL << HALF) - 1;

    INLINE static Voxel at(const u64* words, i64 row) {
        const u64 first = words[VOXEL_WORDS * row], second = words[VOXEL_WORDS * row + 1];
        return {first >> HALF, second >> HALF, (first & LOW) << HALF | (second & LOW)};
    }
    INLINE void write(u64* words, i64 row) const {
        words[VOXEL_WORDS * row] = x << HALF | angle >> HALF;
        words[VOXEL_WORDS * row + 1] = y << HALF | (angle & LOW);
    }
    // With the angle as z.
    INLINE Point center(const VoxelSize& size) const {
        return {(double(i64(x)) + 0.5) * size.x, (double(i64(y)) + 0.5) * size.y,
                (double(i64(angle)) + 0.5) * size.angle};
    }
};

ARGUMENT struct VoxelRange {
    i64 first[3];
    i64 counts[3];
};

KERNEL list_voxels(Work work, VoxelRange range, u64* voxels) {
    for (i64 row : work) {
        const i64 column = row / range.counts[2];
        const Voxel voxel{u64(range.first[0] + column / range.counts[1]),
                          u64(range.first[1] + column % range.counts[1]), u64(range.first[2] + row % range.counts[2])};
        voxel.write(voxels, row);
    }
}

KERNEL voxel_centers(Work work, const u64* voxels, VoxelSize size, i32 dims, double* centers) {
    for (i64 row : work) {
        const Point center = Voxel::at(voxels, row).center(size);
        for (int axis = 0; axis < dims; ++axis) centers[row * dims + axis] = center[axis];
    }
}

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
            ++count;
            chance *= mean / count;
        }
        return count;
    }
};

// Asks for the list of a voxel that comes a little later. The GPU has other threads to run meanwhile.
#if ON_GPU
template <bool IsSolid>
INLINE void prefetch_list(const Work&, const Placed&, const u64*, i64, const VoxelSize&) {}
#else
template <bool IsSolid>
INLINE void prefetch_list(const Work& work, const Placed& placed, const u64* voxels, i64 row, const VoxelSize& size) {
    constexpr int VOXELS_AHEAD = 12;
    const Point later = Voxel::at(voxels, lesser(row + VOXELS_AHEAD, work.count - 1)).center(size);
    const i32* list =
        IsSolid ? placed.list_at(Sphere{later.x, later.y, later.z, 0}) : placed.list_at(Disk{later.x, later.y, 0});
    prefetch(list);
    prefetch(list + LIST_STEP);
}
#endif

// Below this mean, so few voxels throw anything that fetching each one's list costs more than it saves.
constexpr double LEAST_PREFETCHED_MEAN = 0.25;

template <bool IsSolid>
INLINE bool is_free(const Shape& shape, const Container& box, const Placed& placed, Point center, Rotation rotation) {
    if constexpr (IsSolid) return !box.cuts(shape.sphere(center)) && !placed.blocks(shape.sphere(center));
    for (i64 number = 0; number < shape.count; ++number) {
        const Disk disk = shape.disk(number, center.x, center.y, rotation);
        if (box.cuts(disk) || placed.blocks(disk)) return false;
    }
    return true;
}

// Each voxel gets a Poisson number of candidates with random arrival times in [0, 1), just as it would if they came
// one at a time. Those that no placed shape blocks are appended. `total` counts past `capacity`.
template <bool IsSolid, bool Rotates>
INLINE void throw_into(const Work& work, const Shape& shape, const Container& box, const Placed& placed,
                       const u64* voxels, const VoxelSize& size, const Round& round, i64 capacity, i64* total,
                       double* poses) {
    u64 key = extended_key(scrambled(round.seed), round.number);
    if (shape.kind) key = extended_key(scrambled(key), u64(shape.kind));
    for (i64 row : work) {
        if (round.mean >= LEAST_PREFETCHED_MEAN) prefetch_list<IsSolid>(work, placed, voxels, row, size);
        RandomStream stream{extended_key(extended_key(key, voxels[VOXEL_WORDS * row]), voxels[VOXEL_WORDS * row + 1])};
        const Voxel voxel = Voxel::at(voxels, row);
        for (int left = round.poisson(stream.next()); left > 0; --left) {
            const double x = (double(i64(voxel.x)) + stream.next()) * size.x;
            const double y = (double(i64(voxel.y)) + stream.next()) * size.y;
            const double angle = IsSolid || Rotates ? (double(i64(voxel.angle)) + stream.next()) * size.angle : 0;
            const Rotation rotation = Rotates ? rotation_by(angle) : Rotation{1, 0};
            if (!is_free<IsSolid>(shape, box, placed, {x, y, angle}, rotation)) continue;
            const double time = stream.next();
            const double pose[POSE_COLUMNS] = {x, y, angle, time, rotation.cosine, rotation.sine, double(shape.kind)};
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) continue;
            for (int column = 0; column < POSE_COLUMNS; ++column) poses[place * POSE_COLUMNS + column] = pose[column];
        }
    }
}

KERNEL throw_shapes(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize size,
                    Round round, i64 capacity, i64* total, double* poses) {
    if (shape.rotates)
        throw_into<false, true>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
    else
        throw_into<false, false>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
}

KERNEL throw_spheres(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize size,
                     Round round, i64 capacity, i64* total, double* poses) {
    throw_into<true, false>(work, shape, box, placed, voxels, size, round, capacity, total, poses);
}

}  // namespace packing
