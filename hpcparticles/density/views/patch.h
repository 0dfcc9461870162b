// The grid, and the part of it that one block adds to.
#pragma once
#include "spatial/geometry.h"

// The grid over the whole box, even if only a window of it is wanted.
ARGUMENT struct Lattice {
    double origin[3];
    double spacing[3];
    i64 shape[3];
    i32 periodic[3];

    // In cells from the lower corner: grid point i is at i + 1/2.
    INLINE double coordinate(double position, int axis) const { return (position - origin[axis]) / spacing[axis]; }
    // Past a wall lies the other side of a periodic box, or else the nearest grid point.
    INLINE i64 folded(i64 index, int axis) const {
        const i64 count = shape[axis];
        if (u64(index) < u64(count)) return index;
        return periodic[axis] ? (index % count + count) % count : index < 0 ? 0 : count - 1;
    }
};

constexpr i64 OUTSIDE = -(1LL << 60);  // stays negative when three offsets are summed

// A projected axis has stride 0.
ARGUMENT struct Patch {
    Lattice lattice;
    i64 start[3];
    i64 extent[3];
    i64 strides[3];
    double* values;
    i32 zoomed;  // whether the window is only a part of the lattice, so that mass may be out of sight

    INLINE i64 offset(i64 index, int axis) const {
        i64 local = lattice.folded(index, axis) - start[axis];
        if (local < 0) local += lattice.shape[axis];
        return local < extent[axis] ? local * strides[axis] : OUTSIDE;
    }
    INLINE i64 offset(i64 i, i64 j, i64 k) const { return offset(i, 0) + offset(j, 1) + offset(k, 2); }
    INLINE void add(const Work& work, i64 place, double mass) const {
        if (place >= 0) work.add(values + place, mass);
    }
    // Whether any index from `first` to `last` folds into the patch.
    INLINE bool meets(i64 first, i64 last, int axis) const {
        if (offset(first, axis) >= 0) return true;
        const i64 ahead = start[axis] - lattice.folded(first, axis);
        if (!lattice.periodic[axis]) return ahead > 0 && lattice.folded(last, axis) >= start[axis];
        return last - first >= (ahead < 0 ? ahead + lattice.shape[axis] : ahead);
    }
};
