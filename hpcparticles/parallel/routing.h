// Which blocks a point or a probe concerns.
#pragma once
#include "spatial/tree.h"

// The blocks from `first` up to `last` split at the middle one, whose entry gives the axis and the cut.
ARGUMENT struct Partition {
    const i32* axes;
    const double* cuts;
    i32 count;

    INLINE i32 locate(const double* point) const {
        i32 first = 0, last = count;
        while (last - first > 1) {
            const i32 middle = (first + last) / 2;
            const bool below = point[axes[middle]] < cuts[middle];
            first = below ? first : middle;
            last = below ? middle : last;
        }
        return first;
    }

    template <class Visit>
    INLINE void blocks_near(Point point, double margin, Visit visit) const {
        i32 stack[64];
        int waiting = 0;
        for (i32 first = 0, last = count;;) {
            if (last - first > 1) {
                const i32 middle = (first + last) / 2;
                const double past = point[axes[middle]] - cuts[middle];
                if (fabs(past) <= margin) {
                    stack[waiting++] = middle;
                    stack[waiting++] = last;
                }
                (past <= margin ? last : first) = middle;
                continue;
            }
            visit(first);
            if (waiting == 0) return;
            last = stack[--waiting];
            first = stack[--waiting];
        }
    }
};

KERNEL locate_blocks(Work work, Partition partition, const double* points, i32 dims, i32* blocks) {
    for (i64 row : work) blocks[row] = partition.locate(points + row * dims);
}

// Rows of (point, block, image) for each block within `margin` of an image of a point in the plane, but for the point
// itself in block `home`. `boxes` are the whole box and that block's part of it. `total` counts past `capacity`.
KERNEL find_copies(Work work, Partition partition, const double* points, const double* boxes, const double* shifts,
                   i32 images, double margin, i32 home, i64 capacity, i64* total, i64* copies) {
    const Bounds domain = bounds_at(boxes, 0), own = bounds_at(boxes, 1);
    for (i64 row : work) {
        const Point point{points[2 * row], points[2 * row + 1], 0};
        const Point depth = lower_corner(point - own.lo, own.hi - point);
        if (lesser(depth.x, depth.y) > margin) continue;
        for (int image = 0; image < images; ++image) {
            const Point moved = point + point_at(shifts, image);
            if (image > 0 && largest_entry(domain.gap(moved)) > margin) continue;
            partition.blocks_near(moved, margin, [&](i32 block) {
                if (image == 0 && block == home) return;
                const i64 place = work.add(total, 1LL);
                if (place >= capacity) return;
                copies[3 * place] = row;
                copies[3 * place + 1] = block;
                copies[3 * place + 2] = image;
            });
        }
    }
}

// Rows of (probe, box) for each box that a probe reaches. `total` counts past `capacity`.
KERNEL match_probes(Work work, const double* probes, const double* boxes, i64 box_count, i64 capacity, i64* total,
                    i64* pairs) {
    for (i64 row : work)
        for (i64 box = 0; box < box_count; ++box) {
            if (norm2(bounds_at(boxes, box).gap(point_at(probes + PROBE_COLUMNS * row, 0))) > squared(probes[PROBE_COLUMNS * row + PROBE_REACH]))
                continue;
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) continue;
            pairs[2 * place] = row;
            pairs[2 * place + 1] = box;
        }
}

KERNEL distance_to_boxes(Work work, const double* points, const double* boxes, i64 box_count, double limit,
                         double* distances) {
    for (i64 row : work) {
        double least = FAR;
        for (i64 box = 0; box < box_count; ++box)
            least = lesser(least, norm2(bounds_at(boxes, box).gap(point_at(points, row))));
        distances[row] = lesser(sqrt(least), limit);
    }
}
