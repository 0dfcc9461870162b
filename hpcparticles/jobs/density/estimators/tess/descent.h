// The CPU's fast path to the owners of a tile's grid points.
//
// An octree descends over the tile. Each level drops the particles that can own none of its points, and bricks of
// 4 x 4 x 4 points try those that remain with vectors. Where single precision cannot tell two candidates apart, the
// exact rule decides.
#pragma once
#include "jobs/density/estimators/tess/integer_brick.h"
#include "jobs/density/estimators/tess/octants.h"

#if !ON_GPU

template <class Sink>
class Descent {
  public:
    Descent(const Tree& particles, const OwnerFrame& owner_frame, const Sink& results)
        : tree(particles), frame(owner_frame), sink(results) {}

    // A cube of a tile. Returns about how many candidates were tried on a brick, in all.
    i64 run(const Tile& cube, i64 edge) {
        start(cube, edge);
        return effort;
    }

    // How many a brick would have to try. The sink gets nothing.
    i64 candidates_in(const Tile& brick) {
        OwnerCandidates list;
        effort = 0;
        if (!gather(brick, list)) return OwnerCandidates::MOST;
        list.close(prune_filament(list, 0, list.count, brick, slack));
        thin_crowd(list, brick, BRICK, LONG_LIST);
        return effort + list.count;
    }

  private:
    static constexpr i64 LARGEST_EDGE = 1024;  // bounds the depth of the lists on the stack
    static constexpr int LONG_LIST = 48, SHORT_LIST = 12, MOST_DOMINATORS = 4;
    const Tree& tree;
    const OwnerFrame& frame;
    const Sink& sink;
    Point origin{};
    float slack = 0, units = 0;
    mutable i64 effort = 0;

    INLINE int inside(const Tile& tile) const {
        return frame.turned ? frame.inside(frame.position(tile.center()), frame.position(tile.half())) : 1;
    }

    // Splits the tile until its candidates fit a list.
    void start(const Tile& tile, i64 edge) {
        if (inside(tile) < 0 || (edge <= LARGEST_EDGE && descend_from_tree(tile, edge))) return;
        if (edge > BRICK) return for_each_child(tile, edge / 2, [&](const Tile& child) { start(child, edge / 2); });
        effort += OwnerCandidates::MOST;
        own_points(tree, frame, tile, sink);
    }

    __attribute__((noinline)) bool descend_from_tree(const Tile& tile, i64 edge) {
        OwnerCandidates list;
        effort += OwnerCandidates::MOST / 8;
        if (!gather(tile, list)) return false;
        descend(tile, edge, list);
        return true;
    }

    bool gather(const Tile& tile, OwnerCandidates& list) {
        origin = tile.center();
        const Bisectors bisectors(frame, tile, tree.points[tree.nearest(frame.position(origin))]);
        Floats largest{};
        const auto margin = [&] { return bisectors.slack(largest); };
        int total = 0, pruned = 0;
        Point dominators[MOST_DOMINATORS];
        int dominator_count = 0;
        const auto make_room = [&] {
            const int before = total - pruned;
            total = prune_filament(list, pruned, total, tile, margin());
            bool helped = 2 * (total - pruned) < before && total < OwnerCandidates::MOST * 3 / 4;
            if (!helped) {
                list.close(total);
                dominators[dominator_count++ % MOST_DOMINATORS] =
                    tree.points[list.drop_dominated({}, tile.half(), margin())];
                helped = (total = list.count) < OwnerCandidates::MOST * 3 / 4;
            }
            // From afar the tree cannot tell the particles of a ring or a shell apart, but nearby it is quicker.
            if (!helped && tile.longest() <= BRICK && bisectors.is_remote())
                helped = (total = keep_winners(list, total, tile, margin())) < OwnerCandidates::MOST * 3 / 4;
            pruned = total;
            return helped;
        };
        const auto may_win = [&](const Bounds& node) {
            for (int number = 0; number < lesser(dominator_count, MOST_DOMINATORS); ++number)
                if (!bisectors.may_beat(node, dominators[number])) return false;
            return bisectors.may_win(node);
        };
        const bool fits = tree.walk(may_win, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; slot += LANES) {
                const Bisectors::Planes some = bisectors.planes(tree.points, slot, last);
                largest = greater(largest, some.size);
                list.append(total, true_lanes(some.may_win), some.value, some.slope_x, some.slope_y, some.slope_z,
                            lane_numbers() + slot);
                if (total > OwnerCandidates::MOST && !make_room()) return false;
            }
            return true;
        });
        list.close(lesser(total, OwnerCandidates::MOST));
        slack = margin();
        units = IntegerBrick::units_for(slack);
        return fits && slack < 1e25f;
    }

    // Keeps those that come within the margin of winning at one of a brick's points.
    __attribute__((noinline)) int keep_winners(OwnerCandidates& list, int count, const Tile& brick,
                                               float margin) const {
        alignas(64) float values[OwnerCandidates::ROOM];
        alignas(64) i32 wins[OwnerCandidates::ROOM] = {};
        list.close(count);
        effort += count;
        for (int point = 0; point < BRICK_POINTS; ++point) {
            const Point step{double(point >> 4), double(point >> 2 & 3), double(point & 3)};
            const Point place = brick.corner() - origin + lower_corner(step, brick.half() * 2);
            Floats least = broadcast(2e37f);
            for (int first = 0; first < count; first += LANES) {
                store(values + first, list.values_at(first, place));
                least = lesser(least, load(values + first));
            }
            const float limit = lane_least<float>(least) + margin;
            for (int first = 0; first < count; first += LANES)
                store(wins + first, load(wins + first) | (load(values + first) <= limit));
        }
        return list.filter(0, count, [&](int first) { return load(wins + first); });
    }

    __attribute__((noinline)) int prune_filament(OwnerCandidates& list, int first, int last, const Tile& tile,
                                                 float margin) const {
        return FilamentPruner(list, first, last).prune(tile.center() - origin, tile.half(), margin);
    }

    // Drops the dominated from a list longer than `crowd` for as long as that pays. Returns the length for the tile's
    // children.
    INLINE int thin_crowd(OwnerCandidates& list, const Tile& tile, i64 edge, int crowd) const {
        for (; list.count > crowd; crowd = SHORT_LIST) {
            const int before = list.count;
            list.drop_dominated(tile.center() - origin, tile.half(), slack);
            if (3 * list.count >= 2 * before) return edge > 4 * BRICK ? LONG_LIST : 2 * list.count;
        }
        return crowd;
    }

    void descend(const Tile& tile, i64 edge, OwnerCandidates& list, bool filament = true, int crowd = LONG_LIST) const {
        const int side = inside(tile);
        if (side < 0) return;
        if (filament && list.count > LONG_LIST) {
            const int before = list.count;
            list.close(prune_filament(list, 0, list.count, tile, slack));
            filament = 8 * list.count < 7 * before || edge > 4 * BRICK;
        }
        crowd = thin_crowd(list, tile, edge, crowd);
        if (list.count == 1 && side > 0) return sink.tile(tile, list.slots[0]);
        if (edge == BRICK) return finish(tile, list, side > 0);
        OwnerCandidates fewer;
        const Octants octants(list, tile, edge / 2, origin, slack);
        for (int number = 0; number < Octants::COUNT; ++number) {
            const Tile child = octants.child(number);
            if (!child.size()) continue;
            if (const i32 owner = octants.sole_owner(number); owner >= 0 && side > 0) {
                sink.tile(child, owner);
                continue;
            }
            octants.candidates_of(number, fewer);
            if (edge == 2 * BRICK && side > 0 && fewer.count <= lesser(crowd, LONG_LIST))
                finish(child, fewer, true);
            else
                descend(child, edge / 2, fewer, filament, crowd);
        }
    }

    void finish(const Tile& brick, const OwnerCandidates& list, bool all_inside) const {
        effort += list.count;
        const int along = list.count <= Tallies::MOST ? sink.tallied_axis() : -1;
        IntegerBrick integers;
        if (!all_inside || brick.size() < BRICK_POINTS || list.count > IntegerBrick::MOST ||
            !integers.find(list, brick.corner() - origin, units, greater(along, 0)))
            return finish_with_care(brick, list, all_inside);
        if (along >= 0) return sink.tallied(brick, integers.tallies(), list.slots, list.count);
        alignas(64) i32 owners[BRICK_POINTS];
        integers.write_owners(list, owners);
        sink.brick(brick, owners, list.slots, list.count);
    }

    // For ties, long lists, and bricks that a tile or the box cuts off.
    __attribute__((noinline)) void finish_with_care(const Tile& brick, const OwnerCandidates& list,
                                                    bool all_inside) const {
        const Point corner = brick.corner() - origin;
        alignas(64) i32 owners[BRICK_POINTS];
        alignas(64) float least[BRICK_POINTS];
        u64 unsure = 0;
        for (int part = 0; part < 16; part += LANES) {
            const Ints points = lane_numbers() + part;
            const Floats x = broadcast(float(corner.x)),
                         y = __builtin_convertvector(points >> 2, Floats) + float(corner.y),
                         z = __builtin_convertvector(points & 3, Floats) + float(corner.z);
            Floats best[BRICK], second[BRICK];
            Ints winners[BRICK] = {};
            for (int i = 0; i < BRICK; ++i) best[i] = second[i] = broadcast(1e37f);
            for (int number = 0; number < list.count; ++number) {
                const Floats step = broadcast(list.slope_x[number]);
                Floats value = multiply_add(step, x, broadcast(list.value[number]));
                value = multiply_add(broadcast(list.slope_z[number]), z,
                                     multiply_add(broadcast(list.slope_y[number]), y, value));
                for (int i = 0; i < BRICK; ++i, value += step) {
                    winners[i] = value < best[i] ? broadcast(list.slots[number]) : winners[i];
                    second[i] = lesser(second[i], greater(value, best[i]));
                    best[i] = lesser(value, best[i]);
                }
            }
            for (int i = 0; i < BRICK; ++i) {
                store(owners + 16 * i + part, winners[i]);
                store(least + 16 * i + part, best[i]);
                unsure |= u64(true_lanes(second[i] - best[i] <= slack)) << (16 * i + part);
            }
        }
        if (unsure) settle(brick, list, unsure, least, owners);
        if (all_inside && brick.size() == BRICK_POINTS) return sink.brick(brick, owners, list.slots, list.count);
        for (i64 i = brick.lo[0]; i < brick.hi[0]; ++i)
            for (i64 j = brick.lo[1]; j < brick.hi[1]; ++j)
                for (i64 k = brick.lo[2]; k < brick.hi[2]; ++k)
                    if (all_inside || frame.inside(frame.position(double(i), double(j), double(k)), {0, 0, 0}) > 0)
                        sink.point(i, j, k, owners[16 * (i - brick.lo[0]) + 4 * (j - brick.lo[1]) + k - brick.lo[2]]);
    }

    __attribute__((noinline)) void settle(const Tile& brick, const OwnerCandidates& list, u64 unsure,
                                          const float* least, i32* owners) const {
        for (; unsure; unsure &= unsure - 1) {
            const int point = __builtin_ctzll(unsure);
            const i64 i = brick.lo[0] + point / 16, j = brick.lo[1] + point / 4 % 4, k = brick.lo[2] + point % 4;
            const Point position = frame.position(double(i), double(j), double(k));
            i32 owner = owners[point];
            double distance2 = norm2(tree.points[owner] - position);
            const double doubt = frame.doubt(distance2);
            const Point offset = Point{double(i), double(j), double(k)} - origin;
            for (int first = 0; first < list.count; first += LANES)
                for (u32 near = true_lanes(list.values_at(first, offset) <= least[point] + 2 * slack); near;
                     near &= near - 1) {
                    const i32 slot = list.slots[first + __builtin_ctz(near)];
                    const double other2 = norm2(tree.points[slot] - position);
                    if (other2 > distance2 + doubt ||
                        (other2 >= distance2 - doubt && !frame.beats(tree.points[slot], tree.points[owner], i, j, k)))
                        continue;
                    owner = slot;
                    distance2 = other2;
                }
            owners[point] = owner;
        }
    }
};

#endif
