// Picks peaks that lie apart from a list of dense particles.
#pragma once
#include "jobs/stamps/index.h"

namespace stamps {

// Calls visit(slot) on the points within `radius` in the nearest image, until it returns false.
template <class Visit>
INLINE bool for_each_within(const Tree& tree, Point center, double radius, const double* periods, Visit visit) {
    const auto distance2 = [&](const Bounds& box) {
        double sum = 0;
        for (int axis = 0; axis < 3; ++axis) sum += squared(greater(periodic_gap(box, center, periods, axis), 0.0));
        return sum;
    };
    const auto is_near = [&](const Bounds& box) { return distance2(box) <= squared(radius) * PAST_ROUNDING; };
    return tree.walk(is_near, [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot)
            if (distance2({tree.points[slot], tree.points[slot]}) <= squared(radius) && !visit(slot)) return false;
        return true;
    });
}

// One item. The points are the tree's rows, the densest first. A peak is the densest within half the `distance`, and
// farther than that distance from all denser peaks. Marks up to `wanted` of them.
KERNEL pick_peaks(Work work, Tree tree, const i32* rows, const double* points, i64 count, const double* periods,
                  double distance, i64 wanted, u8* is_barred, u8* is_peak) {
    for ([[maybe_unused]] i64 item : work) {
        i64 found = 0;
        for (i64 row = 0; row < count && found < wanted && !work.interrupted(); ++row) {
            const Point point = point_at(points, row);
            const auto is_no_denser = [&](i32 slot) { return rows[slot] >= row; };
            if (is_barred[row] || !for_each_within(tree, point, distance / 2, periods, is_no_denser)) continue;
            is_peak[row] = 1;
            ++found;
            for_each_within(tree, point, distance, periods, [&](i32 slot) {
                is_barred[rows[slot]] = 1;
                return true;
            });
        }
    }
}

}  // namespace stamps
