// What becomes of the owners: a sink takes those of single points, of bricks and of whole tiles. For a brick it may
// do with tallies along its `tallied_axis`, unless that is -1. The `slots` of a brick's candidates may be null.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/tess/tile.h"

struct CountSink {
    const Work& work;
    i64* counts;

    INLINE void point(i64, i64, i64, i32 owner) const { work.add(counts + owner, 1LL); }
#if !ON_GPU
    INLINE void tile(const Tile& tile, i32 owner) const { work.add(counts + owner, tile.size()); }
    INLINE void brick(const Tile&, const i32* owners, const i32* slots, int count) const {
        if (!slots || count > 2 * LANES) {
            for (int number = 0; number < BRICK_POINTS; ++number) point(0, 0, 0, owners[number]);
            return;
        }
        for (int number = 0; number < count; ++number) {
            Ints owned{};
            for (int first = 0; first < BRICK_POINTS; first += LANES) owned -= load(owners + first) == slots[number];
            work.add(counts + slots[number], i64(lane_sum<i32>(owned)));
        }
    }
    INLINE static int tallied_axis() { return 0; }
    INLINE void tallied(const Tile&, const Tallies& tallies, const i32* slots, int count) const {
        Ints even{}, odd{};  // a byte for each candidate
        for (int first = 0; first < BRICK * BRICK; first += LANES)
            even += load(tallies.lines + first) & 0x0f0f0f0f, odd += load(tallies.lines + first) >> 4 & 0x0f0f0f0f;
        const i32 sums[] = {lane_sum<i32>(even), lane_sum<i32>(odd)};
        for (int number = 0; number < count; ++number)
            work.add(counts + slots[number], i64(sums[number & 1] >> 4 * (number & 6) & 0xff));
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
    using Row = Vector<double, BRICK>;
    i64 shift = 0;

    // Within one cube no index is folded, so offsets are plain sums.
    INLINE void enter(const Tile& cube) { shift = patch.offset(cube.lo[0], cube.lo[1], cube.lo[2]) - strided(cube); }
    INLINE i64 strided(const Tile& tile) const {
        return tile.lo[0] * patch.strides[0] + tile.lo[1] * patch.strides[1] + tile.lo[2] * patch.strides[2];
    }
    INLINE double* corner_of(const Tile& tile) const { return patch.values + (shift + strided(tile)); }

    INLINE void tile(const Tile& tile, i32 owner) const {
        double* corner = corner_of(tile);
        double mass = shares[owner];
        i64 lengths[3];
        for (int axis = 0; axis < 3; ++axis) {
            lengths[axis] = patch.strides[axis] ? tile.length(axis) : 1;
            if (!patch.strides[axis]) mass *= double(tile.length(axis));
        }
        // The last axis that is kept has stride 1.
        const i64 rows = patch.strides[2] ? lengths[1] : 1, length = lengths[patch.strides[2] ? 2 : 1];
        for (i64 i = 0; i < lengths[0]; ++i)
            for (i64 j = 0; j < rows; ++j) {
                double* line = corner + i * patch.strides[0] + j * patch.strides[1];
                i64 k = 0;
                for (; k + BRICK <= length; k += BRICK) store(line + k, load_as<Row>(line + k) + mass);
                for (; k < length; ++k) line[k] += mass;
            }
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

    INLINE int tallied_axis() const {
        return !patch.strides[2] ? 2 : !patch.strides[1] ? 1 : !patch.strides[0] ? 0 : -1;
    }
    INLINE void tallied(const Tile& brick, const Tallies& tallies, const i32* slots, int count) const {
        double* corner = corner_of(brick);
        const i64 down = patch.strides[0] ? patch.strides[0] : patch.strides[1];
        Row sums[BRICK];
        for (int row = 0; row < BRICK; ++row) sums[row] = load_as<Row>(corner + row * down);
        for (int number = 0; number < count; ++number)
            for (int row = 0; row < BRICK; ++row) {
                const auto owned = load_as<Vector<i32, BRICK>>(tallies.lines + BRICK * row) >> 4 * number & 15;
                sums[row] = multiply_add(widened(owned), shares[slots[number]] - Row{}, sums[row]);
            }
        for (int row = 0; row < BRICK; ++row) store(corner + row * down, sums[row]);
    }

    INLINE void brick(const Tile& brick, const i32* owners, const i32*, int) const {
        double* corner = corner_of(brick);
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
