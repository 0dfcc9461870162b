// Finds the simplex around each of many points.
#pragma once
#include "jobs/triangulate/barycentric.h"
#include "jobs/triangulate/triangulation.h"

namespace delaunay {

// An item of these kernels is a run of so many targets.
constexpr int TARGETS_PER_ITEM = 256;
EXPORT(TARGETS_PER_ITEM);

template <int D>
INLINE Barycentric<D> barycentric_in(const Triangulation& triangulation, const Simplex& simplex) {
    Point corners[D + 1];
    triangulation.corners_of<D>(simplex, corners);
    return Barycentric<D>(corners);
}

// Calls visit(located, first, stop) for each run of targets that were located alike.
template <class Visit>
INLINE void for_each_run(const Work& work, const i32* located, i64 count, Visit visit) {
    for (i64 item : work) {
        const i64 stop = lesser((item + 1) * TARGETS_PER_ITEM, count);
        for (i64 first = item * TARGETS_PER_ITEM; first < stop;) {
            i64 end = first + 1;
            while (end < stop && located[end] == located[first]) ++end;
            visit(located[first], first, end);
            first = end;
        }
    }
}

// A point on a face counts as a little beyond it along x, then y, then z, but never as outside the hull.
template <int D>
INLINE i64 simplex_around(const Triangulation& triangulation, i64 start, Point target) {
    const auto crosses = [&](i64 simplex, const Point* corners, int face) {
        if (!triangulation[simplex_of(triangulation[simplex].links[face])].is_finite()) return false;
        const Point on_face = corners[other_corner<D>(face, 0)];
        const Point steps[] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
        double side = 0;
        for (int axis = 0; side == 0 && axis < D; ++axis) side = volume_with<D>(corners, face, on_face + steps[axis]);
        return side < 0;
    };
    return triangulation.walk<D>(start, target, crosses, [](i64) { return false; });
}

// A walk starts where the last one ended. If the targets jump back, as from one row of a grid to the next, it starts
// where they last did so.
template <int D>
class Locator {
  public:
    Locator(const Triangulation& searched, const double* points, i32* results)
        : triangulation(searched),
          targets(points),
          located(results),
          last{{FAR, 0, 0}, searched.counters[LAST_SIMPLEX]},
          row_start(last) {}

    void locate(i64 row, i64 stop) {
        while (row < stop) {
            const i64 before = last.simplex;
            walk_to(point_at(targets, row));
            const bool is_inside = triangulation[last.simplex].is_finite();
            located[row++] = is_inside ? i32(last.simplex) : ~i32(last.simplex);
            if (!is_inside || !(is_fine || last.simplex == before)) continue;
            const i64 end = follow_runs(row, stop);
            is_fine = end > row;
            row = end;
        }
    }

  private:
    struct Landing {
        Point target;
        i64 simplex;
    };
    const Triangulation& triangulation;
    const double* const targets;
    i32* const located;
    Landing last, row_start;
    bool is_fine = false;  // whether targets have lately shared their simplex

    INLINE void walk_to(Point target) {
        const bool jumps_back = norm2(target - row_start.target) <= norm2(target - last.target);
        last = {target, simplex_around<D>(triangulation, jumps_back ? row_start.simplex : last.simplex, target)};
        if (jumps_back) row_start = last;
    }

    // Locates the targets from `row` on that are clearly in the last simplex, and then in the neighbor that the next
    // one lies toward, for as long as each has some. Returns the first row that is left.
    INLINE i64 follow_runs(i64 row, i64 stop) {
        i32 simplex = i32(last.simplex);
        for (bool is_first = true; triangulation[simplex].is_finite(); is_first = false) {
            const Barycentric<D> barycentric = barycentric_in<D>(triangulation, triangulation[simplex]);
            const i64 first = row;
            double weights[D + 1] = {};
            while (row < stop && barycentric.holds(point_at(targets, row), weights)) located[row++] = simplex;
            if (row == stop || (row == first && !is_first)) break;
            int exit = 0;
            double least = weights[0];
            UNROLLED for (int corner = 1; corner <= D; ++corner) {
                exit = without_branch(weights[corner] < least, corner, exit);
                least = lesser(least, weights[corner]);
            }
            simplex = i32(simplex_of(triangulation[simplex].links[exit]));
        }
        last = {point_at(targets, row - 1), located[row - 1]};
        return row;
    }
};

template <int D>
void locate_each(const Work& work, const Triangulation& triangulation, const double* targets, i64 count, i32* located) {
    Locator<D> locator(triangulation, targets, located);
    for (i64 item : work) locator.locate(item * TARGETS_PER_ITEM, lesser((item + 1) * TARGETS_PER_ITEM, count));
}

// Each target should be near the last. One that is outside the hull gets the complement of a simplex at infinity. That
// stays negative when later points destroy the simplex, which even a proven one allows within the plane of its face.
KERNEL locate_points(Work work, Triangulation triangulation, const double* targets, i64 count, i32* located) {
    const auto locate = triangulation.dims == 3 ? locate_each<3> : locate_each<2>;
    locate(work, triangulation, targets, count, located);
}

// An item is a place along x. NumPy takes a strided pass over all points for each axis.
KERNEL list_grid_points(Work work, const double* x, const double* y, i64 y_count, const double* z, i64 z_count,
                        double* points) {
    const i64 layer_size = y_count * z_count;
    for (i64 i : work) {
        i64 j = 0, k = 0;
        for (i64 place = i * layer_size; place < (i + 1) * layer_size; ++place) {
            set_point(points, place, {x[i], y[j], z[k]});
            if (++k < z_count) continue;
            k = 0;
            ++j;
        }
    }
}

}  // namespace delaunay
