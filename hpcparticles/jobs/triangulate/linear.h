// Evaluates a field that is linear within each simplex.
#pragma once
#include "jobs/triangulate/location.h"

namespace delaunay {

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
    double total = measure_parts(SHARE_FOR_SIGN);
    const bool is_sliver = squared(total) < squared(SHARE_FOR_DIGITS) * cube2_of<D>(reach2);
    if (is_sliver) total = measure_parts(SHARE_FOR_DIGITS);
    for (int corner = 0; corner <= D; ++corner) weights[corner] /= total;
}

template <int D>
FLATTENED void find_gradients(const Triangulation& triangulation, const Simplex& simplex, const LinearField& field,
                              double* gradients) {
    Point corners[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    field.write_gradients<D>(simplex, corners, volume<D>(corners, SHARE_FOR_DIGITS), gradients);
}

template <int D>
class Interpolator {
  public:
    Interpolator(const Triangulation& source, const LinearField& linear, const double* points)
        : triangulation(source), field(linear), targets(points), width(field.width(D)) {}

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

    FLATTENED void evaluate_one(const Simplex& simplex, i64 row) const {
        double weights[D + 1], values[D + 1];
        find_weights<D>(triangulation, simplex, point_at(targets, row), weights);
        for (i64 column = 0; column < field.columns; ++column) {
            field.load<D>(simplex, column, values);
            results_at(row)[column] = weighted_sum<D>(weights, values);
        }
    }

    // Targets that are not clearly inside get all their columns with the first.
    INLINE void evaluate_run(const Simplex& simplex, i64 first, i64 stop) const {
        const Barycentric<D> barycentric = barycentric_in<D>(triangulation, simplex);
        for (i64 column = 0; column < field.columns; ++column) {
            double weights[D + 1], values[D + 1];
            field.load<D>(simplex, column, values);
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
    for_each_run(work, located, count,
                 [&](i32 simplex, i64 first, i64 stop) { interpolator.evaluate(simplex, first, stop); });
}

// `located` is as locate_points gives it. Targets outside the hull get NaN.
KERNEL interpolate_linearly(Work work, Triangulation triangulation, const double* targets, i64 count,
                            const i32* located, LinearField field) {
    const auto interpolate = triangulation.dims == 3 ? interpolate_each<3> : interpolate_each<2>;
    interpolate(work, triangulation, targets, count, located, field);
}

// The barycentric coordinates of targets inside the hull, a row for each.
KERNEL list_weights(Work work, Triangulation triangulation, const double* targets, const i32* located,
                    double* weights) {
    const auto find = triangulation.dims == 3 ? find_weights<3> : find_weights<2>;
    for (i64 row : work)
        find(triangulation, triangulation[located[row]], point_at(targets, row),
             weights + (triangulation.dims + 1) * row);
}

}  // namespace delaunay
