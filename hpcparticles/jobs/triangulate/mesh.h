// A Delaunay triangulation of one block, built by Bowyer and Watson's insertion.
//
// To insert a point: walk to the simplex that holds it; grow the cavity of all simplices whose sphere holds it; join
// the point to each face of the cavity's wall. A vertex at infinity closes the hull, so that points outside need no
// special case. Each simplex keeps its sphere (simplex.h, spheres.h), so most steps take one dot product, and
// predicates.h decides the close ones exactly. insertion.h takes the steps, proofs.h finds which foreign points a block
// still lacks, and queries.h reads the finished mesh.
#pragma once
#include "jobs/triangulate/predicates.h"
#include "jobs/triangulate/simplex.h"

enum MeshState { MESH_USED, MESH_FREE, MESH_LAST, MESH_INSERTED, MESH_TIES };

ARGUMENT struct Mesh {
    const double* points;  // by vertex
    const i32* rows;       // of each vertex in its block
    i32* table;            // of MeshEntry
    u8* proven;            // whether no foreign point can be in a simplex's sphere
    i64* state;
    i64 capacity;
    i64 most_ties;  // tests that need exact arithmetic, after which insertion gives up
    i32 owned;
    i32 dims;

    INLINE Simplex& operator[](i64 simplex) const { return entry_at(table, simplex).simplex; }
    INLINE Circumsphere& sphere(i64 simplex) const { return entry_at(table, simplex).sphere; }
    INLINE Point point(i32 vertex) const { return point_at(points, vertex); }

    // The place of the vertex at infinity, or -1.
    template <int D>
    INLINE static int infinite_corner(const Simplex& simplex) {
        if ((simplex.vertices[0] | simplex.vertices[1] | simplex.vertices[2] | simplex.vertices[D]) >= 0) return -1;
        int corner = 0;
        while (simplex.vertices[corner] >= 0) ++corner;
        return corner;
    }

    // The corner at infinity gets some finite point.
    template <int D>
    INLINE void corners_of(const Simplex& simplex, Point* corners) const {
        for (int corner = 0; corner <= D; ++corner) corners[corner] = point(greater(simplex.vertices[corner], 0));
    }

    // The simplex that holds a point, or one at infinity beyond whose face it lies. `crosses` decides on a face,
    // and `suffices` may end the walk early.
    template <int D, class Crosses, class Suffices>
    INLINE i64 walk(i64 simplex, Point target, Crosses crosses, Suffices suffices) const {
        const int outer = infinite_corner<D>((*this)[simplex]);
        if (outer >= 0) simplex = (*this)[simplex].links[outer] / 4;
        for (int entered = -1; infinite_corner<D>((*this)[simplex]) < 0 && !suffices(simplex);) {
            Point corners[D + 1];
            corners_of<D>((*this)[simplex], corners);
            int face = 0;
            for (; face <= D; ++face) {
                if (face == entered) continue;
                const double side = volume_with<D>(corners, face, target);
                if (side < 0 || (side == 0 && crosses(simplex, corners, face))) break;
            }
            if (face > D) break;
            entered = int((*this)[simplex].links[face] % 4);
            simplex = (*this)[simplex].links[face] / 4;
        }
        return simplex;
    }
};
