// The grid, and the part of it that one block adds to.
#pragma once
#include "spatial/geometry.h"

INLINE i64 wrapped(i64 index, i64 period) {
    const i64 near = index < 0 ? index + period : index;
    return u64(near) < u64(period) ? near : (index % period + period) % period;
}

// The grid over the whole box, even if only a window of it is wanted.
ARGUMENT struct DensityGrid {
    double origin[3];
    double spacing[3];
    i64 shape[3];
    i32 periodic[3];
    i32 mirrored[3];  // whether an open wall throws mass back, as it does for wide kernels

    // In grid spacings from the lower corner: grid point i is at i + 1/2.
    INLINE double coordinate(double position, int axis) const { return (position - origin[axis]) / spacing[axis]; }
    // Past a wall lies the other side of a periodic box, a mirror image, or else the nearest grid point.
    INLINE i64 folded(i64 index, int axis) const {
        const i64 count = shape[axis];
        if (u64(index) < u64(count)) return index;
        if (periodic[axis]) return wrapped(index, count);
        if (!mirrored[axis]) return index < 0 ? 0 : count - 1;
        const i64 place = wrapped(index, 2 * count);
        return place < count ? place : 2 * count - 1 - place;
    }
};

constexpr i64 OUTSIDE = -(1LL << 60);  // stays negative when three offsets are summed

// A projected axis has stride 0.
ARGUMENT struct Patch {
    DensityGrid grid;
    i64 start[3];
    i64 extent[3];
    i64 strides[3];
    double* values;
    i32 zoomed;  // whether the window is only a part of the grid, so that mass may be out of sight

    INLINE i64 offset(i64 index, int axis) const {
        i64 local = grid.folded(index, axis) - start[axis];
        if (local < 0) local += grid.shape[axis];
        return local < extent[axis] ? local * strides[axis] : OUTSIDE;
    }
    INLINE i64 offset(i64 i, i64 j, i64 k) const { return offset(i, 0) + offset(j, 1) + offset(k, 2); }
    INLINE void add(const Work& work, i64 place, double mass) const {
        if (place >= 0) work.add(values + place, mass);
    }
    // Whether any index from `first` to `last` folds into the patch.
    INLINE bool meets(i64 first, i64 last, int axis) const {
        if (offset(first, axis) >= 0) return true;
        if (grid.mirrored[axis]) {
            const i64 period = 2 * grid.shape[axis], mirror_start = period - start[axis] - extent[axis];
            return last - first >= lesser(wrapped(start[axis] - first, period), wrapped(mirror_start - first, period));
        }
        const i64 ahead = start[axis] - grid.folded(first, axis);
        if (!grid.periodic[axis]) return ahead > 0 && grid.folded(last, axis) >= start[axis];
        return last - first >= (ahead < 0 ? ahead + grid.shape[axis] : ahead);
    }
};
