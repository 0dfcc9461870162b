// Clips a cell of thousands of faces, in a time that is about linear in them.
//
// Each vertex asks the tree for the particle that cuts it deepest, and that cut spreads from the vertex along the
// edges. So no step looks at the whole cell. A vertex that no particle cuts is proven, and the cell is complete when
// all are.
#pragma once
#include "jobs/tessellate/cutter.h"

#if !ON_GPU
#include <algorithm>

namespace voronoi {

class LargeCellClipper : CellCutter {
  public:
    static constexpr i64 LEAST_CAPACITY = 4096;  // vertices; a cell gets that many only after it has outgrown fewer
    using CellCutter::CellCutter;

    __attribute__((noinline)) CellStatus build(const Work& work, const double* known) {
        batch.walls.start(center, cell);
        measure_reach();
        mark_unproven_from(0);
        for (bool has_cut = true; has_cut && has_capacity;) {
            has_cut = false;
            for (i32 number = 0; number < cell.count && has_capacity; ++number) {
                if (cell.note(number) == PROVEN) continue;
                if (work.interrupted()) return NEEDS_CAPACITY;
                const Bisector deepest = deepest_at(cell.vertex(number));
                if (deepest.slot < 0) {
                    cell.note(number) = PROVEN;
                } else {
                    cut_from(number, deepest);
                    has_cut = true;
                }
            }
        }
        measure_reach();
        return status(known);
    }

  private:
    enum VertexState { UNPROVEN, PROVEN, CUT_AWAY };

    struct Bisector {
        Point offset{};
        double level = 0;
        i32 slot = -1;

        INLINE double height_of(Point vertex) const { return dot(offset, vertex) - level; }
    };

    INLINE void mark_unproven_from(i32 first) const {
        for (i32 number = first; number < cell.count; ++number) cell.note(number) = UNPROVEN;
    }

    // `radius` is still that of the first box, whose rounding a vertex may have inherited. A cut that is no deeper than
    // that counts only if its particle has not cut before.
    INLINE bool cuts(const Bisector& bisector, Point vertex, double height) const {
        const double distance2 = norm2(bisector.offset), distance = sqrt(distance2);
        if (is_itself(bisector.slot, distance2)) return false;
        if (height <= DISTANT_DEPTH * distance * greater(distance, sqrt(norm2(vertex)))) return false;
        if (height > DISTANT_DEPTH * distance * radius) return true;
        return std::count(cell.labels, cell.labels + cell.face_count, bisector.slot) == 0;
    }

    INLINE Bisector deepest_at(Point vertex) const {
        const double own_power = norm2(vertex) - weight;
        Bisector deepest;
        double depth = 0;
        for (i64 image = 0; image < batch.images; ++image) {
            const Point origin = center - point_at(batch.shifts, image);
            const PowerSearch search{tree, batch.heaviest, batch.fits, origin + vertex, sqrt(norm2(vertex))};
            search.walk(own_power - 2 * depth, [&](i32 first, i32 last) {
                for (i32 slot = first; slot < last; ++slot) {
                    const Point offset = tree.points[slot] - origin;
                    const Bisector bisector{offset, level_of(slot, norm2(offset)), slot};
                    const double height = bisector.height_of(vertex);
                    if (height <= depth || !cuts(bisector, vertex, height)) continue;
                    deepest = bisector;
                    depth = height;
                }
                return own_power - 2 * depth;
            });
        }
        return deepest;
    }

    // The vertices above a plane are connected, since the cell is convex.
    INLINE void cut_from(i32 start, const Bisector& bisector) {
        const double tolerance = DISTANT_DEPTH / 2 * norm2(bisector.offset);  // less than any height that `cuts`
        double* heights = cell.spare;
        i32 removed = 0;
        const auto try_vertex = [&](i32 number) {
            heights[number] = bisector.height_of(cell.vertex(number));
            if (heights[number] <= tolerance || cell.note(number) == CUT_AWAY) return;
            cell.note(number) = CUT_AWAY;
            cell.list[removed++] = number;
        };
        try_vertex(start);
        for (i32 place = 0; place < removed; ++place)
            for (int edge = 0; edge < 3; ++edge) try_vertex(cell.twins[4 * cell.list[place] + edge] >> 2);
        for (i32 place = 0; place < removed; ++place) cell.note(cell.list[place]) = UNPROVEN;
        std::sort(cell.list, cell.list + removed);
        const i32 old_count = cell.count;
        has_capacity = cell.remove(removed, tolerance, bisector.slot);
        mark_unproven_from(old_count);
    }
};

}  // namespace voronoi

#endif
