// Finds the vertices that let a triangulation fill an open box.
//
// A point's foot on a face, an edge or a corner of the box is the nearest place there. The foot becomes a vertex if no
// other point is nearer to it. That depends only on the points around it, and every corner of the box gets a vertex.
#pragma once
#include "jobs/triangulate/predicates.h"
#include "spatial/tree.h"

namespace delaunay {

// A face, an edge or a corner of the box: its coordinate along each axis, or NaN for an axis that it extends along.
struct BoxFeature {
    Point levels;

    INLINE Point foot_of(Point point) const {
        const auto along = [&](int axis) { return isnan(levels[axis]) ? point[axis] : levels[axis]; };
        return {along(0), along(1), along(2)};
    }

    // The foot of such a point is its foot on a larger feature too, or the point itself.
    INLINE bool shares_a_wall_with(Point point) const {
        return point.x == levels.x || point.y == levels.y || point.z == levels.z;
    }

    // Whether `rival` is nearer to the foot of every point in the box than that point is.
    INLINE bool shields(Point rival, const Bounds& box) const {
        constexpr double MARGIN = 1e-12;  // far above the rounding of a squared distance
        const Bounds feet{foot_of(box.lo), foot_of(box.hi)};
        return norm2(feet.span(rival)) * (1 + MARGIN) < norm2(feet.gap(box));
    }
};

// Among equals, the point that precedes the others wins.
inline bool is_nearest(const Tree& tree, Point point, Point foot) {
    const double own2 = norm2(point - foot);
    bool is_beaten = false;
    const auto may_win = [&](const Bounds& box) { return !is_beaten && norm2(box.gap(foot)) <= own2; };
    tree.walk_outward(foot, may_win, [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last && !is_beaten; ++slot) {
            const double rival2 = norm2(tree.points[slot] - foot);
            is_beaten = rival2 < own2 || (rival2 == own2 && precedes(tree.points[slot], point));
        }
    });
    return !is_beaten;
}

// An item is a feature, as a row of `levels`. Lists (feature, slot) for each point that is the nearest to its foot.
KERNEL find_feet(Work work, Tree tree, const double* levels, i64 capacity, i64* total, i64* found) {
    for (i64 number : work) {
        const BoxFeature feature{point_at(levels, number)};
        Point rival{};
        const auto is_exposed = [&](const Bounds& box) {
            rival = tree.points[tree.nearest(feature.foot_of(box.center()))];
            return !feature.shields(rival, box);
        };
        tree.walk(is_exposed, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot) {
                const Point point = tree.points[slot];
                if (feature.shares_a_wall_with(point) || feature.shields(rival, {point, point})) continue;
                if (!is_nearest(tree, point, feature.foot_of(point))) continue;
                const i64 place = work.add(total, 1LL);
                if (place >= capacity) continue;
                found[2 * place] = number;
                found[2 * place + 1] = slot;
            }
            return !work.interrupted();
        });
    }
}

KERNEL mark_nearest(Work work, Tree tree, const double* points, const double* feet, u8* marks) {
    for (i64 row : work) marks[row] = is_nearest(tree, point_at(points, row), point_at(feet, row));
}

}  // namespace delaunay
