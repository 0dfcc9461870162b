// Distances between nearest periodic images, for points within the box.
//
// No point is ever shifted, so a pair has the same distance, to the bit, in every block. Rounding is monotonic, so the
// bounds for boxes hold exactly too.
#pragma once
#include "spatial/tree.h"

namespace halos {

// The next few slots of a tree.
struct Lanes {
    Real x, y, z;
};
INLINE Lanes lanes_at(const SortedPoints& points, i32 slot) {
    return {load_reals(points.x + slot), load_reals(points.y + slot), load_reals(points.z + slot)};
}

// The least and the greatest distance between two intervals.
template <class T>
INLINE T interval_gap(T low, T high, double other_low, double other_high, double period) {
    const T near = greater(greater(low - other_high, other_low - high), T{});
    return lesser(near, period - greater(high - other_low, other_high - low));
}
INLINE double interval_span(double low, double high, double other_low, double other_high, double period) {
    const double near = greater(greater(low - other_high, other_low - high), 0.0);
    return lesser(greater(high - other_low, other_high - low), period - near);
}

template <class T>
INLINE T separation(T place, double other, double period) {
    const T direct = greater(place - other, other - place);
    return lesser(direct, period - direct);
}

ARGUMENT struct Space {
    double periods[3];  // FAR along an open axis

    // For a Point, or for Lanes.
    template <class Points>
    INLINE auto distance2(const Points& a, Point b) const {
        return squared(separation(a.x, b.x, periods[0])) + squared(separation(a.y, b.y, periods[1])) +
               squared(separation(a.z, b.z, periods[2]));
    }
    template <class Points>
    INLINE auto gap2(const Points& lo, const Points& hi, const Bounds& box) const {
        return squared(interval_gap(lo.x, hi.x, box.lo.x, box.hi.x, periods[0])) +
               squared(interval_gap(lo.y, hi.y, box.lo.y, box.hi.y, periods[1])) +
               squared(interval_gap(lo.z, hi.z, box.lo.z, box.hi.z, periods[2]));
    }
    INLINE double span2(Point lo, Point hi, const Bounds& box) const {
        return squared(interval_span(lo.x, hi.x, box.lo.x, box.hi.x, periods[0])) +
               squared(interval_span(lo.y, hi.y, box.lo.y, box.hi.y, periods[1])) +
               squared(interval_span(lo.z, hi.z, box.lo.z, box.hi.z, periods[2]));
    }

    INLINE double folded(double offset, int axis) const {
        if (offset > periods[axis] / 2) return offset - periods[axis];
        return offset < -periods[axis] / 2 ? offset + periods[axis] : offset;
    }
    INLINE Point offset(Point from, Point to) const {
        return {folded(to.x - from.x, 0), folded(to.y - from.y, 1), folded(to.z - from.z, 2)};
    }
};

// A bit for each point of a leaf whose measure(lanes) is at most `limit`.
template <class Measure>
INLINE u32 slots_within(const Tree& tree, i32 leaf, double limit, Measure measure) {
    static_assert(LEAF_SIZE <= 32 && LEAF_SIZE % REAL_LANES == 0, "a leaf's slots are the bits of a word");
    const i32 first = tree.begin(leaf), size = tree.size(leaf);
    u32 beyond = 0;
    for (i32 place = 0; place < size; place += REAL_LANES)
        beyond |= lanes_above(measure(lanes_at(tree.points, first + place)), as_reals(limit)) << place;
    return ~beyond & u32((1ULL << size) - 1);
}

}  // namespace halos
