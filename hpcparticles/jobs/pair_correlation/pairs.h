// Exact counts of the pairs in each shell, and sums of the products of their weights.
//
// The centers of one leaf walk the other tree together, and gather candidates in single precision. Those pairs that are
// within reach are packed into a list, and a table gives the shell of each by its distance. Where rounding could change
// the shell, the table says so, and the pair is measured in double precision. A node that lies in one shell of all the
// centers is counted whole.
#pragma once
#include "spatial/periodic.h"
#include "spatial/tree.h"

namespace pairs {

constexpr double WIDEST_GROUP = 16;  // of centers, in reaches
// In reaches. A distance d from a center at q is off by under 2.5e-7 (d + |q|), as in nearest_packet.h, and
// |q| is under 14.
constexpr double SINGLE_ROUNDING = 5e-6;
constexpr int UNSURE_SHELL = -1;
constexpr int TALLY_COPIES = 4;  // so that an increment seldom waits for the one before
EXPORT(WIDEST_GROUP, SINGLE_ROUNDING, UNSURE_SHELL, TALLY_COPIES);

// Shell s has the pairs that have passed s edges, so the first and the last are outside.
ARGUMENT struct Shells {
    const double* edges2;  // the least squares whose roots are the edges
    const i32* table;      // the shell of each step of the distance, or UNSURE_SHELL
    double scale;          // steps in a unit of length
    double reach;          // the last edge, and rounding
    i32 count;

    INLINE i32 of_square(double distance2) const {
        i32 passed = 0;
        for (i32 left = count - 1; left > 0; left /= 2)
            passed += edges2[passed + left / 2] <= distance2 ? (left + 1) / 2 : 0;
        return passed;
    }
    INLINE i32 roughly(double distance2) const { return table[i32(lesser(sqrt(distance2), reach) * scale)]; }
};

// Weights are by slot, in rows of `columns`. Independent runs lie along x, each `stride` from the last.
ARGUMENT struct PairRequest {
    const i32* groups;  // of the centers: the first slot of each leaf
    const double* center_weights;
    const double* other_weights;
    i32 columns;
    i32 is_one_set;  // then each pair is counted once
    double stride;   // 0 for one run
};

// Each run has a count for each shell, and `columns` sums. Each worker's own are TALLY_COPIES times as many.
ARGUMENT struct PairTallies {
    i64* counts;
    double* sums;
    u64* own_counts;
    double* own_sums;
};

constexpr int CANDIDATE_BITS = 9;
constexpr int MOST_CANDIDATES = 1 << CANDIDATE_BITS;
constexpr int MOST_LISTED = 2 * MOST_CANDIDATES;

struct PairMemory {
    alignas(64) float x[MOST_CANDIDATES + LANES], y[MOST_CANDIDATES + LANES], z[MOST_CANDIDATES + LANES];
    alignas(64) i32 slots[MOST_CANDIDATES + LANES];
    alignas(64) float distances2[MOST_LISTED + LANES];
    alignas(64) i32 steps[MOST_LISTED + LANES];
    alignas(64) i32 members[MOST_LISTED + LANES];  // the center's place in its group, above the candidate's
};

// Of two opposite shifts, exactly one is.
INLINE bool is_forward(Point shift) {
    if (shift.x != 0) return shift.x > 0;
    return shift.y != 0 ? shift.y > 0 : shift.z > 0;
}

class PairCounter {
  public:
    INLINE PairCounter(const Teams& teams, const SortedPoints& own, const Tree& tree, const Shells& bounds,
                       const PairRequest& asked, const PairTallies& all, PairMemory& shared)
        : work(teams),
          centers(own),
          others(tree),
          shells(bounds),
          request(asked),
          totals(all),
          memory(shared),
          counts(all.own_counts + teams.worker() * TALLY_COPIES * bounds.count),
          sums(all.own_sums + teams.worker() * TALLY_COPIES * bounds.count * asked.columns),
          limit2(float(squared(bounds.reach * bounds.scale))) {}

    // Counts for as many of these centers as lie together, and returns where they end.
    INLINE i32 count_from(i32 start, i32 stop, const Periods& periods) {
        first = start;
        region = {};
        for (last = first; last < stop; ++last) {
            Bounds wider = region;
            wider.include(centers[last]);
            if (largest_entry(wider.hi - wider.lo) > WIDEST_GROUP * shells.reach) break;
            region = wider;
        }
        const i64 own_run = request.stride > 0 ? floor_index(region.lo.x / request.stride + 0.5) : 0;
        if (own_run != run) hand_in();
        run = own_run;
        const Bounds in_cell = region.shifted({-double(run) * request.stride, 0, 0});
        periods.for_each_shift_near(in_cell, shells.reach, [&](Point image) {
            if (work.interrupted()) return;
            shift = image;
            is_same_image = request.is_one_set && largest_entry(image) == 0;
            if (!request.is_one_set || is_same_image || is_forward(image)) count_in_image();
        });
        return last;
    }

    // Adds this worker's tallies to those of their run.
    FUNCTION void hand_in() {
        if (run < 0) return;
        team_sync();
        team_for(0, shells.count, [&](int shell) {
            for (i64 place = shell * TALLY_COPIES; place < (shell + 1) * TALLY_COPIES; ++place) {
                if (counts[place] == 0) continue;
                as_work(work).add(totals.counts + run * shells.count + shell, i64(counts[place]));
                counts[place] = 0;
                for (int column = 0; column < request.columns; ++column) {
                    double& sum = sums[place * request.columns + column];
                    as_work(work).add(totals.sums + (run * shells.count + shell) * request.columns + column, sum);
                    sum = 0;
                }
            }
        });
    }

  private:
    const Teams& work;
    const SortedPoints& centers;
    const Tree& others;
    const Shells& shells;
    const PairRequest& request;
    const PairTallies& totals;
    PairMemory& memory;
    u64* const counts;
    double* const sums;
    const float limit2;  // in steps, as all of single precision is
    i64 run = -1;
    i32 first = 0, last = 0;  // the group of centers
    Bounds region;
    Point shift{};
    bool is_same_image = false;  // then a center pairs only with later slots
    int candidates = 0;

    FUNCTION void count_in_image() {
        const Bounds moved = region.shifted(shift * -1);
        const auto is_wanted = [&](i32 node) {
            if (is_same_image && others.end(node) <= first) return false;
            const double gap2 = norm2(others.box(node).gap(moved));
            return gap2 <= squared(shells.reach) && !counts_whole(node, moved, gap2);
        };
        others.walk_by_node(is_wanted, [&](i32 leaf) {
            gather(others.begin(leaf), others.end(leaf), moved);
            if (candidates <= MOST_CANDIDATES - LEAF_SIZE) return true;
            count_candidates();
            return !work.interrupted();
        });
        count_candidates();
    }

    INLINE bool counts_whole(i32 node, const Bounds& moved, double gap2) {
        const Bounds box = others.box(node);
        const double span2 = norm2(upper_corner(box.hi - moved.lo, moved.hi - box.lo));
        if (span2 > squared(shells.reach) || request.columns > 0) return false;
        if (is_same_image && others.begin(node) < last) return false;
        const i32 shell = shells.roughly(gap2);
        if (shell == UNSURE_SHELL || shell != shells.roughly(span2)) return false;
        if (team_member() == 0) team_add(counts[shell * TALLY_COPIES], u64(others.size(node)) * u64(last - first));
        return true;
    }

    INLINE void gather(i32 begin, i32 end, const Bounds& moved) {
        const Point origin = moved.center(), half = (moved.hi - moved.lo) * (shells.scale / 2);
        const auto gap2 = [](Floats offset, double side) {
            return squared(greater(magnitude(offset) - float(side), broadcast(0.0f)));
        };
        for (i32 slot = begin; slot < end; slot += LANES) {
            const Floats x = narrowed(others.points.x + slot, origin.x, shells.scale);
            const Floats y = narrowed(others.points.y + slot, origin.y, shells.scale);
            const Floats z = narrowed(others.points.z + slot, origin.z, shells.scale);
            const Ints slots = lane_numbers() + slot;
            const Floats to_group2 = gap2(x, half.x) + gap2(y, half.y) + gap2(z, half.z);
            const u32 near = true_lanes((to_group2 <= limit2) & (slots < end));
            const Packer packer(near);
            packer.write(memory.x + candidates, x);
            packer.write(memory.y + candidates, y);
            packer.write(memory.z + candidates, z);
            packer.write(memory.slots + candidates, slots);
            candidates += count_bits(near);
        }
    }

    FUNCTION void count_candidates() {
        const int total = candidates;
        if (total == 0) return;
        candidates = 0;
        // The lanes past the end get a slot that no center takes.
        store(memory.x + total, broadcast(0.0f));
        store(memory.y + total, broadcast(0.0f));
        store(memory.z + total, broadcast(0.0f));
        store(memory.slots + total, broadcast(-1));
        team_sync();
        PairMemory& lists = memory;
        const Floats limit = broadcast(limit2);
        int listed = 0;
        for (i32 center = first; center < last; ++center) {
            const Point offset = (centers[center] - region.center()) * shells.scale;
            const Floats x = broadcast(float(offset.x)), y = broadcast(float(offset.y)), z = broadcast(float(offset.z));
            const Ints passed = broadcast(is_same_image ? center : -1);
            Ints members = lane_numbers() + ((center - first) << CANDIDATE_BITS);
            for (int place = 0; place < total; place += LANES) {
                const Floats dx = load(lists.x + place) - x, dy = load(lists.y + place) - y;
                const Floats dz = load(lists.z + place) - z;
                const Floats distance2 = multiply_add(dx, dx, multiply_add(dy, dy, dz * dz));
                const u32 near = true_lanes((distance2 <= limit) & (load(lists.slots + place) > passed));
                const Packer packer(near);
                packer.write(lists.distances2 + listed, distance2);
                packer.write(lists.members + listed, members);
                listed += count_bits(near);
                members += LANES;
            }
            if (listed > MOST_LISTED - total || center == last - 1) {
                tally(listed);
                listed = 0;
            }
        }
    }

    INLINE i64 center_of(int pair) const { return first + (memory.members[pair] >> CANDIDATE_BITS); }
    INLINE i64 other_of(int pair) const { return memory.slots[memory.members[pair] & (MOST_CANDIDATES - 1)]; }

    // The offset is the exact opposite of that from the other point, so it does not matter which is the center.
    FUNCTION i32 exact_shell(int pair) const {
        return shells.of_square(norm2(others.points[other_of(pair)] - centers[center_of(pair)] + shift));
    }

    FUNCTION void tally(int listed) {
        store(memory.distances2 + listed, broadcast(0.0f));
        team_sync();
        for (int pair = 0; pair < listed; pair += LANES)
            store(memory.steps + pair, truncated(square_root(load(memory.distances2 + pair))));
        team_sync();
        const i32 *table = shells.table, *steps = memory.steps;
        u64* own_counts = counts;
        const auto count = [&](int pair) {
            i32 shell = table[steps[pair]];
            if (shell == UNSURE_SHELL) shell = exact_shell(pair);
            const i64 place = i64(shell) * TALLY_COPIES + (pair & (TALLY_COPIES - 1));
            team_add(own_counts[place], u64(1));
            return place;
        };
        const int columns = request.columns;
        if (columns == 0) {
            team_for(0, listed, count);
            return;
        }
        team_for(0, listed, [&](int pair) {
            double* own_sums = sums + count(pair) * columns;
            const double* center = request.center_weights + center_of(pair) * columns;
            const double* other = request.other_weights + other_of(pair) * columns;
            for (int column = 0; column < columns; ++column) team_add(own_sums[column], center[column] * other[column]);
        });
    }
};

// An item is a leaf of the centers.
KERNEL count_pairs(Teams work, SortedPoints centers, Tree others, Periods periods, Shells shells, PairRequest request,
                   PairTallies tallies) {
    TEAM_MEMORY(PairMemory, memory);
    PairCounter counter(work, centers, others, shells, request, tallies, memory);
    for (i64 group : work) {
        const i32 last = request.groups[group + 1];
        for (i32 first = request.groups[group]; first < last;) {
            if (work.interrupted()) return;
            first = counter.count_from(first, last, periods);
        }
    }
    counter.hand_in();
}

}  // namespace pairs
