// The histogram of the distances between centers.
#pragma once
#include "jobs/pack/shapes.h"
#include "spatial/bins.h"

namespace packing {

// Counts the pairs from each of the first `owned` rows, in so many equal `shells` up to `reach`. An item is a slot.
KERNEL count_pairs(Work work, BinnedPoints bins, i32 dims, const i32* order, i64 owned, PeriodicImages images,
                   double reach, i32 shells, i64* counts) {
    const SortedPoints& points = bins.points;
    const auto point = [&](i64 slot) { return Point{points.x[slot], points.y[slot], dims > 2 ? points.z[slot] : 0}; };
    for (i64 own : work) {
        if (order[own] >= owned) continue;
        images.near(point(own), reach, [&](Point shift) {
            const Point center = point(own) + shift;
            bins.runs_near({center, center}, reach, [&](i32 first, i32 last) {
                for (i32 slot = first; slot < last; ++slot) {
                    const double place = sqrt(norm2(point(slot) - center)) * (shells / reach);
                    if (place < shells && slot != own) work.add(counts + i32(place), 1LL);
                }
                return true;
            });
        });
    }
}

}  // namespace packing
