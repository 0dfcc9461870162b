// The CPU's fast path to the owners of a tile's grid points.
//
// An octree descends over the tile. Each level drops the particles that can own none of its points, and cubelets of
// 4 x 4 x 4 points try those that remain with vectors.
#pragma once
#include "jobs/density/estimators/tess/filament.h"
#include "jobs/density/estimators/tess/float_cubelet.h"
#include "jobs/density/estimators/tess/integer_cubelet.h"
#include "jobs/density/estimators/tess/octants.h"

#if !ON_GPU
namespace tess {

// Lists a tile's candidates from the tree, and prunes the list whenever it is full.
class Gatherer {
  public:
    INLINE Gatherer(const Tree& particles, const OwnerFrame& frame, const Tile& grid_points, Candidates& candidates)
        : tree(particles),
          tile(grid_points),
          list(candidates),
          bisectors(frame, tile, tree.points[tree.nearest(frame.position(tile.center()))]) {}

    // False if they do not fit the list, or single precision.
    INLINE bool gather() {
        const auto may_win = [&](const Bounds& node) {
            for (int number = 0; number < lesser(dominator_count, MOST_DOMINATORS); ++number)
                if (!bisectors.may_beat(node, dominators[number])) return false;
            return bisectors.may_win(node);
        };
        int total = 0;
        const bool fits = tree.walk(may_win, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; slot += LANES) {
                const Bisectors::Planes some = bisectors.planes(tree.points, slot, last);
                largest = greater(largest, some.size);
                list.append(total, true_lanes(some.may_win), some.value, some.slope_x, some.slope_y, some.slope_z,
                            lane_numbers() + slot);
                if (total <= Candidates::MOST) continue;
                total = pruned = prune(total);
                if (total >= CROWDED) return false;
            }
            return true;
        });
        list.close(lesser(total, Candidates::MOST));
        return fits && slack() < Bisectors::MOST_SLACK;
    }

    INLINE float slack() const { return bisectors.slack(largest); }
    // The candidates that were tried on a whole cubelet.
    INLINE i64 effort() const { return tried; }

  private:
    static constexpr int CROWDED = Candidates::MOST * 3 / 4;  // a list that stays this long would soon be full again
    static constexpr int MOST_DOMINATORS = 4;                 // each costs a test of every node
    Floats largest{};
    const Tree& tree;
    const Tile& tile;
    Candidates& list;
    const Bisectors bisectors;
    Point dominators[MOST_DOMINATORS];
    i64 tried = 0;
    int pruned = 0;  // the length of the list when it was last pruned
    int dominator_count = 0;

    // Returns the new length.
    __attribute__((noinline)) int prune(int total) {
        const int along_filament = FilamentPruner(list, pruned, total, {}).prune(tile.half(), slack());
        const bool has_halved = 2 * (along_filament - pruned) < total - pruned;
        if (has_halved && along_filament < CROWDED) return along_filament;
        list.close(along_filament);
        dominators[dominator_count++ % MOST_DOMINATORS] = tree.points[list.drop_dominated({}, tile.half(), slack())];
        // From afar the tree cannot tell the particles of a ring or a shell apart, but nearby it is quicker.
        if (list.count < CROWDED || tile.longest() > CUBELET || !bisectors.is_remote()) return list.count;
        tried += list.count;
        return list.keep_winners(tile, tile.center(), slack());
    }
};

template <class Sink>
class Descent {
  public:
    Descent(const Tree& particles, const OwnerFrame& owner_frame, const Sink& results)
        : tree(particles), frame(owner_frame), sink(results) {}

    // A cube of a tile. Returns about how many candidates were tried on a cubelet, in all.
    i64 run(const Tile& cube, i64 edge) {
        start(cube, edge);
        return effort;
    }

    // How many a cubelet would have to try. The sink gets nothing.
    i64 candidates_in(const Tile& cubelet) {
        Candidates list;
        effort = 0;
        if (!gather(cubelet, list)) return Candidates::MOST;
        prune_filament(list, cubelet);
        thin_crowd(list, cubelet, CUBELET, LONG_LIST);
        return effort + list.count;
    }

  private:
    static constexpr i64 LARGEST_EDGE = 1024;  // bounds the depth of the lists on the stack
    // A list that is longer than LONG_LIST is pruned. Where that works, it goes on down to SHORT_LIST.
    static constexpr int LONG_LIST = 48;
    static constexpr int SHORT_LIST = 12;
    // In tiles with a longer edge, pruning that failed is tried again in each child.
    static constexpr i64 SMALL_EDGE = 4 * CUBELET;
    static constexpr i64 GATHERING_EFFORT = Candidates::MOST / 8;  // what a walk of the tree counts as, in candidates

    // What has paid in a tile, for its children to go by.
    struct Pruning {
        bool filament = true;
        int crowd = LONG_LIST;  // the length above which the dominated are dropped
    };
    const Tree& tree;
    const OwnerFrame& frame;
    const Sink& sink;
    Point origin{};  // from which the list's indices count
    float slack = 0;
    float integer_units = 0;
    i64 effort = 0;

    // Splits the tile until its candidates fit a list.
    void start(const Tile& tile, i64 edge) {
        if (sink.interrupted() || tile.overlap(frame) == OUTSIDE_BOX) return;
        if (edge <= LARGEST_EDGE && descend_from_tree(tile, edge)) return;
        if (edge > CUBELET) return for_each_child(tile, edge / 2, [&](const Tile& child) { start(child, edge / 2); });
        effort += Candidates::MOST;
        own_points(tree, frame, tile, sink);
    }

    __attribute__((noinline)) bool descend_from_tree(const Tile& tile, i64 edge) {
        Candidates list;
        effort += GATHERING_EFFORT;
        if (!gather(tile, list)) return false;
        if (sink.wants_any(list.slots, list.count)) descend(tile, edge, list, {});
        return true;
    }

    bool gather(const Tile& tile, Candidates& list) {
        Gatherer gatherer(tree, frame, tile, list);
        const bool fits = gatherer.gather();
        effort += gatherer.effort();
        origin = tile.center();
        slack = gatherer.slack();
        integer_units = IntegerCubelet::units_for(slack);
        return fits;
    }

    __attribute__((noinline)) void prune_filament(Candidates& list, const Tile& tile) const {
        list.close(FilamentPruner(list, 0, list.count, tile.center() - origin).prune(tile.half(), slack));
    }

    // Drops the dominated from a list longer than `crowd`, for as long as a third of it goes each time. Returns the
    // length for the tile's children.
    INLINE int thin_crowd(Candidates& list, const Tile& tile, i64 edge, int crowd) const {
        for (; list.count > crowd; crowd = SHORT_LIST) {
            const int before = list.count;
            list.drop_dominated(tile.center() - origin, tile.half(), slack);
            if (3 * list.count >= 2 * before) return edge > SMALL_EDGE ? LONG_LIST : 2 * list.count;
        }
        return crowd;
    }

    INLINE Pruning prune(Candidates& list, const Tile& tile, i64 edge, Pruning pruning) const {
        if (pruning.filament && list.count > LONG_LIST) {
            const int before = list.count;
            prune_filament(list, tile);
            const bool has_lost_an_eighth = 8 * list.count < 7 * before;
            pruning.filament = has_lost_an_eighth || edge > SMALL_EDGE;
        }
        pruning.crowd = thin_crowd(list, tile, edge, pruning.crowd);
        return pruning;
    }

    void descend(const Tile& tile, i64 edge, Candidates& list, Pruning pruning) {
        const Overlap overlap = tile.overlap(frame);
        if (overlap == OUTSIDE_BOX || (edge > SMALL_EDGE && sink.interrupted())) return;
        const bool in_box = overlap == INSIDE_BOX;
        pruning = prune(list, tile, edge, pruning);
        if (list.count == 1 && in_box) return sink.tile(tile, list.slots[0]);
        if (edge == CUBELET) return finish(tile, list, in_box);
        Candidates fewer;
        const Octants octants(list, tile, edge / 2, origin, slack);
        for (int number = 0; number < Octants::COUNT; ++number) {
            const Tile child = octants.child(number);
            if (!child.size()) continue;
            if (const i32 owner = octants.sole_owner(number); owner != Octants::NO_SOLE_OWNER && in_box) {
                sink.tile(child, owner);
                continue;
            }
            octants.candidates_of(number, fewer);
            if (!sink.wants_any(fewer.slots, fewer.count)) continue;
            if (edge == 2 * CUBELET && in_box && fewer.count <= lesser(pruning.crowd, LONG_LIST))
                finish(child, fewer, true);
            else
                descend(child, edge / 2, fewer, pruning);
        }
    }

    void finish(const Tile& cubelet, const Candidates& list, bool in_box) {
        effort += list.count;
        const bool is_whole = in_box && cubelet.size() == CUBELET_POINTS;
        const int along = list.count <= Tallies::MOST ? sink.tallied_axis() : Tallies::NO_AXIS;
        IntegerCubelet integers;
        if (!is_whole || list.count > IntegerCubelet::MOST ||
            !integers.find(list, cubelet.corner() - origin, integer_units, greater(along, 0)))
            return finish_in_floats(cubelet, list, is_whole);
        if (along != Tallies::NO_AXIS) return sink.tallied(cubelet, integers.tallies(), list.slots, list.count);
        alignas(64) i32 owners[CUBELET_POINTS];
        integers.write_owners(list, owners);
        sink.cubelet(cubelet, owners, list.slots, list.count);
    }

    __attribute__((noinline)) void finish_in_floats(const Tile& cubelet, const Candidates& list, bool is_whole) const {
        FloatCubelet floats(list, cubelet, origin, slack);
        floats.find(tree, frame);
        if (is_whole) return sink.cubelet(cubelet, floats.owners, list.slots, list.count);
        for_each_point(cubelet, [&](i64 i, i64 j, i64 k) {
            const i64 point = CUBELET_LAYER * (i - cubelet.lo[0]) + CUBELET * (j - cubelet.lo[1]) + k - cubelet.lo[2];
            if (frame.is_in_box(i, j, k)) sink.point(i, j, k, floats.owners[point]);
        });
    }
};

}  // namespace tess
#endif
