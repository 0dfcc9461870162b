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
FLATTENED void find_gradients(const Triangulation& triangulation, const Simplex& simplex, const LinearField& field,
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
INLINE double weighted_sum(const double* weights, const double* values) {
    double sum = weights[0] * values[0];
    UNROLLED for (int corner = 1; corner <= D; ++corner) sum += weights[corner] * values[corner];
    return sum;
}

template <int D>
class Interpolator {
  public:
    Interpolator(const Triangulation& source, const LinearField& linear, const double* points)
        : triangulation(source),
          field(linear),
          targets(points),
          width(field.has_gradients ? field.columns * (1 + D) : field.columns) {}

    // For the targets from `first` up to `stop`, which were all located alike.
    INLINE void evaluate(i32 located, i64 first, i64 stop) const {
        if (located < 0) return std::fill(results_at(first), results_at(stop), NAN);
        const Simplex& simplex = triangulation[located];
        if (stop - first == 1)
            evaluate_one(simplex, first);
        else
            evaluate_run(simplex, first, stop);
        if (!field.has_gradients) return;
        double* gradients = results_at(first) + field.columns;
        find_gradients<D>(triangulation, simplex, field, gradients);
        for (i64 row = first + 1; row < stop; ++row)
            std::copy_n(gradients, D * field.columns, results_at(row) + field.columns);
    }

  private:
    const Triangulation& triangulation;
    const LinearField field;
    const double* const targets;
    const i64 width;

    INLINE double* results_at(i64 row) const { return field.results + row * width; }

    INLINE void load_values(const Simplex& simplex, i64 column, double* values) const {
        UNROLLED for (int corner = 0; corner <= D; ++corner) values[corner] =
            field.value(simplex.vertices[corner], column);
    }

    FLATTENED void evaluate_one(const Simplex& simplex, i64 row) const {
        double weights[D + 1], values[D + 1];
        find_weights<D>(triangulation, simplex, point_at(targets, row), weights);
        for (i64 column = 0; column < field.columns; ++column) {
            load_values(simplex, column, values);
            results_at(row)[column] = weighted_sum<D>(weights, values);
        }
    }

    // Targets that are not clearly inside get all their columns with the first.
    INLINE void evaluate_run(const Simplex& simplex, i64 first, i64 stop) const {
        const Barycentric<D> barycentric(triangulation, simplex);
        for (i64 column = 0; column < field.columns; ++column) {
            double weights[D + 1], values[D + 1];
            load_values(simplex, column, values);
            for (i64 row = first; row < stop; ++row) {
                if (__builtin_expect(barycentric.holds(point_at(targets, row), weights), 1))
                    results_at(row)[column] = weighted_sum<D>(weights, values);
                else if (column == 0)
                    evaluate_one(simplex, row);
            }
        }
    }
};

template <int D>
void interpolate_each(const Work& work, const Triangulation& triangulation, const double* targets, i64 count,
                      const i32* located, const LinearField& field) {
    const Interpolator<D> interpolator(triangulation, field, targets);
    for (i64 item : work) {
        const i64 stop = lesser((item + 1) * TARGETS_PER_ITEM, count);
        for (i64 first = item * TARGETS_PER_ITEM; first < stop;) {
            i64 end = first + 1;
            while (end < stop && located[end] == located[first]) ++end;
            interpolator.evaluate(located[first], first, end);
            first = end;
        }
    }
}

// `located` is as locate_points gives it. Targets outside the hull get NaN.
KERNEL interpolate_linearly(Work work, Triangulation triangulation, const double* targets, i64 count,
                            const i32* located, LinearField field) {
    const auto interpolate = triangulation.dims == 3 ? interpolate_each<3> : interpolate_each<2>;
    interpolate(work, triangulation, targets, count, located, field);
}

}  // namespace delaunay
