// Finds the circumspheres of new simplices, a vector of them at a time.
#pragma once
#include "backend/reals.h"
#include "jobs/triangulate/triangulation.h"

namespace delaunay {

struct Circumspheres {
    Offset<Real> centers;
    Real errors;
};

template <int D>
INLINE Circumspheres circumspheres_of(const Offset<Real>* edges) {
    constexpr double WORST_CONDITION2 = 1e10;  // where the error reaches a hundredth of the squared radius
    constexpr double LEAST_PRODUCT2 = 1e-250;  // of the edges; above it, no term has underflowed
    const CenterTerms<Real> terms = circumcenter_terms<D>(edges);
    Real product2 = length2(edges[0]);
    UNROLLED for (int edge = 1; edge < D; ++edge) product2 *= length2(edges[edge]);
    const Real scale = 0.5 / terms.determinant;
    const Real condition2 = 4 * product2 * scale * scale;
    const Offset<Real> centers = terms.numerator * scale;
    const Real errors = Circumsphere::RELATIVE_ERROR * condition2 * length2(centers);
    const auto is_sound = (condition2 < WORST_CONDITION2) & (product2 > LEAST_PRODUCT2);
    return {centers, is_sound ? errors : as_reals(INFINITY)};
}

// The first link of each of the `simplices` is the number of its own entry, and they share their first vertex.
template <int D>
INLINE void find_circumspheres(const Triangulation& triangulation, const Simplex* simplices, i64 count) {
    constexpr int BATCH = 64;  // over twice the simplices that a usual insertion makes
    const Point first_point = triangulation.any_point(simplices[0].vertices[0]);
    const Offset<Real> anchor{as_reals(first_point.x), as_reals(first_point.y), as_reals(first_point.z)};
    PointColumns<BATCH> corners[D], centers;
    alignas(64) double errors[BATCH];
    for (i64 first = 0; first < count; first += BATCH) {
        const int size = int(lesser<i64>(count - first, BATCH));
        const int padded_size = (size + REAL_LANES - 1) & -REAL_LANES;
        for (int place = 0; place < padded_size; ++place) {
            const Simplex& simplex = simplices[first + lesser(place, size - 1)];
            UNROLLED for (int corner = 0; corner < D; ++corner) {
                corners[corner].set(place, triangulation.any_point(simplex.vertices[1 + corner]));
            }
        }
        for (int place = 0; place < size; place += REAL_LANES) {
            Offset<Real> edges[3] = {{}, {}, {Real{}, Real{}, as_reals(1)}};
            UNROLLED for (int edge = 0; edge < D; ++edge) edges[edge] = corners[edge].vector_at(place) - anchor;
            const Circumspheres found = circumspheres_of<D>(edges);
            centers.set_vector(place, found.centers);
            store(errors + place, found.errors);
        }
        for (int place = 0; place < size; ++place) {
            const Simplex& simplex = simplices[first + place];
            triangulation.sphere(simplex.links[0]) = {centers[place], simplex.is_finite() ? errors[place] : INFINITY};
        }
    }
}

}  // namespace delaunay
