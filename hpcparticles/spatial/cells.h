// The former names of what bins.h has.
#pragma once
#include "spatial/bins.h"

ARGUMENT struct CellGrid {
    double origin[3];
    double side;
    i64 shape[3];

    INLINE BinGrid bins() const { return {{origin[0], origin[1], origin[2]}, side, {shape[0], shape[1], shape[2]}}; }
    INLINE i64 index(double coordinate, int axis) const { return bins().index(coordinate, axis); }
    INLINE i64 flat(i64 i, i64 j, i64 k) const { return bins().flat(i, j, k); }
};

ARGUMENT struct Cells {
    SortedPoints points;
    CellGrid grid;
    const i32* starts;

    INLINE i32 count() const { return starts[grid.flat(grid.shape[0], 0, 0)]; }
    template <class Visit>
    INLINE bool runs_near(const Bounds& region, double reach, Visit visit) const {
        return BinnedPoints{points, grid.bins(), starts}.runs_near(region, reach, visit);
    }
};
