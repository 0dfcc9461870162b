// Which particle owns a grid point: the definition that every faster path must agree with.
#pragma once
#include "jobs/density/views/patch.h"
#include "spatial/tree.h"

// TESS works in a frame where grid point (i, j, k) is at (i, j, k) times `aspect`.
ARGUMENT struct OwnerFrame {
    double aspect[3];
    double noise;       // how far rounding may have moved a particle, in cells
    double normals[9];  // a turned box holds the positions whose products with these lie between `low` and `high`
    double low[3];
    double high[3];
    i32 turned;
    u8* near_ties;  // if not null, it marks the grid points at which rounding decides a comparison

    static constexpr int TIE_MARKS = 1024;  // enough for a square of 32 points a side, across any axis
    INLINE u8& near_tie_at(i64 i, i64 j, i64 k) const { return near_ties[(33 * i + j + 32 * k) & (TIE_MARKS - 1)]; }

    INLINE Point position(double i, double j, double k) const { return {i * aspect[0], j * aspect[1], k * aspect[2]}; }
    INLINE Point position(Point index) const { return position(index.x, index.y, index.z); }

    // A coordinate within rounding of a simple fraction of a cell is taken to be that fraction. Otherwise the ties
    // of a grid with a spacing such as 0.1 would fall at random.
    INLINE double snapped(double cells) const {
        const double simple = double(floor_index(cells * 1024 + 0.5)) / 1024;
        return fabs(cells - simple) <= noise ? simple : cells;
    }
    INLINE Point displacement(Point particle, i64 i, i64 j, i64 k) const {
        return position(snapped(particle.x / aspect[0]) - double(i), snapped(particle.y / aspect[1]) - double(j),
                        snapped(particle.z / aspect[2]) - double(k));
    }
    // Among equally near particles the lowest in x wins, then in y, then in z: a rule that translation leaves alone.
    INLINE bool beats(Point other, Point holder, i64 i, i64 j, i64 k) const {
        const Point a = displacement(other, i, j, k), b = displacement(holder, i, j, k);
        if (near_ties && fabs(norm2(a) - norm2(b)) <= 2e-15 * norm2(a) && norm2(other - holder) > 0)
            near_tie_at(i, j, k) = 1;
        if (norm2(a) != norm2(b)) return norm2(a) < norm2(b);
        return a.x != b.x ? a.x < b.x : a.y != b.y ? a.y < b.y : a.z < b.z;
    }
    // Squared distances up to this one that differ by more than the result need no closer look.
    INLINE double doubt(double distance2) const {
        const double blur = 4 * noise * largest_entry(point_at(aspect, 0));
        return blur * (4 * sqrt(distance2) + blur) + 1e-14 * distance2;
    }

    // 1 if the positions within `half` of `center` are all in the box, -1 if none is, and else 0.
    INLINE int inside(Point center, Point half) const {
        int verdict = 1;
        for (int axis = 0; turned && axis < 3; ++axis) {
            const Point normal = point_at(normals, axis);
            const double middle = dot(normal, center),
                         reach = dot(upper_corner(normal, normal * -1), half) * (1 + 1e-9);
            if (middle + reach < low[axis] || middle - reach >= high[axis]) return -1;
            if (middle - reach < low[axis] || middle + reach >= high[axis]) verdict = 0;
        }
        return verdict;
    }
};

// Among the particles of the tree, moved by `shift`.
FUNCTION i32 owner_of(const Tree& tree, const OwnerFrame& frame, i64 i, i64 j, i64 k, Point shift = {0, 0, 0}) {
    const Point point = frame.position(double(i), double(j), double(k)) - shift;
    double surely_nearer = FAR, surely_farther = FAR;
    i32 owner = 0;
    tree.walk_outward(
        point, [&](const Bounds& node) { return norm2(node.gap(point)) <= surely_farther; },
        [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot) {
                const double distance2 = norm2(tree.points[slot] - point);
                if (distance2 > surely_farther) continue;
                if (distance2 >= surely_nearer &&
                    !frame.beats(tree.points[slot] + shift, tree.points[owner] + shift, i, j, k))
                    continue;
                owner = slot;
                surely_nearer = distance2 - frame.doubt(distance2);
                surely_farther = distance2 + frame.doubt(distance2);
            }
        });
    return owner;
}

// A particle that lands on the upper wall of a periodic box goes to the lower one, where its twins are.
KERNEL to_owner_frame(Work work, const double* points, DensityGrid grid, OwnerFrame frame, double* moved) {
    for (i64 row : work)
        for (int axis = 0; axis < 3; ++axis) {
            double cells = frame.snapped(grid.coordinate(points[3 * row + axis], axis) - 0.5);
            if (grid.periodic[axis] && cells == double(grid.shape[axis]) - 0.5) cells = -0.5;
            moved[3 * row + axis] = cells * frame.aspect[axis];
        }
}
