// One step of the repulsion among neighbors.
#pragma once
#include "spatial/geometry.h"

namespace nodes {

constexpr double REPULSION_REACH = 1.3;  // in spacings: past the first ring of neighbors, and short of the second
constexpr double LONGEST_STEP = 0.15;    // in spacings, so that no node jumps over the boundary's

// Nodes are springs that only push, as in Persson and Strang's DistMesh. The first `fixed` stay.
KERNEL repel(Work work, const double* points, const double* spacings, i64 fixed, const i64* neighbors, i32 k,
             double rate, double* moved) {
    for (i64 item : work) {
        const i64 row = fixed + item;
        const Point point = point_at(points, row);
        Point push{0, 0, 0};
        for (int number = 1; number < k; ++number) {
            const i64 other = neighbors[row * k + number];
            const Point away = point - point_at(points, other);
            const double reach = REPULSION_REACH * lesser(spacings[row], spacings[other]);
            const double distance = sqrt(norm2(away)) + 1 / FAR;
            push = push + away * (lesser(greater(reach / distance, 1.0), FAR) - 1);
        }
        const double longest = LONGEST_STEP * spacings[row];
        set_point(moved, row, point + push * lesser(rate, longest / (sqrt(norm2(push)) + 1 / FAR)));
    }
}

}  // namespace nodes
