// The available surface function, by Widom's method: test shapes are tried in a packing, and never placed.
#pragma once
#include "jobs/pack/conflicts.h"
#include "jobs/pack/voxels.h"

namespace packing {

// One probe lies at random in each cell of a grid, in each run.
ARGUMENT struct Probes {
    VoxelRange cells;
    VoxelSize size;
    const double* fractions;  // of the attempts, by kind
    u64 seed;                 // of the first run

    INLINE void draw(const Mixture& mixture, i64 item, double (&pose)[POSE_COLUMNS]) const {
        constexpr u64 PURPOSE = 1ULL << 62;  // the number of no round
        const i64 run = item / cells.size();
        const Voxel cell = cells.at(item % cells.size());
        const u64 key = extended_key(scrambled(seed + u64(run)), PURPOSE);
        RandomStream stream{extended_key(extended_key(extended_key(key, cell.x), cell.y), cell.angle)};
        pose[POSE_X] = (double(i64(cell.x)) + stream.next()) * size.x;
        pose[POSE_Y] = (double(i64(cell.y)) + stream.next()) * size.y;
        pose[POSE_ANGLE] = (double(i64(cell.angle)) + stream.next()) * size.angle;
        const Rotation rotation = mixture.dims > 2 ? Rotation{1, 0} : rotation_by(pose[POSE_ANGLE]);
        pose[POSE_COSINE] = rotation.cosine;
        pose[POSE_SINE] = rotation.sine;
        i32 kind = 0;
        for (double left = stream.next(); kind + 1 < mixture.kinds && left >= fractions[kind]; ++kind)
            left -= fractions[kind];
        pose[POSE_KIND] = kind;
        pose[POSE_RUN] = double(run);
    }
};

INLINE bool meets_a_wall(const Mixture& mixture, const Container& box, const double* pose) {
    const Shape shape = mixture.shape_of(pose);
    const Point center = mixture.center(pose);
    if (mixture.dims > 2) return box.cuts(shape.sphere(center));
    for (i64 number = 0; number < shape.count; ++number)
        if (box.cuts(shape.disk(number, center, pose))) return true;
    return false;
}

// In place of its time, a placed pose has the first of the `stages` of growth at which it is there. Each run counts its
// probes by the first stage that blocks them, and those that none does in one more entry.
KERNEL probe_room(Work work, Mixture mixture, Container box, BinnedPoses placed, Probes probes, i64 stages,
                  i64* counts) {
    for (i64 item : work) {
        double pose[POSE_COLUMNS] = {};
        probes.draw(mixture, item, pose);
        const double reach = (mixture.radius + mixture.radii[i32(pose[POSE_KIND])]) * PAST_POSE_ROUNDING;
        const Point center = mixture.center(pose);
        double stage = meets_a_wall(mixture, box, pose) ? 0 : double(stages);
        placed.near(center, pose[POSE_RUN], reach, [&](i32 first, i32 last, Point shift) {
            for (i64 slot = first; slot < last; ++slot) {
                const double* other = placed.at(slot);
                const Point there = mixture.center(other) - shift;
                const bool is_near = norm2(there - center) < reach * reach;
                const bool is_earlier = other[POSE_TIME] < stage;
                if ((is_near & is_earlier) && shapes_overlap(mixture, pose, other, there)) stage = other[POSE_TIME];
            }
            return true;
        });
        work.add(counts + i64(pose[POSE_RUN]) * (stages + 1) + i64(stage), 1LL);
    }
}

}  // namespace packing
