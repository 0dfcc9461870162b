// The exact k nearest neighbors of one point, in a tree or a grid of cells.
#pragma once
#include "spatial/geometry.h"

// What to search for, and where the results go: k entries for each query, nearest first.
ARGUMENT struct Query {
    i64 k;
    const i64* ids;      // by slot; they break ties, and periodic images of one point share theirs
    const i64* labels;   // by slot, what to report; null reports the slot itself
    double half_period;  // from this distance on, a point may turn up twice
    i32 cubic;           // measure by the largest coordinate difference
    i64* found;          // -1 where there are too few points
    double* distances;   // FAR where there are too few points
};

// Keeps the best k so far, in order, in the query's own output row.
struct NearestSearch {
    const Query& query;
    Point center;
    i64 own_slot;  // comes first among equals; -1 if the center is no node
    i64* slots;
    double* measures;
    i64 count = 0;

    INLINE bool is_cubic() const { return query.cubic; }
    INLINE double measure(Point offset) const { return query.cubic ? squared(largest_entry(offset)) : norm2(offset); }
    INLINE double worst() const { return count < query.k ? FAR : measures[count - 1]; }
    INLINE i64 priority(i64 slot) const { return slot == own_slot ? -1 : query.ids[slot]; }
    INLINE bool precedes(double value, i64 slot, i64 place) const {
        return value < measures[place] || (value == measures[place] && priority(slot) < priority(slots[place]));
    }

    FUNCTION void insert(double value, i64 slot) {
        i64 place = lesser(count, query.k - 1);
        bool replaces = count == query.k;
        if (count > 0 && greater(value, measures[count - 1]) >= squared(query.half_period))
            for (i64 other = 0; other < count; ++other)
                if (query.ids[slots[other]] == query.ids[slot]) {
                    place = other;
                    replaces = true;
                }
        if (replaces && !precedes(value, slot, place)) return;
        count += !replaces;
        for (; place > 0 && precedes(value, slot, place - 1); --place) {
            measures[place] = measures[place - 1];
            slots[place] = slots[place - 1];
        }
        measures[place] = value;
        slots[place] = slot;
    }

    INLINE void offer(const SortedPoints& points, i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot) {
            const double value = measure(points[slot] - center);
            if (value <= worst()) insert(value, slot);
        }
    }
};

// Fills one row of the results and returns the distance of the last neighbor.
template <class Index>
FUNCTION double find_nearest(const Index& index, const Query& query, Point center, i64 own_slot, i64 row) {
    i64* found = query.found + row * query.k;
    double* distances = query.distances + row * query.k;
    NearestSearch state{query, center, own_slot, found, distances};
    index.search(state);
    for (i64 place = 0; place < query.k; ++place) {
        const bool filled = place < state.count;
        distances[place] = filled ? sqrt(distances[place]) : FAR;
        found[place] = !filled ? -1 : query.labels ? query.labels[found[place]] : found[place];
    }
    return distances[query.k - 1];
}
