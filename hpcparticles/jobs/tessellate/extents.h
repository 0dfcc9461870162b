// How far cells reach: the probes for their ghosts, and their bounds.
#pragma once
#include "backend/flags.h"
#include "jobs/tessellate/cell.h"

namespace voronoi {

// Probes for the particle nearest to each vertex that another block could be nearer to. `total` counts past `capacity`.
KERNEL probe_vertices(Teams work, CellBatch batch, const double* known, i64 capacity, i64* total, double* probes) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        mark_cutters(batch, cell);
        const i64 slot = batch.slots[row];
        const double excess = batch.weights ? batch.greatest_weight - batch.weights[slot] : 0;
        team_for(0, cell.count, [&](i32 number) {
            const Point vertex = cell.vertex(number);
            const double reach = sqrt(norm2(vertex) + excess);
            if (sqrt(norm2(vertex)) + reach <= known[row]) return;
            const i64 place = as_work(work).add(total, 1LL);
            if (place >= capacity) return;
            double* probe = probes + PROBE_COLUMNS * place;
            set_point(probe, 0, batch.tree.points[slot] + vertex);
            probe[PROBE_REACH] = reach;
            probe[PROBE_SPREAD] = double(slot);  // the cell, until it is sent
        });
    });
}

KERNEL cell_bounds(Teams work, CellBatch batch, double* bounds) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const Point particle = batch.tree.points[batch.slots[row]];
        const Bounds box = cell.bounds([&](Point vertex) { return particle + vertex; });
        team_once([&] { set_bounds(bounds, row, box); });
    });
}

// Answers such probes: marks the points of least squared distance minus weight, if they could cut the vertex. A ghost,
// whose row is not among the `owned`, must win by far more than rounding: in a tie, each block would leave the answer
// to the other.
KERNEL mark_least_power(Work work, Tree tree, const i32* rows, i64 owned, const double* weights, const double* heaviest,
                        const double* fits, double greatest_weight, const double* probes, const i64* starts,
                        u8* marks) {
    constexpr double GHOST_HANDICAP = 1e-9;
    for (i64 row : work) {
        const Point center = point_at(probes + PROBE_COLUMNS * row, 0);
        const double reach = probes[PROBE_COLUMNS * row + PROBE_REACH];
        const double rounding = POWER_ROUNDING * reach * reach;
        const double handicap = GHOST_HANDICAP * reach * (reach + largest_entry(center));
        const auto power = [&](i32 slot) { return norm2(tree.points[slot] - center) - (weights ? weights[slot] : 0); };
        double least = reach * reach - greatest_weight;
        PowerSearch{tree, heaviest, fits, center, reach}.walk(least + rounding, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot)
                least = lesser(rows[slot] < owned ? power(slot) : power(slot) + handicap, least);
            for (i32 slot = first; slot < last; ++slot)
                if (power(slot) <= least + rounding) write_flag(marks + starts[row] + slot, 1);
            return least + rounding;
        });
    }
}

}  // namespace voronoi
