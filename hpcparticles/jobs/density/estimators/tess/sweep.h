// The CPU's path for particles on a smooth curve, whose cells are far thinner than the grid's spacing. Hundreds of them
// win somewhere in each cubelet, so the descent has nothing to drop.
//
// As a point moves along an axis, its owner's coordinate on that axis never falls. So among candidates that are sorted
// by that coordinate, the owners of two points of a line bracket those of all points between them. Bisection fills
// four edges of a cube from its corners, two faces from those edges, and the rest from the faces.
//
// Without this, 32,768 particles on 128³ take 6 times as long on a tilted ring, and 3.6 times on a line.
#pragma once
#include "backend/reals.h"
#include "jobs/density/estimators/tess/bisectors.h"
#include "jobs/density/estimators/tess/owner_cache.h"

#if !ON_GPU
#include <algorithm>
#include <memory>
#include <new>
#include <numeric>

namespace tess {

// An array that forgets its values when it grows.
template <class T>
class Scratch {
  public:
    // False if there is no memory for it.
    bool reserve(i64 count) {
        if (count <= capacity) return true;
        values.reset(new (std::nothrow) T[count]);
        capacity = values ? count : 0;
        return capacity > 0;
    }
    INLINE T& operator[](i64 place) const { return values[place]; }
    INLINE T* at(i64 place) const { return values.get() + place; }

  private:
    std::unique_ptr<T[]> values;
    i64 capacity = 0;
};

class Sweep {
  public:
    static constexpr i64 EDGE = 32;

    Sweep(const Tree& particles, const OwnerFrame& owner_frame) : tree(particles), frame(owner_frame) {}

    // False, with nothing done, if the cube has more than `most` candidates, or if there is no memory for them.
    bool find(const Tile& tile, i64 most) {
        cube = tile;
        if (!slots.reserve(most) || !gather(most) || !reserve()) return false;
        std::fill_n(winners.at(0), POINTS, UNKNOWN);
        found().clear();
        // The most lines go along the axis that the curve follows least, where the brackets are shortest.
        int axes[] = {0, 1, 2};
        const Point sides = extent.hi - extent.lo;
        std::sort(axes, axes + 3, [&](int a, int b) { return sides[a] > sides[b]; });
        i64 steps[3];  // between the lines: at first only the cube's faces have any
        for (const int each : axes) steps[each] = greater(cube.length(each) - 1, 1LL);
        for (const int next : axes) {
            axis = next;
            sort_candidates();
            fill_lines(steps);
            steps[axis] = 1;
        }
        return true;
    }

    CachedCube found() { return {cube, owners.at(0)}; }

  private:
    static constexpr i64 POINTS = EDGE * EDGE * EDGE;
    static constexpr i32 UNKNOWN = -1;
    static constexpr int PADDING = 2 * REAL_LANES;  // for the vectors that start at the last candidate, or just past it
    static constexpr double NOWHERE = 1e150;        // its square is finite
    struct Index {
        i64 along[3];
    };
    // The first and the last place in `order` of the candidates that rounding could make a point's owner.
    struct Bracket {
        i32 first, last;
    };
    const Tree& tree;
    const OwnerFrame& frame;
    Tile cube{};
    int axis = 0;  // of the lines at work
    Bounds extent;
    double tie_margin = 0;
    i32 count = 0;
    Scratch<i32> slots, places;   // by candidate
    Scratch<i32> order, buckets;  // of the candidates along the axis, and what sorts them
    Scratch<double> along, u, v;  // their coordinates in that order, on the axis and across it
    Scratch<double> offsets2;     // their squared distances from the line at work
    Scratch<i32> winners;         // for each point, the candidate that wins by a clear lead
    Scratch<i32> owners;

    bool gather(i64 most) {
        const Bisectors bisectors(frame, cube, tree.points[tree.nearest(frame.position(cube.center()))]);
        count = 0;
        extent = {};
        tie_margin = 2 * double(bisectors.slack(Floats{}));
        const auto may_win = [&](const Bounds& node) { return bisectors.may_win(node); };
        return tree.walk(may_win, [&](i32 first, i32 last) {
            for (i32 start = first; start < last; start += LANES)
                for (u32 kept = true_lanes(bisectors.planes(tree.points, start, last).may_win); kept;
                     kept &= kept - 1) {
                    if (count == most) return false;
                    const i32 slot = start + lowest_bit(kept);
                    slots[count++] = slot;
                    extent.include(tree.points[slot]);
                }
            return true;
        });
    }

    bool reserve() {
        for (Scratch<i32>* column : {&places, &order, &buckets})
            if (!column->reserve(count + 1)) return false;
        for (Scratch<double>* column : {&along, &u, &v, &offsets2})
            if (!column->reserve(count + PADDING)) return false;
        return winners.reserve(POINTS) && owners.reserve(POINTS);
    }

    // Into as many buckets as there are candidates, which leaves few to compare.
    void sort_candidates() {
        constexpr double LEAST_EXTENT = 1e-100;  // so that it can divide
        const double* columns[] = {tree.points.x, tree.points.y, tree.points.z};
        const double* coordinates = columns[axis];
        const double low = extent.lo[axis];
        const double scale = (count - 1) / greater(extent.hi[axis] - low, LEAST_EXTENT);
        const auto key = [&](i32 candidate) { return coordinates[slots[candidate]]; };
        const auto bucket = [&](i32 candidate) -> i32& { return buckets[i64((key(candidate) - low) * scale)]; };
        std::fill_n(buckets.at(0), count + 1, 0);
        for (i32 candidate = 0; candidate < count; ++candidate) ++bucket(candidate);
        std::partial_sum(buckets.at(0), buckets.at(count + 1), buckets.at(0));
        for (i32 candidate = 0; candidate < count; ++candidate) order[--bucket(candidate)] = candidate;
        for (i32 number = 0; number < count; ++number)
            if (buckets[number + 1] > buckets[number] + 1)
                std::sort(order.at(buckets[number]), order.at(buckets[number + 1]),
                          [&](i32 a, i32 b) { return key(a) < key(b); });
        for (const Scratch<double>* column : {&along, &u, &v, &offsets2})
            std::fill_n(column->at(0), count + PADDING, NOWHERE);
        for (i32 place = 0; place < count; ++place) {
            const Point point = tree.points[slots[order[place]]];
            along[place] = point[axis];
            u[place] = point[(axis + 1) % 3];
            v[place] = point[(axis + 2) % 3];
            places[order[place]] = place;
        }
    }

    INLINE i32& winner_at(const Index& index) {
        const auto offset = [&](int each) { return index.along[each] - cube.lo[each]; };
        return winners[(offset(0) * EDGE + offset(1)) * EDGE + offset(2)];
    }

    void fill_lines(const i64* steps) {
        Tile starts = cube;
        starts.hi[axis] = cube.lo[axis] + 1;
        for (i64 i = starts.lo[0]; i < starts.hi[0]; i += steps[0])
            for (i64 j = starts.lo[1]; j < starts.hi[1]; j += steps[1])
                for (i64 k = starts.lo[2]; k < starts.hi[2]; k += steps[2]) fill_line({i, j, k});
    }

    void fill_line(const Index& start) {
        const int last = int(cube.length(axis)) - 1;
        const auto index_of = [&](int step) {
            Index index = start;
            index.along[axis] += step;
            return index;
        };
        Bracket brackets[EDGE];
        const i32 first_winner = winner_at(start);
        const i32 last_winner = winner_at(index_of(last));
        const Bracket whole{first_winner == UNKNOWN ? 0 : places[first_winner],
                            last_winner == UNKNOWN ? count - 1 : places[last_winner]};
        measure_offsets(start, whole);
        brackets[0] = first_winner == UNKNOWN ? search(start, whole) : Bracket{whole.first, whole.first};
        brackets[last] = last_winner == UNKNOWN ? search(index_of(last), whole) : Bracket{whole.last, whole.last};
        for (int stride = EDGE / 2; stride > 0; stride /= 2)
            for (int step = stride; step < last; step += 2 * stride) {
                const Bracket between{brackets[step - stride].first, brackets[lesser(step + stride, last)].last};
                brackets[step] = search(index_of(step), between);
            }
    }

    // On the axis at work, or on one of the two that follow it.
    INLINE double coordinate(const Index& index, int later) const {
        const int own_axis = (axis + later) % 3;
        return double(index.along[own_axis]) * frame.aspect[own_axis];
    }

    // One vector more, since a search may start at the bracket's last place.
    INLINE void measure_offsets(const Index& index, Bracket bracket) {
        const double line_u = coordinate(index, 1);
        const double line_v = coordinate(index, 2);
        for (i32 place = bracket.first; place < bracket.last + REAL_LANES; place += REAL_LANES)
            store(offsets2.at(place), squared(load(u.at(place)) - line_u) + squared(load(v.at(place)) - line_v));
    }

    INLINE Real distances2(i32 place, double point) const {
        const Real lead = load(along.at(place)) - point;
        return multiply_add(lead, lead, load(offsets2.at(place)));
    }

    // Finds a point's owner, which is known to lie `within` a bracket.
    INLINE Bracket search(const Index& index, Bracket within) {
        const double point = coordinate(index, 0);
        Real least = as_reals(FAR);
        Real second = least;
        Real best{};
        Real tried = real_lane_numbers() + within.first;
        for (i32 place = within.first; place <= within.last; place += REAL_LANES) {
            const Real distance2 = distances2(place, point);
            best = distance2 < least ? tried : best;
            second = lesser(second, greater(distance2, least));
            least = lesser(distance2, least);
            tried += REAL_LANES;
        }
        const Real limit = as_reals(lane_least<double>(least) + tie_margin);
        const u32 near = lanes_above(limit, least);
        if (count_bits(near) != 1 || lanes_above(limit, second)) return settle(index, within, limit);
        const i32 place = i32(best[lowest_bit(near)]);
        winner_at(index) = order[place];
        set_owner(index, slots[order[place]]);
        return {place, place};
    }

    // By the exact rule, among those that are no farther than `limit`.
    __attribute__((noinline)) Bracket settle(const Index& index, Bracket within, Real limit) {
        const auto [i, j, k] = index.along;
        const double point = coordinate(index, 0);
        Bracket tied{UNKNOWN, UNKNOWN};
        i32 owner = 0;
        for (i32 first = within.first; first <= within.last; first += REAL_LANES)
            for (u32 near = lanes_above(limit, distances2(first, point)); near; near &= near - 1) {
                const i32 place = first + lowest_bit(near);
                const i32 slot = slots[order[place]];
                if (tied.first == UNKNOWN || frame.beats(tree.points[slot], tree.points[owner], i, j, k)) owner = slot;
                if (tied.first == UNKNOWN) tied.first = place;
                tied.last = place;
            }
        set_owner(index, owner);
        return tied;
    }

    INLINE void set_owner(const Index& index, i32 slot) {
        const auto [i, j, k] = index.along;
        if (frame.is_in_box(i, j, k)) *found().at(i, j, k) = slot;
    }
};

}  // namespace tess
#endif
