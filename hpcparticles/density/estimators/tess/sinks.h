// What becomes of the owners: a sink takes those of single points, of bricks and of whole tiles.
#pragma once
#include "backend/simd.h"
#include "density/estimators/tess/tile.h"

struct CountSink {
    const Work& work;
    i64* counts;

    INLINE void point(i64, i64, i64, i32 owner) const { work.add(counts + owner, 1LL); }
#if !ON_GPU
    INLINE void tile(const Tile& tile, i32 owner) const { work.add(counts + owner, tile.size()); }
    INLINE void brick(const Tile&, const i32* owners, const i32* slots, int count) const {
        if (count > 2 * LANES) {
            for (int number = 0; number < BRICK_POINTS; ++number) point(0, 0, 0, owners[number]);
            return;
        }
        for (int number = 0; number < count; ++number) {
            Ints owned{};
            for (int first = 0; first < BRICK_POINTS; first += LANES) owned -= load(owners + first) == slots[number];
            work.add(counts + slots[number], i64(lane_sum<i32>(owned)));
        }
    }
#endif
};

// Its tiles lie within the patch, in one piece. On the CPU no two of them share an entry of the patch.
struct ShareSink {
    const Work& work;
    const Patch& patch;
    const double* shares;

    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const { patch.add(work, patch.offset(i, j, k), shares[owner]); }
#if !ON_GPU
    INLINE void tile(const Tile& tile, i32 owner) const {
        double* corner = patch.values + patch.offset(tile.lo[0], tile.lo[1], tile.lo[2]);
        double mass = shares[owner];
        i64 lengths[3];
        for (int axis = 0; axis < 3; ++axis) {
            lengths[axis] = patch.strides[axis] ? tile.length(axis) : 1;
            if (!patch.strides[axis]) mass *= double(tile.length(axis));
        }
        for (i64 i = 0; i < lengths[0]; ++i)
            for (i64 j = 0; j < lengths[1]; ++j)
                for (i64 k = 0; k < lengths[2]; ++k)
                    corner[i * patch.strides[0] + j * patch.strides[1] + k * patch.strides[2]] += mass;
    }

    template <int Along, int Down, int Across>
    INLINE void project(double* corner, const i32* owners, i64 down, i64 across) const {
        for (int row = 0; row < BRICK; ++row)
            for (int column = 0; column < BRICK; ++column) {
                const i32* line = owners + row * Down + column * Across;
                const double mass =
                    (shares[line[0]] + shares[line[Along]]) + (shares[line[2 * Along]] + shares[line[3 * Along]]);
                corner[row * down + column * across] += mass;
            }
    }

    INLINE void brick(const Tile& brick, const i32* owners, const i32*, int) const {
        double* corner = patch.values + patch.offset(brick.lo[0], brick.lo[1], brick.lo[2]);
        const i64* strides = patch.strides;
        if (!strides[2]) return project<1, 16, 4>(corner, owners, strides[0], strides[1]);
        if (!strides[1]) return project<4, 16, 1>(corner, owners, strides[0], strides[2]);
        if (!strides[0]) return project<16, 4, 1>(corner, owners, strides[1], strides[2]);
        for (int row = 0; row < BRICK * BRICK; ++row)
            for (int k = 0; k < BRICK; ++k)
                corner[row / 4 * strides[0] + row % 4 * strides[1] + k] += shares[owners[4 * row + k]];
    }
#endif
};
