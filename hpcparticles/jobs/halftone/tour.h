// Shortens a path through points by turning stretches of it around (2-opt) and by moving single points.
#pragma once
#include "spatial/geometry.h"

// `order` has the point at each place, and `places` is its inverse. It takes one item.
KERNEL shorten_tour(Work work, const double* points, i64 count, const i64* neighbors, i64 k, i64* order, i64* places) {
    constexpr i64 LONGEST_STRETCH = 4000;
    constexpr int MOST_PASSES = 12;
    // The path's ends are free.
    const auto gap = [&](i64 a, i64 b) {
        if (lesser(a, b) < 0 || greater(a, b) >= count) return 0.0;
        return sqrt(norm2(point_at(points, order[a]) - point_at(points, order[b])));
    };
    const auto turn = [&](i64 first, i64 last) {
        for (; first < last; ++first, --last) {
            const i64 moved = order[first];
            places[order[first] = order[last]] = first;
            places[order[last] = moved] = last;
        }
    };
    const auto improve = [&](i64 a, i64 b) {
        const i64 low = lesser(a, b), high = greater(a, b);
        if (high - low < 2 || high - low > LONGEST_STRETCH) return false;
        for (i64 side = 0; side < 2; ++side) {
            const i64 first = low + 1 - side, last = high - side;
            if (gap(first - 1, last) + gap(first, last + 1) <
                (gap(first - 1, first) + gap(last, last + 1)) * (1 - 1e-9))
                return turn(first, last), true;
        }
        const double saved = (gap(a - 1, a) + gap(a, a + 1) - gap(a - 1, a + 1)) * (1 - 1e-9);
        for (i64 before = b - 1; before <= b; ++before)
            if (gap(before, a) + gap(a, before + 1) - gap(before, before + 1) < saved - 1e-12) {
                if (a < before) return turn(a, before), turn(a, before - 1), true;
                return turn(before + 1, a), turn(before + 2, a), true;
            }
        return false;
    };
    for ([[maybe_unused]] i64 item : work)
        for (int pass = 0, changed = 1; pass < MOST_PASSES && changed; ++pass) {
            changed = 0;
            for (i64 entry = 0; entry < count * k; ++entry)
                changed |= int(improve(places[entry / k], places[neighbors[entry]]));
        }
}
