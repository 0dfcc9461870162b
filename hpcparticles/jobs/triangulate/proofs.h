// Proves a block's simplices: each one's sphere goes to the blocks that it meets, which answer with a point in it.
#pragma once
#include "backend/flags.h"
#include "jobs/triangulate/triangulation.h"
#include "spatial/tree.h"

namespace delaunay {

// A probe is followed by the corners of its simplex. Its spread is the corner that is at infinity, or -1.
constexpr int SIMPLEX_PROBE_COLUMNS = PROBE_COLUMNS + 12;
// Coordinates are within 1, so a ball of a greater radius than this rules out hardly any block.
constexpr int GREATEST_RADIUS = 4;
EXPORT(SIMPLEX_PROBE_COLUMNS, GREATEST_RADIUS);

// Where a point would destroy a simplex: its sphere, or the half space beyond a face of the hull. That is where
// w |t|² - normal · t is negative, for t from the anchor.
template <int D>
class ConflictRegion {
  public:
    ConflictRegion(const Point* corners, int outer) {
        if (outer >= 0)
            set_half_space(corners, outer);
        else
            set_sphere(corners);
    }

    // A ball that holds it. Where none is of use, the radius is FAR.
    INLINE double ball(Point& center) const {
        constexpr double LEAST_W_OVER_ERROR = 1e3;  // so that a bound of first order in the errors holds
        constexpr double CENTER_ROUNDING = 1e-15;   // a few units of the last place
        center = anchor;
        if (w <= LEAST_W_OVER_ERROR * w_error) return FAR;
        const Point offset = normal * (0.5 / w);
        const double radius = sqrt(norm2(offset));
        if (radius > GREATEST_RADIUS) return FAR;
        center = anchor + offset;
        return radius * (1 + 4 * w_error / w) + 2 * normal_error / w + CENTER_ROUNDING * largest_entry(center);
    }

    INLINE double value(Point point) const { return w * norm2(point - anchor) - dot(normal, point - anchor); }
    INLINE double error_within(const Bounds& box) const {
        const double farthest2 = norm2(box.span(anchor));
        return 2 * (w_error * farthest2 + normal_error * sqrt(farthest2));
    }
    INLINE double least_within(const Bounds& box) const {
        const Point best = w > 0 ? anchor + normal * (0.5 / w)
                                 : Point{copysign(FAR, normal.x), copysign(FAR, normal.y), copysign(FAR, normal.z)};
        return value(lower_corner(upper_corner(best, box.lo), box.hi));
    }

  private:
    Point anchor{}, normal{};
    double w = 0, w_error = 0, normal_error = 0;

    INLINE void set_half_space(const Point* corners, int outer) {
        const auto corner = [&](int place) { return corners[other_corner<D>(outer, place)]; };
        anchor = corner(D - 1);
        const Point a = corner(0) - anchor;
        const Point b = D == 3 ? corner(1) - anchor : Point{0, 0, 1};
        normal = D == 3 ? cross(b, a) : cross(a, b);
        normal_error = SHARE_FOR_SIGN * sqrt(norm2(a) * norm2(b));
    }

    INLINE void set_sphere(const Point* corners) {
        constexpr double LEAST_W_OVER_ERROR = 1e6;  // errors as large as the sphere would rule out no point
        anchor = corners[0];
        const CenterTerms<double> terms = circumcenter_terms_of<D, double>(corners);
        w = terms.determinant;
        normal = {terms.numerator.x, terms.numerator.y, terms.numerator.z};
        double product = 1, sum = 0;
        for (int corner = 1; corner <= D; ++corner) {
            const double length = sqrt(norm2(corners[corner] - anchor));
            product *= length;
            sum += length;
        }
        w_error = SHARE_FOR_SIGN * product;
        normal_error = 2 * w_error * sum;
        if (w < LEAST_W_OVER_ERROR * w_error) set_sphere_exactly(corners);
    }

    // For a simplex that is flat but for rounding.
    __attribute__((noinline)) void set_sphere_exactly(const Point* corners) {
        const CenterTerms<Expansion> terms = circumcenter_terms_of<D, Expansion>(corners);
        w = terms.determinant.rounded();
        normal = {terms.numerator.x.rounded(), terms.numerator.y.rounded(), terms.numerator.z.rounded()};
        w_error = SHARE_FOR_SIGN * fabs(w);
        normal_error = SHARE_FOR_SIGN * sqrt(norm2(normal));
    }
};

template <int D>
void write_probe(const Triangulation& triangulation, const Simplex& simplex, double* probe) {
    Point corners[4] = {}, center{};
    triangulation.corners_of<D>(simplex, corners);
    const int outer = simplex.infinite_corner();
    probe[PROBE_REACH] = ConflictRegion<D>(corners, outer).ball(center);
    probe[PROBE_SPREAD] = outer;
    set_point(probe, 0, center);
    for (int corner = 0; corner < 4; ++corner) set_point(probe + PROBE_COLUMNS, corner, corners[corner]);
}

KERNEL simplex_probes(Work work, Triangulation triangulation, const i32* simplices, double* probes) {
    const auto write = triangulation.dims == 3 ? write_probe<3> : write_probe<2>;
    for (i64 row : work) write(triangulation, triangulation[simplices[row]], probes + SIMPLEX_PROBE_COLUMNS * row);
}

// A simplex of ghosts alone matters only if it was asked for by its number.
template <int D>
bool may_hold_a_foreign_point(const Triangulation& triangulation, const Simplex& simplex, const double* clearances,
                              bool is_asked_for) {
    double clearance = 0;
    bool has_own_vertex = false;
    for (int corner = 0; corner <= D; ++corner) {
        const i32 vertex = simplex.vertices[corner];
        if (!triangulation.owns(vertex)) continue;
        has_own_vertex = true;
        clearance = greater(clearance, clearances[vertex]);
    }
    if (!has_own_vertex) return is_asked_for;
    Point corners[D + 1], center{};
    triangulation.corners_of<D>(simplex, corners);
    return 2 * ConflictRegion<D>(corners, simplex.infinite_corner()).ball(center) >= clearance;
}

// Marks those that may hold a foreign point, among the given simplices, or if none are given among those that have a
// vertex of the block's own. No foreign point is nearer to such a vertex than its clearance.
KERNEL mark_unproven(Work work, Triangulation triangulation, const i32* simplices, const double* clearances,
                     u8* marks) {
    const auto may_hold = triangulation.dims == 3 ? may_hold_a_foreign_point<3> : may_hold_a_foreign_point<2>;
    for (i64 row : work) {
        const i64 number = simplices ? simplices[row] : row;
        const Simplex& simplex = triangulation[number];
        marks[row] = !triangulation.proven[number] && simplex.vertices[0] != DEAD &&
                     may_hold(triangulation, simplex, clearances, simplices != nullptr);
    }
}

template <int D>
bool has_corner_beyond(const Point* corners, int outer, const Bounds& box) {
    for (int bits = 0; bits < 1 << D; ++bits) {
        const Point corner{(bits & 1 ? box.hi : box.lo).x, (bits & 2 ? box.hi : box.lo).y,
                           (bits & 4 ? box.hi : box.lo).z};
        if (volume_with<D>(corners, outer, corner) > 0) return true;
    }
    return false;
}

// The slot of the point that is deepest in a probe's region, or -1.
template <int D>
i32 deepest_in(const Tree& tree, const double* probe) {
    Point corners[D + 1];
    for (int corner = 0; corner <= D; ++corner) corners[corner] = point_at(probe + PROBE_COLUMNS, corner);
    const int outer = int(probe[PROBE_SPREAD]);
    const ConflictRegion<D> region(corners, outer);
    i32 best = -1;
    double best_value = FAR;
    const auto may_hold = [&](const Bounds& box) {
        const double least = region.least_within(box), error = region.error_within(box);
        if (best >= 0) return least < best_value - error;
        return least <= error && (outer < 0 || least < -error || has_corner_beyond<D>(corners, outer, box));
    };
    tree.walk_outward(point_at(probe, 0), may_hold, [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot) {
            const Point point = tree.points[slot];
            const double value = region.value(point);
            if (value >= best_value || (value > 0 && value > region.error_within({point, point}))) continue;
            const bool is_inside = outer < 0 ? in_sphere<D>(corners, point) : volume_with<D>(corners, outer, point) > 0;
            if (!is_inside) continue;
            best = slot;
            best_value = value;
        }
    });
    return best;
}

// Each probe has a mark for every slot, from its entry of `starts` on.
KERNEL mark_deepest(Work work, Tree tree, i32 dims, const double* probes, const i64* starts, u8* marks) {
    const auto deepest = dims == 3 ? deepest_in<3> : deepest_in<2>;
    for (i64 row : work) {
        const i32 slot = deepest(tree, probes + SIMPLEX_PROBE_COLUMNS * row);
        if (slot >= 0) write_flag(marks + starts[row] + slot, 1);
    }
}

}  // namespace delaunay
