// The histogram of the distances between centers.
#pragma once
#include "spatial/cells.h"

// Counts the pairs from each of the first `owned` rows, in `bins` equal steps up to `reach`.
KERNEL count_pairs(Work work, Cells cells, const double* centers, const i32* order, i64 owned, double reach, i32 bins,
                   i64* counts) {
    for (i64 own : work) {
        if (order[own] >= owned) continue;
        const Point center = point_at(centers, own);
        cells.runs_near({center, center}, reach, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot) {
                const double place = sqrt(norm2(point_at(centers, slot) - center)) * (bins / reach);
                if (place < bins && slot != own) work.add(counts + i32(place), 1LL);
            }
            return true;
        });
    }
}
