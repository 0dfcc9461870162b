// Sorts points into cells by counting: linear time, and no limit on how many share a cell.
#pragma once
#include "spatial/cells.h"

KERNEL count_cells(Work work, const double* points, i32 dims, CellGrid grid, i32* cells, i32* places, i32* counts) {
    for (i64 row : work) {
        const double* point = points + row * dims;
        const i64 cell =
            grid.flat(grid.index(point[0], 0), grid.index(point[1], 1), dims > 2 ? grid.index(point[2], 2) : 0);
        cells[row] = i32(cell);
        places[row] = work.add(counts + cell, 1);
    }
}

KERNEL order_by_cell(Work work, const i32* cells, const i32* places, const i32* starts, i32* order) {
    for (i64 row : work) order[starts[cells[row]] + places[row]] = i32(row);
}
