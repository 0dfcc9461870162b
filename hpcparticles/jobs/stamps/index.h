// Finds the particles of a tree that a stamp needs.
#pragma once
#include "jobs/tessellate/cell.h"
#include "spatial/tree.h"

namespace stamps {

// The way from a point to a box along an axis, in the nearest periodic image. It is negative inside.
INLINE double periodic_gap(const Bounds& box, Point point, const double* periods, int axis) {
    const double offset = nearest_image(box.center()[axis] - point[axis], periods[axis]);
    return fabs(offset) - (box.hi[axis] - box.lo[axis]) / 2;
}

// Each row of `regions` is a center and three half sides. `reaches` may give each node's greatest radius. With no
// `starts`, it only counts. Whole leaves are taken, so some particles beside the region come too.
KERNEL slots_in_regions(Work work, Tree tree, const double* reaches, const double* regions, const double* periods,
                        const i64* starts, i64* counts, i32* slots) {
    constexpr double WIDER = 1e-3;  // more than a view adds for the rounding of its own comparisons
    for (i64 row : work) {
        const Point center = point_at(regions, 2 * row);
        const Point half = point_at(regions, 2 * row + 1);
        const auto meets = [&](i32 node) {
            const Bounds box = tree.box(node);
            for (int axis = 0; axis < 3; ++axis) {
                const double reach = half[axis] + (reaches ? reaches[node] : 0);
                const double slack = WIDER * (reach + box.hi[axis] - box.lo[axis]);
                if (periodic_gap(box, center, periods, axis) > reach + slack) return false;
            }
            return true;
        };
        i64 count = 0;
        tree.walk_by_node(meets, [&](i32 leaf) {
            if (starts)
                for (i32 number = 0; number < tree.size(leaf); ++number)
                    slots[starts[row] + count + number] = tree.begin(leaf) + number;
            count += tree.size(leaf);
            return true;
        });
        counts[row] = count;
    }
}

// Marks the slots of the cells' own particles, and of all that share a face with them.
KERNEL mark_cells_and_neighbors(Teams work, CellBatch batch, u8* marks) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        team_once([&] { marks[batch.slots[row]] = 1; });
        team_for(0, cell.list_faces(), [&](i32 face) {
            const i32 neighbor = cell.label(cell.list[face]);
            if (neighbor >= 0) marks[neighbor] = 1;
        });
    });
}

}  // namespace stamps
