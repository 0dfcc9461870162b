// The gradient where no one simplex gives it: at a vertex, on an edge of the hull, and in a simplex that is flat but
// for rounding. Such a target has an anchor, the nearest vertex that weighs in its value. It gets the mean gradient of
// the anchor's star, by volume, without its flat simplices: across one of those, a curved field all but jumps.
#pragma once
#include "jobs/triangulate/linear.h"

namespace delaunay {

// A target is at a vertex within this share of its coordinates: the few roundings by which two formulas differ.
constexpr double AT_A_VERTEX = 2e-15;
// A simplex is flat if its determinant is under this share of its longest edge to the power D. Six printed digits leave
// such simplices in a lattice of a hundred cells. No edge is over twice the longest at one corner, so `holds` fails.
constexpr double FLAT_SHARE = 1e-4;
static_assert(8 * FLAT_SHARE < SHARE_FOR_DIGITS, "");

template <int D>
INLINE bool is_flat(const Point* corners, double determinant) {
    double longest2 = 0;
    for (int corner = 1; corner <= D; ++corner)
        for (int other = 0; other < corner; ++other)
            longest2 = greater(longest2, norm2(corners[corner] - corners[other]));
    return squared(determinant) < squared(FLAT_SHARE) * cube2_of<D>(longest2);
}

// Gives the anchor or -1. For a flat simplex, `flat_volume` gets its determinant.
template <int D>
FLATTENED i32 anchor_of(const Triangulation& triangulation, const Simplex& simplex, Point target, double& flat_volume) {
    Point corners[D + 1];
    double weights[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    find_weights<D>(triangulation, simplex, target, weights);
    int nearest = 0, faces = 0;  // on which the target lies
    double least2 = FAR;
    bool is_on_hull = false;
    for (int corner = 0; corner <= D; ++corner) {
        if (weights[corner] == 0) {
            ++faces;
            is_on_hull |= !triangulation[simplex_of(simplex.links[corner])].is_finite();
            continue;
        }
        const double distance2 = norm2(corners[corner] - target);
        if (distance2 < least2 || (distance2 == least2 && precedes(corners[corner], corners[nearest])))
            nearest = corner;
        least2 = lesser(least2, distance2);
    }
    const bool is_at_vertex = least2 <= squared(AT_A_VERTEX * largest_entry(target));
    if (is_at_vertex || (is_on_hull && faces > 1)) return simplex.vertices[nearest];
    flat_volume = volume<D>(corners, SHARE_FOR_DIGITS);
    return is_flat<D>(corners, flat_volume) ? simplex.vertices[nearest] : -1;
}

template <int D>
void anchor_each(const Work& work, const Triangulation& triangulation, const double* targets, i64 count,
                 const i32* located, i32* anchors, double* volumes) {
    for_each_run(work, located, count, [&](i32 number, i64 first, i64 stop) {
        if (number < 0) return;
        const Simplex& simplex = triangulation[number];
        const Barycentric<D> barycentric = barycentric_in<D>(triangulation, simplex);
        double weights[D + 1];
        for (i64 row = first; row < stop; ++row)
            if (!barycentric.holds(point_at(targets, row), weights))
                anchors[row] = anchor_of<D>(triangulation, simplex, point_at(targets, row), volumes[row]);
    });
}

// The `anchors` start as -1, and the `volumes` as 0.
KERNEL find_anchors(Work work, Triangulation triangulation, const double* targets, i64 count, const i32* located,
                    i32* anchors, double* volumes) {
    const auto find = triangulation.dims == 3 ? anchor_each<3> : anchor_each<2>;
    find(work, triangulation, targets, count, located, anchors, volumes);
}

KERNEL mark_stars(Work work, Triangulation triangulation, const u8* is_wanted, u8* marks) {
    for (i64 number : work) {
        const i32* vertices = triangulation[number].vertices;
        const auto wanted = [&](i32 vertex) { return vertex >= 0 && is_wanted[vertex]; };
        marks[number] = vertices[0] != DEAD && std::any_of(vertices, vertices + triangulation.dims + 1, wanted);
    }
}

// A vertex with a slot has that row of `sums`: the determinants of its star, and then the gradients times those.
ARGUMENT struct StarSums {
    const i32* slots;
    const double* negligible;  // by slot: the determinant up to which a flat simplex is left out
    double* sums;
};

template <int D>
void add_to_stars(const Triangulation& triangulation, const Simplex& simplex, const LinearField& field,
                  const StarSums& stars) {
    Point corners[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    const SimplexFrame<D> frame(corners);
    const double size = volume<D>(corners, SHARE_FOR_DIGITS);
    for (int corner = 0; corner <= D; ++corner) {
        const i32 slot = stars.slots[simplex.vertices[corner]];
        if (slot < 0 || (size <= stars.negligible[slot] && is_flat<D>(corners, size))) continue;
        double* row = stars.sums + slot * (1 + D * field.columns);
        row[0] += size;
        for (i64 column = 0; column < field.columns; ++column) {
            double values[D + 1];
            field.load<D>(simplex, column, values);
            const Point scaled = frame.scaled_gradient(values);
            for (int axis = 0; axis < D; ++axis) row[1 + D * column + axis] += scaled[axis];
        }
    }
}

// One worker.
KERNEL add_star_gradients(Work work, Triangulation triangulation, const i32* simplices, LinearField field,
                          StarSums stars) {
    const auto add = triangulation.dims == 3 ? add_to_stars<3> : add_to_stars<2>;
    for (i64 row : work)
        if (triangulation[simplices[row]].is_finite()) add(triangulation, triangulation[simplices[row]], field, stars);
}

}  // namespace delaunay
