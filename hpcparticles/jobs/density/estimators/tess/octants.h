// Which of a tile's candidates remain in each of its eight children.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"
#include "jobs/density/estimators/tess/tile.h"

#if !ON_GPU

// A child keeps those that the one nearest to its center does not beat everywhere in it. Each child has a lane.
class Octants {
  public:
    static constexpr int COUNT = 8;

    INLINE Octants(const OwnerCandidates& candidates, const Tile& tile, i64 child_edge, Point origin, float slack)
        : list(candidates) {
        Eight center[3], half[3];
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const i64 middle = lesser(tile.lo[axis] + child_edge, tile.hi[axis]);
            bounds[axis][0] = tile.lo[axis], bounds[axis][1] = middle, bounds[axis][2] = tile.hi[axis];
            const auto upper = (Masks{0, 1, 2, 3, 4, 5, 6, 7} & 4 >> axis) != 0;
            const Eight first = eight(float(double(tile.lo[axis]) - origin[axis])),
                        lower_length = eight(float(middle - tile.lo[axis]));
            half[axis] = ((upper ? eight(float(tile.hi[axis] - middle)) : lower_length) - 1) * 0.5f;
            center[axis] = (upper ? first + lower_length : first) + half[axis];
        }
        const auto value_of = [&](int number) {
            const Eight sum = multiply_add(eight(list.slope_x[number]), center[0], eight(list.value[number]));
            return multiply_add(eight(list.slope_z[number]), center[2],
                                multiply_add(eight(list.slope_y[number]), center[1], sum));
        };
        Eight least = eight(2e37f), best_x{}, best_y{}, best_z{};
        for (int number = 0; number < list.count; ++number) {
            const Eight value = value_of(number);
            const auto better = value < least;
            best_x = better ? eight(list.slope_x[number]) : best_x;
            best_y = better ? eight(list.slope_y[number]) : best_y;
            best_z = better ? eight(list.slope_z[number]) : best_z;
            least = lesser(value, least);
        }
        const auto gap = [](float slope, Eight best) { return Eight(Masks(slope - best) & 0x7fffffff); };
        for (int first = 0; first < list.count; first += WORD) {
            Masks word{};
            for (int number = lesser(first + WORD, list.count) - 1; number >= first; --number) {
                Eight limit = multiply_add(gap(list.slope_x[number], best_x), half[0], least + slack);
                limit = multiply_add(gap(list.slope_y[number], best_y), half[1], limit);
                limit = multiply_add(gap(list.slope_z[number], best_z), half[2], limit);
                word = word + word - Masks(value_of(number) <= limit);
            }
            store(kept[first / WORD], word);
        }
    }

    // It is empty if the tile ends before it.
    INLINE Tile child(int number) const {
        const int i = number >> 2, j = number >> 1 & 1, k = number & 1;
        return {{bounds[0][i], bounds[1][j], bounds[2][k]}, {bounds[0][i + 1], bounds[1][j + 1], bounds[2][k + 1]}};
    }

    // The slot of the child's only candidate, if that is quick to see, and else -1.
    INLINE i32 sole_owner(int number) const {
        const u32 word = kept[0][number];
        return list.count <= WORD && count_bits(word) == 1 ? list.slots[lowest_bit(word)] : -1;
    }

    INLINE void candidates_of(int number, OwnerCandidates& fewer) const {
        int total = 0;
        for (u32 first = 0, count = list.count; first < count; first += LANES)
            fewer.append(total, kept[first / WORD][number] >> first % WORD & ((1U << LANES) - 1),
                         load(list.value + first), load(list.slope_x + first), load(list.slope_y + first),
                         load(list.slope_z + first), load(list.slots + first));
        fewer.close(total);
    }

  private:
    using Eight = Vector<float, COUNT>;
    using Masks = Vector<u32, COUNT>;
    INLINE static Eight eight(float value) { return value - Eight{}; }
    static constexpr int WORD = 32;
    const OwnerCandidates& list;
    i64 bounds[3][3];
    u32 kept[OwnerCandidates::ROOM / WORD + 1][COUNT];  // a bit for each candidate
};

#endif
