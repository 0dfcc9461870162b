// A fixed grid of cubic bins, with the points sorted by bin.
#pragma once
#include "spatial/geometry.h"

ARGUMENT struct BinGrid {
    double origin[3];
    double side;
    i64 shape[3];

    // Points past a wall count as in the bin at that wall.
    INLINE i64 index(double coordinate, int axis) const {
        return i64(clamped((coordinate - origin[axis]) * (1 / side), 0.0, double(shape[axis] - 1)));
    }
    INLINE i64 flat(i64 i, i64 j, i64 k) const { return (i * shape[1] + j) * shape[2] + k; }
    INLINE i64 size() const { return flat(shape[0], 0, 0); }
};

// Bin b holds the slots from starts[b] up to starts[b + 1].
ARGUMENT struct BinnedPoints {
    SortedPoints points;
    BinGrid grid;
    const i32* starts;

    INLINE i32 count() const { return starts[grid.size()]; }

    // Calls visit(begin, end) on runs of slots that hold all the points within `reach` of a region, until it returns
    // false.
    template <class Visit>
    INLINE bool runs_near(const Bounds& region, double reach, Visit visit) const {
        i64 low[3], high[3];
        for (int axis = 0; axis < 3; ++axis) {
            low[axis] = grid.index(region.lo[axis] - reach, axis);
            high[axis] = grid.index(region.hi[axis] + reach, axis);
        }
        for (i64 i = low[0]; i <= high[0]; ++i) {
            if (grid.shape[2] == 1) {  // a flat grid has its runs along the second axis
                if (!visit(starts[grid.flat(i, low[1], 0)], starts[grid.flat(i, high[1], 0) + 1])) return false;
                continue;
            }
            for (i64 j = low[1]; j <= high[1]; ++j)
                if (!visit(starts[grid.flat(i, j, low[2])], starts[grid.flat(i, j, high[2]) + 1])) return false;
        }
        return true;
    }

    template <class Visit>
    INLINE bool team_runs_near(const Bounds& region, double reach, Visit visit) const {
        return runs_near(region, reach, visit);
    }

    // A guess of the radius that holds k points.
    INLINE double radius_around(Point, int k, int dims) const {
        constexpr double RADIUS_OF_UNIT_BALL = 0.61;  // a unit of area has 0.56, and one of volume 0.62
        const float points_per_bin = float(count()) / float(grid.size());
        return RADIUS_OF_UNIT_BALL * grid.side * powf(float(k) / points_per_bin, 1 / float(dims));
    }

    // Offers a search ring after ring of bins, until no point beyond them can be as near as the worst one kept.
    template <class Search>
    INLINE void search(Search& state) const {
        // In sides. A point's bin is rounded by 1e-16 of its index, which is below 2^28.
        constexpr double BORDER_ROUNDING = 1e-6;
        i64 home[3];
        for (int axis = 0; axis < 3; ++axis) home[axis] = grid.index(state.center[axis], axis);
        for (i64 ring = 0;; ++ring) {
            i64 low[3], high[3];
            double covered = FAR;  // the distance to the nearest bin beyond the ring
            for (int axis = 0; axis < 3; ++axis) {
                low[axis] = greater(home[axis] - ring, 0LL);
                high[axis] = lesser(home[axis] + ring, grid.shape[axis] - 1);
                const double offset = state.center[axis] - grid.origin[axis];
                if (low[axis] > 0) covered = lesser(covered, offset - double(low[axis]) * grid.side);
                if (high[axis] < grid.shape[axis] - 1)
                    covered = lesser(covered, double(high[axis] + 1) * grid.side - offset);
            }
            for (i64 i = low[0]; i <= high[0]; ++i)
                for (i64 j = low[1]; j <= high[1]; ++j) {
                    const i32* row = starts + grid.flat(i, j, 0);
                    if (i == home[0] - ring || i == home[0] + ring || j == home[1] - ring || j == home[1] + ring) {
                        state.offer(points, row[low[2]], row[high[2] + 1]);
                        continue;
                    }
                    if (low[2] == home[2] - ring) state.offer(points, row[low[2]], row[low[2] + 1]);
                    if (high[2] == home[2] + ring) state.offer(points, row[high[2]], row[high[2] + 1]);
                }
            if (covered == FAR) return;
            if (state.worst() < squared(greater(covered - BORDER_ROUNDING * grid.side, 0.0))) return;
        }
    }
};
