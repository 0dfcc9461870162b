// Conflicts among one round's candidates, settled as if they had come one at a time.
#pragma once
#include "jobs/pack/placed.h"

enum Fate { UNDECIDED, ACCEPTED, REJECTED };

// The periodic images that a lone block makes for itself. Other blocks get theirs as ghosts, and have no periods.
ARGUMENT struct Images {
    double periods[3];

    // Calls visit(shift) for no shift, and for each that brings the point within `reach` of the box.
    template <class Visit>
    INLINE void near(Point point, double reach, Visit visit) const {
        int low[3], high[3];
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            low[axis] = -int(periods[axis] > 0 && point[axis] >= periods[axis] - reach);
            high[axis] = periods[axis] > 0 && point[axis] <= reach;
        }
        for (int i = low[0]; i <= high[0]; ++i)
            for (int j = low[1]; j <= high[1]; ++j)
                for (int k = low[2]; k <= high[2]; ++k) visit(Point{i * periods[0], j * periods[1], k * periods[2]});
    }
};

INLINE bool arrives_before(const double* a, const double* b) {
    return a[POSE_TIME] != b[POSE_TIME] ? a[POSE_TIME] < b[POSE_TIME] : a[POSE_ANGLE] < b[POSE_ANGLE];
}

// The second is at `there`.
INLINE bool shapes_overlap(const Mixture& mixture, const double* a, const double* b, Point there) {
    const Shape first = mixture.shape_of(a), second = mixture.shape_of(b);
    const Point here = mixture.center(a);
    if (mixture.dims > 2)
        return Sphere{here.x, here.y, here.z, first.disks[2]}.overlaps({there.x, there.y, there.z, second.disks[2]});
    for (i64 own = 0; own < first.count; ++own) {
        const Disk disk = disk_of_pose(first, own, here, a);
        if (!disk.overlaps({there.x, there.y, mixture.radii[second.kind] * (1 + 1e-9)})) continue;
        for (i64 other = 0; other < second.count; ++other)
            if (disk.overlaps(disk_of_pose(second, other, there, b))) return true;
    }
    return false;
}

// One sweep over the slots, of which those with an `order` from `owned` on are ghosts. A candidate is rejected once an
// earlier one that it overlaps is accepted, and accepted once all those are rejected. A fate never changes again, so
// the order of the sweep does not matter.
KERNEL settle_conflicts(Work work, Mixture mixture, Images images, Cells cells, const double* poses, const i32* order,
                        i64 owned, u8* fates, i64* undecided) {
    i64 left = 0;
    for (i64 own : work) {
        if (fates[own] != UNDECIDED || order[own] >= owned) continue;
        const double* pose = poses + own * POSE;
        const double reach = (mixture.radius + mixture.radii[i32(pose[POSE_KIND])]) * (1 + 1e-9);
        const Point center = mixture.center(pose);
        Fate fate = ACCEPTED;
        images.near(center, reach, [&](Point shift) {
            cells.runs_near({center + shift, center + shift}, reach, [&](i32 first, i32 last) {
                for (i64 slot = first; slot < last && fate != REJECTED; ++slot) {
                    const double* other = poses + slot * POSE;
                    const u8 theirs = fates[slot];
                    const Point there = mixture.center(other) - shift;
                    const bool near = norm2(there - center) < reach * reach;
                    if (!(int(near) & int(theirs != REJECTED) & int(other[POSE_TIME] <= pose[POSE_TIME]))) continue;
                    if (arrives_before(other, pose) && shapes_overlap(mixture, pose, other, there))
                        fate = theirs == ACCEPTED ? REJECTED : UNDECIDED;
                }
                return fate != REJECTED;
            });
        });
        fates[own] = u8(fate);
        left += fate == UNDECIDED;
    }
    if (left && undecided) work.add(undecided, left);
}

// What accepted poses become. `totals` has the number of new disks, of kept poses, and of those for each kind.
ARGUMENT struct Harvest {
    i64* totals;
    double* disks;
    i32* sources;
    i64 capacity;  // for disks; the total counts past it
    double* poses;
    double start;  // of the round, in time
    double duration;
};

// Stores the disks of the accepted poses and of their images, and keeps the block's own poses. Null stands for all
// fates accepted, and for the order of the rows.
KERNEL accept_poses(Work work, Mixture mixture, Images images, double reach, const double* poses, const i32* order,
                    i64 owned, const u8* fates, Harvest harvest) {
    for (i64 slot : work) {
        if (fates && fates[slot] != ACCEPTED) continue;
        const double* pose = poses + slot * POSE;
        const Shape shape = mixture.shape_of(pose);
        images.near(mixture.center(pose), reach, [&](Point shift) {
            const Point center = mixture.center(pose) + shift;
            const i64 first = work.add(harvest.totals, shape.count);
            for (i64 number = 0; number < shape.count && first + number < harvest.capacity; ++number) {
                const Disk disk = disk_of_pose(shape, number, center, pose);
                double* ball = harvest.disks + (first + number) * (mixture.dims + 1);
                ball[0] = disk.x, ball[1] = disk.y, ball[2] = center.z, ball[mixture.dims] = disk.radius;
                harvest.sources[first + number] = i32(shape.first + number);
            }
        });
        if ((order ? order[slot] : slot) >= owned) continue;
        double* kept = harvest.poses + work.add(harvest.totals + 1, 1LL) * POSE;
        work.add(harvest.totals + 2 + shape.kind, 1LL);
        for (int column = 0; column < POSE; ++column) kept[column] = pose[column];
        kept[POSE_TIME] = harvest.start + pose[POSE_TIME] * harvest.duration;
    }
}
