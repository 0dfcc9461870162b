// The volumes of the cells that own a slice's pixels.
#pragma once
#include "jobs/tessellate/cell.h"

namespace exact {

KERNEL cell_volumes(Teams work, CellBatch batch, double* volumes) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        double sum = 0;
        team_for(0, cell.list_faces(), [&](i32 face) {
            const i32 start = cell.list[face];
            sum += dot(cell.area_vector(start), cell.vertex(start / 4));
        });
        const double volume = team_sum(sum) / 3;
        team_once([&] { volumes[row] = volume; });
    });
}

}  // namespace exact
