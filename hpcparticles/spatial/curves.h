// Keys along space-filling curves.
#pragma once
#include "spatial/geometry.h"

namespace curves {

// Puts two zero bits after each of the low 21 bits.
INLINE u64 dilated(u64 bits) {
    bits = (bits | bits << 32) & 0x001f00000000ffffULL;
    bits = (bits | bits << 16) & 0x001f0000ff0000ffULL;
    bits = (bits | bits << 8) & 0x100f00f00f00f00fULL;
    bits = (bits | bits << 4) & 0x10c30c30c30c30c3ULL;
    return (bits | bits << 2) & 0x1249249249249249ULL;
}

constexpr int MORTON_BITS = 21;  // of each axis

// `scaled` is in units of the finest bin, of which there are `last + 1` along each axis.
INLINE u64 morton_key(Point scaled, double last) {
    const Point bin = lower_corner(scaled, {last, last, last});
    return dilated(u32(i32(bin.x))) << 2 | dilated(u32(i32(bin.y))) << 1 | dilated(u32(i32(bin.z)));
}

enum Curve { RASTER_CURVE, Z_CURVE, U_CURVE, X_CURVE, Z4_CURVE, HILBERT_CURVE };
EXPORT(RASTER_CURVE, Z_CURVE, U_CURVE, X_CURVE, Z4_CURVE, HILBERT_CURVE);

// Takes `group` bits from each axis in turn, from the top.
INLINE u64 interleaved(const u64* bin, int dims, int bits, int group) {
    if (dims == 3 && group == 1) return dilated(bin[0]) << 2 | dilated(bin[1]) << 1 | dilated(bin[2]);
    u64 key = 0;
    for (int shift = bits - group; shift >= 0; shift -= group)
        for (int axis = 0; axis < dims; ++axis) key = key << group | (bin[axis] >> shift & ((1ULL << group) - 1));
    return key;
}

// Replaces each axis by its parity with those before it, which undoes a Gray code within each level.
INLINE void accumulate_parity(u64* bin, int dims) {
    for (int axis = 1; axis < dims; ++axis) bin[axis] ^= bin[axis - 1];
}

// Skilling's transform (2004): after it, interleaving gives the place along the Hilbert curve.
INLINE void hilbert_transform(u64* bin, int dims, int bits) {
    for (int level = bits - 1; level > 0; --level) {
        const u64 below = (1ULL << level) - 1;
        for (int axis = 0; axis < dims; ++axis) {
            const u64 reflected = (0 - (bin[axis] >> level & 1)) & below;
            const u64 exchanged = (bin[0] ^ bin[axis]) & below & ~reflected;
            bin[0] ^= reflected | exchanged;
            bin[axis] ^= exchanged;
        }
    }
    accumulate_parity(bin, dims);
    u64 flips = bin[dims - 1] >> 1;
    for (int shift = 1; shift < 64; shift *= 2) flips ^= flips >> shift;
    for (int axis = 0; axis < dims; ++axis) bin[axis] ^= flips;
}

ARGUMENT struct CurveFrame {
    double origin[3];
    double scale;
    i64 bins;
    i32 dims;
    i32 bits;
};

KERNEL curve_keys(Work work, const double* points, CurveFrame frame, i32 curve, u64* keys) {
    const int dims = frame.dims;
    int group = curve == Z4_CURVE ? 2 : 1;
    if (curve == RASTER_CURVE) group = frame.bits;
    for (i64 row : work) {
        u64 bin[3] = {0, 0, 0};
        for (int axis = 0; axis < dims; ++axis) {
            const double scaled = (points[row * dims + axis] - frame.origin[axis]) * frame.scale;
            bin[axis] = u64(i64(clamped(scaled, 0.0, double(frame.bins - 1))));
        }
        if (curve == U_CURVE) accumulate_parity(bin, dims);
        if (curve == X_CURVE)
            for (int axis = 0; axis + 1 < dims; ++axis) bin[axis] ^= bin[dims - 1];
        if (curve == HILBERT_CURVE) hilbert_transform(bin, dims, frame.bits);
        keys[row] = interleaved(bin, dims, frame.bits, group);
    }
}

// A Morton key that carries its row in the low bits, so that a plain sort gives the order too.
struct KeyPacking {
    Point origin;
    double scale, last_bin;
    int row_bits;

    INLINE KeyPacking(const Bounds& box, int bits_of_rows) : origin(box.lo), row_bits(bits_of_rows) {
        const double bins = double(1 << lesser((64 - row_bits) / 3, MORTON_BITS));
        scale = bins / greater(largest_entry(box.hi - box.lo), 1 / FAR);
        last_bin = bins - 1;
    }
    INLINE u64 key(const double* points, i64 row) const {
        return morton_key((point_at(points, row) - origin) * scale, last_bin) << row_bits | u64(row);
    }
};

// Each item is `chunk` rows, which compilers make into vectors. `corners` are those of the points' bounds.
KERNEL packed_keys(Work work, const double* points, i64 count, i64 chunk, const double* corners, i32 row_bits,
                   u64* keys) {
    const KeyPacking packing(bounds_at(corners, 0), row_bits);
    for (i64 item : work)
        for (i64 row = item * chunk, stop = lesser(count, row + chunk); row < stop; ++row)
            keys[row] = packing.key(points, row);
}

// The bounds and the keys in one item, for so few points that launches take longer than the work.
KERNEL few_packed_keys(Teams work, const double* points, i32 count, i32 row_bits, u64* keys) {
    for ([[maybe_unused]] i64 item : work) {
        Bounds box;
        team_for(0, count, [&](int row) { box.include(point_at(points, row)); });
        const KeyPacking packing(team_bounds(box), row_bits);
        team_for(0, count, [&](int row) { keys[row] = packing.key(points, row); });
    }
}

}  // namespace curves
