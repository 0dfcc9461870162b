// Which particle owns a grid point: the definition that every faster path must agree with.
#pragma once
#include "jobs/density/views/patch.h"
#include "spatial/tree.h"

namespace tess {

enum Overlap { OUTSIDE_BOX, ACROSS_WALL, INSIDE_BOX };

// Bounds the relative rounding of a squared distance in double precision. Its five operations lose 1.1e-16 each.
constexpr double DISTANCE2_ROUNDING = 1e-14;

// TESS works in a frame where grid point (i, j, k) is at (i, j, k) times `aspect`.
ARGUMENT struct OwnerFrame {
    double aspect[3];
    double noise;       // how far rounding may have moved a particle, in grid spacings
    double normals[9];  // the box holds the positions whose products with these lie between `low` and `high`
    double low[3];
    double high[3];
    i32 walled;  // whether some grid points lie outside the box

    INLINE Point position(double i, double j, double k) const { return {i * aspect[0], j * aspect[1], k * aspect[2]}; }
    INLINE Point position(Point index) const { return position(index.x, index.y, index.z); }
    INLINE Point grid_point(i64 i, i64 j, i64 k) const { return position(double(i), double(j), double(k)); }

    // A coordinate within rounding of a simple fraction of a spacing is taken to be that fraction. Otherwise the ties
    // of a lattice with a spacing such as 0.1 would fall at random.
    INLINE double snapped(double coordinate) const {
        constexpr double DENOMINATOR = 1024;  // a power of two, so that the fractions are exact
        const double simple = double(floor_index(coordinate * DENOMINATOR + 0.5)) / DENOMINATOR;
        return fabs(coordinate - simple) <= noise ? simple : coordinate;
    }
    INLINE Point displacement(Point particle, i64 i, i64 j, i64 k) const {
        return position(snapped(particle.x / aspect[0]) - double(i), snapped(particle.y / aspect[1]) - double(j),
                        snapped(particle.z / aspect[2]) - double(k));
    }

    // Among equally near particles the lowest in x wins, then in y, then in z: a rule that translation leaves alone.
    INLINE bool beats(Point other, Point holder, i64 i, i64 j, i64 k) const {
        const Point a = displacement(other, i, j, k);
        const Point b = displacement(holder, i, j, k);
        if (norm2(a) != norm2(b)) return norm2(a) < norm2(b);
        if (a.x != b.x) return a.x < b.x;
        if (a.y != b.y) return a.y < b.y;
        return a.z < b.z;
    }

    // Squared distances up to `distance2` that differ by more than this need not go to `beats`.
    INLINE double tie_margin(double distance2) const {
        // Snapping moves a particle by the noise on each axis, which is less than this in all.
        const double blur = 4 * noise * largest_entry(point_at(aspect, 0));
        return blur * (4 * sqrt(distance2) + blur) + DISTANCE2_ROUNDING * distance2;
    }

    // Of the positions within `half` of `center`.
    INLINE Overlap overlap(Point center, Point half) const {
        constexpr double WIDER = 1 + 1e-9;  // so that a tile's verdict holds for each of its points
        if (!walled) return INSIDE_BOX;
        Overlap verdict = INSIDE_BOX;
        for (int axis = 0; axis < 3; ++axis) {
            const Point normal = point_at(normals, axis);
            const double middle = dot(normal, center);
            const double reach = dot(upper_corner(normal, normal * -1), half) * WIDER;
            if (middle + reach < low[axis] || middle - reach >= high[axis]) return OUTSIDE_BOX;
            if (middle - reach < low[axis] || middle + reach >= high[axis]) verdict = ACROSS_WALL;
        }
        return verdict;
    }
    INLINE bool is_in_box(i64 i, i64 j, i64 k) const { return overlap(grid_point(i, j, k), {0, 0, 0}) == INSIDE_BOX; }
};

// Among the particles of the tree, moved by `shift`.
FUNCTION i32 owner_of(const Tree& tree, const OwnerFrame& frame, i64 i, i64 j, i64 k, Point shift = {0, 0, 0}) {
    const Point point = frame.grid_point(i, j, k) - shift;
    double surely_nearer = FAR;
    double surely_farther = FAR;
    i32 owner = 0;
    const auto may_win = [&](const Bounds& node) { return norm2(node.gap(point)) <= surely_farther; };
    tree.walk_outward(point, may_win, [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot) {
            const double distance2 = norm2(tree.points[slot] - point);
            if (distance2 > surely_farther) continue;
            const bool is_close = distance2 >= surely_nearer;
            if (is_close && !frame.beats(tree.points[slot] + shift, tree.points[owner] + shift, i, j, k)) continue;
            owner = slot;
            surely_nearer = distance2 - frame.tie_margin(distance2);
            surely_farther = distance2 + frame.tie_margin(distance2);
        }
    });
    return owner;
}

// A particle that lands on the upper wall of a periodic box goes to the lower one, where its twins are.
KERNEL to_owner_frame(Work work, const double* points, DensityGrid grid, OwnerFrame frame, double* moved) {
    for (i64 row : work)
        for (int axis = 0; axis < 3; ++axis) {
            double index = frame.snapped(grid.coordinate(points[3 * row + axis], axis) - 0.5);
            if (grid.periodic[axis] && index == double(grid.shape[axis]) - 0.5) index = -0.5;
            moved[3 * row + axis] = index * frame.aspect[axis];
        }
}

}  // namespace tess
