// Periodic images that a kernel makes for itself, in place of ghosts.
#pragma once
#include "spatial/geometry.h"

// Of an upright or tilted cell, in which all the searched points lie. An open axis has zeros.
ARGUMENT struct Periods {
    double edges[9];
    double duals[9];           // their products with an offset give it in edges
    double starts[3];          // the cell's corner, in edges
    double inverse_widths[3];  // from wall to wall
    i32 farthest;              // in edges, from the cell to the nearest image of any point; 0 if no axis wraps

    INLINE bool any() const { return farthest > 0; }

    // The sum has the order of `Images.shifts`, so that images round as ghosts do.
    INLINE Point shift(i64 i, i64 j, i64 k) const {
        return point_at(edges, 0) * double(i) + point_at(edges, 1) * double(j) + point_at(edges, 2) * double(k);
    }

    // Calls visit(shift) on each image of the cell that may come within `reach` of a region, up to `most` edges away.
    // The caller keeps their number small.
    template <class Visit>
    INLINE void for_each_shift_near(const Bounds& region, double reach, Visit visit, i64 most = ANY_NUMBER) const {
        for_each_cell_near(region, reach, starts, 1, most, visit);
    }

    // The same for each image of a box.
    template <class Visit>
    INLINE void for_each_shift_near(const Bounds& box, const Bounds& region, double reach, Visit visit) const {
        const double origin[3] = {};
        for_each_cell_near({region.lo - box.hi, region.hi - box.lo}, reach, origin, 0, ANY_NUMBER, visit);
    }

    // The shortest image of an offset. Of equally short ones, it is the one most toward the lower corner.
    INLINE Point nearest(Point offset) const {
        const auto steps = [&](int axis) { return -floor_index(dot(point_at(duals, axis), offset) + 0.5); };
        const Point rounded = offset + shift(steps(0), steps(1), steps(2));
        const double inverse_width = greater(inverse_widths[0], greater(inverse_widths[1], inverse_widths[2]));
        const bool is_shortest = farthest < 2 || 4 * norm2(rounded) * squared(inverse_width) < 1;
        if (is_shortest) return rounded;
        Point best{FAR, 0, 0};
        for (i64 i = -farthest; i <= farthest; ++i)
            for (i64 j = -farthest; j <= farthest; ++j)
                for (i64 k = -farthest; k <= farthest; ++k) {
                    const Point image = rounded + shift(i, j, k);
                    if (norm2(image) < norm2(best)) best = image;
                }
        return best;
    }

  private:
    static constexpr i64 ANY_NUMBER = 1LL << 60;

    // For a cell from `corner` on that has this `size`, both in edges.
    template <class Visit>
    INLINE void for_each_cell_near(const Bounds& region, double reach, const double* corner, double size, i64 most,
                                   Visit visit) const {
        constexpr double SLACK = 1e-3;  // in edges: far above rounding, and too little to cost a walk
        i64 first[3] = {}, last[3] = {};
        for (int axis = 0; axis < 3; ++axis) {
            if (inverse_widths[axis] == 0) continue;
            const Point dual = point_at(duals, axis);
            const double middle = dot(dual, region.center()) - corner[axis];
            const double extent = dot({fabs(dual.x), fabs(dual.y), fabs(dual.z)}, region.hi - region.lo);
            const double half = extent / 2 + reach * inverse_widths[axis] + SLACK;
            first[axis] = greater(-floor_index(half + size - middle), -most);
            last[axis] = lesser(floor_index(middle + half), most);
        }
        for (i64 i = first[0]; i <= last[0]; ++i)
            for (i64 j = first[1]; j <= last[1]; ++j)
                for (i64 k = first[2]; k <= last[2]; ++k) visit(shift(i, j, k));
    }
};
