// The CPU's fast path to the k nearest neighbors of a group of nearby nodes.
//
// The group shares one list of candidates, gathered within a radius guessed from the group before. For each node,
// single-precision vectors pick a few more than k of them and rank them by counting. Only those are measured
// exactly. Whatever this cannot prove goes to the plain search, so the results are always the plain search's.
#pragma once
#include "backend/simd.h"
#include "spatial/nearest.h"

#if !ON_GPU

template <class Index>
class GroupSearch {
  public:
    static constexpr int MOST_NODES = 64;

    GroupSearch(const Index& searched, const Query& asked, const i64* output_rows, i32 dims)
        : index(searched),
          query(asked),
          rows(output_rows),
          k(int(lesser<i64>(asked.k, MOST_CANDIDATES))),
          dimensions(dims),
          margin(pow(1 + 3.6 / sqrt(double(k)), 1.0 / dims)) {}

    void run(i32 first, i32 last) {
        i32 pending[MOST_NODES];
        int waiting = 0;
        for (i32 slot = first; slot < last; ++slot)
            if (rows[slot] >= 0) pending[waiting++] = slot;
        const bool suitable = !query.cubic && k <= MOST_CANDIDATES / 8;
        double reach = typical_radius * margin, radius_sum = 0;
        int finished = 0;
        for (int attempt = 0; suitable && attempt < 8 && waiting > 0; ++attempt) {
            if (!(reach > 1e-100 && reach < query.half_period && gather(pending, waiting, reach))) {
                typical_radius = search_plainly(pending[--waiting]);
                reach = typical_radius * margin;
                continue;
            }
            int failed = 0;
            for (int place = 0; place < waiting; ++place) {
                const double radius = finish(pending[place]);
                if (radius < 0) {
                    pending[failed++] = pending[place];
                } else {
                    radius_sum += radius;
                    ++finished;
                }
            }
            waiting = failed;
            reach *= 1.2 + 0.1 * attempt;
        }
        if (finished > 0) typical_radius = radius_sum / finished;
        while (waiting > 0) search_plainly(pending[--waiting]);
    }

  private:
    // A key is a squared distance, in units that make the reach FULL_RANGE, above a candidate's number.
    static constexpr int NUMBER_BITS = 12, MOST_CANDIDATES = 1 << NUMBER_BITS, FULL_RANGE = 1 << 18;
    static constexpr int ROOM = MOST_CANDIDATES + 80, NO_KEY = 0x7fffffff;

    alignas(64) float x[ROOM], y[ROOM], z[ROOM];
    alignas(64) i32 slots[ROOM], keys[ROOM], ranks[ROOM], ranked[ROOM];
    alignas(64) double measures[ROOM];
    const Index& index;
    const Query& query;
    const i64* rows;
    const int k, dimensions;
    const double margin;
    double typical_radius = 0, scale = 0;
    Point origin{};
    int candidates = 0, slack = 0;

    double search_plainly(i32 slot) const { return find_nearest(index, query, index.points[slot], slot, rows[slot]); }

    bool gather(const i32* nodes, int count, double reach) {
        Bounds region;
        for (int place = 0; place < count; ++place) region.include(index.points[nodes[place]]);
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
        const bool fits = index.runs_near(region, reach, [&](i32 first, i32 last) {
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
                packer.write(x + total, px);
                packer.write(y + total, py);
                packer.write(z + total, pz);
                packer.write(slots + total, numbers);
                total += count_bits(near);
                if (total > MOST_CANDIDATES) return false;
            }
            return true;
        });
        store(x + total, broadcast(1e6f));
        store(y + total, Floats{});
        store(z + total, Floats{});
        candidates = total;
        return fits;
    }

    INLINE int keys_within_reach(Point center) {
        const Point offset = (center - origin) * scale;
        const float cx = float(offset.x), cy = float(offset.y), cz = float(offset.z);
        const int total = candidates;
        int count = 0;
        Ints numbers = lane_numbers();
        for (int first = 0; first < total; first += LANES, numbers += LANES) {
            const Floats dx = load(x + first) - cx, dy = load(y + first) - cy, dz = load(z + first) - cz;
            const Floats distance2 = multiply_add(dx, dx, multiply_add(dy, dy, dz * dz));
            const u32 near = true_lanes(distance2 < float(FULL_RANGE));
            Packer(near).write(keys + count, __builtin_convertvector(distance2, Ints) << NUMBER_BITS | numbers);
            count += count_bits(near);
        }
        store(keys + count, broadcast(NO_KEY));
        return count;
    }

    INLINE int count_below(int count, int level) const {
        Ints below{};
        for (int first = 0; first < count; first += LANES) below -= load(keys + first) < level << NUMBER_BITS;
        return lane_sum<i32>(below);
    }

    // Keeps few more than k keys, and with them all that rounding could have put too far. Returns 0 if too few are in
    // reach.
    INLINE int trim_keys(int count) {
        int level = FULL_RANGE - 2 * slack, below = count_below(count, level);
        if (below < k) return 0;
        const int few_enough = (k + 3 + LANES - 1) / LANES * LANES;
        for (int step = 0, low = 0, below_low = 0; step < 6 && below > few_enough; ++step) {
            float share = (0.5f * float(k + few_enough) - float(below_low)) / float(below - below_low);
            if (low == 0 && dimensions == 3) share = sqrtf(share) * (0.64f + 0.36f * share);  // about share^(2/3)
            const int trial = low + int(share * float(level - low)), found = count_below(count, trial);
            (found >= k ? level : low) = trial;
            (found >= k ? below : below_low) = found;
        }
        int kept = 0;
        for (int first = 0; first < count; first += LANES) {
            const Ints some = load(keys + first);
            const u32 near = true_lanes(some < (level + slack) << NUMBER_BITS);
            Packer(near).write(keys + kept, some);
            kept += count_bits(near);
        }
        return kept;
    }

    template <int Vectors>
    INLINE void rank_some(int first, int count) {
        Ints some[Vectors], smaller[Vectors];
#pragma GCC unroll 4
        for (int part = 0; part < Vectors; ++part) {
            some[part] = load(keys + first + part * LANES);
            smaller[part] = Ints{};
        }
        for (i64 other = 0; other < count; ++other) {
#pragma GCC unroll 4
            for (int part = 0; part < Vectors; ++part) smaller[part] -= some[part] > keys[other];
        }
#pragma GCC unroll 4
        for (int part = 0; part < Vectors; ++part) store(ranks + first + part * LANES, smaller[part]);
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
        for (int place = 0; place < count; ++place) ranked[ranks[place]] = slots[keys[place] & (MOST_CANDIDATES - 1)];
    }

    // Returns the distance of the last neighbor, or -1 if the candidates do not prove the result.
    double finish(i32 own_slot) {
        const SortedPoints points = index.points;
        const Point center = points[own_slot];
        const int count = trim_keys(keys_within_reach(center));
        if (count == 0) return -1;
        rank_keys(count);

        // Exact distances. The order is right already, but for ties and near ties.
        const auto priority = [&](i32 slot) { return slot == own_slot ? -1 : query.ids[slot]; };
        double largest = -1;
        for (int next = 0; next < count; ++next) {
            const i32 slot = ranked[next];
            const double value = norm2(points[slot] - center);
            if (__builtin_expect(value > largest, 1)) {
                measures[next] = largest = value;
                continue;
            }
            int place = next;
            for (; place > 0; --place) {
                const double before = measures[place - 1];
                if (before < value || (before == value && priority(ranked[place - 1]) < priority(slot))) break;
                measures[place] = before;
                ranked[place] = ranked[place - 1];
            }
            measures[place] = value;
            ranked[place] = slot;
        }
        i64* __restrict found = query.found + rows[own_slot] * query.k;
        double* __restrict distances = query.distances + rows[own_slot] * query.k;
        const i64* labels = query.labels;
        for (int place = 0; place < k; ++place) distances[place] = sqrt(measures[place]);
        for (int place = 0; place < k; ++place) found[place] = labels ? labels[ranked[place]] : ranked[place];
        return distances[k - 1];
    }
};

#endif
