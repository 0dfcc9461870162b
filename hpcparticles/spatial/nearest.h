// The exact k nearest neighbors of one query, in a tree or a grid of bins. The faster searches must agree with this.
#pragma once
#include "spatial/periodic.h"
#include "spatial/tree.h"

namespace nearest {

// What to search for, and where the results go: k entries for each query, nearest first.
ARGUMENT struct NearestRequest {
    i64 k;
    const i64* ids;      // by slot; they break ties, and periodic images of one point share theirs
    const i64* labels;   // by slot, what to report; null reports the slot itself
    double half_period;  // from this distance on, a point may be found twice
    i32 cubic;           // measure by the largest coordinate difference
    i64* found;          // -1 where there are too few points
    double* distances;   // FAR where there are too few points
};

constexpr i64 NO_SLOT = -1;

// Keeps the best k so far, in order, in the query's own row of the results. A measure is a squared distance.
struct PlainSearch {
    const NearestRequest& request;
    Point center;
    i64 own_slot;  // comes first among equals; NO_SLOT if the query is no node
    i64* slots;
    double* measures;
    i64 count = 0;

    INLINE PlainSearch(const NearestRequest& asked, Point query, i64 row, i64 own = NO_SLOT)
        : request(asked),
          center(query),
          own_slot(own),
          slots(asked.found + row * asked.k),
          measures(asked.distances + row * asked.k) {}

    INLINE bool is_cubic() const { return request.cubic; }
    INLINE double measure(Point offset) const { return is_cubic() ? squared(largest_entry(offset)) : norm2(offset); }
    INLINE double worst() const { return count < request.k ? FAR : measures[count - 1]; }
    INLINE i64 priority(i64 slot) const { return slot == own_slot ? -1 : request.ids[slot]; }
    INLINE bool precedes(double value, i64 slot, i64 place) const {
        return value < measures[place] || (value == measures[place] && priority(slot) < priority(slots[place]));
    }

    FUNCTION void insert(double value, i64 slot) {
        i64 place = lesser(count, request.k - 1);
        bool replaces = count == request.k;
        const bool may_repeat = count > 0 && greater(value, measures[count - 1]) >= squared(request.half_period);
        for (i64 other = 0; may_repeat && other < count; ++other)
            if (request.ids[slots[other]] == request.ids[slot]) {
                place = other;
                replaces = true;
            }
        if (replaces && !precedes(value, slot, place)) return;
        if (!replaces) ++count;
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

    // Replaces the slots and measures by labels and distances. Returns the last distance.
    INLINE double report() const {
        const i64* labels = request.labels;
        const i64 k = request.k, filled = count;
        for (i64 place = 0; place < filled; ++place) {
            measures[place] = sqrt(measures[place]);
            if (labels) slots[place] = labels[slots[place]];
        }
        for (i64 place = filled; place < k; ++place) {
            measures[place] = FAR;
            slots[place] = NO_SLOT;
        }
        return measures[k - 1];
    }
};

template <class Index>
FUNCTION void search_plainly(const Index& index, PlainSearch& state) {
    index.search(state);
}

// Goes on with a search in the adjacent periodic images of a tree's points. They round as ghosts do.
FUNCTION void search_images(const Tree& tree, const Periods& periods, PlainSearch& state) {
    const Bounds all = tree.box(0);
    i64 least[3], most[3];
    for (int axis = 0; axis < 3; ++axis) {
        const double period = periods.lengths[axis], center = state.center[axis];
        const bool reaches_below = squared(all.hi[axis] - period - center) <= state.worst();
        const bool reaches_above = squared(all.lo[axis] + period - center) <= state.worst();
        least[axis] = period > 0 && reaches_below ? -1 : 0;
        most[axis] = period > 0 && reaches_above ? 1 : 0;
    }
    periods.for_each_shift(least, most, [&](Point shift) {
        if (largest_entry(shift) == 0) return;
        tree.walk_outward(
            state.center - shift,
            [&](const Bounds& box) { return state.measure(box.shifted(shift).gap(state.center)) <= state.worst(); },
            [&](i32 first, i32 last) {
                for (i32 slot = first; slot < last; ++slot) {
                    const double value = state.measure(tree.points[slot] + shift - state.center);
                    if (value <= state.worst()) state.insert(value, slot);
                }
            });
    });
}

}  // namespace nearest
