// Builds Voronoi cells: each is cut by its neighbors, nearest first, until no other particle can reach it.
#pragma once
#include "spatial/tree.h"
#include "voronoi/polyhedron.h"

enum CellStatus { COMPLETE, NEEDS_GHOSTS, NEEDS_ROOM };

// The box, which a line of sight may have turned.
ARGUMENT struct Walls {
    double corner[3];
    double edges[9];
    i32 periodic[3];

    // The lower corner, from a particle, of the region that holds its cell. Along a periodic axis its own images bound it.
    INLINE Point first_corner(Point center) const {
        const Point from_center = point_at(corner, 0) - center;
        if (!(periodic[0] || periodic[1] || periodic[2])) return from_center;
        Point start{0, 0, 0};
        for (int axis = 0; axis < 3; ++axis) {
            const Point edge = point_at(edges, axis);
            start = start + edge * (periodic[axis] ? -0.5 : dot(from_center, edge) / norm2(edge));
        }
        return start;
    }
};

ARGUMENT struct CellBatch {
    Tree tree;
    Walls walls;
    const i64* ids;        // by slot
    const i64* slots;      // the particles whose cells to build
    const i64* neighbors;  // k slots for each, the particle itself first
    const double* known;   // for each, how far the tree has every particle; null if it has all that matter
    i64 k;
    i64 capacity;  // vertices in each worker's scratch memory
    double* doubles;
    i32* ints;
    u8* statuses;
};

// The cell is relative to its particle. A face's number is the slot of the particle across it, or a wall's.
FUNCTION CellStatus build_cell(const CellBatch& batch, i64 row, Polyhedron& cell) {
    const SortedPoints& points = batch.tree.points;
    const i64 own = batch.slots[row];
    const Point center = points[own];
    cell.reset(batch.walls.first_corner(center), batch.walls.edges);

    double radius2 = cell.radius2(), covered2 = 0;
    bool fits = true;
    const auto cut_by = [&](i64 slot, Point offset, double distance2) {
        if (batch.ids[slot] == batch.ids[own]) return;  // its own images made the first walls
        fits = fits && cell.cut(offset, distance2 / 2, 1e-15 * sqrt(distance2 * radius2), i32(slot));
    };

    // No particle farther than twice the farthest vertex can cut the cell.
    const i64* neighbors = batch.neighbors + row * batch.k;
    for (i64 place = 1; place < batch.k && covered2 <= 4 * radius2; ++place) {
        if (neighbors[place] < 0) {
            covered2 = FAR;
            break;
        }
        const Point offset = points[neighbors[place]] - center;
        covered2 = norm2(offset);
        cut_by(neighbors[place], offset, covered2);
        if (place % 8 == 7) radius2 = cell.radius2();
    }
    radius2 = cell.radius2();

    // Beyond the list, only particles nearer to some vertex than the cell's own particle matter.
    const auto may_cut = [&](const Bounds& node) {
        if (!fits || norm2(node.gap(center)) >= 4 * radius2 || norm2(node.span(center)) < covered2) return false;
        const Bounds relative{node.lo - center, node.hi - center};
        i64 reaches = 0;
        for (i32 number = 0; number < cell.count; ++number)
            reaches |= norm2(relative.gap(cell.vertex(number))) <= norm2(cell.vertex(number)) * (1 + 1e-14);
        return reaches != 0;
    };
    const auto cut_by_leaf = [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot) {
            const Point offset = points[slot] - center;
            const double distance2 = norm2(offset);
            bool done = distance2 < covered2 || distance2 >= 4 * radius2;
            for (i64 place = 0; distance2 == covered2 && place < batch.k; ++place)
                done = done || neighbors[place] == slot;
            if (!done) cut_by(slot, offset, distance2);
        }
        radius2 = cell.radius2();
    };
    if (covered2 <= 4 * radius2) batch.tree.walk_outward(center, may_cut, cut_by_leaf);

    if (!fits) return NEEDS_ROOM;
    return batch.known && 2 * sqrt(radius2) > batch.known[row] ? NEEDS_GHOSTS : COMPLETE;
}

// Calls use(row, cell) on each cell that is complete.
template <class Use>
INLINE void for_each_cell(const Work& work, const CellBatch& batch, Use use) {
    for (i64 row : work) {
        const i64 start = work.worker() * batch.capacity;
        Polyhedron cell(batch.doubles + start * Polyhedron::DOUBLES_PER_VERTEX,
                        batch.ints + start * Polyhedron::INTS_PER_VERTEX, batch.capacity);
        const CellStatus status = build_cell(batch, row, cell);
        batch.statuses[row] = u8(status);
        if (status == COMPLETE) use(row, cell);
    }
}
