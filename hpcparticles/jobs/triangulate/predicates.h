// The two tests of a triangulation, decided exactly: which side of a face, and inside a sphere or not.
//
// Each is first tried with fewer digits, and a bound of the error. D is 2 or 3, and a simplex has D + 1 corners.
// Coordinates are at most about 1, so that no product overflows.
#pragma once
#include <algorithm>

#include "jobs/triangulate/expansion.h"
#include "jobs/triangulate/offsets.h"
#include "jobs/triangulate/simplex.h"

namespace delaunay {

// As SHARE_FOR_SIGN, for a sphere's determinant, which has more terms: in doubles, and with twice the digits.
constexpr double SPHERE_SHARE_IN_DOUBLES = 1e-13, SPHERE_SHARE_IN_DOUBLE_DOUBLES = 1e-27;

// D! times the signed volume. `product2` gets the squared product of the edges.
template <int D, class Number>
INLINE Number volume_determinant(const Point* corners, Number* product2 = nullptr) {
    const auto a = offset_between<Number>(corners[1], corners[0]), b = offset_between<Number>(corners[2], corners[0]);
    if constexpr (D == 2) {
        if (product2) *product2 = length2(a) * length2(b);
        return minor_xy(a, b);
    } else {
        const auto c = offset_between<Number>(corners[3], corners[0]);
        if (product2) *product2 = length2(a) * length2(b) * length2(c);
        return a.z * minor_xy(b, c) - b.z * minor_xy(a, c) + c.z * minor_xy(a, b);
    }
}

// Whether a simplex and a point are corners of one upright box, as most close calls in a lattice are.
template <int D>
INLINE bool are_box_corners(const Point* corners, Point point) {
    Bounds box{point, point};
    for (int corner = 0; corner <= D; ++corner) box.include(corners[corner]);
    const auto is_corner = [&](Point each) {
        return ((each.x == box.lo.x) | (each.x == box.hi.x)) & ((each.y == box.lo.y) | (each.y == box.hi.y)) &
               ((each.z == box.lo.z) | (each.z == box.hi.z));
    };
    return is_corner(point) && std::all_of(corners, corners + D + 1, is_corner);
}

// Whether a tetrahedron lies in a plane across one axis, as those on a wall do.
INLINE bool is_level(const Point* corners) {
    const auto is_level_along = [&](int axis) {
        return std::all_of(corners + 1, corners + 4, [&](Point each) { return each[axis] == corners[0][axis]; });
    };
    return is_level_along(0) || is_level_along(1) || is_level_along(2);
}

template <int D>
FLATTENED double exact_volume(const Point* corners) {
    if (D == 3 && is_level(corners)) return 0;
    if (are_box_corners<D>(corners, corners[0])) return volume_determinant<D, double>(corners);  // its terms are equal
    return volume_determinant<D, Expansion>(corners).rounded();
}

// D! times the signed volume. Its sign is always right.
template <int D>
INLINE double volume(const Point* corners, double least_share = SHARE_FOR_SIGN) {
    double product2 = 0;
    const double value = volume_determinant<D>(corners, &product2);
    return squared(value) > squared(least_share) * product2 ? value : exact_volume<D>(corners);
}

// The same with one corner moved to a point: positive if that is on the corner's side of the opposite face.
template <int D>
INLINE double volume_with(const Point* corners, int moved, Point point, double least_share = SHARE_FOR_SIGN) {
    Point changed[D + 1];
    for (int corner = 0; corner <= D; ++corner) changed[corner] = corners[corner];
    changed[moved] = point;
    return volume<D>(changed, least_share);
}

// Positive if the point is inside the sphere of a positive simplex.
template <int D, class Number>
INLINE Number sphere_determinant(const Point* corners, Point point) {
    Offset<Number> to[D + 1];
    Number lifts[D + 1];
    for (int corner = 0; corner <= D; ++corner) {
        to[corner] = offset_between<Number>(corners[corner], point);
        lifts[corner] = length2(to[corner]);
    }
    const Number ab = minor_xy(to[0], to[1]), ac = minor_xy(to[0], to[2]), bc = minor_xy(to[1], to[2]);
    if constexpr (D == 2) {
        return lifts[0] * bc - lifts[1] * ac + lifts[2] * ab;
    } else {
        const Number ad = minor_xy(to[0], to[3]), bd = minor_xy(to[1], to[3]), cd = minor_xy(to[2], to[3]);
        const Number abc = to[0].z * bc - to[1].z * ac + to[2].z * ab;
        const Number abd = to[0].z * bd - to[1].z * ad + to[3].z * ab;
        const Number acd = to[0].z * cd - to[2].z * ad + to[3].z * ac;
        const Number bcd = to[1].z * cd - to[2].z * bd + to[3].z * bc;
        return (lifts[0] * bcd - lifts[1] * acd) + (lifts[2] * abd - lifts[3] * abc);
    }
}

// The square of a bound of that determinant's terms.
template <int D>
INLINE double sphere_terms2(const Point* corners, Point point) {
    double product = 1, largest = 0;
    for (int corner = 0; corner <= D; ++corner) {
        const double distance2 = norm2(corners[corner] - point);
        product *= distance2;
        largest = greater(largest, distance2);
    }
    return product * largest;
}

// Its sign is right.
template <int D>
INLINE double exact_sphere_determinant(const Point* corners, Point point) {
    const double value = sphere_determinant<D, DoubleDouble>(corners, point).rounded();
    if (squared(value) > squared(SPHERE_SHARE_IN_DOUBLE_DOUBLES) * sphere_terms2<D>(corners, point)) return value;
    return sphere_determinant<D, Expansion>(corners, point).rounded();
}

// An order that no shift by whole periods changes.
INLINE bool precedes(Point a, Point b) {
    if (a.x != b.x) return a.x < b.x;
    if (a.y != b.y) return a.y < b.y;
    return a.z < b.z;
}
INLINE bool coincide(Point a, Point b) { return a.x == b.x && a.y == b.y && a.z == b.z; }

// A tie is broken as if each point were lifted off the paraboloid, by far more than any point that precedes it.
template <int D>
FLATTENED bool exactly_in_sphere(const Point* corners, Point point) {
    for (int corner = 0; corner <= D; ++corner)
        if (coincide(corners[corner], point)) return false;
    const double value = are_box_corners<D>(corners, point) ? 0 : exact_sphere_determinant<D>(corners, point);
    if (value != 0) return value > 0;
    for (bool is_tried[D + 1] = {};;) {
        int highest = -1;  // the corner that is lifted most; -1 for the point
        for (int corner = 0; corner <= D; ++corner)
            if (!is_tried[corner] && precedes(highest < 0 ? point : corners[highest], corners[corner]))
                highest = corner;
        if (highest < 0) return false;
        const double side = volume_with<D>(corners, highest, point);
        if (side != 0) return side > 0;
        is_tried[highest] = true;
    }
}

// The sphere's determinant if doubles settle its sign, and else 0.
template <int D>
INLINE double filtered_sphere_determinant(const Point* corners, Point point) {
    const double value = sphere_determinant<D, double>(corners, point);
    return squared(value) > squared(SPHERE_SHARE_IN_DOUBLES) * sphere_terms2<D>(corners, point) ? value : 0;
}

template <int D>
INLINE bool in_sphere(const Point* corners, Point point) {
    const double value = filtered_sphere_determinant<D>(corners, point);
    return value != 0 ? value > 0 : exactly_in_sphere<D>(corners, point);
}

}  // namespace delaunay
