// Points and boxes in three dimensions. Data of fewer dimensions has zeros in the rest.
#pragma once
#include "backend/team.h"

struct Point {
    double x, y, z;

    INLINE double operator[](int axis) const {
        if (axis == 0) return x;
        return axis == 1 ? y : z;
    }
    INLINE Point operator+(Point other) const { return {x + other.x, y + other.y, z + other.z}; }
    INLINE Point operator-(Point other) const { return {x - other.x, y - other.y, z - other.z}; }
    INLINE Point operator*(double factor) const { return {x * factor, y * factor, z * factor}; }
};

INLINE Point point_at(const double* rows, i64 row) { return {rows[3 * row], rows[3 * row + 1], rows[3 * row + 2]}; }
template <class T>
INLINE Point widened(const T* rows, i64 row) {
    return {double(rows[3 * row]), double(rows[3 * row + 1]), double(rows[3 * row + 2])};
}
INLINE void set_point(double* rows, i64 row, Point point) {
    rows[3 * row] = point.x;
    rows[3 * row + 1] = point.y;
    rows[3 * row + 2] = point.z;
}
INLINE double dot(Point a, Point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE double norm2(Point a) { return dot(a, a); }
INLINE Point cross(Point a, Point b) { return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
INLINE Point lower_corner(Point a, Point b) { return {lesser(a.x, b.x), lesser(a.y, b.y), lesser(a.z, b.z)}; }
INLINE Point upper_corner(Point a, Point b) { return {greater(a.x, b.x), greater(a.y, b.y), greater(a.z, b.z)}; }
// Compilers make a branch of a comparison with zero.
INLINE Point positive_part(Point a) { return (a + Point{fabs(a.x), fabs(a.y), fabs(a.z)}) * 0.5; }
INLINE double largest_entry(Point a) { return greater(fabs(a.x), greater(fabs(a.y), fabs(a.z))); }

// The offset to the nearest periodic image along one axis. An open axis has 0 for its period and for the inverse.
INLINE double inverse_period(double period) { return period > 0 ? 1 / period : 0; }
INLINE double nearest_image(double offset, double period, double inverse) {
    return offset - period * double(floor_index(offset * inverse + 0.5));
}
INLINE double nearest_image(double offset, double period) {
    return nearest_image(offset, period, inverse_period(period));
}

struct Bounds {
    Point lo{FAR, FAR, FAR}, hi{-FAR, -FAR, -FAR};

    INLINE void include(Point point) {
        lo = lower_corner(lo, point);
        hi = upper_corner(hi, point);
    }
    INLINE Point center() const { return (lo + hi) * 0.5; }
    INLINE Bounds shifted(Point shift) const { return {lo + shift, hi + shift}; }
    // The shortest and the longest way to the box, axis by axis.
    INLINE Point gap(Point point) const { return positive_part(upper_corner(lo - point, point - hi)); }
    INLINE Point gap(const Bounds& box) const { return positive_part(upper_corner(lo - box.hi, box.lo - hi)); }
    INLINE Point span(Point point) const { return upper_corner(point - lo, hi - point); }
};

INLINE Bounds team_bounds(const Bounds& own) {
    return {{team_least(own.lo.x), team_least(own.lo.y), team_least(own.lo.z)},
            {team_greatest(own.hi.x), team_greatest(own.hi.y), team_greatest(own.hi.z)}};
}

INLINE Bounds bounds_at(const double* rows, i64 row) { return {point_at(rows, 2 * row), point_at(rows, 2 * row + 1)}; }
INLINE void set_bounds(double* rows, i64 row, const Bounds& box) {
    set_point(rows, 2 * row, box.lo);
    set_point(rows, 2 * row + 1, box.hi);
}

// Coordinates in the order of a search structure, each array padded so that vector loads may run past its end.
ARGUMENT struct SortedPoints {
    const double* x;
    const double* y;
    const double* z;

    INLINE Point operator[](i64 slot) const { return {x[slot], y[slot], z[slot]}; }
};
