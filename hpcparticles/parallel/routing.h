// Which blocks a point or a probe concerns.
#pragma once
#include "spatial/tree.h"

namespace routing {

// The blocks from `first` up to `last`, which split at the middle one.
struct Range {
    i32 first, last;

    INLINE bool is_one_block() const { return last - first == 1; }
    INLINE i32 middle() const { return (first + last) / 2; }
    INLINE Range lower() const { return {first, middle()}; }
    INLINE Range upper() const { return {middle(), last}; }
};

constexpr int MOST_WAITING_RANGES = 32;  // one for each halving of a 32-bit count

// The entries of a range's middle block give the axis and the place of its cut.
ARGUMENT struct Partition {
    const i32* axes;
    const double* cuts;
    i32 count;

    INLINE i32 locate(const double* point) const {
        Range range{0, count};
        while (!range.is_one_block()) {
            const i32 middle = range.middle();
            const bool below = point[axes[middle]] < cuts[middle];
            range.first = below ? range.first : middle;
            range.last = below ? middle : range.last;
        }
        return range.first;
    }

    template <class Visit>
    INLINE void blocks_near(Point point, double margin, Visit visit) const {
        Range stack[MOST_WAITING_RANGES];
        int waiting = 0;
        stack[waiting++] = {0, count};
        while (waiting > 0) {
            Range range = stack[--waiting];
            while (!range.is_one_block()) {
                const double past = point[axes[range.middle()]] - cuts[range.middle()];
                if (fabs(past) <= margin) stack[waiting++] = range.upper();
                range = past <= margin ? range.lower() : range.upper();
            }
            visit(range.first);
        }
    }
};

KERNEL locate_blocks(Work work, Partition partition, const double* points, i32 dims, i32* blocks) {
    for (i64 row : work) blocks[row] = partition.locate(points + row * dims);
}

// Rows of (point, block, image) for each block within `margin` of an image of a point, but for the point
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

// The entries of a BlockTable, in a tree like the partition's, and their periodic images. Here each counts as a block.
ARGUMENT struct Extents {
    const double* boxes;  // of the blocks, and then of the ranges by their middle blocks
    const double* shifts;
    i32 count;
    i32 images;

    INLINE double squared_gap(Range range, Point point) const {
        const i32 place = range.is_one_block() ? range.first : count + range.middle();
        return norm2(bounds_at(boxes, place).gap(point));
    }

    // Calls visit(block, image, gap2) on all but the home block itself, as far as `limit2` away, which may shrink.
    template <class Visit>
    INLINE void within(Point point, const double& limit2, i32 home, Visit visit) const {
        for (i32 image = 0; image < images; ++image) {
            const Point moved = point - point_at(shifts, image);
            Range stack[MOST_WAITING_RANGES];
            int waiting = 0;
            stack[waiting++] = {0, count};
            while (waiting > 0) {
                Range range = stack[--waiting];
                double gap2 = squared_gap(range, moved);
                while (gap2 <= limit2 && !range.is_one_block()) {
                    const bool home_is_below = home < range.middle();  // its side is likely the nearer
                    stack[waiting++] = home_is_below ? range.upper() : range.lower();
                    range = home_is_below ? range.lower() : range.upper();
                    gap2 = squared_gap(range, moved);
                }
                const bool is_home = image == 0 && range.first == home;
                if (gap2 <= limit2 && !is_home) visit(range.first, image, gap2);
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

INLINE bool region_holds(const Bounds& region, Point point) {
    const bool is_from_lo = region.lo.x <= point.x && region.lo.y <= point.y && region.lo.z <= point.z;
    return is_from_lo && point.x < region.hi.x && point.y < region.hi.y && point.z < region.hi.z;
}

// For blocks whose boxes tile space. `visits` counts the points in each entry that is still a group.
KERNEL locate_in_regions(Work work, Extents extents, const i64* entry_blocks, i32 home, const double* points, i32 dims,
                         i64* visits, i32* blocks) {
    for (i64 row : work) {
        const Point point{points[dims * row], points[dims * row + 1], dims > 2 ? points[dims * row + 2] : 0};
        blocks[row] = i32(entry_blocks[home]);
        if (region_holds(bounds_at(extents.boxes, home), point)) continue;
        extents.within(point, 0.0, home, [&](i32 entry, i32, double) {
            if (!region_holds(bounds_at(extents.boxes, entry), point)) return;
            if (entry_blocks[entry] < 0) work.add(visits + entry, 1LL);
            blocks[row] = i32(entry_blocks[entry]);
        });
    }
}

}  // namespace routing
