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
        const i64 column = counts[2] > 1 ? row / counts[2] : row;
        return {u64(first[0] + column / counts[1]), u64(first[1] + column % counts[1]),
                u64(first[2] + row - column * counts[2])};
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

// A block's voxels, with those of each cohort together. An item of a launch is a stretch.
ARGUMENT struct Voxels {
    const u64* words;
    const i64* starts;  // of each cohort's voxels
    const i64* stops;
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
        return {cohort, cohort / kinds, i32(cohort % kinds), first, lesser(first + stretch, stops[cohort])};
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

template <bool IsSolid>
INLINE bool is_free(const Shape& shape, const Container& box, const Placed& placed, Point center, Rotation rotation) {
    if constexpr (IsSolid) return !box.cuts(shape.sphere(center)) && !placed.blocks(shape.sphere(center));
    for (i64 number = 0; number < shape.count; ++number) {
        const Disk disk = shape.disk(number, center.x, center.y, rotation);
        if (box.cuts(disk) || placed.blocks(disk)) return false;
    }
    return true;
}

template <bool IsSolid>
INLINE auto first_ball(const Shape& shape, Point center, Rotation rotation) {
    if constexpr (IsSolid)
        return shape.sphere(center);
    else
        return shape.disk(0, center.x, center.y, rotation);
}

struct Candidate {
    Point center;  // with the angle as z
    Rotation rotation;
    const i32* list;  // of its first disk
};

// Calls visit(i), in order, for each i below `count` that passes a test. No branch and no store waits for an answer, so
// the processor works on several tests at once.
template <class Test, class Visit>
INLINE void for_each_passing(int count, Test test, Visit visit) {
    constexpr int AT_ONCE = 64;
    for (int first = 0; first < count; first += AT_ONCE) {
        u64 passed = 0;
        for (int bit = lesser(AT_ONCE, count - first) - 1; bit >= 0; --bit)
            passed = 2 * passed + u64(test(first + bit));
        for (; passed; passed &= passed - 1) visit(first + lowest_bit(passed));
    }
}

// The voxels of a stretch that have more candidates to throw. A voxel's first random number decides how many it has.
struct Throwers {
    i64 rows[LONGEST_STRETCH];
    RandomStream streams[LONGEST_STRETCH];
    double rests[LONGEST_STRETCH];  // of that number, less the chances of the counts so far
    int count;

    // Most voxels of a rare kind have none, which is told from that number's bits, as RandomStream takes them.
    INLINE Throwers(const Voxels& voxels, const Stretch& stretch, u64 key, double chance_of_none) {
        const u64* words = voxels.words + VOXEL_WORDS * stretch.first;
        const int length = int(stretch.last - stretch.first);
        // The steps of the hash are loops of their own, which was measured to save a fifth of its time.
        u64 keys[LONGEST_STRETCH];
        for (i64 number = 0; number < length; ++number) keys[number] = extended_key(key, words[VOXEL_WORDS * number]);
        for (i64 number = 0; number < length; ++number)
            keys[number] = extended_key(keys[number], words[VOXEL_WORDS * number + 1]);
        const u64 least = u64(ceil(chance_of_none * 0x1p53));
        const auto has_some = [&](int number) { return scrambled(keys[number] + GOLDEN_STEP) >> 11 >= least; };
        int kept = 0;
        for_each_passing(length, has_some, [&](int number) {
            RandomStream stream{keys[number]};
            rows[kept] = stretch.first + number;
            rests[kept] = stream.next() - chance_of_none;
            streams[kept] = stream;
            ++kept;
        });
        count = kept;
    }
    // Drops those that have thrown all, which a voxel has with this chance.
    INLINE void sift(double chance) {
        int kept = 0;
        const auto has_more = [&](int number) { return rests[number] >= chance; };
        for_each_passing(count, has_more, [&](int number) {
            rows[kept] = rows[number];
            streams[kept] = streams[number];
            rests[kept] = rests[number] - chance;
            ++kept;
        });
        count = kept;
    }
};

// One candidate in each voxel. Each step goes through all of them, and most end at the first entries of a list.
template <bool IsSolid, bool Rotates, class Keep>
INLINE void throw_once(const Shape& shape, const Container& box, const Placed& placed, const Voxels& voxels,
                       const VoxelSize& size, Throwers& throwers, Keep keep) {
    Candidate candidates[LONGEST_STRETCH];
    for (int number = 0; number < throwers.count; ++number) {
        const Voxel voxel = Voxel::at(voxels.words, throwers.rows[number]);
        RandomStream& stream = throwers.streams[number];
        const double x = (double(i64(voxel.x)) + stream.next()) * size.x;
        const double y = (double(i64(voxel.y)) + stream.next()) * size.y;
        const double angle = IsSolid || Rotates ? (double(i64(voxel.angle)) + stream.next()) * size.angle : 0;
        const Rotation rotation = Rotates ? rotation_by(angle) : Rotation{1, 0};
        const i32* list = placed.list_at(first_ball<IsSolid>(shape, {x, y, angle}, rotation));
        prefetch(list);
        prefetch(list + LIST_STEP);
        candidates[number] = {{x, y, angle}, rotation, list};
    }
    const auto is_hopeful = [&](int number) {
        const Candidate& own = candidates[number];
        return !placed.blocks_at_once(first_ball<IsSolid>(shape, own.center, own.rotation), own.list);
    };
    for_each_passing(throwers.count, is_hopeful, [&](int number) {
        const Candidate& own = candidates[number];
        if (is_free<IsSolid>(shape, box, placed, own.center, own.rotation)) keep(own, throwers.streams[number].next());
    });
}

// Each voxel gets a Poisson number of candidates with random arrival times in [0, 1), just as it would if they came
// one at a time. Those that no placed shape blocks are appended. `total` counts past `capacity`.
template <bool IsSolid, bool Rotates>
FLATTENED void throw_into(const Work& work, const Shape shape, const Container box, const Placed placed,
                          const Voxels voxels, const Stretch stretch, const VoxelSize size, const Round round,
                          i64 capacity, i64* total, double* poses) {
    const auto append = [&](const Candidate& own, double time) {
        if (time > round.latest) return;
        const i64 place = work.add(total, 1LL);
        if (place >= capacity) return;
        double* pose = poses + place * POSE_COLUMNS;
        pose[POSE_X] = own.center.x;
        pose[POSE_Y] = own.center.y;
        pose[POSE_ANGLE] = own.center.z;
        pose[POSE_TIME] = time;
        pose[POSE_COSINE] = own.rotation.cosine;
        pose[POSE_SINE] = own.rotation.sine;
        pose[POSE_KIND] = shape.kind;
        pose[POSE_RUN] = double(stretch.run);
    };
    u64 key = extended_key(scrambled(round.seed + u64(stretch.run)), round.number);
    if (shape.kind) key = extended_key(scrambled(key), u64(shape.kind));
    double chance = round.chances_of_none[stretch.cohort];
    Throwers throwers(voxels, stretch, key, chance);
    for (int pass = 1; throwers.count && chance > 0; ++pass) {
        throw_once<IsSolid, Rotates>(shape, box, placed, voxels, size, throwers, append);
        chance *= round.means[stretch.cohort] / pass;
        throwers.sift(chance);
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
