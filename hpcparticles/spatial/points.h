// Passes over a set of points: bounds, wrapping, reordering and coincidence.
#pragma once
#include "backend/random.h"
#include "backend/simd.h"
#include "spatial/geometry.h"

namespace passes {

constexpr int PREFETCHED_ROWS = 16;  // how far ahead a pass asks for what it will read at random

// Spare entries behind each axis of SortedPoints, which a load of a whole vector may touch.
constexpr int POINT_PADDING = 32;
static_assert(POINT_PADDING >= LANES, "a vector must fit");
EXPORT(POINT_PADDING);

template <class T>
INLINE Point row_of(const T* entry, i32 dims) {
    return {double(entry[0]), dims > 1 ? double(entry[1]) : 0, dims > 2 ? double(entry[2]) : 0};
}

#if ON_GPU
template <class T>
INLINE i64 include_by_vectors(const T*, i64, i32, Bounds&, double&) {
    return 0;
}
#else
// Three vectors hold whole rows of one, two or three numbers, so each lane sees one axis. Returns the rows it took.
template <class T>
INLINE i64 include_by_vectors(const T* rows, i64 count, i32 dims, Bounds& box, double& poison) {
    constexpr int STEP = 3 * LANES_OF<T>;
    const i64 numbers = count * dims / STEP * STEP;
    if (numbers == 0) return 0;
    Vector<T> lows[3], highs[3], zeros[3] = {};
    for (int part = 0; part < 3; ++part) lows[part] = highs[part] = load(rows + part * LANES_OF<T>);
    for (const T* next = rows; next < rows + numbers; next += STEP) {
        UNROLLED for (int part = 0; part < 3; ++part) {
            const Vector<T> some = load(next + part * LANES_OF<T>);
            lows[part] = lesser(lows[part], some);
            highs[part] = greater(highs[part], some);
            zeros[part] += some * 0;
        }
    }
    T extremes[2 * STEP];
    __builtin_memcpy(extremes, lows, sizeof lows);
    __builtin_memcpy(extremes + STEP, highs, sizeof highs);
    for (int first = 0; first < 2 * STEP; first += dims) box.include(row_of(extremes + first, dims));
    poison += lane_sum<T>(zeros[0] + zeros[1] + zeros[2]);
    return numbers / dims;
}
#endif

// The bounds of each chunk of rows. A NaN or an infinity makes its chunk's bounds NaN.
template <class T>
INLINE void chunk_bounds(const Work& work, const T* points, i64 count, i32 dims, i64 chunk, double* bounds) {
    for (i64 item : work) {
        Bounds box;
        double poison = 0;  // a sum of coordinates times zero, so NaN unless all are finite
        i64 row = item * chunk;
        const i64 stop = lesser(count, row + chunk);
        row += include_by_vectors(points + row * dims, stop - row, dims, box, poison);
        for (; row < stop; ++row) {
            const Point point = row_of(points + row * dims, dims);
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

// Marks the points in a region, and those that are not finite, which the caller must not overlook. It works in their
// own precision, so that compilers make vectors of it, and lets in what that leaves ambiguous.
template <class T>
INLINE void mark_in_region(const Work& work, const T* __restrict points, i64 count, i64 chunk, const Region& region,
                           u8* __restrict marks) {
    // Single precision rounds the center, the offset and the bound, each by 6e-8. The caller allows for doubles.
    constexpr double ROUNDING = sizeof(T) == 4 ? 3e-7 : 0;
    constexpr double LARGEST = sizeof(T) == 4 ? 3e38 : FAR;
    T center[3], near[3], far[3];  // what lies over a period away is kept, which saves a division
    for (int axis = 0; axis < 3; ++axis) {
        const double period = region.periods[axis];
        const double half = region.half[axis] + ROUNDING * (fabs(region.center[axis]) + region.half[axis] + period);
        center[axis] = T(region.center[axis]);
        near[axis] = T(half);
        far[axis] = T(period > 0 ? period - half : LARGEST);
    }
    for (i64 item : work)
        for (i64 row = item * chunk, stop = lesser(count, row + chunk); row < stop; ++row) {
            bool inside = true, is_finite = true;
            UNROLLED for (int axis = 0; axis < 3; ++axis) {
                const T offset = points[3 * row + axis] - center[axis];
                const T away = greater(offset, -offset);
                inside &= (away <= near[axis]) | (away >= far[axis]);
                is_finite &= away < T(LARGEST);
            }
            marks[row] = inside | !is_finite;
        }
}

KERNEL mark_in_region_float32(Work work, const float* points, i64 count, i64 chunk, Region region, u8* marks) {
    mark_in_region(work, points, count, chunk, region, marks);
}

KERNEL mark_in_region_float64(Work work, const double* points, i64 count, i64 chunk, Region region, u8* marks) {
    mark_in_region(work, points, count, chunk, region, marks);
}

// `corners` has the lower one, then the upper one.
KERNEL wrap_points(Work work, double* points, i32 dims, const double* corners) {
    for (i64 row : work)
        for (int axis = 0; axis < 3 && axis < dims; ++axis) {
            const double low = corners[axis], high = corners[dims + axis], value = points[row * dims + axis];
            if (value >= low && value < high) continue;
            const double past = fmod(value - low, high - low);
            const double moved = low + (past < 0 ? past + (high - low) : past);
            points[row * dims + axis] = moved < high ? moved : low;
        }
}

KERNEL gather_columns(Work work, const double* points, i32 dims, const i32* order, i64 stride, double* columns) {
    for (i64 slot : work) {
        if (slot + PREFETCHED_ROWS < work.count) prefetch(points + i64(order[slot + PREFETCHED_ROWS]) * dims);
        for (int axis = 0; axis < dims; ++axis) columns[axis * stride + slot] = points[i64(order[slot]) * dims + axis];
    }
}

INLINE u64 position_hash(Point point) {
    // Adding zero turns -0 into +0.
    return scrambled(scrambled(scrambled(bits_of(point.x + 0.0)) + bits_of(point.y + 0.0)) + bits_of(point.z + 0.0));
}

// Gives all the points at one position the same leader, one of themselves. The hash table `holders` starts as -1
// throughout.
KERNEL find_leaders(Work work, const double* points, i32* holders, u64 mask, i32* leaders) {
    for (i64 row : work) {
        if (row + PREFETCHED_ROWS < work.count)
            prefetch(holders + (position_hash(point_at(points, row + PREFETCHED_ROWS)) & mask));
        const Point point = point_at(points, row);
        for (u64 probe = position_hash(point);; ++probe) {
            const i32 holder = work.swap_if(holders + (probe & mask), -1, i32(row));
            if (holder < 0 || largest_entry(point_at(points, holder) - point) == 0) {
                leaders[row] = holder < 0 ? i32(row) : holder;
                break;
            }
        }
    }
}

KERNEL scatter_rows(Work work, SortedPoints sorted, const i32* order, double* points) {
    for (i64 slot : work) set_point(points, order[slot], sorted[slot]);
}

}  // namespace passes
