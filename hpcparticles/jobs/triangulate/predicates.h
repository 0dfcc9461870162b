// The two questions of a triangulation, answered exactly: which side of a face, and inside a sphere or not.
//
// Each is first tried with fewer digits, and a bound of the error. D is 2 or 3, and a simplex has D + 1 corners.
// Coordinates are at most about 1, so that no product overflows.
#pragma once
#include <algorithm>

#include "jobs/triangulate/expansion.h"
#include "spatial/geometry.h"

template <class Number>
struct Offset {
    Number x, y, z;
};

INLINE Offset<double> offset_between(Point to, Point from, double) {
    return {to.x - from.x, to.y - from.y, to.z - from.z};
}
template <class Number>
inline Offset<Number> offset_between(Point to, Point from, const Number&) {
    return {Number::difference(to.x, from.x), Number::difference(to.y, from.y), Number::difference(to.z, from.z)};
}

template <class Number>
INLINE Number minor_xy(const Offset<Number>& a, const Offset<Number>& b) {
    return a.x * b.y - a.y * b.x;
}

template <class Number>
INLINE Number length2(const Offset<Number>& a) {
    return a.x * a.x + a.y * a.y + a.z * a.z;
}

// D! times the signed volume. `scale2` gets the square of a bound of its terms, if the numbers are doubles.
template <int D, class Number>
INLINE Number volume_determinant(const Point* corners, Number* scale2 = nullptr) {
    const Number kind{};
    const auto a = offset_between(corners[1], corners[0], kind), b = offset_between(corners[2], corners[0], kind);
    if constexpr (D == 2) {
        if (scale2) *scale2 = length2(a) * length2(b);
        return minor_xy(a, b);
    } else {
        const auto c = offset_between(corners[3], corners[0], kind);
        if (scale2) *scale2 = length2(a) * length2(b) * length2(c);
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

template <int D>
FLATTENED double exact_volume(const Point* corners) {
    if (are_box_corners<D>(corners, corners[0])) return volume_determinant<D, double>(corners);  // its terms are equal
    return volume_determinant<D, Expansion>(corners).rounded();
}

// D! times the signed volume, to a relative error below 5e-15 / `least_share`. Its sign is always right.
template <int D>
INLINE double volume(const Point* corners, double least_share = 1e-14) {
    double scale2 = 0;
    const double value = volume_determinant<D>(corners, &scale2);
    return squared(value) > squared(least_share) * scale2 ? value : exact_volume<D>(corners);
}

// The same with one corner moved to a point: positive if that is on the corner's side of the opposite face.
template <int D>
INLINE double volume_with(const Point* corners, int moved, Point point, double least_share = 1e-14) {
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
        to[corner] = offset_between(corners[corner], point, Number{});
        lifts[corner] = length2(to[corner]);
    }
    const Number ab = minor_xy(to[0], to[1]), ac = minor_xy(to[0], to[2]), bc = minor_xy(to[1], to[2]);
    if constexpr (D == 2) {
        return lifts[0] * bc - lifts[1] * ac + lifts[2] * ab;
    } else {
        const Number ad = minor_xy(to[0], to[3]), bd = minor_xy(to[1], to[3]), cd = minor_xy(to[2], to[3]);
        const Number abc = to[0].z * bc - to[1].z * ac + to[2].z * ab, abd = to[0].z * bd - to[1].z * ad + to[3].z * ab;
        const Number acd = to[0].z * cd - to[2].z * ad + to[3].z * ac, bcd = to[1].z * cd - to[2].z * bd + to[3].z * bc;
        return (lifts[0] * bcd - lifts[1] * acd) + (lifts[2] * abd - lifts[3] * abc);
    }
}

// The square of a bound of that determinant's terms.
template <int D>
INLINE double sphere_terms2(const Point* corners, Point point) {
    double product = 1, largest = 0;
    for (int corner = 0; corner <= D; ++corner)
        product *= norm2(corners[corner] - point), largest = greater(largest, norm2(corners[corner] - point));
    return product * largest;
}

// Its sign is right.
template <int D>
INLINE double exact_sphere_determinant(const Point* corners, Point point) {
    const double value = sphere_determinant<D, DoubleDouble>(corners, point).rounded();
    if (squared(value) > 1e-54 * sphere_terms2<D>(corners, point)) return value;
    return sphere_determinant<D, Expansion>(corners, point).rounded();
}

// An order that no shift by whole periods changes.
INLINE bool precedes(Point a, Point b) { return a.x != b.x ? a.x < b.x : a.y != b.y ? a.y < b.y : a.z < b.z; }
INLINE bool coincide(Point a, Point b) { return a.x == b.x && a.y == b.y && a.z == b.z; }

// A tie is broken as if each point were lifted off the paraboloid, by far more than any point that precedes it.
template <int D>
FLATTENED bool exactly_in_sphere(const Point* corners, Point point) {
    for (int corner = 0; corner <= D; ++corner)
        if (coincide(corners[corner], point)) return false;
    const double value = are_box_corners<D>(corners, point) ? 0 : exact_sphere_determinant<D>(corners, point);
    if (value != 0) return value > 0;
    for (int tried = 0;;) {
        int last = -1;
        for (int corner = 0; corner <= D; ++corner)
            if (!(tried >> corner & 1) && precedes(last < 0 ? point : corners[last], corners[corner])) last = corner;
        if (last < 0) return false;
        const double side = volume_with<D>(corners, last, point);
        if (side != 0) return side > 0;
        tried |= 1 << last;
    }
}

// The sphere's determinant if doubles settle its sign, and else 0.
template <int D>
INLINE double filtered_sphere_determinant(const Point* corners, Point point) {
    const double value = sphere_determinant<D, double>(corners, point);
    return squared(value) > 1e-26 * sphere_terms2<D>(corners, point) ? value : 0;
}

template <int D>
INLINE bool in_sphere(const Point* corners, Point point) {
    const double value = filtered_sphere_determinant<D>(corners, point);
    return value != 0 ? value > 0 : exactly_in_sphere<D>(corners, point);
}
