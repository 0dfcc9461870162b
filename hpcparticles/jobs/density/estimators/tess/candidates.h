// The particles that may own grid points of a tile.
#pragma once
#include "jobs/density/estimators/tess/bisectors.h"

#if !ON_GPU
namespace tess {

// A layer of a cubelet takes this many vectors. These give the place of each lane of one of them.
constexpr int LAYER_VECTORS = CUBELET_LAYER / LANES;
INLINE Floats rows_in_layer(int part) { return __builtin_convertvector((lane_numbers() + part * LANES) >> 2, Floats); }
INLINE Floats columns_in_layer(int part) {
    return __builtin_convertvector((lane_numbers() + part * LANES) & (CUBELET - 1), Floats);
}

// The first number from `first` up to `last` whose score is least. score(number) gives a vector of them.
template <class Score>
INLINE int least_scoring(int first, int last, Score score) {
    Floats least = broadcast(ABOVE_ALL);
    Ints starts = broadcast(first);
    for (int number = first; number < last; number += LANES) {
        const Floats scores = score(number);
        starts = scores < least ? broadcast(number) : starts;
        least = lesser(scores, least);
    }
    constexpr u32 LAST_LANE = 1U << (LANES - 1);  // in case of NaN
    const int lane = lowest_bit(true_lanes(least == lane_least<float>(least)) | LAST_LANE);
    return starts[lane] + lane;
}

// Candidate n is value[n] + dot(slope[n], index - origin) farther, squared, than a reference particle.
struct Candidates {
    static constexpr int MOST = 2048;                  // a list of 40 kB for each level of the descent, on the stack
    static constexpr int CAPACITY = MOST + 2 * LANES;  // for the vector that overflows it, and the one that closes it
    alignas(64) float value[CAPACITY], slope_x[CAPACITY], slope_y[CAPACITY], slope_z[CAPACITY];
    alignas(64) i32 slots[CAPACITY];
    int count;

    INLINE void append(int& total, u32 lanes, Floats values, Floats x, Floats y, Floats z, Ints numbers) {
        const Packer packer(lanes);
        packer.write(value + total, values);
        packer.write(slope_x + total, x);
        packer.write(slope_y + total, y);
        packer.write(slope_z + total, z);
        packer.write(slots + total, numbers);
        total += count_bits(lanes);
    }

    // Fills the last vector with candidates that never win.
    INLINE void close(int total) {
        count = total;
        store(value + total, broadcast(NEVER_WINS));
        store(slope_x + total, Floats{});
        store(slope_y + total, Floats{});
        store(slope_z + total, Floats{});
    }

    // Keeps those from `first` up to `last` for which keeps(place) is true, a vector at a time. Returns the new end.
    template <class Keeps>
    INLINE int filter(int first, int last, Keeps keeps) {
        int total = first;
        for (int place = first; place < last; place += LANES)
            append(total, true_lanes(keeps(place) & (lane_numbers() < last - place)), load(value + place),
                   load(slope_x + place), load(slope_y + place), load(slope_z + place), load(slots + place));
        return total;
    }

    INLINE Floats values_at(int place, Point point) const {
        Floats sum = multiply_add(load(slope_x + place), broadcast(float(point.x)), load(value + place));
        sum = multiply_add(load(slope_y + place), broadcast(float(point.y)), sum);
        return multiply_add(load(slope_z + place), broadcast(float(point.z)), sum);
    }

    // Between two clumps, all of the farther one beat the nearest particle somewhere. The one that does so by most
    // beats nearly all its fellows everywhere. Drops those, and returns its slot.
    // Without it, 65,536 particles in four clumps take 20 times as long on 256³.
    __attribute__((noinline)) i32 drop_dominated(Point center, Point half, float slack) {
        const int nearest = least_scoring(0, count, [&](int place) { return values_at(place, center); });
        const int dominator = least_scoring(0, count, excess_over(nearest, center, half));
        const i32 slot = slots[dominator];
        const auto excess = excess_over(dominator, center, half);
        close(filter(0, count, [&](int place) { return excess(place) <= 2 * slack; }));
        return slot;
    }

    // Keeps those that come within `slack` of winning at one of a cubelet's points, and returns how many they are.
    // Without it, 65,536 particles on a shell take 2.5 times as long on 256³.
    __attribute__((noinline)) int keep_winners(const Tile& cubelet, Point origin, float slack) {
        alignas(64) float values[CAPACITY];
        alignas(64) i32 wins[CAPACITY] = {};
        for_each_point(cubelet, [&](i64 i, i64 j, i64 k) {
            const Point point = Point{double(i), double(j), double(k)} - origin;
            Floats least = broadcast(ABOVE_ALL);
            for (int first = 0; first < count; first += LANES) {
                store(values + first, values_at(first, point));
                least = lesser(least, load(values + first));
            }
            const float limit = lane_least<float>(least) + slack;
            for (int first = 0; first < count; first += LANES)
                store(wins + first, load(wins + first) | (load(values + first) <= limit));
        });
        return filter(0, count, [&](int first) { return load(wins + first); });
    }

  private:
    // How much farther than one candidate a vector of others are, at their best within `half` of `center`.
    struct Excess {
        const Candidates& list;
        Point center, half;
        float level, x, y, z;

        INLINE Floats operator()(int place) const {
            return list.values_at(place, center) - level - magnitude(load(list.slope_x + place) - x) * float(half.x) -
                   magnitude(load(list.slope_y + place) - y) * float(half.y) -
                   magnitude(load(list.slope_z + place) - z) * float(half.z);
        }
    };
    INLINE Excess excess_over(int other, Point center, Point half) const {
        return {*this, center, half, values_at(other, center)[0], slope_x[other], slope_y[other], slope_z[other]};
    }
};

}  // namespace tess
#endif
