// A Delaunay triangulation of one block, built by Bowyer and Watson's insertion.
//
// To insert a point: walk to the simplex that holds it; grow the cavity of all simplices whose sphere holds it; join
// the point to each face of the cavity's wall. A vertex at infinity closes the hull, so that points outside need no
// special case. Each simplex keeps its sphere (simplex.h, spheres.h), so most steps take one dot product, and
// predicates.h decides the close ones exactly. insertion.h takes the steps, and proofs.h finds which foreign points a
// block still lacks. listing.h, location.h, linear.h and gradients.h read the finished triangulation.
#pragma once
#include "jobs/triangulate/predicates.h"
#include "jobs/triangulate/simplex.h"

namespace delaunay {

// The counters that last from one launch to the next.
enum Counter {
    USED_ENTRIES,
    FIRST_FREE_ENTRY,  // or -1; each free one has the next as its second vertex
    LAST_SIMPLEX,      // that was made, where the next walk starts
    INSERTED_VERTICES,
    TIES,  // tests that needed more than doubles
    COUNTERS
};
EXPORT(USED_ENTRIES, INSERTED_VERTICES, COUNTERS);

ARGUMENT struct Triangulation {
    const double* points;  // by vertex
    const i32* rows;       // of each vertex in its block
    i32* entries;          // an Entry for each simplex
    u8* proven;            // whether no foreign point can be in a simplex's sphere
    i64* counters;
    i64 capacity;
    i32 owned;
    i32 dims;

    INLINE Simplex& operator[](i64 simplex) const { return entry_at(entries, simplex).simplex; }
    INLINE Circumsphere& sphere(i64 simplex) const { return entry_at(entries, simplex).sphere; }
    INLINE Point point(i32 vertex) const { return point_at(points, vertex); }
    // The vertex at infinity gets some finite point.
    INLINE Point any_point(i32 vertex) const { return point(greater(vertex, 0)); }
    INLINE bool owns(i32 vertex) const { return vertex >= 0 && rows[vertex] < owned; }

    template <int D>
    INLINE void corners_of(const Simplex& simplex, Point* corners) const {
        for (int corner = 0; corner <= D; ++corner) corners[corner] = any_point(simplex.vertices[corner]);
    }

    // The simplex that holds a point, or one at infinity beyond whose face it lies. `crosses` decides on a face,
    // and `suffices` may end the walk early.
    template <int D, class Crosses, class Suffices>
    INLINE i64 walk(i64 simplex, Point target, Crosses crosses, Suffices suffices) const {
        const int outer = (*this)[simplex].infinite_corner();
        if (outer >= 0) simplex = simplex_of((*this)[simplex].links[outer]);
        for (int entered = -1; (*this)[simplex].is_finite() && !suffices(simplex);) {
            Point corners[D + 1];
            corners_of<D>((*this)[simplex], corners);
            int face = 0;
            for (; face <= D; ++face) {
                if (face == entered) continue;
                const double side = volume_with<D>(corners, face, target);
                if (side < 0 || (side == 0 && crosses(simplex, corners, face))) break;
            }
            if (face > D) break;
            const u32 link = (*this)[simplex].links[face];
            entered = corner_of(link);
            simplex = simplex_of(link);
        }
        return simplex;
    }
};

}  // namespace delaunay
