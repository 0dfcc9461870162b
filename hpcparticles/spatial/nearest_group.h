// The fast path to the k nearest neighbors of a group of nearby points, for a team.
//
// The group shares one list of candidates, gathered within a guessed radius. For each point, single-precision vectors
// pick a few more than k of them and rank them by counting. Only those are measured exactly. Whatever this cannot
// prove goes to the plain search, so the results are always the plain search's.
#pragma once
#include "backend/reals.h"
#include "spatial/nearest.h"

// Group g holds the centers from groups[g] up to groups[g + 1].
ARGUMENT struct Centers {
    SortedPoints points;
    const i32* groups;
    const i64* rows;  // of the results; a negative one skips its center
    i32 dims;
    i32 are_nodes;  // whether they are the searched points themselves
};

struct Candidates {
    static constexpr int NUMBER_BITS = 12, MOST = ON_GPU ? 640 : 1 << NUMBER_BITS, ROOM = MOST + 80;
    static constexpr int MOST_FINALISTS = ON_GPU ? 128 : MOST, FINAL_ROOM = MOST_FINALISTS + 64;
    alignas(64) float x[ROOM], y[ROOM], z[ROOM];
    alignas(64) i32 slots[ROOM], keys[ROOM], ranks[FINAL_ROOM], ranked[FINAL_ROOM];
    alignas(64) double measures[FINAL_ROOM], priorities[FINAL_ROOM];
};

template <class Index>
class GroupSearch {
  public:
    static constexpr int MOST_NODES = ON_GPU ? 32 : 64;

    INLINE GroupSearch(const Index& searched, const Query& asked, const Centers& around, Candidates& memory)
        : list(memory),
          index(searched),
          query(asked),
          centers(around),
          k(int(lesser<i64>(asked.k, Candidates::MOST))),
          margin(powf(1 + 3.6f / sqrtf(float(k)) + 2 / float(k), 1 / float(around.dims))) {}

    FUNCTION void run(i32 first, i32 last) {
        u64 pending = team_bits(last - first, [&](int place) { return centers.rows[first + place] >= 0; });
        if (pending && !query.cubic && k <= Candidates::MOST / 8) pending = run_together(first, pending);
        team_for(0, last - first, [&](int place) {
            if (pending >> place & 1) search_plainly(first + place);
        });
    }

  private:
    // A key is a squared distance, in units that make the reach FULL_RANGE, above a candidate's number.
    static constexpr int NUMBER_BITS = Candidates::NUMBER_BITS, FULL_RANGE = 1 << 18, NO_KEY = 0x7fffffff;

    Candidates& list;
    const Index& index;
    const Query& query;
    const Centers& centers;
    const int k;
    const double margin;
    double typical_radius = 0, scale = 0;
    Point origin{};
    int candidates = 0, slack = 0;

    INLINE i64 own_slot(i32 center) const { return centers.are_nodes ? center : -1; }
    FUNCTION double search_plainly(i32 center) const {
        return find_nearest(index, query, centers.points[center], own_slot(center), centers.rows[center]);
    }

    // Returns those that are still pending. A CPU thread takes groups in turn, and guesses from the one before.
    INLINE u64 run_together(i32 first, u64 pending) {
        if (ON_GPU) {
            const double guess = team_member() ? 0 : index.radius_around(centers.points[first], k, centers.dims);
            typical_radius = team_read(guess, 0);
        }
        double reach = typical_radius * margin, radius_sum = 0;
        int finished = 0;
        u64 chosen = pending;
        for (int attempt = 0; attempt < (ON_GPU ? 64 : 8) && pending; ++attempt) {
            if (reach > 1e-100 && reach < query.half_period && gather(first, chosen, reach)) {
                for (; chosen; chosen &= chosen - 1) {
                    const double radius = finish(first + lowest_bit(chosen));
                    if (radius >= 0) pending ^= chosen & (0 - chosen), radius_sum += radius, ++finished;
                }
                reach *= 1.2 + 0.1 * lesser(attempt, ON_GPU ? 1 : 8);
                chosen = pending;
                if (!ON_GPU && k * count_bits(u32(pending)) <= 16 && pending >> 32 == 0)
                    break;  // no gathering is that cheap
            } else if (!ON_GPU) {
                reach = (typical_radius = search_plainly(first + highest_bit(pending))) * margin;
                chosen = pending ^= 1ULL << highest_bit(pending);
            } else if (reach > 1e-100 && reach < query.half_period) {
                // A plain search would idle the team, so it tries fewer points and a shorter reach.
                for (int drop = count_bits(u32(chosen)) / 2; drop > 0; --drop) chosen &= chosen - 1;
                reach *= 0.87;
            } else {
                break;
            }
        }
        if (finished > 0) typical_radius = radius_sum / finished;
        return pending;
    }

    FUNCTION bool gather(i32 first_center, u64 chosen, double reach) {
        Bounds region;
        team_for(0, highest_bit(chosen) + 1, [&](int place) {
            if (chosen >> place & 1) region.include(centers.points[first_center + place]);
        });
        region = team_bounds(region);
        origin = region.center();
        scale = sqrt(double(FULL_RANGE)) / reach;
        const Point half = upper_corner(region.hi - origin, origin - region.lo) * scale;
        if (largest_entry(half) > 1e5) return false;
        slack = 3 + int(largest_entry(half) / 512);  // covers the rounding of two keys
        // Local copies stay in registers, whatever the stores may touch.
        const SortedPoints points = index.points;
        const Point center = origin;
        const double unit = scale;
        int total = 0;
        const bool fits = index.team_runs_near(region, reach, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; slot += LANES) {
                const Floats px = narrowed(points.x + slot, center.x, unit),
                             py = narrowed(points.y + slot, center.y, unit),
                             pz = narrowed(points.z + slot, center.z, unit);
                const Floats gap2 = squared(greater(magnitude(px) - float(half.x), Floats{})) +
                                    squared(greater(magnitude(py) - float(half.y), Floats{})) +
                                    squared(greater(magnitude(pz) - float(half.z), Floats{}));
                const Ints numbers = lane_numbers() + slot;
                const u32 near = true_lanes((gap2 <= float(FULL_RANGE)) & (numbers < last));
                const Packer packer(near);
                packer.write(list.x + total, px);
                packer.write(list.y + total, py);
                packer.write(list.z + total, pz);
                packer.write(list.slots + total, numbers);
                total += count_bits(near);
                if (total > Candidates::MOST) return false;
            }
            return true;
        });
        team_sync();
        if (!fits) return false;
        store(list.x + total, broadcast(1e6f));
        store(list.y + total, Floats{});
        store(list.z + total, Floats{});
        candidates = total;
        team_sync();
        return true;
    }

    // Calls visit(squared distances, numbers) on each vector of candidates.
    template <class Visit>
    INLINE void for_each_vector(Point center, Visit visit) const {
        const Point offset = (center - origin) * scale;
        const float cx = float(offset.x), cy = float(offset.y), cz = float(offset.z);
        const float *x = list.x, *y = list.y, *z = list.z;
        const int total = candidates;
        Ints numbers = lane_numbers();
        for (int first = 0; first < total; first += LANES, numbers += LANES) {
            const Floats dx = load(x + first) - cx, dy = load(y + first) - cy, dz = load(z + first) - cz;
            visit(multiply_add(dx, dx, multiply_add(dy, dy, dz * dz)), numbers);
        }
    }

    INLINE int keys_within_reach(Point center) {
        i32* keys = list.keys;
        int count = 0;
        for_each_vector(center, [&](Floats distance2, Ints numbers) {
            const u32 near = true_lanes(distance2 < float(FULL_RANGE));
            Packer(near).write(keys + count, truncated(distance2) << NUMBER_BITS | numbers);
            count += count_bits(near);
        });
        store(keys + count, broadcast(NO_KEY));
        team_sync();
        return count;
    }

    // The slot of the nearest candidate if it is clearly so, and else -1.
    INLINE i32 clear_winner(Point center) const {
        Ints best = broadcast(NO_KEY), second = best;
        for_each_vector(center, [&](Floats distance2, Ints numbers) {
            const Ints keys = truncated(lesser(distance2, broadcast(float(FULL_RANGE)))) << NUMBER_BITS | numbers;
            second = lesser(second, greater(keys, best));
            best = lesser(keys, best);
        });
        const i32 least = lane_least<i32>(best), level = (least >> NUMBER_BITS) + 2 * slack;
        const u32 rivals = true_lanes((best == least ? second : best) >> NUMBER_BITS <= level);
        return rivals || level >= FULL_RANGE ? -1 : list.slots[least & ((1 << NUMBER_BITS) - 1)];
    }

    INLINE int count_below(int count, int level) const {
        Ints below{};
        for (int first = 0; first < count; first += LANES)
            below += ones_where(load(list.keys + first) < level << NUMBER_BITS);
        return lane_sum<i32>(below);
    }

    // Keeps few more than k keys, and with them all that rounding could have put too far. Returns 0 if too few are in
    // reach.
    INLINE int trim_keys(int count) {
        constexpr int STEP = ON_GPU ? 16 : LANES;
        int level = FULL_RANGE - 2 * slack, below = count_below(count, level);
        if (below < k) return 0;
        const int few_enough = (k + 3 + STEP - 1) / STEP * STEP;
        for (int step = 0, low = 0, below_low = 0; step < 6 && below > few_enough; ++step) {
            float share = (0.5f * float(k + few_enough) - float(below_low)) / float(below - below_low);
            if (low == 0 && centers.dims == 3) share = sqrtf(share) * (0.64f + 0.36f * share);  // about share^(2/3)
            const int trial = low + int(share * float(level - low)), found = count_below(count, trial);
            (found >= k ? level : low) = trial;
            (found >= k ? below : below_low) = found;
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

    INLINE void rank_keys(int count) {
        int first = 0;
        for (; count - first > 3 * LANES; first += 4 * LANES) rank_some<4>(first, count);
        if (count - first > 2 * LANES)
            rank_some<3>(first, count);
        else if (count - first > LANES)
            rank_some<2>(first, count);
        else if (count > first)
            rank_some<1>(first, count);
        team_for(0, count, [&](int place) {
            list.ranked[list.ranks[place]] = list.slots[list.keys[place] & ((1 << NUMBER_BITS) - 1)];
        });
    }

    // Ranks a stretch of the finalists by exact distance and id.
    INLINE void rank_exactly(int first, int last) {
        for (int place = first + team_member(); place < last; place += TEAM_SIZE * REAL_LANES) {
            const Real measure = load_reals(list.measures + place), priority = load_reals(list.priorities + place);
            Real rank = as_reals(first);
            for (int other = first; other < last; ++other) {
                const Real theirs = as_reals(list.measures[other]);
                rank += (theirs < measure) | ((theirs == measure) & (list.priorities[other] < priority)) ? as_reals(1)
                                                                                                         : Real{};
            }
            for (int lane = 0; lane < REAL_LANES; ++lane) list.ranks[place + lane] = i32(lane_of(rank, lane));
        }
    }

    // For ties and near ties. Finalists on the two sides of a gap that is wider than rounding are in order already.
    FUNCTION void settle_ties(int count, i64 own) {
        team_for(0, count, [&](int place) {
            const i32 slot = list.keys[place] = list.ranked[place];
            // The fraction tells apart the images of one particle, which share an id.
            list.priorities[place] = slot == own ? -1 : double(query.ids[slot]) + place * (1.0 / Candidates::MOST);
        });
        const double gap = 2 * slack / squared(scale);
        for (int first = 0, last = 0; first < count; first = last) {
            last = ON_GPU ? count : first + 1;
            while (last < count && list.measures[last] - list.measures[last - 1] <= gap) ++last;
            rank_exactly(first, last);
        }
        team_sync();
        team_for(0, count, [&](int place) {
            list.ranked[list.ranks[place]] = list.keys[place];
            list.priorities[list.ranks[place]] = list.measures[place];
        });
        team_for(0, count, [&](int place) { list.measures[place] = list.priorities[place]; });
    }

    // Returns the distance of the last neighbor, or -1 if the candidates do not prove the result.
    FUNCTION double finish(i32 number) {
        const SortedPoints points = index.points;
        const Point center{team_load(centers.points.x[number]), team_load(centers.points.y[number]),
                           team_load(centers.points.z[number])};
        const i32 winner = k == 1 ? clear_winner(center) : -1;
        const int count = winner >= 0 ? 1 : trim_keys(keys_within_reach(center));
        if (count == 0 || count > Candidates::MOST_FINALISTS) return -1;
        if (winner >= 0)
            team_once([&] { list.ranked[0] = winner; });
        else
            rank_keys(count);
        team_for(0, count, [&](int place) { list.measures[place] = norm2(points[list.ranked[place]] - center); });
        i64 ties = 0;
        team_for(1, count, [&](int place) { ties += list.measures[place] <= list.measures[place - 1]; });
        if (team_vote(ties > 0)) settle_ties(count, own_slot(number));

        const i64 start = team_load(centers.rows[number]) * query.k;
        i64* __restrict found = query.found + start;
        double* __restrict distances = query.distances + start;
        const i64* labels = query.labels;
        const double radius = sqrt(list.measures[k - 1]);
        team_for(0, k, [&](int place) { distances[place] = sqrt(list.measures[place]); });
        team_for(0, k, [&](int place) { found[place] = labels ? labels[list.ranked[place]] : list.ranked[place]; });
        return radius;
    }
};
