// Shortens a path through points by reversing stretches of it (2-opt) and by moving single points.
#pragma once
#include "spatial/geometry.h"

namespace halftone {

// `order` has the point at each place, and `places` is its inverse. The path's ends are free.
struct Tour {
    static constexpr i64 LONGEST_STRETCH = 4000;  // bounds the time of one reversal
    // A move must gain more than the rounding of the lengths, or two moves could undo each other for ever.
    static constexpr double PAST_RELATIVE_ROUNDING = 1 - 1e-9, ABSOLUTE_ROUNDING = 1e-12;
    const double* points;
    i64 count;
    i64 *order, *places;

    // Tries to make the points at two places neighbors on the path.
    INLINE bool join(i64 a, i64 b) const {
        const i64 low = lesser(a, b), high = greater(a, b);
        if (high - low < 2 || high - low > LONGEST_STRETCH) return false;
        return reverse_if_shorter(low + 1, high) || reverse_if_shorter(low, high - 1) || move_if_shorter(a, b);
    }

  private:
    INLINE double gap(i64 a, i64 b) const {
        if (lesser(a, b) < 0 || greater(a, b) >= count) return 0.0;
        return sqrt(norm2(point_at(points, order[a]) - point_at(points, order[b])));
    }

    INLINE void reverse(i64 first, i64 last) const {
        while (first < last) {
            const i64 earlier = order[first], later = order[last];
            order[first] = later;
            order[last] = earlier;
            places[later] = first++;
            places[earlier] = last--;
        }
    }

    INLINE bool reverse_if_shorter(i64 first, i64 last) const {
        const double now = gap(first - 1, first) + gap(last, last + 1);
        if (gap(first - 1, last) + gap(first, last + 1) >= now * PAST_RELATIVE_ROUNDING) return false;
        reverse(first, last);
        return true;
    }

    // Moves the point at `from` to either side of that at `target`, by two reversals.
    INLINE bool move_if_shorter(i64 from, i64 target) const {
        const double detour = gap(from - 1, from) + gap(from, from + 1) - gap(from - 1, from + 1);
        const double saved = detour * PAST_RELATIVE_ROUNDING - ABSOLUTE_ROUNDING;
        for (i64 before = target - 1; before <= target; ++before) {
            if (gap(before, from) + gap(from, before + 1) - gap(before, before + 1) >= saved) continue;
            if (from < before) {
                reverse(from, before);
                reverse(from, before - 1);
            } else {
                reverse(before + 1, from);
                reverse(before + 2, from);
            }
            return true;
        }
        return false;
    }
};

// It takes one item.
KERNEL shorten_tour(Work work, const double* points, i64 count, const i64* neighbors, i64 k, i64* order, i64* places) {
    constexpr int MOST_PASSES = 12;
    const Tour tour{points, count, order, places};
    for ([[maybe_unused]] i64 item : work) {
        bool has_changed = true;
        for (int pass = 0; pass < MOST_PASSES && has_changed; ++pass) {
            has_changed = false;
            for (i64 point = 0; point < count && !work.interrupted(); ++point)
                for (i64 entry = point * k; entry < (point + 1) * k; ++entry)
                    if (tour.join(places[point], places[neighbors[entry]])) has_changed = true;
        }
    }
}

}  // namespace halftone
