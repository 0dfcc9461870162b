// The CPU's path for particles on a smooth curve, whose cells are far thinner than the grid's. Hundreds of them win
// somewhere in each brick, so the descent has nothing to drop.
//
// As a point moves along an axis, its owner's coordinate on that axis never falls. So among candidates that are sorted
// by that coordinate, the owners of two points of a line bracket those of all points between them. Bisection fills
// four edges of a cube from its corners, two faces from those edges, and the rest from the faces.
#pragma once
#include "backend/reals.h"
#include "jobs/density/estimators/tess/bisectors.h"
#include "jobs/density/estimators/tess/owner_cache.h"

#if !ON_GPU
#include <algorithm>
#include <numeric>
#include <vector>

class Sweep {
  public:
    static constexpr i64 EDGE = 32;

    Sweep(const Tree& particles, const OwnerFrame& owner_frame) : tree(particles), frame(owner_frame) {}

    // False, with nothing done, if the cube has more than `most` candidates.
    bool find(const Tile& tile, i64 most) {
        cube = tile;
        if (!gather(most)) return false;
        winners.assign(EDGE * EDGE * EDGE, UNKNOWN);
        owners.assign(CachedCube::size_of(cube), -1);
        // The most lines go along the axis that the curve follows least, where the brackets are shortest.
        int axes[] = {0, 1, 2};
        const Point sides = extent.hi - extent.lo;
        std::sort(axes, axes + 3, [&](int a, int b) { return sides[a] > sides[b]; });
        Tile starts = cube;
        i64 steps[3];
        for (const int each : axes) steps[each] = greater(cube.length(each) - 1, 1LL);
        for (const int next : axes) {
            axis = next;
            sort_candidates();
            starts.hi[axis] = cube.lo[axis] + 1;
            for (i64 i = starts.lo[0]; i < starts.hi[0]; i += steps[0])
                for (i64 j = starts.lo[1]; j < starts.hi[1]; j += steps[1])
                    for (i64 k = starts.lo[2]; k < starts.hi[2]; k += steps[2]) fill_line({i, j, k});
            starts.hi[axis] = cube.hi[axis], steps[axis] = 1;
        }
        return true;
    }

    CachedCube found() { return {cube, owners.data()}; }

  private:
    static constexpr i32 UNKNOWN = -1;
    static constexpr double NOWHERE = 1e150;  // its square is finite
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
    double doubt = 0;
    std::vector<i32> slots, places;   // by candidate
    std::vector<i32> order, buckets;  // of the candidates along the axis, and what sorts them
    std::vector<double> along, u, v;  // their coordinates in that order, on the axis and across it
    std::vector<double> offsets2;     // their squared distances from the line at work
    std::vector<i32> winners;         // for each point, the candidate that wins by a clear lead
    std::vector<i32> owners;

    bool gather(i64 most) {
        const Point reference = tree.points[tree.nearest(frame.position(cube.center()))];
        const Bisectors bisectors(frame, cube, reference);
        slots.clear(), extent = {}, doubt = 2 * double(bisectors.slack(Floats{}));
        const auto may_win = [&](const Bounds& node) { return bisectors.may_win(node); };
        return tree.walk(may_win, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; slot += LANES)
                for (u32 kept = true_lanes(bisectors.planes(tree.points, slot, last).may_win); kept; kept &= kept - 1) {
                    slots.push_back(slot + __builtin_ctz(kept));
                    extent.include(tree.points[slots.back()]);
                }
            return i64(slots.size()) <= most;
        });
    }

    // Into as many buckets as there are candidates, which leaves few to compare.
    void sort_candidates() {
        const i32 count = i32(slots.size());
        const double* coordinates = axis == 0 ? tree.points.x : axis == 1 ? tree.points.y : tree.points.z;
        const double low = extent.lo[axis], scale = (count - 1) / greater(extent.hi[axis] - low, 1e-100);
        const auto bucket = [&](i32 slot) -> i32& { return buckets[i64((coordinates[slot] - low) * scale)]; };
        buckets.assign(count + 1, 0), order.resize(count), places.resize(count);
        for (const i32 slot : slots) ++bucket(slot);
        std::partial_sum(buckets.begin(), buckets.end(), buckets.begin());
        for (i32 candidate = 0; candidate < count; ++candidate) order[--bucket(slots[candidate])] = candidate;
        for (i32 number = 0; number < count; ++number)
            if (buckets[number + 1] > buckets[number] + 1)
                std::sort(order.begin() + buckets[number], order.begin() + buckets[number + 1],
                          [&](i32 a, i32 b) { return coordinates[slots[a]] < coordinates[slots[b]]; });
        for (std::vector<double>* column : {&along, &u, &v, &offsets2}) column->assign(count + 2 * REAL_LANES, NOWHERE);
        for (i32 place = 0; place < count; ++place) {
            const Point point = tree.points[slots[order[place]]];
            along[place] = point[axis], u[place] = point[(axis + 1) % 3], v[place] = point[(axis + 2) % 3];
            places[order[place]] = place;
        }
    }

    INLINE i32& winner_at(const Index& index) {
        const auto offset = [&](int each) { return index.along[each] - cube.lo[each]; };
        return winners[(offset(0) * EDGE + offset(1)) * EDGE + offset(2)];
    }

    void fill_line(const Index& start) {
        const int last = int(cube.length(axis)) - 1;
        const auto index_of = [&](int step) {
            Index index = start;
            index.along[axis] += step;
            return index;
        };
        Bracket brackets[EDGE];
        const i32 first_winner = winner_at(start), last_winner = winner_at(index_of(last));
        const Bracket whole{first_winner == UNKNOWN ? 0 : places[first_winner],
                            last_winner == UNKNOWN ? i32(order.size()) - 1 : places[last_winner]};
        measure_offsets(start, whole);
        brackets[0] = first_winner == UNKNOWN ? search(start, whole) : Bracket{whole.first, whole.first};
        brackets[last] = last_winner == UNKNOWN ? search(index_of(last), whole) : Bracket{whole.last, whole.last};
        for (int stride = EDGE / 2; stride > 0; stride /= 2)
            for (int step = stride; step < last; step += 2 * stride)
                brackets[step] =
                    search(index_of(step), {brackets[step - stride].first, brackets[lesser(step + stride, last)].last});
    }

    INLINE double coordinate(const Index& index, int turn) const {
        return double(index.along[(axis + turn) % 3]) * frame.aspect[(axis + turn) % 3];
    }

    // One vector more, since a search may start at the bracket's last place.
    INLINE void measure_offsets(const Index& index, Bracket bracket) {
        const double line_u = coordinate(index, 1), line_v = coordinate(index, 2);
        for (i32 place = bracket.first; place < bracket.last + REAL_LANES; place += REAL_LANES)
            store(&offsets2[place], squared(load(&u[place]) - line_u) + squared(load(&v[place]) - line_v));
    }

    INLINE Real distances2(i32 place, double point) const {
        const Real lead = load(&along[place]) - point;
        return multiply_add(lead, lead, load(&offsets2[place]));
    }

    // Finds a point's owner, which is known to lie `within` a bracket.
    INLINE Bracket search(const Index& index, Bracket within) {
        const double point = coordinate(index, 0);
        Real least = as_reals(FAR), second = least, best{}, tried = real_lane_numbers() + within.first;
        for (i32 place = within.first; place <= within.last; place += REAL_LANES, tried += REAL_LANES) {
            const Real distance2 = distances2(place, point);
            best = distance2 < least ? tried : best;
            second = lesser(second, greater(distance2, least));
            least = lesser(distance2, least);
        }
        const Real limit = as_reals(lane_least<double>(least) + doubt);
        const u32 near = lanes_above(limit, least);
        if (count_bits(near) != 1 || lanes_above(limit, second)) return settle(index, within, limit);
        const i32 place = i32(best[__builtin_ctz(near)]);
        set_owner(index, slots[winner_at(index) = order[place]]);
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
                const i32 place = first + __builtin_ctz(near), slot = slots[order[place]];
                if (tied.first == UNKNOWN || frame.beats(tree.points[slot], tree.points[owner], i, j, k)) owner = slot;
                tied = {tied.first == UNKNOWN ? place : tied.first, place};
            }
        set_owner(index, owner);
        return tied;
    }

    INLINE void set_owner(const Index& index, i32 slot) {
        const auto [i, j, k] = index.along;
        if (frame.inside(frame.position(double(i), double(j), double(k)), {0, 0, 0}) > 0) *found().at(i, j, k) = slot;
    }
};

#endif
