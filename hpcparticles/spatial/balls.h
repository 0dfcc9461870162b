// The points within a radius of each query, by distance and then by id.
//
// A run of nearby queries walks the tree once and shares the points that it finds, as candidates. Each query then keeps
// those in its ball, claims a stretch of the lists, and sorts them into it.
#pragma once
#include "spatial/periodic.h"
#include "spatial/tree.h"

namespace balls {

ARGUMENT struct BallRequest {
    const double* queries;
    const i32* order;  // the rows of the queries, with neighbors together, or null
    i64 count;
    double radius;
    const double* radii;  // by row, in place of `radius`, or null
    const i64* ids;       // by slot
    const i64* own_ids;   // by row, the point that is the query itself and is left out; or null

    INLINE i64 row_at(i64 place) const { return order ? order[place] : place; }
    INLINE double radius_of(i64 row) const { return radii ? radii[row] : radius; }
};

// The balls lie in any order. That of row i has counts[i] entries from starts[i] on.
ARGUMENT struct BallLists {
    i64 capacity;
    i64* total;  // of the entries; it counts past the capacity
    i64* starts;
    i64* counts;
    i64* ids;
    double* distances;
    double* vectors;  // from the query to the image, in `dims` dimensions, or null
    i32 dims;
};

// Each worker has rows of `capacity` numbers, which is a vector's length at least: BALL_REAL_ROWS of `reals`, and
// BALL_INTEGER_ROWS of `integers`.
ARGUMENT struct BallScratch {
    i64 capacity;
    double* reals;
    i64* integers;
    i64* most_candidates;  // by worker; where that reaches the capacity, balls were left out
};
constexpr int BALL_REAL_ROWS = 4;
constexpr int BALL_INTEGER_ROWS = 4;
EXPORT(BALL_REAL_ROWS, BALL_INTEGER_ROWS);

// A stretch of neighbors.
struct Entries {
    i64* ids;
    double* distances;

    INLINE Entries from(i64 place) const { return {ids + place, distances + place}; }
    INLINE bool follows(i64 place, double distance, i64 id) const {
        return distances[place] > distance || (distances[place] == distance && ids[place] > id);
    }
    INLINE void set(i64 place, double distance, i64 id) const {
        distances[place] = distance;
        ids[place] = id;
    }
    INLINE void move(i64 source, i64 target) const { set(target, distances[source], ids[source]); }
};

INLINE void insertion_sort(Entries entries, i64 count) {
    for (i64 next = 1; next < count; ++next) {
        const double distance = entries.distances[next];
        if (entries.distances[next - 1] < distance) continue;
        const i64 id = entries.ids[next];
        i64 place = next;
        for (; place > 0 && entries.follows(place - 1, distance, id); --place) entries.move(place - 1, place);
        entries.set(place, distance, id);
    }
}

// Lets an entry sink from `place` in a heap that has the farthest on top.
INLINE void sink(Entries heap, i64 count, i64 place, double distance, i64 id) {
    for (i64 child = 2 * place + 1; child < count; child = 2 * place + 1) {
        if (child + 1 < count && heap.follows(child + 1, heap.distances[child], heap.ids[child])) ++child;
        if (!heap.follows(child, distance, id)) break;
        heap.move(child, place);
        place = child;
    }
    heap.set(place, distance, id);
}

FUNCTION void heap_sort(Entries entries, i64 count) {
    for (i64 place = count / 2 - 1; place >= 0; --place)
        sink(entries, count, place, entries.distances[place], entries.ids[place]);
    for (i64 last = count - 1; last > 0; --last) {
        const double distance = entries.distances[last];
        const i64 id = entries.ids[last];
        entries.move(0, last);
        sink(entries, last, 0, distance, id);
    }
}

// Deals the entries into as many shells, which leaves little to sort. `scratch` has space for two numbers each.
INLINE void sort_into(Entries target, Entries source, i64 count, double radius, i64* scratch) {
    constexpr i64 MOST_INSERTED = 48;  // the most ties in a cubic lattice's near shells; a fuller shell takes a heap
    constexpr i64 MOST_SHELLS = 1 << 30;
    constexpr int ENTRIES_IN_A_LINE = 8;  // of the cache
    const i32 shells = i32(lesser(count, MOST_SHELLS));
    const double inverse = 1 / greater(radius, 1 / FAR);
    for (i64 entry = 0; entry < count; entry += ENTRIES_IN_A_LINE) {
        prefetch(target.ids + entry);
        prefetch(target.distances + entry);
    }
    i64* shell_of = scratch;
    i64* ends = scratch + count;
    for (i64 entry = 0; entry < count; ++entry) {
        const double fraction = source.distances[entry] * inverse;
        shell_of[entry] = i32(fraction * fraction * fraction * double(shells - 1));
    }
    for (i32 shell = 0; shell < shells; ++shell) ends[shell] = 0;
    for (i64 entry = 0; entry < count; ++entry) ++ends[shell_of[entry]];
    i64 fullest = 0;
    for (i64 shell = 0, start = 0; shell < shells; ++shell) {
        const i64 size = ends[shell];
        ends[shell] = start;
        start += size;
        fullest = greater(fullest, size);
    }
    for (i64 entry = 0; entry < count; ++entry)
        target.set(ends[shell_of[entry]]++, source.distances[entry], source.ids[entry]);
    if (fullest > MOST_INSERTED)
        for (i64 shell = 0, start = 0; shell < shells; ++shell) {
            if (ends[shell] - start > MOST_INSERTED) heap_sort(target.from(start), ends[shell] - start);
            start = ends[shell];
        }
    insertion_sort(target, count);
}

// Bit i tells whether measure(i) is at most a limit, for i below `count`. `measure` gives a vector from i on.
template <class Measure>
INLINE u64 bits_within(int count, double limit, Measure measure) {
    u64 beyond = 0;
    for (int first = 0; first < count; first += REAL_LANES)
        beyond |= u64(lanes_above(measure(first), as_reals(limit))) << first;
    return ~beyond & (~0ULL >> (64 - count));
}

// Queries that share their candidates.
struct Run {
    i64 stop;
    Bounds region;
    double reach;
};

// One worker's candidates, in its scratch memory.
class Candidates {
  public:
    i64 count = 0;  // goes on past the capacity

    INLINE Candidates(const BallScratch& scratch, i64 worker, bool gives_vectors)
        : capacity(scratch.capacity),
          place_bits(gives_vectors ? highest_bit(u64(capacity)) + 1 : 0),
          place_mask((1LL << place_bits) - 1),
          x(scratch.reals + worker * BALL_REAL_ROWS * capacity),
          y(x + capacity),
          z(y + capacity),
          ids(scratch.integers + worker * BALL_INTEGER_ROWS * capacity),
          sorting(ids + capacity),
          inside{sorting + 2 * capacity, z + capacity} {}

    INLINE bool fit() const { return count < capacity; }

    FUNCTION void gather(const Tree& tree, const Periods& periods, const i64* their_ids, const Run& run) {
        const Bounds region = run.region;
        const double reach2 = squared(run.reach) * PAST_ROUNDING;
        count = 0;
        periods.for_each_shift_near(region, run.reach, [&](Point shift) {
            const auto is_near = [&](const Bounds& box) { return norm2(box.shifted(shift).gap(region)) <= reach2; };
            tree.walk(is_near, [&](i32 first, i32 last) {
                const auto gap2 = [&](const double* coordinates, int axis) {
                    const Real moved = load_reals(coordinates) + shift[axis];
                    return squared(clamped(moved, as_reals(region.lo[axis]), as_reals(region.hi[axis])) - moved);
                };
                const SortedPoints leaf{tree.points.x + first, tree.points.y + first, tree.points.z + first};
                const u64 near = bits_within(last - first, reach2, [&](int place) {
                    return gap2(leaf.x + place, 0) + gap2(leaf.y + place, 1) + gap2(leaf.z + place, 2);
                });
                append(leaf, their_ids + first, shift, near);
                return true;
            });
        });
    }

    // Returns how many are in a ball, which `write_sorted` then writes.
    INLINE i64 select(Point center, double radius) const {
        constexpr int STEP = 64;
        const double reach2 = squared(radius) * PAST_ROUNDING;
        const Entries found = inside;
        i64 near = 0;
        for (i64 first = 0, total = count; first < total; first += STEP) {
            double distances2[STEP];
            u64 chosen = bits_within(int(lesser<i64>(total - first, STEP)), reach2, [&](int place) {
                const Real distance2 = squared(load_reals(x + first + place) - center.x) +
                                       squared(load_reals(y + first + place) - center.y) +
                                       squared(load_reals(z + first + place) - center.z);
                store_reals(distances2 + place, distance2);
                return distance2;
            });
            for (; chosen; chosen &= chosen - 1)
                found.set(near++, distances2[lowest_bit(chosen)], ids[first + lowest_bit(chosen)]);
        }
        // The distance itself decides, as it is reported.
        i64 beyond = 0;
        for (i64 place = 0; place < near; ++place) {
            found.distances[place] = sqrt(found.distances[place]);
            beyond += found.distances[place] > radius ? 1 : 0;
        }
        if (beyond == 0) return near;
        i64 kept = 0;
        for (i64 place = 0; place < near; ++place)
            if (found.distances[place] <= radius) found.move(place, kept++);
        return kept;
    }

    // Drops a query's own point from those that `select` found, but not its images. Returns how many stay.
    INLINE i64 without_own(i64 size, i64 id) const {
        for (i64 place = 0; place < size; ++place) {
            if (inside.distances[place] > 0 || inside.ids[place] >> place_bits != id) continue;
            inside.move(size - 1, place);
            return size - 1;
        }
        return size;
    }

    INLINE void write_sorted(Entries target, i64 size, double radius) const {
        sort_into(target, inside, size, radius, sorting);
    }

    // For entries that `write_sorted` has written, which get their plain ids.
    INLINE void write_vectors(Entries entries, i64 size, Point center, int dims, double* vectors) const {
        for (i64 entry = 0; entry < size; ++entry) {
            const i64 place = entries.ids[entry] & place_mask;
            entries.ids[entry] >>= place_bits;
            double* vector = vectors + dims * entry;
            vector[0] = x[place] - center.x;
            if (dims > 1) vector[1] = y[place] - center.y;
            if (dims > 2) vector[2] = z[place] - center.z;
        }
    }

  private:
    const i64 capacity;
    // For vectors, an id carries its candidate's place in its low bits. Images of a point then tie in their own order.
    const int place_bits;
    const i64 place_mask;
    double *x, *y, *z;
    i64 *ids, *sorting;
    const Entries inside;

    INLINE void append(const SortedPoints& points, const i64* their_ids, Point shift, u64 chosen) {
        i64 total = count;
        for (; chosen; chosen &= chosen - 1) {
            const i64 place = lesser(total++, capacity - 1);
            const Point point = points[lowest_bit(chosen)] + shift;
            x[place] = point.x;
            y[place] = point.y;
            z[place] = point.z;
            ids[place] = their_ids[lowest_bit(chosen)] << place_bits | (place & place_mask);
        }
        count = total;
    }
};

INLINE Run run_from(const BallRequest& request, i64 first, i64 last) {
    constexpr double WIDEST_RUN = 2;  // in radii; with equal ones, its candidates fill at most 13 times a ball's volume
    Run run{first, {}, 0};
    for (double least = FAR; run.stop < last; ++run.stop) {
        const i64 row = request.row_at(run.stop);
        Bounds wider = run.region;
        wider.include(point_at(request.queries, row));
        const double reach = greater(run.reach, request.radius_of(row));
        least = lesser(least, request.radius_of(row));
        if (greater(largest_entry(wider.hi - wider.lo), reach) > WIDEST_RUN * least) break;
        run.region = wider;
        run.reach = reach;
    }
    return run;
}

// Each item is `step` queries.
KERNEL list_balls(Work work, Tree tree, Periods periods, BallRequest request, i64 step, BallScratch scratch,
                  BallLists lists) {
    Candidates candidates(scratch, work.worker(), lists.vectors != nullptr);
    const Entries entries{lists.ids, lists.distances};
    for (i64 item : work) {
        const i64 last = lesser(request.count, (item + 1) * step);
        for (i64 first = item * step; first < last;) {
            const Run run = run_from(request, first, last);
            candidates.gather(tree, periods, request.ids, run);
            scratch.most_candidates[work.worker()] = greater(scratch.most_candidates[work.worker()], candidates.count);
            for (i64 place = first; place < run.stop && candidates.fit(); ++place) {
                if (work.interrupted()) return;
                const i64 row = request.row_at(place);
                const Point center = point_at(request.queries, row);
                i64 size = candidates.select(center, request.radius_of(row));
                if (request.own_ids) size = candidates.without_own(size, request.own_ids[row]);
                const i64 start = work.add(lists.total, size);
                lists.starts[row] = start;
                lists.counts[row] = size;
                if (start + size > lists.capacity) continue;
                candidates.write_sorted(entries.from(start), size, request.radius_of(row));
                if (lists.vectors)
                    candidates.write_vectors(entries.from(start), size, center, lists.dims,
                                             lists.vectors + lists.dims * start);
            }
            first = run.stop;
        }
    }
}

// About how many points are in the ball of every `step`-th query. Nodes inside a ball are counted whole.
KERNEL sample_balls(Work work, Tree tree, Periods periods, BallRequest request, i64 step, i64* counts) {
    for (i64 item : work) {
        const i64 row = request.row_at(item * step);
        const Point query = point_at(request.queries, row);
        const double reach2 = squared(request.radius_of(row));
        i64 count = 0;
        periods.for_each_shift_near({query, query}, request.radius_of(row), [&](Point shift) {
            const Point center = query - shift;
            const auto is_cut = [&](i32 node) {
                const bool is_inside = norm2(tree.box(node).span(center)) <= reach2;
                if (is_inside) count += tree.size(node);
                return !is_inside && norm2(tree.box(node).gap(center)) <= reach2;
            };
            tree.walk_by_node(is_cut, [&](i32 leaf) {
                for (i32 slot = tree.begin(leaf); slot < tree.end(leaf); ++slot)
                    count += norm2(tree.points[slot] - center) <= reach2 ? 1 : 0;
                return true;
            });
        });
        counts[item] = count;
    }
}

}  // namespace balls
