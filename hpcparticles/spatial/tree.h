// Walks through a k-d tree. None recurses, so all of them run on the GPU too.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

constexpr int MOST_LEVELS = 96;  // the build keeps every tree shallower
constexpr int LEAF_SIZE = 32;    // points, at most

// A node's first and last-plus-one slot, its first child (0 for a leaf) and its parent. The second child follows the
// first.
enum NodeColumn { NODE_BEGIN, NODE_END, NODE_CHILD, NODE_PARENT, NODE_COLUMNS };

// A ball to search, and how far from its center the particles found must be able to be the nearest.
enum ProbeColumn { PROBE_CENTER, PROBE_REACH = 3, PROBE_SPREAD, PROBE_COLUMNS };

// Widens a distance or its square past its rounding, which is a few times 1e-16, with a wide margin.
constexpr double PAST_ROUNDING = 1 + 1e-12;

// The least squared distance to the points of some slots.
INLINE double least_distance2(const SortedPoints& points, i32 first, i32 last, Point point) {
    Real least = as_reals(FAR);
    for (i32 slot = first; slot < last; slot += REAL_LANES) {
        const Real x = load_reals(points.x + slot) - point.x;
        const Real y = load_reals(points.y + slot) - point.y;
        const Real z = load_reals(points.z + slot) - point.z;
        least = real_lane_numbers() < double(last - slot) ? lesser(least, x * x + y * y + z * z) : least;
    }
    return -greatest_lane(-least);
}

// Whether some slots may have a point within a squared distance. With vectors it pays to ask before measuring each.
INLINE bool may_hold_within(const SortedPoints& points, i32 first, i32 last, Point point, double distance2) {
    return REAL_LANES == 1 || least_distance2(points, first, last, point) <= distance2 * PAST_ROUNDING;
}

ARGUMENT struct Tree {
    SortedPoints points;
    const i32* nodes;
    const double* boxes;

    INLINE i32 begin(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_BEGIN]; }
    INLINE i32 end(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_END]; }
    INLINE i32 child(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_CHILD]; }
    INLINE i32 parent(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_PARENT]; }
    INLINE i32 size(i64 node) const { return end(node) - begin(node); }
    INLINE Bounds box(i64 node) const { return bounds_at(boxes, node); }

    // First children have odd numbers, since the root is alone and the others come in pairs.
    INLINE static i32 sibling(i32 node) { return ((node - 1) ^ 1) + 1; }

    // Of the two children from `first` on, the one whose box is nearer to a point.
    INLINE i32 nearer_child(i32 first, Point point) const {
        return first + i32(norm2(box(first + 1).gap(point)) < norm2(box(first).gap(point)));
    }

    // Calls visit(begin, end) on each leaf that `wanted(box)` lets through, until it returns false.
    template <class Wanted, class Visit>
    INLINE bool walk(Wanted wanted, Visit visit) const {
        return walk_by_node([&](i32 node) { return wanted(box(node)); },
                            [&](i32 node) { return visit(begin(node), end(node)); });
    }

    template <class Wanted, class Visit>
    INLINE bool walk_by_node(Wanted wanted, Visit visit) const {
        i32 stack[MOST_LEVELS];
        int waiting = 0;
        for (i32 node = 0;; node = stack[--waiting]) {
            while (wanted(node)) {
                if (child(node) == 0) {
                    if (!visit(node)) return false;
                    break;
                }
                node = child(node);
                stack[waiting++] = node + 1;
            }
            if (waiting == 0) return true;
        }
    }

    // As walk, but the child nearer to `point` goes first, so that a shrinking search ends soon.
    template <class Wanted, class Visit>
    INLINE void walk_outward(Point point, Wanted wanted, Visit visit) const {
        walk_outward_by_node(
            point, [&](i32 node) { return wanted(box(node)); }, [&](i32 node) { visit(begin(node), end(node)); });
    }

    template <class Wanted, class Visit>
    INLINE void walk_outward_by_node(Point point, Wanted wanted, Visit visit) const {
        i32 stack[MOST_LEVELS];
        int waiting = 0;
        for (i32 node = 0;; node = stack[--waiting]) {
            while (wanted(node)) {
                if (child(node) == 0) {
                    visit(node);
                    break;
                }
                node = nearer_child(child(node), point);
                stack[waiting++] = sibling(node);
            }
            if (waiting == 0) return;
        }
    }

#if ON_GPU
    // As walk, for a whole team, whose members test a node each. All make each visit.
    template <class Wanted, class Visit>
    INLINE bool team_walk(Wanted wanted, Visit visit) const {
        using Stack = i32[2 * MOST_LEVELS];
        TEAM_MEMORY(Stack, stack);
        team_once([&] { stack[0] = 0; });
        for (int waiting = 1; waiting > 0; team_sync()) {
            // One at a time, the stack grows by no more than the tree's depth.
            const int taken = clamped(MOST_LEVELS - waiting, 1, lesser(waiting, TEAM_SIZE));
            waiting -= taken;
            const i32 node = team_member() < taken ? stack[waiting + team_member()] : -1;
            const i32 first = node >= 0 && wanted(box(node)) ? child(node) : -1;
            const u32 parents = team_vote(first > 0);
            team_sync();
            if (first > 0) {
                stack[waiting + 2 * place_among(parents)] = first;
                stack[waiting + 2 * place_among(parents) + 1] = first + 1;
            }
            waiting += 2 * count_bits(parents);
            const i32 start = first == 0 ? begin(node) : 0;
            const i32 stop = first == 0 ? end(node) : 0;
            for (u32 leaves = team_vote(first == 0); leaves; leaves &= leaves - 1)
                if (!visit(team_read(start, lowest_bit(leaves)), team_read(stop, lowest_bit(leaves)))) return false;
        }
        return true;
    }
#else
    // As walk, but level by level, with no branch on a node's test, which the processor could not predict.
    template <class Wanted, class Visit>
    INLINE bool team_walk(Wanted wanted, Visit visit) const {
        constexpr int CAPACITY = 1024;  // nodes; a wider walk goes depth first
        i32 queue[CAPACITY + 2], leaves[CAPACITY + 1];
        int queued = 1, found = 0;
        queue[0] = 0;
        for (int next = 0; next < queued; ++next) {
            if (queued > CAPACITY) return walk(wanted, visit);
            const i32 node = queue[next];
            const i32 first = child(node);
            const bool is_wanted = wanted(box(node));
            // Both lists are written, and grow only if the node belongs there.
            queue[queued] = first;
            queue[queued + 1] = first + 1;
            leaves[found] = node;
            queued += (is_wanted & (first != 0)) ? 2 : 0;
            found += (is_wanted & (first == 0)) ? 1 : 0;
        }
        for (int number = 0; number < found; ++number)
            if (!visit(begin(leaves[number]), end(leaves[number]))) return false;
        return true;
    }
#endif

    // The last node on the way toward a point that has at least `least` points.
    INLINE i32 node_near(Point point, i32 least) const {
        i32 node = 0;
        while (child(node) != 0) {
            const i32 next = nearer_child(child(node), point);
            if (size(next) < least) break;
            node = next;
        }
        return node;
    }

    // A guess of the radius that holds k points.
    INLINE double radius_around(Point point, int k, int dims) const {
        constexpr double RADIUS_OF_UNIT_BALL = 0.58;  // a unit of area has 0.56, and one of volume 0.62
        const i32 node = node_near(point, 2 * k);
        const double side = sqrt(norm2(box(node).hi - box(node).lo) / dims);
        return RADIUS_OF_UNIT_BALL * side * powf(float(k) / float(size(node)), 1 / float(dims));
    }

    // Calls visit(begin, end) on runs of slots that hold all the points within `reach` of a region.
    template <class Visit>
    INLINE bool team_runs_near(const Bounds& region, double reach, Visit visit) const {
        return team_walk([&](const Bounds& node) { return norm2(node.gap(region)) <= reach * reach; }, visit);
    }

    // Offers a search every run of slots that may better its result.
    template <class Search>
    INLINE void search(Search& state) const {
        walk_outward(
            state.center, [&](const Bounds& node) { return state.measure(node.gap(state.center)) <= state.worst(); },
            [&](i32 first, i32 last) {
                if (state.is_cubic() || may_hold_within(points, first, last, state.center, state.worst()))
                    state.offer(points, first, last);
            });
    }

    // The slot of a point that is the nearest, to rounding.
    FUNCTION i32 nearest(Point point) const {
        double least = FAR;
        i32 best_leaf = 0;
        walk_outward_by_node(
            point, [&](i32 node) { return norm2(box(node).gap(point)) < least; },
            [&](i32 leaf) {
                const double distance2 = least_distance2(points, begin(leaf), end(leaf), point);
                if (distance2 < least) best_leaf = leaf;
                least = lesser(least, distance2);
            });
        i32 best = begin(best_leaf);
        least = FAR;
        for (i32 slot = begin(best_leaf); slot < end(best_leaf); ++slot) {
            const double distance2 = norm2(points[slot] - point);
            best = distance2 < least ? slot : best;
            least = lesser(least, distance2);
        }
        return best;
    }

    // Visits each point within `reach` of `center` that may be the nearest one somewhere within `spread` of it:
    // those that the point nearest to the center does not beat throughout that ball.
    template <class Visit>
    INLINE bool candidates(Point center, double reach, double spread, Visit visit) const {
        const bool everyone = spread >= reach;
        const Point reference = everyone ? center : points[nearest(center)];
        const double best2 = norm2(reference - center) * PAST_ROUNDING;
        const auto may_win = [&](double distance2, Point from_reference) {
            if (distance2 > reach * reach) return false;
            if (everyone || distance2 <= best2) return true;
            return squared(distance2 - best2) <= 4 * spread * spread * norm2(from_reference);
        };
        const auto visit_leaf = [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot)
                if (may_win(norm2(points[slot] - center), points[slot] - reference) && !visit(slot)) return false;
            return true;
        };
        return walk([&](const Bounds& node) { return may_win(norm2(node.gap(center)), node.span(reference)); },
                    visit_leaf);
    }
};
