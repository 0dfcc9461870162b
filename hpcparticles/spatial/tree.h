// Walks through a k-d tree. None recurses, so all of them run on the GPU too.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

constexpr int MOST_LEVELS = 96;  // the build keeps every tree shallower

// A node's first and last-plus-one slot, its first child (0 for a leaf) and its parent. The second child follows the
// first.
enum NodeColumn { NODE_BEGIN, NODE_END, NODE_CHILD, NODE_PARENT, NODE_COLUMNS };

// A ball to search, and how far from its center the particles found must be able to be the nearest.
enum ProbeColumn { PROBE_CENTER, PROBE_REACH = 3, PROBE_SPREAD, PROBE_COLUMNS };

// The least squared distance to the points of some slots, rounded as norm2 does it.
INLINE double least_distance2(const SortedPoints& points, i32 first, i32 last, Point point) {
    Real least = as_reals(FAR);
    for (i32 slot = first; slot < last; slot += REAL_LANES) {
        const Real x = load_reals(points.x + slot) - point.x, y = load_reals(points.y + slot) - point.y,
                   z = load_reals(points.z + slot) - point.z;
        least = real_lane_numbers() < double(last - slot) ? lesser(least, x * x + y * y + z * z) : least;
    }
    return -greatest_lane(-least);
}

ARGUMENT struct Tree {
    SortedPoints points;
    const i32* nodes;
    const double* boxes;

    INLINE i32 begin(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_BEGIN]; }
    INLINE i32 end(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_END]; }
    INLINE i32 child(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_CHILD]; }
    INLINE i32 parent(i64 node) const { return nodes[NODE_COLUMNS * node + NODE_PARENT]; }
    INLINE Bounds box(i64 node) const { return bounds_at(boxes, node); }

    // Calls visit(begin, end) on each leaf that `wanted(box)` lets through, until it returns false.
    template <class Wanted, class Visit>
    INLINE bool walk(Wanted wanted, Visit visit) const {
        i32 stack[MOST_LEVELS];
        int waiting = 0;
        for (i32 node = 0;; node = stack[--waiting]) {
            while (wanted(box(node))) {
                if (child(node) == 0) {
                    if (!visit(begin(node), end(node))) return false;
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
                const i32 first = child(node);
                if (first == 0) {
                    visit(node);
                    break;
                }
                const int nearer = norm2(box(first + 1).gap(point)) < norm2(box(first).gap(point));
                stack[waiting++] = first + 1 - nearer;
                node = first + nearer;
            }
            if (waiting == 0) return;
        }
    }

    // As walk, for a whole team, whose members test a node each. All make each visit.
    template <class Wanted, class Visit>
    INLINE bool team_walk(Wanted wanted, Visit visit) const {
#if ON_GPU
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
            for (int side = 0; side < 2 && first > 0; ++side)
                stack[waiting + 2 * place_among(parents) + side] = first + side;
            waiting += 2 * count_bits(parents);
            const i32 start = first == 0 ? begin(node) : 0, stop = first == 0 ? end(node) : 0;
            for (u32 leaves = team_vote(first == 0); leaves; leaves &= leaves - 1)
                if (!visit(team_read(start, lowest_bit(leaves)), team_read(stop, lowest_bit(leaves)))) return false;
        }
        return true;
#else
        // Level by level, with no branch on a node's test, which the processor could not predict.
        constexpr int ROOM = 1024;
        i32 queue[ROOM + 2], leaves[ROOM + 1];
        int total = 1, found = 0;
        queue[0] = 0;
        for (int next = 0; next < total; ++next) {
            if (total > ROOM) return walk(wanted, visit);
            const i32 node = queue[next], first = child(node);
            const int near = wanted(box(node));
            queue[total] = first, queue[total + 1] = first + 1, leaves[found] = node;
            total += 2 * (near & int(first != 0)), found += near & int(first == 0);
        }
        for (int number = 0; number < found; ++number)
            if (!visit(begin(leaves[number]), end(leaves[number]))) return false;
        return true;
#endif
    }

    // The last node on the way toward a point that has at least `least` points.
    INLINE i32 node_near(Point point, i32 least) const {
        for (i32 node = 0;;) {
            const i32 first = child(node);
            if (first == 0) return node;
            const i32 next = first + (norm2(box(first + 1).gap(point)) < norm2(box(first).gap(point)));
            if (end(next) - begin(next) < least) return node;
            node = next;
        }
    }

    // A guess of the radius that holds k points.
    INLINE double radius_around(Point point, int k, int dims) const {
        const i32 node = node_near(point, 2 * k);
        const double side = sqrt(norm2(box(node).hi - box(node).lo) / dims);
        return 0.58 * side * powf(float(k) / float(end(node) - begin(node)), 1 / float(dims));
    }

    template <class Visit>
    INLINE bool team_runs_near(const Bounds& region, double reach, Visit visit) const {
        return team_walk([&](const Bounds& node) { return norm2(node.gap(region)) <= reach * reach; }, visit);
    }

    template <class Search>
    INLINE void search(Search& state) const {
        walk_outward(
            state.center, [&](const Bounds& node) { return state.measure(node.gap(state.center)) <= state.worst(); },
            [&](i32 first, i32 last) {
                const bool can_skip = !ON_GPU && !state.query.cubic;  // most leaves have nothing to offer
                if (!can_skip || least_distance2(points, first, last, state.center) <= state.worst())
                    state.offer(points, first, last);
            });
    }

    FUNCTION i32 nearest(Point point) const {
        double least = FAR;
        i32 best = 0;
        walk_outward(
            point, [&](const Bounds& node) { return norm2(node.gap(point)) < least; },
            [&](i32 first, i32 last) {
                const double nearest2 = least_distance2(points, first, last, point);
                if (nearest2 >= least) return;
                for (least = nearest2, best = first; norm2(points[best] - point) != least;) ++best;
            });
        return best;
    }

    // Visits each point within `reach` of `center` that may be the nearest one somewhere within `spread` of it:
    // those that the point nearest to the center does not beat throughout that ball.
    template <class Visit>
    INLINE bool candidates(Point center, double reach, double spread, Visit visit) const {
        const bool everyone = spread >= reach;
        const Point reference = everyone ? center : points[nearest(center)];
        const double best2 = norm2(reference - center) * (1 + 1e-12);
        const auto may_win = [&](double distance2, Point from_reference) {
            if (distance2 > reach * reach) return false;
            return everyone || distance2 <= best2 ||
                   squared(distance2 - best2) <= 4 * spread * spread * norm2(from_reference);
        };
        return walk([&](const Bounds& node) { return may_win(norm2(node.gap(center)), node.span(reference)); },
                    [&](i32 first, i32 last) {
                        for (i32 slot = first; slot < last; ++slot)
                            if (may_win(norm2(points[slot] - center), points[slot] - reference) && !visit(slot))
                                return false;
                        return true;
                    });
    }
};
