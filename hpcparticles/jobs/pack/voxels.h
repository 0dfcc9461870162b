// Random sequential adsorption. Voxels of (x, y, angle), or (x, y, z), cover every pose that may still be free. Those
// of one kind of shape have one size, so all are equally likely. A round has three steps:
//
//   1. Each voxel throws candidates with random arrival times (this file), and drops those that a placed shape or a
//      wall blocks (placed.h).
//   2. Candidates that overlap each other are settled by arrival time, as if they had come one by one (conflicts.h).
//   3. If few succeeded, the voxels are halved, and children with no free pose are discarded (splits.h).
//
// The packing is saturated when no voxel is left. One launch advances all kinds of shape in many runs.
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

    INLINE VoxelSize times(double factor) const { return {factor * x, factor * y, factor * angle}; }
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

    INLINE i64 size() const { return counts[0] * counts[1] * counts[2]; }
    INLINE Voxel at(i64 row) const {
        const i64 column = row / counts[2];
        return {u64(first[0] + column / counts[1]), u64(first[1] + column % counts[1]),
                u64(first[2] + row % counts[2])};
    }
};

KERNEL list_voxels(Work work, VoxelRange range, u64* voxels) {
    for (i64 row : work) range.at(row).write(voxels, row);
}

KERNEL voxel_centers(Work work, const u64* voxels, VoxelSize size, i32 dims, double* centers) {
    for (i64 row : work) {
        const Point center = Voxel::at(voxels, row).center(size);
        for (int axis = 0; axis < dims; ++axis) centers[row * dims + axis] = center[axis];
    }
}

// A GPU thread takes one voxel at a time. A CPU thread takes so many that finding their cohort costs nothing.
constexpr int LONGEST_STRETCH = ON_GPU ? 1 : 256;
EXPORT(LONGEST_STRETCH);

// Some voxels of one cohort, which is a kind of shape in one run.
struct Stretch {
    i64 cohort, run;
    i32 kind;
    i64 first, last;
};

// A block's voxels, cohort after cohort. An item of a launch is a stretch.
ARGUMENT struct Voxels {
    const u64* words;
    const i64* starts;       // of each cohort's voxels
    const i64* first_items;  // of each cohort
    i64 cohorts;
    i64 stretch;  // voxels in an item, at most

    INLINE Stretch at(i64 item, i32 kinds) const {
        i64 cohort = 0;
        for (i64 beyond = cohorts; beyond - cohort > 1;) {
            const i64 middle = (cohort + beyond) / 2;
            if (first_items[middle] <= item)
                cohort = middle;
            else
                beyond = middle;
        }
        const i64 first = starts[cohort] + (item - first_items[cohort]) * stretch;
        return {cohort, cohort / kinds, i32(cohort % kinds), first, lesser(first + stretch, starts[cohort + 1])};
    }
};

// By kind. A shape whose angle does not matter has voxels of no extent along it.
ARGUMENT struct Roots {
    const double* sizes;
    const i32* size_classes;

    INLINE VoxelSize size(i32 kind, i64 level) const {
        const VoxelSize root{sizes[3 * i64(kind)], sizes[3 * i64(kind) + 1], sizes[3 * i64(kind) + 2]};
        return root.times(1 / double(1LL << level));
    }
};

ARGUMENT struct Round {
    u64 seed;  // of the first run
    u64 number;
    const i64* levels;              // by cohort
    const double* means;            // of the candidates in each voxel
    const double* chances_of_none;  // exp(-mean)
    double latest;                  // arrival that matters, as a share of the round
};

INLINE int poisson(double uniform, double mean, double chance_of_none) {
    int count = 0;
    double chance = chance_of_none;
    while (uniform >= chance && chance > 0) {
        uniform -= chance;
        ++count;
        chance *= mean / count;
    }
    return count;
}

// Asks for the list of a voxel that comes a little later. The GPU has other threads to run meanwhile.
#if ON_GPU
template <bool IsSolid>
INLINE void prefetch_list(const Placed&, const u64*, i64, const VoxelSize&) {}
#else
template <bool IsSolid>
INLINE void prefetch_list(const Placed& placed, const u64* words, i64 row, const VoxelSize& size) {
    const Point later = Voxel::at(words, row).center(size);
    const i32* list =
        IsSolid ? placed.list_at(Sphere{later.x, later.y, later.z, 0}) : placed.list_at(Disk{later.x, later.y, 0});
    prefetch(list);
    prefetch(list + LIST_STEP);
}
#endif
constexpr int VOXELS_AHEAD = 8;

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
FLATTENED void throw_into(const Work& work, const Shape shape, const Container box, const Placed placed,
                          const Voxels voxels, const Stretch stretch, const VoxelSize size, const Round round,
                          i64 capacity, i64* total, double* poses) {
    const double mean = round.means[stretch.cohort], chance_of_none = round.chances_of_none[stretch.cohort];
    u64 key = extended_key(scrambled(round.seed + u64(stretch.run)), round.number);
    if (shape.kind) key = extended_key(scrambled(key), u64(shape.kind));
    // Most voxels of a rare kind throw nothing. They are sifted out first, with no branch that is hard to predict.
    i64 rows[LONGEST_STRETCH];
    u64 keys[LONGEST_STRETCH];
    int count = 0;
    for (i64 row = stretch.first; row < stretch.last; ++row) {
        const u64* words = voxels.words + VOXEL_WORDS * row;
        rows[count] = row;
        keys[count] = extended_key(extended_key(key, words[0]), words[1]);
        if (RandomStream{keys[count]}.next() >= chance_of_none) ++count;
    }
    for (int number = 0; number < count; ++number) {
        prefetch_list<IsSolid>(placed, voxels.words, rows[lesser(number + VOXELS_AHEAD, count - 1)], size);
        RandomStream stream{keys[number]};
        const Voxel voxel = Voxel::at(voxels.words, rows[number]);
        for (int left = poisson(stream.next(), mean, chance_of_none); left > 0; --left) {
            const double x = (double(i64(voxel.x)) + stream.next()) * size.x;
            const double y = (double(i64(voxel.y)) + stream.next()) * size.y;
            const double angle = IsSolid || Rotates ? (double(i64(voxel.angle)) + stream.next()) * size.angle : 0;
            const Rotation rotation = Rotates ? rotation_by(angle) : Rotation{1, 0};
            if (!is_free<IsSolid>(shape, box, placed, {x, y, angle}, rotation)) continue;
            const double time = stream.next();
            if (time > round.latest) continue;
            const double pose[POSE_COLUMNS] = {
                x, y, angle, time, rotation.cosine, rotation.sine, double(shape.kind), double(stretch.run)};
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) continue;
            for (int column = 0; column < POSE_COLUMNS; ++column) poses[place * POSE_COLUMNS + column] = pose[column];
        }
    }
}

// For the kinds that read these lists.
KERNEL throw_candidates(Work work, Mixture mixture, Container box, Roots roots, Placed lists, Voxels voxels,
                        Round round, i64 capacity, i64* total, double* poses) {
    for (i64 item : work) {
        const Stretch stretch = voxels.at(item, mixture.kinds);
        if (roots.size_classes[stretch.kind] != lists.size_class || round.means[stretch.cohort] == 0) continue;
        const Shape shape = mixture.shape(stretch.kind);
        const Placed placed = lists.of_run(stretch.run);
        const VoxelSize size = roots.size(stretch.kind, round.levels[stretch.cohort]);
        if (mixture.dims > 2)
            throw_into<true, false>(work, shape, box, placed, voxels, stretch, size, round, capacity, total, poses);
        else if (size.angle > 0)
            throw_into<false, true>(work, shape, box, placed, voxels, stretch, size, round, capacity, total, poses);
        else
            throw_into<false, false>(work, shape, box, placed, voxels, stretch, size, round, capacity, total, poses);
    }
}

}  // namespace packing
