// Picks a stencil that spans several lines of nodes.
#pragma once
#include "spatial/geometry.h"

namespace stencils {

// Farthest-point sampling of k among each row's `width` nodes, which come by distance. Gaps count relative to the
// distance from the center, so the stencil stays finest there. A chosen node ends with a negative gap.
KERNEL spread_stencils(Work work, SortedPoints points, const i64* slots, const double* distances, i32 width, i32 k,
                       double* gaps2) {
    constexpr double CORE = 0.25;  // of the radius; within it the nodes are spread about evenly
    for (i64 row : work) {
        const i64 first = row * width, stop = first + width;
        const double core = CORE * distances[stop - 1];
        for (i64 entry = first; entry < stop; ++entry) gaps2[entry] = FAR;
        i64 next = first;
        for (int chosen = 0; chosen < k; ++chosen) {
            const Point latest = points[slots[next]];
            gaps2[next] = -1;
            double best = -1;
            for (i64 entry = first; entry < stop; ++entry) {
                if (gaps2[entry] < 0) continue;
                const double gap2 = norm2(points[slots[entry]] - latest) / squared(core + distances[entry]);
                gaps2[entry] = lesser(gaps2[entry], gap2);
                if (gaps2[entry] <= best) continue;
                best = gaps2[entry];
                next = entry;
            }
        }
    }
}

}  // namespace stencils
