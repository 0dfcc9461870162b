// What a kernel that builds cells is given.
#pragma once
#include "jobs/tessellate/polyhedron.h"
#include "jobs/triangulate/simplex.h"
#include "spatial/tree.h"

namespace voronoi {

enum CellStatus { COMPLETE, NEEDS_GHOSTS, NEEDS_CAPACITY, NEEDS_CLIPPING };
EXPORT(COMPLETE, NEEDS_CAPACITY);

// The box, which may be rotated or tilted. Its edges are right-handed, and the open ones lie across the periodic ones.
ARGUMENT struct Walls {
    double corner[3];
    double edges[9];
    double duals[9];  // their products with an offset give it in edges
    double reach[3];  // of a cell along each periodic edge, in edges
    i32 periodic[3];
    i32 tilted;  // if not, the first faces of a cell are those toward its own images

    // Sets the cell to a parallelepiped that holds it.
    INLINE void start(Point center, Polyhedron& cell) const {
        const Point from_center = point_at(corner, 0) - center;
        Point first{0, 0, 0};
        double sides[9];
        for (int axis = 0; axis < 3; ++axis) {
            const Point edge = point_at(edges, axis);
            first = first + edge * (periodic[axis] ? -reach[axis] : dot(from_center, point_at(duals, axis)));
            set_point(sides, axis, periodic[axis] ? edge * (2 * reach[axis]) : edge);
        }
        cell.reset(periodic[0] || periodic[1] || periodic[2] ? first : from_center, sides);
    }
};

// The triangulation of a run of the tree's slots, and a region that has no other particle.
ARGUMENT struct TriangulatedPart {
    i32* entries;          // as the triangulation has them
    const double* points;  // by vertex, in `unit`
    const i32* rows;       // of each vertex, from the first slot
    i64 vertices;
    i64 first_slot;
    double unit;
    double lo[3];
    double hi[3];

    // Of a tetrahedron whose circumcenter keeps thirteen digits.
    static constexpr double WORST_CONDITION = 1e3;

    INLINE const delaunay::Entry& entry(i64 tetrahedron) const { return delaunay::entry_at(entries, tetrahedron); }
    INLINE i64 slot_of(i64 vertex) const { return first_slot + rows[vertex]; }

    // For the empty spheres of tetrahedra. Negative where the center is a vertex of the true cells, which neither a
    // wall nor a particle that the part lacks could cut away.
    INLINE Real disturbance(const Walls& walls, Real x, Real y, Real z, Real radius) const {
        constexpr double MARGIN = 1e-9;  // far above the rounding of a center
        const Real center[] = {x, y, z};
        const Real reach = radius * (1 + MARGIN);
        Real worst = as_reals(-FAR);
        UNROLLED for (int axis = 0; axis < 3; ++axis) {
            worst = greater(worst, greater(lo[axis] - center[axis], center[axis] - hi[axis]) + reach);
            const Point dual = point_at(walls.duals, axis);
            if (walls.periodic[axis]) {
                worst = greater(worst, reach * sqrt(norm2(dual)) - walls.reach[axis]);
            } else {
                const Real in_edges =
                    dual.x * (x - walls.corner[0]) + dual.y * (y - walls.corner[1]) + dual.z * (z - walls.corner[2]);
                worst = greater(worst, greater(-in_edges, in_edges - 1) + MARGIN);
            }
        }
        return worst;
    }
};

// What reading cells from a part needs. Its entries are null if the cells are to be clipped.
ARGUMENT struct Stars {
    TriangulatedPart part;
    const i64* links;  // for each row, to the face opposite it in a tetrahedron of its star; or -1
    u8* face_numbers;  // scratch memory: for each worker, a small number for each vertex and one more
};

}  // namespace voronoi

using voronoi::Stars;
using voronoi::Walls;

ARGUMENT struct CellBatch {
    Tree tree;
    Walls walls;
    Stars stars;
    const i64* ids;          // by slot
    const double* weights;   // squared radii by slot, padded as the points are; null for Voronoi cells
    const double* heaviest;  // the greatest weight in each node
    const double* fits;      // a NodeFit for each node
    double greatest_weight;  // in any block
    const double* shifts;    // of the images of the tree to search, none first
    i64 images;
    const i64* slots;      // the particles whose cells to build
    const i64* neighbors;  // k slots for each, the particle itself among them
    const double* known;   // for each, how far the tree has every particle; null if it has all that matter
    i64 k;
    i64 capacity;     // vertices in each worker's scratch memory
    double* scratch;  // null where it is the memory that a team shares
    i32 team_doubles;
    u8* statuses;
    u8* is_cutter;  // by slot; set for the particles that cut a cell which will be built again

    INLINE const double* known_at(i64 row) const { return known ? known + row : nullptr; }
};
