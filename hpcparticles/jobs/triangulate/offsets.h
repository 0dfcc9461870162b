// Vectors whose entries are any kind of number: doubles, vectors of doubles, or the sums in expansion.h.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

namespace delaunay {

template <class Number>
struct Offset {
    Number x, y, z;

    INLINE Offset operator+(const Offset& other) const { return {x + other.x, y + other.y, z + other.z}; }
    INLINE Offset operator-(const Offset& other) const { return {x - other.x, y - other.y, z - other.z}; }
    INLINE Offset operator*(const Number& factor) const { return {x * factor, y * factor, z * factor}; }
};

// Exact, unless the numbers are doubles.
template <class Number>
inline Offset<Number> offset_between(Point to, Point from) {
    return {Number::difference(to.x, from.x), Number::difference(to.y, from.y), Number::difference(to.z, from.z)};
}
template <>
INLINE Offset<double> offset_between(Point to, Point from) {
    return {to.x - from.x, to.y - from.y, to.z - from.z};
}

template <class Number>
INLINE Number minor_xy(const Offset<Number>& a, const Offset<Number>& b) {
    return a.x * b.y - a.y * b.x;
}

template <class Number>
INLINE Number inner(const Offset<Number>& a, const Offset<Number>& b) {
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

template <class Number>
INLINE Number length2(const Offset<Number>& a) {
    return inner(a, a);
}

template <class Number>
INLINE Offset<Number> normal_to(const Offset<Number>& a, const Offset<Number>& b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, minor_xy(a, b)};
}

// Points with each coordinate in an array of its own, for vectors to load.
template <int Size>
struct alignas(64) PointColumns {
    double x[Size], y[Size], z[Size];

    INLINE Point operator[](int place) const { return {x[place], y[place], z[place]}; }
    INLINE Offset<Real> vector_at(int place) const { return {load(x + place), load(y + place), load(z + place)}; }
    INLINE void set(int place, Point point) {
        x[place] = point.x;
        y[place] = point.y;
        z[place] = point.z;
    }
    INLINE void set_vector(int place, const Offset<Real>& points) {
        store(x + place, points.x);
        store(y + place, points.y);
        store(z + place, points.z);
    }
};

// A simplex's circumcenter, from its first vertex, is `numerator` over twice the `determinant`.
template <class Number>
struct CenterTerms {
    Offset<Number> numerator;
    Number determinant;
};

// From the three edges at the first vertex. In the plane, the third is a unit step out of it.
template <int D, class Number>
INLINE CenterTerms<Number> circumcenter_terms(const Offset<Number>* edges) {
    const Offset<Number> first_normal = normal_to(edges[1], edges[2]);
    CenterTerms<Number> terms{first_normal * length2(edges[0]), inner(edges[0], first_normal)};
    UNROLLED for (int edge = 1; edge < D; ++edge) {
        const Offset<Number> normal = normal_to(edges[(edge + 1) % 3], edges[(edge + 2) % 3]);
        terms.numerator = terms.numerator + normal * length2(edges[edge]);
    }
    return terms;
}

template <int D, class Number>
INLINE CenterTerms<Number> circumcenter_terms_of(const Point* corners) {
    const Offset<Number> edges[] = {
        offset_between<Number>(corners[1], corners[0]), offset_between<Number>(corners[2], corners[0]),
        D == 3 ? offset_between<Number>(corners[D], corners[0]) : offset_between<Number>({0, 0, 1}, {0, 0, 0})};
    return circumcenter_terms<D>(edges);
}

}  // namespace delaunay
