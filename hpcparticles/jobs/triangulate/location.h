// Finds the simplex around each of many points.
#pragma once
#include "jobs/triangulate/triangulation.h"

namespace delaunay {

// The edges at a simplex's first corner, and the normal of the face that lacks each.
template <int D>
struct SimplexFrame {
    Point edges[3], normals[3];

    INLINE explicit SimplexFrame(const Point* corners)
        : edges{corners[1] - corners[0], corners[2] - corners[0], D == 3 ? corners[D] - corners[0] : Point{0, 0, 1}},
          normals{cross(edges[1], edges[2]), cross(edges[2], edges[0]), cross(edges[0], edges[1])} {}
};

// The barycentric coordinates in one simplex, prepared for the many points of a fine grid that fall into it.
template <int D>
class Barycentric {
  public:
    // Does nothing if it has that simplex already.
    INLINE void prepare(const Triangulation& triangulation, i64 simplex) {
        if (simplex == prepared) return;
        prepared = simplex;
        Point corners[D + 1];
        triangulation.corners_of<D>(triangulation[simplex], corners);
        const SimplexFrame<D> frame(corners);
        const double determinant = dot(frame.edges[0], frame.normals[0]);
        double longest2 = 0;
        for (int edge = 0; edge < D; ++edge) {
            longest2 = greater(longest2, norm2(frame.edges[edge]));
            slopes[edge] = frame.normals[edge] * (1 / determinant);
        }
        origin = corners[0];
        const double cube2 = D == 3 ? squared(longest2) * longest2 : squared(longest2);
        is_accurate = triangulation[simplex].is_finite() && squared(determinant) > squared(SHARE_FOR_DIGITS) * cube2;
    }

    // Whether this is the prepared simplex, and the point is clearly inside it. If so, `weights` are its coordinates.
    INLINE bool holds(i64 simplex, Point point, double* weights) const {
        constexpr double LEAST_WEIGHT = 1e-9;  // far above the error of coordinates that have twelve digits
        if (simplex != prepared || !is_accurate) return false;
        const Point offset = point - origin;
        double least = 1;
        weights[0] = 1;
        UNROLLED for (int edge = 0; edge < D; ++edge) {
            const Point slope = slopes[edge];
            weights[1 + edge] = D == 3 ? dot(slope, offset) : slope.x * offset.x + slope.y * offset.y;
            weights[0] -= weights[1 + edge];
            least = lesser(least, weights[1 + edge]);
        }
        return lesser(least, weights[0]) > LEAST_WEIGHT;
    }

  private:
    i64 prepared = -1;
    bool is_accurate = false;
    Point origin{}, slopes[D]{};
};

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
void locate_each(const Work& work, const Triangulation& triangulation, const double* targets, i32* located) {
    struct Landing {
        Point target;
        i64 simplex;
    };
    const i64 any_simplex = triangulation.counters[LAST_SIMPLEX];
    Landing last{{FAR, 0, 0}, any_simplex}, row_start = last;
    Barycentric<D> barycentric;
    for (i64 row : work) {
        const Point target = point_at(targets, row);
        if (double weights[D + 1]; barycentric.holds(last.simplex, target, weights)) {
            last.target = target;
            located[row] = i32(last.simplex);
            continue;
        }
        const bool jumps_back = norm2(target - row_start.target) <= norm2(target - last.target);
        const i64 found = simplex_around<D>(triangulation, jumps_back ? row_start.simplex : last.simplex, target);
        if (found == last.simplex) barycentric.prepare(triangulation, found);
        last = {target, found};
        if (jumps_back) row_start = last;
        located[row] = triangulation[found].is_finite() ? i32(found) : ~i32(found);
    }
}

// Each target should be near the last. One that is outside the hull gets the complement of a simplex at infinity. That
// stays negative when later points destroy the simplex, which even a proven one allows within the plane of its face.
KERNEL locate_points(Work work, Triangulation triangulation, const double* targets, i32* located) {
    const auto locate = triangulation.dims == 3 ? locate_each<3> : locate_each<2>;
    locate(work, triangulation, targets, located);
}

}  // namespace delaunay
