// The owners of a cubelet that has few candidates and no near tie, which is nearly every cubelet.
//
// Without this and its tallies, uniform points take longer on a fine grid: 64³ of them 1.18 times on 1024³, and 1.05
// times on 512³. On 256³ it gains nothing.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"

#if !ON_GPU
namespace tess {

// Works in whole numbers, which a processor compares faster than floats, and whose low bits can name the candidate.
// The cubelet is four layers across the axis `along`, with the other two axes in their order.
class IntegerCubelet {
  public:
    static constexpr int NUMBER_BITS = 5;
    static constexpr int MOST = 1 << NUMBER_BITS;

    INLINE static float units_for(float slack) { return UNITS_PER_SLACK / slack; }

    // Returns false if rounding may have chosen a winner.
    INLINE bool find(const Candidates& list, Point corner, float units, int along) {
        const int down_axis = along == 0 ? 1 : 0;
        const int across_axis = along == 2 ? 1 : 2;
        const float* slopes[] = {list.slope_x, list.slope_y, list.slope_z};
        const float* slope_along = slopes[along];
        const float* slope_down = slopes[down_axis];
        const float* slope_across = slopes[across_axis];
        const Floats scale = broadcast(units);
        const Floats depth = float(corner[along]) * scale;
        Floats down[PARTS], across[PARTS];
        for (int part = 0; part < PARTS; ++part) {
            down[part] = (rows_in_layer(part) + float(corner[down_axis])) * scale;
            across[part] = (columns_in_layer(part) + float(corner[across_axis])) * scale;
        }
        const auto for_each_key = [&](int number, auto visit) {
            const Floats slope = broadcast(slope_along[number]);
            const Floats level = multiply_add(slope, depth, list.value[number] * scale);
            const Words step = Words(truncated(slope * scale)) << NUMBER_BITS;
            for (int part = 0; part < PARTS; ++part) {
                Floats value = multiply_add(broadcast(slope_down[number]), down[part], level);
                value = multiply_add(broadcast(slope_across[number]), across[part], value);
                Words key = Words(truncated(value)) << NUMBER_BITS | u32(number);
                for (int layer = 0; layer < CUBELET; ++layer) {
                    visit(best[layer][part], key);
                    key += step;
                }
            }
        };
        for_each_key(0, [](Ints& least, Words key) { least = Ints(key); });
        // Of a winner and its near candidate, the later one comes near to the best so far. Clear leads wrap around.
        Words closest = ~Words{};
        for (int number = 1; number < list.count; ++number)
            for_each_key(number, [&](Ints& least, Words key) {
                closest = lesser(closest, key + TIE_MARGIN - Words(least));
                least = lesser(least, Ints(key));
            });
        return !true_lanes(closest <= 2 * TIE_MARGIN);
    }

    INLINE void write_owners(const Candidates& list, i32* owners) const {
        for (int layer = 0; layer < CUBELET; ++layer)
            for (int part = 0; part < PARTS; ++part)
                store(owners + (layer * PARTS + part) * LANES, best[layer][part] & (MOST - 1));
        for (int point = 0; point < CUBELET_POINTS; ++point) owners[point] = list.slots[owners[point]];
    }

    INLINE Tallies tallies() const {
        Tallies found;
        for (int part = 0; part < PARTS; ++part) {
            Ints sum{};
            for (int layer = 0; layer < CUBELET; ++layer)
                sum += 1 << Tallies::BITS * (best[layer][part] & (Tallies::MOST - 1));
            store(found.lines + part * LANES, sum);
        }
        return found;
    }

  private:
    using Words = Vector<u32>;
    static constexpr int PARTS = LAYER_VECTORS;
    static constexpr int UNITS_PER_SLACK = 64;
    // Each of two keys loses up to four units by truncation, and the number adds less than one.
    static constexpr u32 TIE_MARGIN = (UNITS_PER_SLACK + 9) << NUMBER_BITS;
    // Within its tile, a candidate's value is at most about twice its size.
    static_assert(2.05 / Bisectors::ROUNDING * UNITS_PER_SLACK * MOST < 1 << 30);

    Ints best[CUBELET][PARTS];
};

}  // namespace tess
#endif
