// Conflicts among one round's candidates, settled as if they had come one at a time.
#pragma once
#include "backend/flags.h"
#include "jobs/pack/binned.h"
#include "jobs/pack/placed.h"

namespace packing {

// Threads read fates while others decide them. A fate changes only once, so either value is right.
enum Fate : u8 { UNDECIDED, ACCEPTED, REJECTED };
EXPORT(UNDECIDED, ACCEPTED, REJECTED);

// Widens a bounding circle past the rounding of its disks' places, in a box of up to 1e6 such circles a side.
constexpr double PAST_POSE_ROUNDING = 1 + 1e-9;

INLINE bool arrives_before(const double* a, const double* b) {
    return a[POSE_TIME] != b[POSE_TIME] ? a[POSE_TIME] < b[POSE_TIME] : a[POSE_ANGLE] < b[POSE_ANGLE];
}

// The second is at `there`.
INLINE bool shapes_overlap(const Mixture& mixture, const double* a, const double* b, Point there) {
    const Shape first = mixture.shape_of(a), second = mixture.shape_of(b);
    const Point here = mixture.center(a);
    if (mixture.dims > 2) return first.sphere(here).overlaps(second.sphere(there));
    const Disk around_second{there.x, there.y, mixture.radii[second.kind] * PAST_POSE_ROUNDING};
    for (i64 own = 0; own < first.count; ++own) {
        const Disk disk = first.disk(own, here, a);
        if (!disk.overlaps(around_second)) continue;
        for (i64 other = 0; other < second.count; ++other)
            if (disk.overlaps(second.disk(other, there, b))) return true;
    }
    return false;
}

// A candidate is rejected once an earlier one that it overlaps is accepted, and accepted once all those are rejected.
INLINE Fate fate_so_far(const Mixture& mixture, const BinnedPoses& candidates, const u8* fates, const double* pose) {
    const double reach = (mixture.radius + mixture.radii[i32(pose[POSE_KIND])]) * PAST_POSE_ROUNDING;
    const Point center = mixture.center(pose);
    Fate fate = ACCEPTED;
    candidates.near(center, pose[POSE_RUN], reach, [&](i32 first, i32 last, Point shift) {
        for (i64 slot = first; slot < last && fate != REJECTED; ++slot) {
            const double* other = candidates.at(slot);
            const u8 theirs = read_flag(fates + slot);
            const Point there = mixture.center(other) - shift;
            const bool is_near = norm2(there - center) < reach * reach;
            const bool is_alive = theirs != REJECTED;
            const bool is_no_later = other[POSE_TIME] <= pose[POSE_TIME];
            if (!(is_near & is_alive & is_no_later)) continue;  // one branch that is hard to predict, not three
            if (arrives_before(other, pose) && shapes_overlap(mixture, pose, other, there))
                fate = theirs == ACCEPTED ? REJECTED : UNDECIDED;
        }
        return fate != REJECTED;
    });
    return fate;
}

// One sweep over the slots, in any order. Those with an `order` from `owned` on are ghosts. `undecided` may be null.
KERNEL settle_conflicts(Work work, Mixture mixture, BinnedPoses candidates, i64 owned, u8* fates, i64* undecided) {
    i64 left = 0;
    for (i64 slot : work) {
        if (read_flag(fates + slot) != UNDECIDED || candidates.order[slot] >= owned) continue;
        const Fate fate = fate_so_far(mixture, candidates, fates, candidates.at(slot));
        write_flag(fates + slot, fate);
        if (fate == UNDECIDED) ++left;
    }
    if (left && undecided) work.add(undecided, left);
}

// Stores the accepted poses, and keeps the block's own. Null stands for all fates accepted, and for the rows' order.
KERNEL accept_poses(Work work, Mixture mixture, PeriodicImages images, const double* poses, const i32* order, i64 owned,
                    const u8* fates, Placing placing) {
    for (i64 slot : work) {
        if (fates && fates[slot] != ACCEPTED) continue;
        const double* pose = poses + slot * POSE_COLUMNS;
        placing.store_disks(work, mixture, images, pose, [](i64) {});
        const i64 row = order ? order[slot] : slot;
        if (row < owned) placing.keep(work, mixture, pose);
    }
}

INLINE bool is_blocked(const Mixture& mixture, const Placed& placed, const double* pose) {
    const Shape shape = mixture.shape_of(pose);
    const Point center = mixture.center(pose);
    if (mixture.dims > 2) return placed.blocks(shape.sphere(center));
    for (i64 number = 0; number < shape.count; ++number)
        if (placed.blocks(shape.disk(number, center, pose))) return true;
    return false;
}

// The few candidates of a lone block do come one at a time, in one item. It stops where it runs out of room.
KERNEL place_in_order(Work work, Mixture mixture, PeriodicImages images, const double* poses, const i64* arrivals,
                      i64 count, Placed placed, Placing placing) {
    for ([[maybe_unused]] i64 item : work)
        for (i64 number = 0; number < count && !placing.totals[TOTAL_OVERFLOWS]; ++number) {
            const double* pose = poses + arrivals[number] * POSE_COLUMNS;
            if (is_blocked(mixture, placed.of_run(i64(pose[POSE_RUN])), pose)) continue;
            placing.store_disks(work, mixture, images, pose, [&](i64 disk) {
                if (!placed.enter(work, disk, mixture.dims)) ++placing.totals[TOTAL_OVERFLOWS];
            });
            placing.keep(work, mixture, pose);
        }
}

}  // namespace packing
