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

// Offers a search those points of a leaf's image that are no farther than its worst.
INLINE void offer_leaf(const SortedPoints& points, i32 first, i32 last, Point shift, PlainSearch& state) {
    static_assert(LEAF_SIZE <= 32 && LEAF_SIZE % REAL_LANES == 0, "a leaf is whole vectors, and a bit for each point");
    double measures[LEAF_SIZE];
    const int count = last - first;
    Real least = as_reals(state.worst());
    for (int place = 0; place < count; place += REAL_LANES) {
        const Real measure = squared(load_reals(points.x + first + place) + shift.x - state.center.x) +
                             squared(load_reals(points.y + first + place) + shift.y - state.center.y) +
                             squared(load_reals(points.z + first + place) + shift.z - state.center.z);
        store_reals(measures + place, measure);
        least = real_lane_numbers() < double(count - place) ? lesser(least, measure) : least;
    }
    const Real limit = as_reals(state.request.k == 1 ? -greatest_lane(-least) : state.worst());
    u32 beyond = 0;
    for (int place = 0; place < count; place += REAL_LANES)
        beyond |= lanes_above(load_reals(measures + place), limit) << place;
    for (u32 near = ~beyond & (~0U >> (32 - count)); near; near &= near - 1) {
        const int place = lowest_bit(near);
        if (measures[place] <= state.worst()) state.insert(measures[place], first + place);
    }
}

// A walk through an image of a tree, the nearer child first. Each box is measured once.
struct Walk {
    double gaps2[MOST_LEVELS + 1];
    i32 nodes[MOST_LEVELS + 1];  // that wait, with the next one last
    int waiting;

    INLINE void start(double gap2) {
        nodes[0] = 0;
        gaps2[0] = gap2;
        waiting = 1;
    }
    INLINE i32 next() const { return nodes[waiting - 1]; }

    // Puts the children of the next node in its place; the farther one only if it is no farther than `worst`.
    INLINE void descend(const Tree& tree, Point shift, Point center, double worst) {
        const i32 first = tree.child(next());
        const double to_first = norm2(tree.box(first).shifted(shift).gap(center));
        const double to_second = norm2(tree.box(first + 1).shifted(shift).gap(center));
        const i32 nearer = first + i32(to_second < to_first);
        const double to_farther = greater(to_first, to_second);
        nodes[waiting - 1] = Tree::sibling(nearer);
        gaps2[waiting - 1] = to_farther;
        waiting += i32(to_farther <= worst);
        nodes[waiting - 1] = nearer;
        gaps2[waiting - 1] = lesser(to_first, to_second);
    }

    INLINE void finish(const Tree& tree, Point shift, PlainSearch& state) {
        for (double worst = state.worst(); waiting > 0;) {
            if (gaps2[waiting - 1] > worst) {
                --waiting;
            } else if (tree.child(next()) != 0) {
                descend(tree, shift, state.center, worst);
            } else {
                offer_leaf(tree.points, tree.begin(next()), tree.end(next()), shift, state);
                worst = state.worst();
                --waiting;
            }
        }
    }
};

constexpr double NO_SHIFT = -0.0;  // unlike 0, adding it changes no number, so it costs nothing

INLINE void search_image(const Tree& tree, Point shift, PlainSearch& state) {
    Walk walk;
    walk.start(norm2(tree.box(0).shifted(shift).gap(state.center)));
    walk.finish(tree, shift, state);
}

template <class Index>
FUNCTION void search_plainly(const Index& index, PlainSearch& state) {
    index.search(state);
}

FUNCTION void search_plainly(const Tree& tree, PlainSearch& state) {
    if (state.is_cubic())
        tree.search(state);
    else
        search_image(tree, {NO_SHIFT, NO_SHIFT, NO_SHIFT}, state);
}

// Goes on with a search in the periodic images of a tree's points. They round as ghosts do.
FUNCTION void search_images(const Tree& tree, const Periods& periods, PlainSearch& state) {
    const auto search = [&](Point shift) {
        if (largest_entry(shift) > 0) search_image(tree, shift, state);
    };
    periods.for_each_shift_near({state.center, state.center}, sqrt(state.worst()), search, periods.farthest);
}

}  // namespace nearest
