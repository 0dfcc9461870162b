// How far cells reach: the probes for their ghosts, and their bounds.
#pragma once
#include "voronoi/cell.h"

// Probes for the particle nearest to each vertex that another block could be nearer to. `total` counts past `capacity`.
KERNEL probe_vertices(Work work, CellBatch batch, const double* known, i64 capacity, i64* total, double* probes) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        for (i32 number = 0; number < cell.count; ++number) {
            const double excess = batch.weights ? batch.greatest_weight - batch.weights[batch.slots[row]] : 0;
            const double distance = sqrt(norm2(cell.vertex(number)) + excess);
            if (sqrt(norm2(cell.vertex(number))) + distance <= known[row]) continue;
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) continue;
            set_point(probes + PROBE_COLUMNS * place, 0, batch.tree.points[batch.slots[row]] + cell.vertex(number));
            probes[PROBE_COLUMNS * place + PROBE_REACH] = distance;
            probes[PROBE_COLUMNS * place + PROBE_SPREAD] = double(batch.slots[row]);  // the cell, until it is sent
        }
    });
}

KERNEL cell_bounds(Work work, CellBatch batch, double* bounds) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        Bounds box;
        for (i32 number = 0; number < cell.count; ++number)
            box.include(batch.tree.points[batch.slots[row]] + cell.vertex(number));
        set_bounds(bounds, row, box);
    });
}
