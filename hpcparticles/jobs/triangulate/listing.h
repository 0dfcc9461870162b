// Lists the simplices of a finished triangulation, and measures them.
#pragma once
#include "jobs/triangulate/triangulation.h"

namespace delaunay {

// With the first corner in space first, and then the first of the rest, so that the order is the same in any block.
template <int D>
INLINE void put_in_order(const Triangulation& triangulation, const Simplex& simplex, i32* vertices) {
    const auto point = [&](int corner) { return triangulation.point(simplex.vertices[corner]); };
    double x[D + 1];
    for (int corner = 0; corner <= D; ++corner) x[corner] = point(corner).x;
    int places[D + 1] = {}, corners[D + 1];  // counting needs no branch that the processor could not predict
    UNROLLED for (int a = 0; a < D; ++a) {
        UNROLLED for (int b = a + 1; b <= D; ++b) {
            bool is_before = x[a] < x[b];
            if (x[a] == x[b]) is_before = precedes(point(a), point(b));
            places[a] += !is_before;
            places[b] += is_before;
        }
    }
    for (int corner = 0; corner <= D; ++corner) corners[places[corner]] = corner;
    static constexpr int PLACE_AMONG_OTHERS[4][4] = {{0, 0, 1, 2}, {0, 0, 2, 1}, {1, 2, 0, 0}, {2, 1, 0, 0}};
    const int first = corners[0];
    const int second = D == 3 ? PLACE_AMONG_OTHERS[first][corners[1]] : 0;
    vertices[0] = simplex.vertices[first];
    for (int place = 0; place < D; ++place)
        vertices[1 + place] = simplex.vertices[other_corner<D>(first, (second + place) % D)];
}

// A simplex belongs to the block that owns its first corner. It is listed by the `labels` of its vertices, in a list
// that has one row to spare. Returns their number.
template <int D, class Label>
i64 list_own(const Work& work, const Triangulation& triangulation, const Label* labels, Label* listed) {
    i64 count = 0;
    for (i64 simplex : work) {
        if (!triangulation[simplex].is_finite()) continue;
        i32 vertices[D + 1];
        put_in_order<D>(triangulation, triangulation[simplex], vertices);
        for (int corner = 0; corner <= D; ++corner) listed[(D + 1) * count + corner] = labels[vertices[corner]];
        count += triangulation.rows[vertices[0]] < triangulation.owned;
    }
    return count;
}

// One worker.
KERNEL list_simplices_by_label(Work work, Triangulation triangulation, const i64* labels, i64* listed, i64* count) {
    const auto list = triangulation.dims == 3 ? list_own<3, i64> : list_own<2, i64>;
    *count = list(work, triangulation, labels, listed);
}

// One worker.
KERNEL list_simplices_by_row(Work work, Triangulation triangulation, i32* listed, i64* count) {
    const auto list = triangulation.dims == 3 ? list_own<3, i32> : list_own<2, i32>;
    *count = list(work, triangulation, triangulation.rows, listed);
}

// One worker. For each vertex, a link to the face that is opposite it in some tetrahedron.
KERNEL enter_stars(Work work, Triangulation triangulation, i64* links) {
    for (i64 simplex : work) {
        if (!triangulation[simplex].is_finite()) continue;
        for (int corner = 0; corner < 4; ++corner)
            links[triangulation[simplex].vertices[corner]] = link_to(u32(simplex), corner);
    }
}

// The volume of a tetrahedron, or the area of a triangle.
template <int D>
INLINE double size_of(const double* points, const i32* vertices) {
    Point corners[D + 1];
    for (int corner = 0; corner <= D; ++corner) corners[corner] = point_at(points, vertices[corner]);
    return volume<D>(corners, SHARE_FOR_DIGITS) / (D == 3 ? 6 : 2);
}
INLINE double size_of(const double* points, const i32* vertices, int dims) {
    return dims == 3 ? size_of<3>(points, vertices) : size_of<2>(points, vertices);
}

// Adds each simplex's size to its vertices.
KERNEL add_star_volumes(Work work, Triangulation triangulation, double* volumes) {
    for (i64 simplex : work) {
        if (!triangulation[simplex].is_finite()) continue;
        const i32* vertices = triangulation[simplex].vertices;
        const double size = size_of(triangulation.points, vertices, triangulation.dims);
        for (int corner = 0; corner <= triangulation.dims; ++corner) work.add(volumes + vertices[corner], size);
    }
}

KERNEL simplex_volumes(Work work, const double* points, const i32* simplices, i32 dims, double* volumes) {
    for (i64 row : work) volumes[row] = size_of(points, simplices + (dims + 1) * row, dims);
}

}  // namespace delaunay
