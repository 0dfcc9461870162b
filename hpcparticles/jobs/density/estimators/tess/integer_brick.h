// The owners of a brick that has few candidates and no near tie, which is nearly every brick.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"
#include "jobs/density/estimators/tess/bisectors.h"

#if !ON_GPU

// Works in whole numbers, which a processor compares faster than floats, and whose low bits can name the candidate.
// The brick is four planes across the axis `along`, with the other two axes in their order.
class IntegerBrick {
  public:
    static constexpr int NUMBER_BITS = 5, MOST = 1 << NUMBER_BITS;

    INLINE static float units_for(float slack) { return UNITS_PER_SLACK / slack; }

    // Returns false if rounding may have chosen a winner.
    INLINE bool find(const OwnerCandidates& list, Point corner, float units, int along) {
        const float* slopes[] = {list.slope_x, list.slope_y, list.slope_z};
        const float *slope_along = slopes[along], *slope_down = slopes[along == 0],
                    *slope_across = slopes[2 - (along == 2)];
        const Floats scale = broadcast(units);
        const Floats depth = float(along == 0 ? corner.x : along == 1 ? corner.y : corner.z) * scale;
        Floats down[PARTS], across[PARTS];
        for (int part = 0; part < PARTS; ++part) {
            const Ints points = lane_numbers() + part * LANES;
            down[part] =
                (__builtin_convertvector(points >> 2, Floats) + float(along == 0 ? corner.y : corner.x)) * scale;
            across[part] =
                (__builtin_convertvector(points & 3, Floats) + float(along == 2 ? corner.y : corner.z)) * scale;
        }
        const auto for_each_key = [&](int number, auto visit) {
            const Floats slope = broadcast(slope_along[number]),
                         level = multiply_add(slope, depth, list.value[number] * scale);
            const Words step = Words(truncated(slope * scale)) << NUMBER_BITS;
            for (int part = 0; part < PARTS; ++part) {
                const Floats value = multiply_add(broadcast(slope_across[number]), across[part],
                                                  multiply_add(broadcast(slope_down[number]), down[part], level));
                Words key = Words(truncated(value)) << NUMBER_BITS | u32(number);
                for (int plane = 0; plane < BRICK; ++plane, key += step) visit(best[plane][part], key);
            }
        };
        for_each_key(0, [](Ints& least, Words key) { least = Ints(key); });
        // Of a winner and its near candidate, the later one comes near to the best so far. Clear leads wrap around.
        Words closest = ~Words{};
        for (int number = 1; number < list.count; ++number)
            for_each_key(number, [&](Ints& least, Words key) {
                closest = lesser(closest, key + DOUBT - Words(least));
                least = lesser(least, Ints(key));
            });
        return !true_lanes(closest <= 2 * DOUBT);
    }

    INLINE void write_owners(const OwnerCandidates& list, i32* owners) const {
        for (int plane = 0; plane < BRICK; ++plane)
            for (int part = 0; part < PARTS; ++part)
                store(owners + (plane * PARTS + part) * LANES, best[plane][part] & (MOST - 1));
        for (int point = 0; point < BRICK_POINTS; ++point) owners[point] = list.slots[owners[point]];
    }

    INLINE Tallies tallies() const {
        Tallies found;
        for (int part = 0; part < PARTS; ++part) {
            Ints sum{};
            for (int plane = 0; plane < BRICK; ++plane) sum += 1 << 4 * (best[plane][part] & (Tallies::MOST - 1));
            store(found.lines + part * LANES, sum);
        }
        return found;
    }

  private:
    using Words = Vector<u32>;
    static constexpr int PARTS = BRICK * BRICK / LANES, UNITS_PER_SLACK = 64;
    static constexpr u32 DOUBT = (UNITS_PER_SLACK + 9) << NUMBER_BITS;  // each of two keys loses up to four units
    // Within its tile, a candidate's value is at most about twice its size.
    static_assert(2.05 / Bisectors::ROUNDING * UNITS_PER_SLACK * MOST < 1 << 30);

    Ints best[BRICK][PARTS];
};

#endif
