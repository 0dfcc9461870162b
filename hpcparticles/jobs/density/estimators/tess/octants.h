// Which of a tile's candidates remain in each of its eight children.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"

#if !ON_GPU
namespace tess {

// A child keeps those that the one nearest to its center does not beat everywhere in it. Each child has a lane.
class Octants {
  public:
    static constexpr int COUNT = 8;
    static constexpr i32 NO_SOLE_OWNER = -1;

    INLINE Octants(const Candidates& candidates, const Tile& tile, i64 child_edge, Point origin, float slack)
        : list(candidates) {
        const Shapes shapes = split(tile, child_edge, origin);
        keep(shapes, nearest_to_centers(shapes), slack);
    }

    // It is empty if the tile ends before it.
    INLINE Tile child(int number) const {
        const int i = number >> 2;
        const int j = number >> 1 & 1;
        const int k = number & 1;
        return {{bounds[0][i], bounds[1][j], bounds[2][k]}, {bounds[0][i + 1], bounds[1][j + 1], bounds[2][k + 1]}};
    }

    // The slot of the child's only candidate, if that is quick to see.
    INLINE i32 sole_owner(int number) const {
        const u32 word = kept[0][number];
        return list.count <= WORD && count_bits(word) == 1 ? list.slots[lowest_bit(word)] : NO_SOLE_OWNER;
    }

    INLINE void candidates_of(int number, Candidates& fewer) const {
        constexpr u32 ALL_LANES = (1U << LANES) - 1;
        const u32 count = list.count;
        int total = 0;
        for (u32 first = 0; first < count; first += LANES) {
            const u32 lanes = kept[first / WORD][number] >> first % WORD & ALL_LANES;
            fewer.append(total, lanes, load(list.value + first), load(list.slope_x + first), load(list.slope_y + first),
                         load(list.slope_z + first), load(list.slots + first));
        }
        fewer.close(total);
    }

  private:
    using Eight = Vector<float, COUNT>;
    using Masks = Vector<u32, COUNT>;
    static constexpr int WORD = 32;
    struct Shapes {
        Eight center[3], half[3];
    };
    struct Nearest {
        Eight value, slope_x, slope_y, slope_z;
    };
    const Candidates& list;
    i64 bounds[3][3];
    u32 kept[Candidates::CAPACITY / WORD + 1][COUNT];  // a bit for each candidate

    INLINE static Eight eight(float value) { return value - Eight{}; }
    INLINE static Eight distance(float slope, Eight slopes) {
        constexpr u32 ALL_BUT_SIGN = 0x7fffffff;
        return Eight(Masks(slope - slopes) & ALL_BUT_SIGN);
    }

    INLINE Shapes split(const Tile& tile, i64 child_edge, Point origin) {
        Shapes shapes;
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const i64 middle = lesser(tile.lo[axis] + child_edge, tile.hi[axis]);
            bounds[axis][0] = tile.lo[axis];
            bounds[axis][1] = middle;
            bounds[axis][2] = tile.hi[axis];
            const auto is_upper = (Masks{0, 1, 2, 3, 4, 5, 6, 7} & 4 >> axis) != 0;
            const Eight first = eight(float(double(tile.lo[axis]) - origin[axis]));
            const Eight lower_length = eight(float(middle - tile.lo[axis]));
            const Eight upper_length = eight(float(tile.hi[axis] - middle));
            shapes.half[axis] = ((is_upper ? upper_length : lower_length) - 1) * 0.5f;
            shapes.center[axis] = (is_upper ? first + lower_length : first) + shapes.half[axis];
        }
        return shapes;
    }

    INLINE Eight value_at_centers(int number, const Shapes& shapes) const {
        Eight sum = multiply_add(eight(list.slope_x[number]), shapes.center[0], eight(list.value[number]));
        sum = multiply_add(eight(list.slope_y[number]), shapes.center[1], sum);
        return multiply_add(eight(list.slope_z[number]), shapes.center[2], sum);
    }

    INLINE Nearest nearest_to_centers(const Shapes& shapes) const {
        Nearest nearest{eight(ABOVE_ALL), {}, {}, {}};
        for (int number = 0; number < list.count; ++number) {
            const Eight value = value_at_centers(number, shapes);
            const auto is_nearer = value < nearest.value;
            nearest.slope_x = is_nearer ? eight(list.slope_x[number]) : nearest.slope_x;
            nearest.slope_y = is_nearer ? eight(list.slope_y[number]) : nearest.slope_y;
            nearest.slope_z = is_nearer ? eight(list.slope_z[number]) : nearest.slope_z;
            nearest.value = lesser(value, nearest.value);
        }
        return nearest;
    }

    INLINE void keep(const Shapes& shapes, const Nearest& nearest, float slack) {
        for (int first = 0; first < list.count; first += WORD) {
            Masks word{};
            for (int number = lesser(first + WORD, list.count) - 1; number >= first; --number) {
                Eight limit = nearest.value + slack;
                limit = multiply_add(distance(list.slope_x[number], nearest.slope_x), shapes.half[0], limit);
                limit = multiply_add(distance(list.slope_y[number], nearest.slope_y), shapes.half[1], limit);
                limit = multiply_add(distance(list.slope_z[number], nearest.slope_z), shapes.half[2], limit);
                // A true lane is -1, so this shifts a bit in.
                word = (word << 1) - Masks(value_at_centers(number, shapes) <= limit);
            }
            store(kept[first / WORD], word);
        }
    }
};

}  // namespace tess
#endif
