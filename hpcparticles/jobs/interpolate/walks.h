// Interpolates at each target by itself, with no sorting and no exact arithmetic, so that the GPU can do it and a few
// targets cost little. A walk starts from the nearest of some landmarks. What plain doubles cannot decide, on a face or
// in a sliver, is left to jobs/triangulate.
#pragma once
#include "jobs/triangulate/barycentric.h"
#include "spatial/tree.h"

namespace walks {

using namespace delaunay;

// A walk from a landmark takes under ten steps among uniform points. Only rounding can make it go in a circle.
constexpr int MOST_STEPS = 256;
// The frame's points are within 1. Wrapping from farther than this would leave fewer than twelve digits.
constexpr double FARTHEST_TARGET = 1e3;

// A block's triangulation, in which every simplex with a vertex of the block's own is proven.
ARGUMENT struct Mesh {
    const double* points;
    const i32* rows;
    const i32* entries;
    const i32* landmarks;  // simplices, by their slot in a tree
    const double* cell;    // its corner, and then each period and its dual
    double margin;         // the distance beyond which a target is clearly outside the hull
    i32 periods;
    i32 owned;
    i32 dims;

    INLINE const Simplex& operator[](i64 simplex) const {
        return reinterpret_cast<const Entry*>(entries)[simplex].simplex;
    }

    INLINE bool is_proven(const Simplex& simplex) const {
        for (int corner = 0; corner <= dims; ++corner)
            if (simplex.vertices[corner] >= 0 && rows[simplex.vertices[corner]] < owned) return true;
        return false;
    }

    INLINE Point wrapped(Point point) const {
        for (int period = 0; period < periods; ++period) {
            const double fraction = dot(point - point_at(cell, 0), point_at(cell, 2 + 2 * period));
            point = point - point_at(cell, 1 + 2 * period) * floor(fraction);
        }
        return point;
    }
};

// Gives the corner whose opposite face the target is farthest beyond. `part` gets its weight times the determinant.
template <int D>
INLINE int exit_toward(const SimplexFrame<D>& frame, Point offset, double& part) {
    double parts[D + 1] = {frame.determinant()};
    UNROLLED for (int edge = 0; edge < D; ++edge) {
        parts[1 + edge] = dot(frame.normals[edge], offset);
        parts[0] -= parts[1 + edge];
    }
    int exit = 0;
    part = parts[0];
    UNROLLED for (int corner = 1; corner <= D; ++corner) {
        exit = without_branch(parts[corner] < part, corner, exit);
        part = lesser(part, parts[corner]);
    }
    return exit;
}

template <int D>
INLINE bool evaluate_within(const Simplex& simplex, const Point* corners, Point target, const LinearField& field,
                            double* results) {
    double weights[D + 1], values[D + 1];
    if (!Barycentric<D>(corners).holds(target, weights)) return false;
    for (i64 column = 0; column < field.columns; ++column) {
        field.load<D>(simplex, column, values);
        results[column] = weighted_sum<D>(weights, values);
    }
    if (field.has_gradients)
        field.write_gradients<D>(simplex, corners, SimplexFrame<D>(corners).determinant(), results + field.columns);
    return true;
}

INLINE void fill_with_nan(double* results, i64 count) {
    for (i64 place = 0; place < count; ++place) results[place] = nan("");
}

// Gives whether it has decided.
template <int D>
INLINE bool walk_and_evaluate(const Mesh& mesh, i64 start, Point target, const LinearField& field, i64 row) {
    double* results = field.results + row * field.width(D);
    const Simplex* simplex = &mesh[start];
    for (int step = 0; step < MOST_STEPS; ++step) {
        Point corners[D + 1];
        UNROLLED for (int corner = 0; corner <= D; ++corner) corners[corner] =
            point_at(mesh.points, simplex->vertices[corner]);
        const SimplexFrame<D> frame(corners);
        double part = 0;
        const int exit = exit_toward<D>(frame, target - corners[0], part);
        if (part >= -LEAST_WEIGHT * frame.determinant())
            return mesh.is_proven(*simplex) && evaluate_within<D>(*simplex, corners, target, field, results);
        simplex = &mesh[simplex_of(simplex->links[exit])];
        if (simplex->is_finite()) continue;
        // The part is the distance times the face's normal, whose edges are at most twice the frame's longest.
        const double edge2 = 4 * frame.longest2();
        const double normal2 = D == 3 ? squared(edge2) : edge2;
        fill_with_nan(results, field.width(D));
        return mesh.is_proven(*simplex) && squared(part) > squared(mesh.margin) * normal2;
    }
    return false;
}

// The targets have `width` coordinates, which `scale` takes to the frame.
KERNEL walk_to_targets(Work work, Mesh mesh, Tree landmarks, const double* targets, i32 width, double scale,
                       LinearField field, u8* undecided) {
    for (i64 row : work) {
        const double* given = targets + width * row;
        const Point scaled = Point{given[0], given[1], width == 3 ? given[2] : 0} * scale;
        undecided[row] = 1;
        if (largest_entry(scaled) > FARTHEST_TARGET) continue;
        const Point target = mesh.wrapped(scaled);
        const i64 start = mesh.landmarks[landmarks.nearest(target)];
        if (mesh.dims == 3)
            undecided[row] = !walk_and_evaluate<3>(mesh, start, target, field, row);
        else
            undecided[row] = !walk_and_evaluate<2>(mesh, start, target, field, row);
    }
}

// One worker, whose items are chunks. Zero times a number is NaN unless that is finite, and so then is the `sum`.
KERNEL sum_times_zero(Work work, const double* numbers, i64 count, i64 chunk, double* sum) {
    constexpr int CHAINS = 4;  // of additions that do not wait for each other
    Real sums[CHAINS] = {};
    for (i64 item : work) {
        const i64 stop = lesser((item + 1) * chunk, count);
        i64 place = item * chunk;
        for (; place + CHAINS * REAL_LANES <= stop; place += CHAINS * REAL_LANES) {
            UNROLLED for (int chain = 0; chain < CHAINS; ++chain) sums[chain] +=
                load_reals(numbers + place + chain * REAL_LANES) * 0.0;
        }
        for (; place < stop; ++place) sums[0] += as_reals(numbers[place] * 0.0);
    }
    Real total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (int lane = 0; lane < REAL_LANES; ++lane) *sum += lane_of(total, lane);
}

}  // namespace walks
