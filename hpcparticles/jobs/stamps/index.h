// Finds the particles of a tree in regions.
#pragma once
#include "spatial/tree.h"

// Each row of `regions` is a center and three half sides. `reaches` may give each node's greatest radius. With no
// `starts`, it only counts. Whole leaves are taken, so some particles beside the region come too.
KERNEL slots_in_regions(Work work, Tree tree, const double* reaches, const double* regions, const double* periods,
                        const i64* starts, i64* counts, i32* slots) {
    for (i64 row : work) {
        const Point center = point_at(regions, 2 * row), half = point_at(regions, 2 * row + 1);
        const auto meets = [&](i32 node) {
            const Bounds box = tree.box(node);
            for (int axis = 0; axis < 3; ++axis) {
                double offset = box.center()[axis] - center[axis];
                if (periods[axis] > 0) offset -= periods[axis] * double(floor_index(offset / periods[axis] + 0.5));
                const double reach = half[axis] + (box.hi[axis] - box.lo[axis]) / 2 + (reaches ? reaches[node] : 0);
                if (fabs(offset) > reach * (1 + 1e-3)) return false;
            }
            return true;
        };
        i64 count = 0;
        tree.walk_outward_by_node(center, meets, [&](i32 leaf) {
            for (i32 slot = tree.begin(leaf); starts && slot < tree.end(leaf); ++slot)
                slots[starts[row] + count + slot - tree.begin(leaf)] = slot;
            count += tree.end(leaf) - tree.begin(leaf);
        });
        counts[row] = count;
    }
}
