// Passes over a set of points: bounds, wrapping, reordering and coincidence.
#pragma once
#include "backend/random.h"
#include "spatial/geometry.h"

// The bounds of each chunk of rows. A NaN or an infinity makes its chunk's bounds NaN.
template <class T>
INLINE void chunk_bounds(const Work& work, const T* points, i64 count, i32 dims, i64 chunk, double* bounds) {
    for (i64 item : work) {
        Bounds box;
        double poison = 0;
        for (i64 row = item * chunk; row < lesser(count, (item + 1) * chunk); ++row) {
            const T* entry = points + row * dims;
            const Point point{double(entry[0]), dims > 1 ? double(entry[1]) : 0, dims > 2 ? double(entry[2]) : 0};
            box.include(point);
            poison += point.x * 0 + point.y * 0 + point.z * 0;
        }
        box.lo.x += poison;
        set_bounds(bounds, item, box);
    }
}

KERNEL chunk_bounds_float32(Work work, const float* points, i64 count, i32 dims, i64 chunk, double* bounds) {
    chunk_bounds(work, points, count, dims, chunk, bounds);
}

KERNEL chunk_bounds_float64(Work work, const double* points, i64 count, i32 dims, i64 chunk, double* bounds) {
    chunk_bounds(work, points, count, dims, chunk, bounds);
}

// An upright box, in whichever periodic image.
ARGUMENT struct Region {
    double center[3];
    double half[3];
    double periods[3];  // 0 along an open axis
};

// Marks the points in a region, and those that are not finite, which the caller must not overlook.
template <class T>
INLINE void mark_in_region(const Work& work, const T* points, const Region& region, u8* marks) {
    for (i64 row : work) {
        const Point point = widened(points, row);
        bool inside = true;
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const double away = fabs(point[axis] - region.center[axis]), period = region.periods[axis];
            // What lies over a period away is kept, which saves a division.
            inside &= (away <= region.half[axis]) | ((period > 0) & (away >= period - region.half[axis]));
        }
        marks[row] = inside | !(fabs(point.x + point.y + point.z) < FAR);
    }
}

KERNEL mark_in_region_float32(Work work, const float* points, Region region, u8* marks) {
    mark_in_region(work, points, region, marks);
}

KERNEL mark_in_region_float64(Work work, const double* points, Region region, u8* marks) {
    mark_in_region(work, points, region, marks);
}

// `corners` has the lower one, then the upper one.
KERNEL wrap_points(Work work, double* points, i32 dims, const double* corners) {
    for (i64 row : work)
        for (int axis = 0; axis < 3 && axis < dims; ++axis) {
            const double low = corners[axis], high = corners[dims + axis], value = points[row * dims + axis];
            if (value >= low && value < high) continue;
            const double past = fmod(value - low, high - low), moved = low + (past < 0 ? past + (high - low) : past);
            points[row * dims + axis] = moved < high ? moved : low;
        }
}

KERNEL gather_columns(Work work, const double* points, i32 dims, const i32* order, i64 stride, double* columns) {
    constexpr int AHEAD = 16;
    for (i64 slot : work) {
        if (slot + AHEAD < work.count) prefetch(points + i64(order[slot + AHEAD]) * dims);
        for (int axis = 0; axis < dims; ++axis) columns[axis * stride + slot] = points[i64(order[slot]) * dims + axis];
    }
}

INLINE u64 position_hash(Point point) {
    // Adding zero turns -0 into +0.
    return scrambled(scrambled(scrambled(bits_of(point.x + 0.0)) + bits_of(point.y + 0.0)) + bits_of(point.z + 0.0));
}

// Gives all the points at one position the same leader, one of themselves. `table` starts as -1 throughout.
KERNEL find_leaders(Work work, const double* points, i32* table, u64 table_mask, i32* leaders) {
    constexpr int AHEAD = 16;
    for (i64 row : work) {
        if (!ON_GPU && row + AHEAD < work.count)
            prefetch(table + (position_hash(point_at(points, row + AHEAD)) & table_mask));
        const Point point = point_at(points, row);
        for (u64 probe = position_hash(point);; ++probe) {
            const i32 holder = work.swap_if(table + (probe & table_mask), -1, i32(row));
            if (holder < 0 || largest_entry(point_at(points, holder) - point) == 0) {
                leaders[row] = holder < 0 ? i32(row) : holder;
                break;
            }
        }
    }
}

KERNEL scatter_rows(Work work, SortedPoints sorted, const i32* order, double* points) {
    for (i64 slot : work) {
        double* point = points + 3 * i64(order[slot]);
        point[0] = sorted.x[slot];
        point[1] = sorted.y[slot];
        point[2] = sorted.z[slot];
    }
}
