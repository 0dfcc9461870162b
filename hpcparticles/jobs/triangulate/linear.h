// Evaluates a field that is linear within each simplex.
#pragma once
#include "jobs/triangulate/location.h"

namespace delaunay {

// `values` has that many columns for each vertex. A row of `results` has as many, and then perhaps their gradients.
ARGUMENT struct LinearField {
    const double* values;
    i64 columns;
    double* results;
    i32 has_gradients;

    INLINE double value(i32 vertex, i64 column) const { return values[vertex * columns + column]; }
};

// Barycentric coordinates for any simplex. On a face, that of the opposite corner is exactly 0.
template <int D>
INLINE void find_weights(const Triangulation& triangulation, const Simplex& simplex, Point target, double* weights) {
    Point corners[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    const auto measure_parts = [&](double least_share) {
        double sum = 0;
        for (int corner = 0; corner <= D; ++corner) {
            weights[corner] = volume_with<D>(corners, corner, target, least_share);
            sum += weights[corner];
        }
        return sum;
    };
    double reach2 = 0;
    for (const Point corner : corners) reach2 = greater(reach2, norm2(corner - target));
    const double cube2 = D == 3 ? squared(reach2) * reach2 : squared(reach2);
    double total = measure_parts(SHARE_FOR_SIGN);
    const bool is_sliver = squared(total) < squared(SHARE_FOR_DIGITS) * cube2;
    if (is_sliver) total = measure_parts(SHARE_FOR_DIGITS);
    for (int corner = 0; corner <= D; ++corner) weights[corner] /= total;
}

template <int D>
INLINE void find_gradients(const Triangulation& triangulation, const Simplex& simplex, const LinearField& field,
                           double* gradients) {
    Point corners[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    const SimplexFrame<D> frame(corners);
    const double size = volume<D>(corners, SHARE_FOR_DIGITS);
    for (i64 column = 0; column < field.columns; ++column) {
        const auto value = [&](int corner) { return field.value(simplex.vertices[corner], column); };
        Point sum{};
        for (int edge = 0; edge < D; ++edge) sum = sum + frame.normals[edge] * (value(1 + edge) - value(0));
        for (int axis = 0; axis < D; ++axis) gradients[D * column + axis] = sum[axis] / size;
    }
}

template <int D>
void interpolate_each(const Work& work, const Triangulation& triangulation, const double* targets, const i32* located,
                      const LinearField& field) {
    Barycentric<D> barycentric;
    const i64 width = field.has_gradients ? field.columns * (1 + D) : field.columns;
    i32 last = -1;
    for (i64 row : work) {
        double* results = field.results + row * width;
        if (located[row] < 0) {
            std::fill_n(results, width, NAN);
            continue;
        }
        const Simplex& simplex = triangulation[located[row]];
        const Point target = point_at(targets, row);
        if (located[row] == last) barycentric.prepare(triangulation, last);
        last = located[row];
        double weights[D + 1];
        if (!barycentric.holds(last, target, weights)) find_weights<D>(triangulation, simplex, target, weights);
        for (i64 column = 0; column < field.columns; ++column) {
            double sum = 0;
            UNROLLED for (int corner = 0; corner <= D; ++corner) {
                sum += weights[corner] * field.value(simplex.vertices[corner], column);
            }
            results[column] = sum;
        }
        if (field.has_gradients) find_gradients<D>(triangulation, simplex, field, results + field.columns);
    }
}

// `located` is as locate_points gives it. Targets outside the hull get NaN.
KERNEL interpolate_linearly(Work work, Triangulation triangulation, const double* targets, const i32* located,
                            LinearField field) {
    const auto interpolate = triangulation.dims == 3 ? interpolate_each<3> : interpolate_each<2>;
    interpolate(work, triangulation, targets, located, field);
}

}  // namespace delaunay
