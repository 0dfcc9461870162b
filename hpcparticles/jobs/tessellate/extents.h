// How far cells reach: the probes for their ghosts, and their bounds.
#pragma once
#include "jobs/tessellate/cell.h"

// Probes for the particle nearest to each vertex that another block could be nearer to. `total` counts past `capacity`.
KERNEL probe_vertices(Teams work, CellBatch batch, const double* known, i64 capacity, i64* total, double* probes) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        team_for(0, cell.count, [&](i32 number) {
            const double excess = batch.weights ? batch.greatest_weight - batch.weights[batch.slots[row]] : 0;
            const double distance = sqrt(norm2(cell.vertex(number)) + excess);
            if (sqrt(norm2(cell.vertex(number))) + distance <= known[row]) return;
            const i64 place = as_work(work).add(total, 1LL);
            if (place >= capacity) return;
            set_point(probes + PROBE_COLUMNS * place, 0, batch.tree.points[batch.slots[row]] + cell.vertex(number));
            probes[PROBE_COLUMNS * place + PROBE_REACH] = distance;
            probes[PROBE_COLUMNS * place + PROBE_SPREAD] = double(batch.slots[row]);  // the cell, until it is sent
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
    for (i64 row : work) {
        const Point center = point_at(probes + PROBE_COLUMNS * row, 0);
        const double reach = probes[PROBE_COLUMNS * row + PROBE_REACH], rounding = 4e-15 * reach * reach;
        const double handicap = 1e-9 * reach * (reach + largest_entry(center));
        double least = reach * reach - greatest_weight;
        const auto bound_of = [&](i32 node) {
            const NodeFit& fit = reinterpret_cast<const NodeFit*>(fits)[node];
            const double weight = weights ? heaviest[node] : 0, by_box = norm2(tree.box(node).gap(center)) - weight;
            if (fit.thin == 0 || by_box > least + rounding) return by_box;
            // The last term spares the center of a sphere from a visit to every point.
            return fit.least_power(center, 0.0, 0.0, 0.0, weight) +
                   2e-13 * reach * largest_entry(tree.box(node).hi - tree.box(node).lo);
        };
        i32 stack[MOST_LEVELS] = {0};
        for (int waiting = 1; waiting > 0;) {
            i32 node = stack[--waiting];
            double bound = bound_of(node);
            while (bound <= least + rounding && tree.child(node)) {
                const double first = bound_of(tree.child(node)), second = bound_of(tree.child(node) + 1);
                stack[waiting] = tree.child(node) + (first <= second);
                waiting += greater(first, second) <= least + rounding;
                node = tree.child(node) + (first > second);
                bound = lesser(first, second);
            }
            if (bound > least + rounding) continue;
            const auto power = [&](i32 slot) {
                return norm2(tree.points[slot] - center) - (weights ? weights[slot] : 0);
            };
            for (i32 slot = tree.begin(node); slot < tree.end(node); ++slot)
                least = lesser(power(slot) + (rows[slot] < owned ? 0 : handicap), least);
            for (i32 slot = tree.begin(node); slot < tree.end(node); ++slot)
                if (power(slot) <= least + rounding) marks[starts[row] + slot] = 1;
        }
    }
}
