// What becomes of the owners. A sink takes those of single points, and on the CPU those of cubelets and of whole tiles.
// For a cubelet it may do with tallies along its `tallied_axis`. The `slots` of a cubelet's candidates may be null.
// A tile is skipped if the sink wants none of its candidates.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/tess/tile.h"

namespace tess {

// What each particle gives to each of its grid points, for maps that lie one after another in a patch's values.
ARGUMENT struct Shares {
    const double* values;  // a row for each map, and a column for each slot
    i64 slots;
    i32 maps;
    i64 map_size;

    INLINE const double* of_map(int map) const { return values + map * slots; }
};

struct PointCounter {
    const Work& work;
    const u8* wanted;  // by slot, the particles whose counts must be complete; null for all
    i64* counts;

    INLINE bool wants_any(const i32* slots, int count) const {
        if (!wanted) return true;
        for (int number = 0; number < count; ++number)
            if (wanted[slots[number]]) return true;
        return false;
    }
    INLINE void point(i64, i64, i64, i32 owner) const { work.add(counts + owner, 1LL); }
};

struct PointDepositor {
    const Work& work;
    const Patch& patch;
    const Shares& shares;

    INLINE static bool wants_any(const i32*, int) { return true; }
    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const {
        const i64 place = patch.offset(i, j, k);
        if (place < 0) return;
        for (int map = 0; map < shares.maps; ++map)
            work.add(patch.values + map * shares.map_size + place, shares.of_map(map)[owner]);
    }
};

#if !ON_GPU

struct CountSink : PointCounter {
    INLINE bool interrupted() const { return work.interrupted(); }
    INLINE void tile(const Tile& tile, i32 owner) const { work.add(counts + owner, tile.size()); }

    INLINE void cubelet(const Tile&, const i32* owners, const i32* slots, int count) const {
        constexpr int MOST_COMPARED = 2 * LANES;  // candidates, whose comparisons are then twice as many as the points
        if (!slots || count > MOST_COMPARED) {
            for (int number = 0; number < CUBELET_POINTS; ++number) work.add(counts + owners[number], 1LL);
            return;
        }
        for (int number = 0; number < count; ++number) {
            Ints owned{};
            for (int first = 0; first < CUBELET_POINTS; first += LANES)
                owned += ones_where(load(owners + first) == slots[number]);
            work.add(counts + slots[number], i64(lane_sum<i32>(owned)));
        }
    }

    INLINE static int tallied_axis() { return 0; }
    // A sum needs a byte, so the even and the odd candidates are summed apart.
    INLINE void tallied(const Tile&, const Tallies& tallies, const i32* slots, int count) const {
        constexpr i32 LOW_HALVES = 0x0f0f0f0f;
        Ints even{}, odd{};
        for (int first = 0; first < CUBELET_LAYER; first += LANES) {
            even += load(tallies.lines + first) & LOW_HALVES;
            odd += load(tallies.lines + first) >> Tallies::BITS & LOW_HALVES;
        }
        const i32 sums[] = {lane_sum<i32>(even), lane_sum<i32>(odd)};
        for (int number = 0; number < count; ++number)
            work.add(counts + slots[number], i64(sums[number & 1] >> 8 * (number >> 1) & 0xff));
    }
};

// Its tiles lie within the patch, in one piece. No two of them share an entry of the patch, so it adds with no atomics.
struct ShareSink : PointDepositor {
    i64 shift = 0;

    // Within one cube no index is folded, so offsets are plain sums.
    INLINE void enter(const Tile& cube) { shift = patch.offset(cube.lo[0], cube.lo[1], cube.lo[2]) - strided(cube); }
    INLINE bool interrupted() const { return work.interrupted(); }

    INLINE void tile(const Tile& tile, i32 owner) const {
        i64 lengths[3];
        double depth = 1;
        for (int axis = 0; axis < 3; ++axis) {
            lengths[axis] = patch.strides[axis] ? tile.length(axis) : 1;
            if (!patch.strides[axis]) depth *= double(tile.length(axis));
        }
        // The last axis that is kept has stride 1.
        const i64 rows = patch.strides[2] ? lengths[1] : 1;
        const i64 length = patch.strides[2] ? lengths[2] : lengths[1];
        for_each_map(tile, [&](double* corner, const double* by_slot) {
            for (i64 i = 0; i < lengths[0]; ++i)
                for (i64 j = 0; j < rows; ++j)
                    add_to_line(corner + i * patch.strides[0] + j * patch.strides[1], length, depth * by_slot[owner]);
        });
    }

    INLINE int tallied_axis() const {
        for (int axis = 2; axis >= 0; --axis)
            if (!patch.strides[axis]) return axis;
        return Tallies::NO_AXIS;
    }
    INLINE void tallied(const Tile& cubelet, const Tallies& tallies, const i32* slots, int count) const {
        constexpr i32 ONE_TALLY = (1 << Tallies::BITS) - 1;
        const i64 down = patch.strides[0] ? patch.strides[0] : patch.strides[1];
        for_each_map(cubelet, [&](double* corner, const double* by_slot) {
            Row sums[CUBELET];
            for (int row = 0; row < CUBELET; ++row) sums[row] = load_as<Row>(corner + row * down);
            for (int number = 0; number < count; ++number)
                for (int row = 0; row < CUBELET; ++row) {
                    const auto lines = load_as<Vector<i32, CUBELET>>(tallies.lines + CUBELET * row);
                    const Row owned = widened(lines >> Tallies::BITS * number & ONE_TALLY);
                    sums[row] = multiply_add(owned, by_slot[slots[number]] - Row{}, sums[row]);
                }
            for (int row = 0; row < CUBELET; ++row) store(corner + row * down, sums[row]);
        });
    }

    INLINE void cubelet(const Tile& tile, const i32* owners, const i32*, int) const {
        constexpr int X = CUBELET_LAYER, Y = CUBELET, Z = 1;  // the strides of the owners
        const i64* strides = patch.strides;
        for_each_map(tile, [&](double* corner, const double* by_slot) {
            if (!strides[2]) return project<Z, X, Y>(corner, by_slot, owners, strides[0], strides[1]);
            if (!strides[1]) return project<Y, X, Z>(corner, by_slot, owners, strides[0], strides[2]);
            if (!strides[0]) return project<X, Y, Z>(corner, by_slot, owners, strides[1], strides[2]);
            for (int i = 0; i < CUBELET; ++i)
                for (int j = 0; j < CUBELET; ++j)
                    for (int k = 0; k < CUBELET; ++k)
                        corner[i * strides[0] + j * strides[1] + k] += by_slot[owners[X * i + Y * j + k]];
        });
    }

  private:
    using Row = Vector<double, CUBELET>;

    INLINE i64 strided(const Tile& tile) const {
        return tile.lo[0] * patch.strides[0] + tile.lo[1] * patch.strides[1] + tile.lo[2] * patch.strides[2];
    }

    // Calls visit(the tile's corner in a map, that map's shares).
    template <class Visit>
    INLINE void for_each_map(const Tile& tile, Visit visit) const {
        double* corner = patch.values + (shift + strided(tile));
        for (int map = 0; map < shares.maps; ++map) visit(corner + map * shares.map_size, shares.of_map(map));
    }

    INLINE static void add_to_line(double* line, i64 length, double mass) {
        i64 k = 0;
        for (; k + CUBELET <= length; k += CUBELET) store(line + k, load_as<Row>(line + k) + mass);
        for (; k < length; ++k) line[k] += mass;
    }

    template <int Along, int Down, int Across>
    INLINE static void project(double* corner, const double* by_slot, const i32* owners, i64 down, i64 across) {
        for (int row = 0; row < CUBELET; ++row)
            for (int column = 0; column < CUBELET; ++column) {
                const i32* line = owners + row * Down + column * Across;
                const double front = by_slot[line[0]] + by_slot[line[Along]];
                const double back = by_slot[line[2 * Along]] + by_slot[line[3 * Along]];
                corner[row * down + column * across] += front + back;
            }
    }
};

#endif

}  // namespace tess
