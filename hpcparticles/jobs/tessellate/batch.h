// What a kernel that builds cells is given.
#pragma once
#include "jobs/triangulate/simplex.h"
#include "spatial/tree.h"
#include "jobs/tessellate/polyhedron.h"

enum CellStatus { COMPLETE, NEEDS_GHOSTS, NEEDS_ROOM, NEEDS_CLIPPING };

// The box, which may be turned or tilted. Its edges are right-handed, and the open ones lie across the periodic ones.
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

// The triangulation of a run of the tree's slots.
ARGUMENT struct Stars {
    i32* table;            // of MeshEntry; null if the cells are to be clipped
    const double* points;  // by the mesh's vertex, in `unit`
    const i32* rows;       // of each vertex, from the first slot
    const i64* entries;    // for each row, 4 × a tetrahedron of its star, plus its corner there; or -1
    u8* face_numbers;      // scratch memory: for each worker, a small number for each vertex and one more
    i64 vertices;
    i64 first_slot;
    double unit;
    double lo[3];  // of a region that has no other particle
    double hi[3];
};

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
};
