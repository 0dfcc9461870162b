// Sorts points into bins by counting: linear time, and no limit on how many share a bin.
#pragma once
#include "spatial/bins.h"

// Gives each row its bin, and its place among the rows of that bin.
KERNEL count_bins(Work work, const double* points, i32 dims, BinGrid grid, i32* bins, i32* places, i32* counts) {
    for (i64 row : work) {
        const double* point = points + row * dims;
        const i64 layer = dims > 2 ? grid.index(point[2], 2) : 0;
        const i64 bin = grid.flat(grid.index(point[0], 0), grid.index(point[1], 1), layer);
        bins[row] = i32(bin);
        places[row] = work.add(counts + bin, 1);
    }
}

KERNEL order_by_bin(Work work, const i32* bins, const i32* places, const i32* starts, i32* order) {
    for (i64 row : work) order[starts[bins[row]] + places[row]] = i32(row);
}
