// Keys along space-filling curves.
#pragma once
#include "spatial/geometry.h"

// Puts two zero bits after each of the low 21 bits.
INLINE u64 dilated(u64 bits) {
    bits = (bits | bits << 32) & 0x001f00000000ffffULL;
    bits = (bits | bits << 16) & 0x001f0000ff0000ffULL;
    bits = (bits | bits << 8) & 0x100f00f00f00f00fULL;
    bits = (bits | bits << 4) & 0x10c30c30c30c30c3ULL;
    return (bits | bits << 2) & 0x1249249249249249ULL;
}

// `scaled` is in units of the finest cell, of which there are `last + 1` along each axis.
INLINE u64 morton_key(Point scaled, double last) {
    const Point cell = lower_corner(scaled, {last, last, last});
    return dilated(u64(i64(cell.x))) << 2 | dilated(u64(i64(cell.y))) << 1 | dilated(u64(i64(cell.z)));
}

enum Curve { RASTER, Z_CURVE, U_CURVE, X_CURVE, Z4_CURVE, HILBERT };

// Takes `group` bits from each axis in turn, from the top.
INLINE u64 interleaved(const u64* cell, int dims, int bits, int group) {
    if (dims == 3 && group == 1) return dilated(cell[0]) << 2 | dilated(cell[1]) << 1 | dilated(cell[2]);
    u64 key = 0;
    for (int shift = bits - group; shift >= 0; shift -= group)
        for (int axis = 0; axis < dims; ++axis) key = key << group | (cell[axis] >> shift & ((1ULL << group) - 1));
    return key;
}

// Replaces each axis by its parity with those before it, which undoes a Gray code within each level.
INLINE void accumulate_parity(u64* cell, int dims) {
    for (int axis = 1; axis < dims; ++axis) cell[axis] ^= cell[axis - 1];
}

// Skilling's transform (2004): after it, interleaving gives the place along the Hilbert curve.
INLINE void hilbert_transform(u64* cell, int dims, int bits) {
    for (int level = bits - 1; level > 0; --level) {
        const u64 below = (1ULL << level) - 1;
        for (int axis = 0; axis < dims; ++axis) {
            const u64 reflected = (0 - (cell[axis] >> level & 1)) & below;
            const u64 exchanged = (cell[0] ^ cell[axis]) & below & ~reflected;
            cell[0] ^= reflected | exchanged;
            cell[axis] ^= exchanged;
        }
    }
    accumulate_parity(cell, dims);
    u64 flips = cell[dims - 1] >> 1;
    for (int shift = 1; shift < 64; shift *= 2) flips ^= flips >> shift;
    for (int axis = 0; axis < dims; ++axis) cell[axis] ^= flips;
}

ARGUMENT struct CurveFrame {
    double origin[3];
    double scale;
    i64 cells;
    i32 dims;
    i32 bits;
};

KERNEL curve_keys(Work work, const double* points, CurveFrame frame, i32 curve, u64* keys) {
    const int dims = frame.dims;
    for (i64 row : work) {
        u64 cell[3] = {0, 0, 0};
        for (int axis = 0; axis < dims; ++axis)
            cell[axis] =
                u64(clamped(i64((points[row * dims + axis] - frame.origin[axis]) * frame.scale), 0LL, frame.cells - 1));
        if (curve == U_CURVE) accumulate_parity(cell, dims);
        if (curve == X_CURVE)
            for (int axis = 0; axis + 1 < dims; ++axis) cell[axis] ^= cell[dims - 1];
        if (curve == HILBERT) hilbert_transform(cell, dims, frame.bits);
        keys[row] = interleaved(cell, dims, frame.bits, curve == RASTER ? frame.bits : curve == Z4_CURVE ? 2 : 1);
    }
}
