// Questions to a boundary of segments in the plane or of triangles in space, through a tree of their boxes.
#pragma once
#include "spatial/geometry.h"

namespace nodes {

constexpr int FACETS_PER_LEAF = 4;
EXPORT(FACETS_PER_LEAF);

// A complete binary tree: box 1 is the root, box b has the children 2b and 2b + 1, and those from `leaves` on have none.
ARGUMENT struct FacetTree {
    const double* corners;  // `dims` points for each facet
    const double* normals;
    const double* boxes;
    i64 count;
    i64 leaves;
    i32 dims;

    INLINE Point corner(i64 facet, int number) const { return point_at(corners, facet * dims + number); }

    // Visits the facets of each leaf whose box has a `cost` under the `limit`, which may fall. Cheap boxes go first.
    template <class Cost, class Visit>
    INLINE void search(const double& limit, Cost cost, Visit visit) const {
        constexpr int MOST_LEVELS = 48;
        i64 waiting[MOST_LEVELS];
        double costs[MOST_LEVELS];
        int size = 0;
        const auto push = [&](i64 box, double its_cost) {
            waiting[size] = box;
            costs[size] = its_cost;
            if (its_cost < limit) ++size;
        };
        push(1, cost(bounds_at(boxes, 1)));
        while (size > 0) {
            --size;
            if (costs[size] >= limit) continue;
            const i64 box = waiting[size];
            if (box >= leaves) {
                const i64 first = (box - leaves) * FACETS_PER_LEAF;
                for (i64 facet = first; facet < lesser(first + FACETS_PER_LEAF, count); ++facet) visit(facet);
                continue;
            }
            const double pair[2] = {cost(bounds_at(boxes, 2 * box)), cost(bounds_at(boxes, 2 * box + 1))};
            const int cheaper = pair[1] < pair[0] ? 1 : 0;
            push(2 * box + 1 - cheaper, pair[1 - cheaper]);
            push(2 * box + cheaper, pair[cheaper]);
        }
    }

    // Visits the facets whose boxes meet the segment from `start` to `start + way`.
    template <class Visit>
    INLINE void along(Point start, Point way, Visit visit) const {
        const auto inverse = [](double length) { return length == 0 ? FAR : 1 / length; };
        const Point rates{inverse(way.x), inverse(way.y), inverse(way.z)};
        const auto entry = [&](const Bounds& box) {
            if (box.lo.x > box.hi.x) return FAR;
            double first = 0, last = 1;
            for (int axis = 0; axis < 3; ++axis) {
                const double low = (box.lo[axis] - start[axis]) * rates[axis];
                const double high = (box.hi[axis] - start[axis]) * rates[axis];
                first = greater(first, lesser(low, high));
                last = lesser(last, greater(low, high));
            }
            return first <= last ? first : FAR;
        };
        search(FAR, entry, visit);
    }

    INLINE double height(i64 facet, Point point) const {
        return dot(point - corner(facet, 0), point_at(normals, facet));
    }

    // Whether a point lies over the facet, or at most `slack` beside it. A negative slack asks for a margin.
    INLINE bool is_over(i64 facet, Point point, double slack) const {
        const Point normal = point_at(normals, facet);
        const double sense = dims == 2 ? 1 : dot(normal, cross(side(facet, 0), side(facet, 1)));
        if (sense == 0) return false;
        for (int number = 0; number < dims; ++number) {
            const Point edge = side(facet, number);
            const Point inward = dims == 2 ? edge : cross(normal, edge) * (sense > 0 ? 1 : -1);
            const double depth = dot(point - corner(facet, number), inward);
            if (depth * fabs(depth) < -slack * fabs(slack) * norm2(edge)) return false;
        }
        return true;
    }

    INLINE Point side(i64 facet, int number) const {
        return corner(facet, number + 1 == dims ? 0 : number + 1) - corner(facet, number);
    }

    INLINE Point foot(i64 facet, Point point) const {
        if (dims == 3 && is_over(facet, point, 0)) return point - point_at(normals, facet) * height(facet, point);
        Point best = corner(facet, 0);
        for (int number = 0; number < (dims == 2 ? 1 : 3); ++number) {
            const Point start = corner(facet, number), edge = side(facet, number);
            const Point on_edge = start + edge * clamped(dot(point - start, edge) / norm2(edge), 0.0, 1.0);
            if (norm2(on_edge - point) < norm2(best - point)) best = on_edge;
        }
        return best;
    }
};

// The nearest point of the boundary and its facet. Beyond its reach, a point keeps its place and gets -1.
KERNEL find_feet(Work work, FacetTree tree, const double* points, const double* reaches, double* feet, i64* facets) {
    for (i64 row : work) {
        const Point point = point_at(points, row);
        double least2 = squared(reaches[row]);
        facets[row] = -1;
        set_point(feet, row, point);
        const auto gap2 = [&](const Bounds& box) { return norm2(box.gap(point)); };
        tree.search(least2, gap2, [&](i64 facet) {
            if (squared(tree.height(facet, point)) >= least2) return;
            const Point foot = tree.foot(facet, point);
            if (norm2(foot - point) >= least2) return;
            least2 = norm2(foot - point);
            facets[row] = facet;
            set_point(feet, row, foot);
        });
    }
}

// How many facets each segment passes through, by more than the `margin`, and one of them.
KERNEL count_crossings(Work work, FacetTree tree, const double* starts, const double* ends, double margin, i64* counts,
                       i64* facets) {
    for (i64 row : work) {
        const Point start = point_at(starts, row), end = point_at(ends, row);
        counts[row] = 0;
        tree.along(start, end - start, [&](i64 facet) {
            const double before = tree.height(facet, start), after = tree.height(facet, end);
            if (lesser(before, after) >= -margin || greater(before, after) <= margin) return;
            if (!tree.is_over(facet, start + (end - start) * (before / (before - after)), -margin)) return;
            ++counts[row];
            facets[row] = facet;
        });
    }
}

// The cosine between the normals where a segment first leaves the domain and where it last comes back, or 1 if it does
// not. A point that is at most `slack` outside a facet counts as inside.
KERNEL measure_detours(Work work, FacetTree tree, const double* starts, const double* ends, double slack,
                       double* cosines) {
    for (i64 row : work) {
        const Point start = point_at(starts, row), way = point_at(ends, row) - start;
        double leaving = FAR, returning = -FAR;
        Point out{0, 0, 0}, back{0, 0, 0};
        tree.along(start, way, [&](i64 facet) {
            const double before = tree.height(facet, start), after = tree.height(facet, start + way);
            if ((before > slack) == (after > slack)) return;
            const double share = clamped(before / (before - after), 0.0, 1.0);
            if (!tree.is_over(facet, start + way * share, slack)) return;
            if (after > slack && share < leaving) {
                leaving = share;
                out = point_at(tree.normals, facet);
            } else if (before > slack && share > returning) {
                returning = share;
                back = point_at(tree.normals, facet);
            }
        });
        cosines[row] = (leaving - returning) * sqrt(norm2(way)) <= slack && returning >= 0 ? dot(out, back) : 1;
    }
}

}  // namespace nodes
