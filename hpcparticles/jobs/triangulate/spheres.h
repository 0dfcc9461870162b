// Finds the circumspheres of new simplices, a vector of them at a time.
#pragma once
#include "backend/reals.h"
#include "jobs/triangulate/mesh.h"

struct Circumspheres {
    Offset<Real> centers;
    Real doubts;
};

// From the edges at the first vertex. In the plane, the third is a unit step out of it.
template <int D>
INLINE Circumspheres circumspheres_of(const Offset<Real>* edges) {
    constexpr double WORST_CONDITION2 = 1e10, LEAST_PRODUCT2 = 1e-250;
    Offset<Real> sum{};
    Real determinant{}, product2 = as_reals(1);
    UNROLLED for (int turn = 0; turn < D; ++turn) {
        const Offset<Real>&own = edges[turn], &a = edges[(turn + 1) % 3], &b = edges[(turn + 2) % 3];
        const Offset<Real> normal{a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, minor_xy(a, b)};
        const Real lift = length2(own);
        sum = {sum.x + lift * normal.x, sum.y + lift * normal.y, sum.z + lift * normal.z};
        determinant = own.x * normal.x + own.y * normal.y + own.z * normal.z;
        product2 *= lift;
    }
    const Real scale = 0.5 / determinant, condition2 = 4 * product2 * scale * scale;
    const Offset<Real> centers{sum.x * scale, sum.y * scale, sum.z * scale};
    const Real doubts = Circumsphere::DOUBT * condition2 * length2(centers);
    const auto is_sound = (condition2 < WORST_CONDITION2) & (product2 > LEAST_PRODUCT2);
    return {centers, is_sound ? doubts : as_reals(INFINITY)};
}

// The first link of each of the `simplices` is its own place in the mesh, and they share their first vertex.
template <int D>
INLINE void find_circumspheres(const Mesh& mesh, const Simplex* simplices, i64 count) {
    constexpr int BATCH = 64;
    const Point anchor = mesh.point(greater(simplices[0].vertices[0], 0));
    alignas(64) double corners[D][3][BATCH], found[4][BATCH];
    for (i64 first = 0; first < count; first += BATCH) {
        const int size = int(lesser<i64>(count - first, BATCH)), padded = (size + REAL_LANES - 1) & -REAL_LANES;
        for (int place = 0; place < padded; ++place) {
            UNROLLED for (int corner = 0; corner < D; ++corner) {
                const Point point =
                    mesh.point(greater(simplices[first + lesser(place, size - 1)].vertices[1 + corner], 0));
                corners[corner][0][place] = point.x, corners[corner][1][place] = point.y;
                corners[corner][2][place] = point.z;
            }
        }
        for (int place = 0; place < size; place += REAL_LANES) {
            Offset<Real> edges[3] = {{}, {}, {Real{}, Real{}, as_reals(1)}};
            UNROLLED for (int corner = 0; corner < D; ++corner) {
                edges[corner] = {load(corners[corner][0] + place) - anchor.x,
                                 load(corners[corner][1] + place) - anchor.y,
                                 load(corners[corner][2] + place) - anchor.z};
            }
            const Circumspheres some = circumspheres_of<D>(edges);
            store(found[0] + place, some.centers.x), store(found[1] + place, some.centers.y);
            store(found[2] + place, some.centers.z), store(found[3] + place, some.doubts);
        }
        for (int place = 0; place < size; ++place) {
            const Simplex& simplex = simplices[first + place];
            mesh.sphere(simplex.links[0]) = {{found[0][place], found[1][place], found[2][place]},
                                             is_finite(simplex) ? found[3][place] : INFINITY};
        }
    }
}
