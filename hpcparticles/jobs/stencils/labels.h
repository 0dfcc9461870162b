// Numbering the nodes.
#pragma once
#include "spatial/geometry.h"

namespace stencils {

// Replaces slots by their new rows, and gives each stencil's width in the input's numbering and in the new one.
KERNEL relabel(Work work, const i64* ids, const i64* rows, i64 k, i64* stencils, i64* widths) {
    for (i64 item : work) {
        i64* slots = stencils + item * k;
        const i64 own_id = ids[slots[0]];
        const i64 own_row = rows[slots[0]];
        i64 before = 0, after = 0;
        for (i64 place = 0; place < k; ++place) {
            const i64 id = ids[slots[place]], row = rows[slots[place]];
            before = greater(before, greater(id - own_id, own_id - id));
            after = greater(after, greater(row - own_row, own_row - row));
            slots[place] = row;
        }
        widths[item] = before;
        widths[work.count + item] = after;
    }
}

// The bounds of the points from each of `starts` up to the next.
KERNEL bound_runs(Work work, const double* points, const i64* starts, double* boxes) {
    for (i64 run : work) {
        Bounds box;
        for (i64 row = starts[run]; row < starts[run + 1]; ++row) box.include(point_at(points, row));
        set_bounds(boxes, run, box);
    }
}

}  // namespace stencils
