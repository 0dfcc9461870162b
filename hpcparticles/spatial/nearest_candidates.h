// From a list of candidates to one query's nearest neighbors, for a team.
//
// Single-precision vectors pick a few more than k of the candidates and rank them by counting. Only those finalists
// are measured exactly.
#pragma once
#include "backend/reals.h"
#include "spatial/nearest.h"

namespace nearest {

// A key is a squared distance, in units that make the reach FULL_RANGE, above the bits of a candidate's number.
constexpr int NUMBER_BITS = 12, NUMBER_MASK = (1 << NUMBER_BITS) - 1;
constexpr int FULL_RANGE = 1 << 18;
constexpr int NO_KEY = 0x7fffffff;

#if ON_GPU
constexpr int MOST_CANDIDATES = 640, MOST_FINALISTS = 128;  // so that the lists fit a team's shared memory
constexpr int FINALIST_STEP = 16;                           // ranking costs the same up to the next multiple of this
#else
constexpr int MOST_CANDIDATES = 1 << NUMBER_BITS, MOST_FINALISTS = MOST_CANDIDATES;
constexpr int FINALIST_STEP = LANES;
#endif

struct GroupMemory {
    // Vectors are stored whole, past the end of a list.
    static constexpr int CANDIDATES = MOST_CANDIDATES + 80, FINALISTS = MOST_FINALISTS + 64;
    alignas(64) float x[CANDIDATES], y[CANDIDATES], z[CANDIDATES];
    alignas(64) i32 slots[CANDIDATES], keys[CANDIDATES], ranks[FINALISTS], ranked[FINALISTS];
    alignas(64) double measures[FINALISTS], priorities[FINALISTS];
};

// The points near some queries, in single precision, and the steps from those to one query's neighbors.
class Candidates {
  public:
    INLINE Candidates(const SortedPoints& searched, const NearestRequest& asked, int space_dims, GroupMemory& memory)
        : list(memory),
          points(searched),
          request(asked),
          k(int(lesser<i64>(asked.k, MOST_CANDIDATES))),
          dims(space_dims) {}

    // Lists the points within `reach` of a region. Returns false if there are too many, or the region is too wide.
    template <class Index>
    FUNCTION bool gather(const Index& index, const Bounds& region, double reach) {
        origin = region.center();
        scale = sqrt(double(FULL_RANGE)) / reach;
        const Point half = upper_corner(region.hi - origin, origin - region.lo) * scale;
        if (largest_entry(half) > WIDEST_REGION) return false;
        slack = LEAST_SLACK + int(largest_entry(half) / LENGTH_PER_SLACK);
        // Local copies stay in registers, whatever the stores may touch.
        const SortedPoints sorted = points;
        const Point center = origin;
        const double unit = scale;
        const int most = lesser(WORTHWHILE_CANDIDATES + WORTHWHILE_PER_NEIGHBOR * k, MOST_CANDIDATES);
        int total = 0;
        const auto beyond = [](Floats offsets, double wall) {
            return greater(magnitude(offsets) - float(wall), Floats{});
        };
        const bool fits = index.team_runs_near(region, reach, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; slot += LANES) {
                const Floats x = narrowed(sorted.x + slot, center.x, unit);
                const Floats y = narrowed(sorted.y + slot, center.y, unit);
                const Floats z = narrowed(sorted.z + slot, center.z, unit);
                const Floats gap2 =
                    squared(beyond(x, half.x)) + squared(beyond(y, half.y)) + squared(beyond(z, half.z));
                const Ints slots = lane_numbers() + slot;
                const u32 near = true_lanes((gap2 <= float(FULL_RANGE)) & (slots < last));
                const Packer packer(near);
                packer.write(list.x + total, x);
                packer.write(list.y + total, y);
                packer.write(list.z + total, z);
                packer.write(list.slots + total, slots);
                total += count_bits(near);
                if (total > most) return false;
            }
            return true;
        });
        team_sync();
        if (!fits) return false;
        // The spare lanes of the last vector are out of every query's reach.
        store(list.x + total, broadcast(10 * WIDEST_REGION));
        store(list.y + total, Floats{});
        store(list.z + total, Floats{});
        gathered = total;
        team_sync();
        return true;
    }

    // Writes one row of the results, and returns its last distance, or -1 if the candidates do not prove the row.
    FUNCTION double find_neighbors(Point query, i64 own_slot, i64 row) {
        const SortedPoints sorted = points;
        const int count = keep_finalists(keys_within_reach(query));
        if (count == 0 || count > lesser(WORTHWHILE_FINALISTS + 2 * k, MOST_FINALISTS)) return -1;
        rank_keys(count);
        team_for(0, count, [&](int place) { list.measures[place] = norm2(sorted[list.ranked[place]] - query); });
        i64 ties = 0;
        team_for(1, count, [&](int place) { ties += list.measures[place] <= list.measures[place - 1]; });
        if (team_vote(ties > 0)) settle_ties(count, own_slot);

        i64* __restrict found = request.found + row * request.k;
        double* __restrict distances = request.distances + row * request.k;
        const i64* labels = request.labels;
        const double radius = sqrt(list.measures[k - 1]);
        team_for(0, k, [&](int place) { distances[place] = sqrt(list.measures[place]); });
        team_for(0, k, [&](int place) { found[place] = labels ? labels[list.ranked[place]] : list.ranked[place]; });
        return radius;
    }

  private:
    // Beyond these the plain search is cheaper. They are passed by queries far outside the points, from where very
    // many points are at nearly the same distance.
    static constexpr int WORTHWHILE_CANDIDATES = 512, WORTHWHILE_PER_NEIGHBOR = 64;
    static constexpr int WORTHWHILE_FINALISTS = 96;

    // In the keys' units the reach is 512, and a coordinate c is rounded by 6e-8 c. That moves a key by at most
    // 4 · 512 · √3 · 6e-8 c, or c / 4700, and truncation by one more. The slack covers that for two keys.
    static constexpr int LEAST_SLACK = 3;
    static constexpr double LENGTH_PER_SLACK = 512;
    static constexpr float WIDEST_REGION = 1e5f;  // keeps the slack below a thousandth of the range

    GroupMemory& list;
    const SortedPoints& points;
    const NearestRequest& request;
    const int k, dims;
    Point origin{};
    double scale = 0;
    int gathered = 0, slack = 0;

    INLINE int keys_within_reach(Point query) {
        const Point offset = (query - origin) * scale;
        const float qx = float(offset.x), qy = float(offset.y), qz = float(offset.z);
        const float *x = list.x, *y = list.y, *z = list.z;
        const int total = gathered;
        i32* keys = list.keys;
        int count = 0;
        Ints numbers = lane_numbers();
        for (int first = 0; first < total; first += LANES) {
            const Floats dx = load(x + first) - qx, dy = load(y + first) - qy, dz = load(z + first) - qz;
            const Floats distance2 = multiply_add(dx, dx, multiply_add(dy, dy, dz * dz));
            const u32 near = true_lanes(distance2 < float(FULL_RANGE));
            Packer(near).write(keys + count, key_of(distance2, numbers));
            count += count_bits(near);
            numbers += LANES;
        }
        store(keys + count, broadcast(NO_KEY));
        team_sync();
        return count;
    }

    INLINE static Ints key_of(Floats distance2, Ints numbers) {
        return truncated(lesser(distance2, broadcast(float(FULL_RANGE)))) << NUMBER_BITS | numbers;
    }

    INLINE int count_below(int count, int level) const {
        Ints below{};
        for (int first = 0; first < count; first += LANES)
            below += ones_where(load(list.keys + first) < level << NUMBER_BITS);
        return lane_sum<i32>(below);
    }

    INLINE int least_level(int count) const {
        Ints least = broadcast(NO_KEY);
        for (int first = 0; first < count; first += LANES) least = lesser(least, load(list.keys + first));
        return lane_least<i32>(least) >> NUMBER_BITS;
    }

    // About share^(2/3), for a share up to 1: the squared radius within which that share of a ball's points lie.
    INLINE static float two_thirds_power(float share) { return sqrtf(share) * (0.64f + 0.36f * share); }

    // Keeps few more than k keys, and with them all that rounding could have put too far. Returns 0 if too few are in
    // reach. It finds the level that separates them by interpolation between one that is too low and one that is not.
    INLINE int keep_finalists(int count) {
        constexpr int MOST_TRIALS = 6, LEAST_SPARE = 3;
        int low = 0, below_low = 0;
        int level = FULL_RANGE - 2 * slack, below = count_below(count, level);
        if (below < k) return 0;
        const int few_enough = (k + LEAST_SPARE + FINALIST_STEP - 1) / FINALIST_STEP * FINALIST_STEP;
        for (int step = 0; step < MOST_TRIALS && below > few_enough; ++step) {
            float share = (0.5f * float(k + few_enough) - float(below_low)) / float(below - below_low);
            if (low == 0 && dims == 3) share = two_thirds_power(share);
            const int trial = low + int(share * float(level - low));
            const int found = count_below(count, trial);
            if (found >= k) {
                level = trial;
                below = found;
            } else {
                low = found > 0 ? trial : least_level(count);  // seen from far outside, all keys are near the end
                below_low = found;
            }
        }
        int kept = 0;
        for (int first = 0; first < count; first += LANES) {
            const Ints some = load(list.keys + first);
            const u32 near = true_lanes(some < (level + slack) << NUMBER_BITS);
            Packer(near).write(list.keys + kept, some);
            kept += count_bits(near);
        }
        team_sync();
        return kept;
    }

    template <int Vectors>
    INLINE void rank_some(int first, int count) {
        Ints some[Vectors], smaller[Vectors];
        UNROLLED
        for (int part = 0; part < Vectors; ++part) {
            some[part] = load(list.keys + first + part * LANES);
            smaller[part] = Ints{};
        }
        for (int other = 0; other < count; ++other) {
            UNROLLED
            for (int part = 0; part < Vectors; ++part) smaller[part] += ones_where(some[part] > list.keys[other]);
        }
        UNROLLED
        for (int part = 0; part < Vectors; ++part) store(list.ranks + first + part * LANES, smaller[part]);
    }

    // Puts the finalists' slots in `ranked`, in the order of their keys.
    INLINE void rank_keys(int count) {
        int first = 0;
        for (; count - first > 3 * LANES; first += 4 * LANES) rank_some<4>(first, count);
        if (count - first > 2 * LANES)
            rank_some<3>(first, count);
        else if (count - first > LANES)
            rank_some<2>(first, count);
        else if (count > first)
            rank_some<1>(first, count);
        team_for(0, count,
                 [&](int place) { list.ranked[list.ranks[place]] = list.slots[list.keys[place] & NUMBER_MASK]; });
    }

    // Ranks a stretch of the finalists by exact distance and id.
    INLINE void rank_exactly(int first, int last) {
        for (int place = first + team_member(); place < last; place += TEAM_LANES) {
            const Real measure = load_reals(list.measures + place), priority = load_reals(list.priorities + place);
            Real rank = as_reals(first);
            for (int other = first; other < last; ++other) {
                const Real theirs = as_reals(list.measures[other]);
                const auto precedes = (theirs < measure) | ((theirs == measure) & (list.priorities[other] < priority));
                rank += precedes ? as_reals(1) : Real{};
            }
            for (int lane = 0; lane < REAL_LANES; ++lane) list.ranks[place + lane] = i32(lane_of(rank, lane));
        }
    }

#if ON_GPU
    // A team has members enough to rank all at once.
    INLINE void rank_all_exactly(int count) { rank_exactly(0, count); }
#else
    // Finalists on the two sides of a gap that is wider than rounding are in order already.
    INLINE void rank_all_exactly(int count) {
        const double gap = 2 * slack / squared(scale);
        for (int first = 0, last = 0; first < count; first = last) {
            last = first + 1;
            while (last < count && list.measures[last] - list.measures[last - 1] <= gap) ++last;
            rank_exactly(first, last);
        }
    }
#endif

    // For ties and near ties. The keys are spent by now, so their list holds the slots meanwhile.
    FUNCTION void settle_ties(int count, i64 own_slot) {
        team_for(0, count, [&](int place) {
            const i32 slot = list.ranked[place];
            list.keys[place] = slot;
            // The fraction tells apart the images of one particle, which share an id.
            const double priority = double(request.ids[slot]) + place * (1.0 / MOST_CANDIDATES);
            list.priorities[place] = slot == own_slot ? -1 : priority;
        });
        rank_all_exactly(count);
        team_sync();
        double* sorted_measures = list.priorities;
        team_for(0, count, [&](int place) {
            list.ranked[list.ranks[place]] = list.keys[place];
            sorted_measures[list.ranks[place]] = list.measures[place];
        });
        team_for(0, count, [&](int place) { list.measures[place] = sorted_measures[place]; });
    }
};

}  // namespace nearest
