// Conflicts among one round's candidates, settled as if they had come one at a time.
#pragma once
#include "packing/placed.h"

enum Fate { UNDECIDED, ACCEPTED, REJECTED };

INLINE bool arrives_before(const double* a, const double* b) { return a[POSE_TIME] != b[POSE_TIME] ? a[POSE_TIME] < b[POSE_TIME] : a[POSE_ANGLE] < b[POSE_ANGLE]; }

INLINE bool shapes_overlap(const Shape& shape, const double* a, const double* b) {
    for (i64 own = 0; own < shape.count; ++own) {
        const Disk disk = disk_of_pose(shape, own, a);
        if (!disk.overlaps({b[POSE_X], b[POSE_Y], shape.radius * (1 + 1e-9)})) continue;
        for (i64 other = 0; other < shape.count; ++other)
            if (disk.overlaps(disk_of_pose(shape, other, b))) return true;
    }
    return false;
}

// One sweep over some slots. A candidate is rejected once an earlier one that it overlaps is accepted, and accepted
// once all those are rejected. A fate never changes again, so the order of the sweep does not matter.
KERNEL settle_conflicts(Work work, Shape shape, Cells cells, const double* poses, const i64* slots, u8* fates) {
    const double reach = 2 * shape.radius * (1 + 1e-9);
    for (i64 item : work) {
        const double* pose = poses + slots[item] * POSE;
        const Point center{pose[POSE_X], pose[POSE_Y], 0};
        Fate fate = ACCEPTED;
        cells.runs_near({center, center}, reach, [&](i32 first, i32 last) {
            for (i64 slot = first; slot < last; ++slot) {
                const double* other = poses + slot * POSE;
                const u8 theirs = fates[slot];
                const bool near = squared(other[POSE_X] - pose[POSE_X]) + squared(other[POSE_Y] - pose[POSE_Y]) < reach * reach;
                if (!(int(near) & int(theirs != REJECTED) & int(other[POSE_TIME] <= pose[POSE_TIME]))) continue;
                if (!arrives_before(other, pose) || !shapes_overlap(shape, pose, other)) continue;
                fate = theirs == ACCEPTED ? REJECTED : UNDECIDED;
                if (fate == REJECTED) return false;
            }
            return true;
        });
        fates[slots[item]] = u8(fate);
    }
}
