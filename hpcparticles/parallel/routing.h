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
KERNEL find_copies(Work work, Partition partition, const double* points, i32 dims, const double* boxes,
                   const double* shifts, i32 images, double margin, i32 home, i64 capacity, i64* total, i64* copies) {
    const Bounds domain = bounds_at(boxes, 0), own = bounds_at(boxes, 1);
    for (i64 row : work) {
        const Point point{points[dims * row], points[dims * row + 1], dims > 2 ? points[dims * row + 2] : 0};
        const Point depth = lower_corner(point - own.lo, own.hi - point);
        if (lesser(depth.x, depth.y) > margin && (dims == 2 || depth.z > margin)) continue;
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

// The bounds of every block's particles, in a tree like the partition's, and their periodic images.
ARGUMENT struct Extents {
    const double* boxes;  // of the blocks, and then of the ranges by their middle blocks
    const double* shifts;
    i32 count;
    i32 images;

    // Calls visit(block, image, gap2) on all but the home block itself, as far as `limit2` away, which may shrink.
    template <class Visit>
    INLINE void within(Point point, const double& limit2, i32 home, Visit visit) const {
        for (i32 image = 0; image < images; ++image) {
            const Point moved = point - point_at(shifts, image);
            i32 stack[64];
            stack[0] = 0, stack[1] = count;
            for (int waiting = 2; waiting > 0;) {
                for (i32 last = stack[--waiting], first = stack[--waiting];;) {
                    const i32 middle = (first + last) / 2;
                    const double gap2 = norm2(bounds_at(boxes, middle == first ? first : count + middle).gap(moved));
                    if (!(gap2 <= limit2)) break;
                    if (middle == first) {
                        if (image > 0 || first != home) visit(first, image, gap2);
                        break;
                    }
                    stack[waiting++] = home < middle ? middle : first;
                    stack[waiting++] = home < middle ? last : middle;
                    (home < middle ? last : first) = middle;
                }
            }
        }
    }
};

// Rows of (probe, block * images + image) for each that a probe reaches. `total` counts past `capacity`.
KERNEL match_probes(Work work, Extents extents, i32 home, const double* probes, i64 capacity, i64* total, i64* pairs) {
    for (i64 row : work) {
        const double* probe = probes + PROBE_COLUMNS * row;
        extents.within(point_at(probe, 0), squared(probe[PROBE_REACH]), home, [&](i32 block, i32 image, double) {
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) return;
            pairs[2 * place] = row;
            pairs[2 * place + 1] = i64(block) * extents.images + image;
        });
    }
}

KERNEL distance_to_others(Work work, Extents extents, i32 home, const double* points, double* distances) {
    for (i64 row : work) {
        double least = FAR;
        extents.within(point_at(points, row), least, home, [&](i32, i32, double gap2) { least = gap2; });
        distances[row] = least < FAR ? sqrt(least) : FAR;
    }
}
