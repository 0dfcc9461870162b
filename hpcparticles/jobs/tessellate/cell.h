// Builds Voronoi and radical cells by clipping: a cell starts as the box, and the bisector with each neighbor cuts it.
//
//   1. The launch brings each particle's nearest neighbors, the walls and the tree (batch.h).
//   2. Those neighbors cut the polyhedron (polyhedron.h), nearest first. The cutter tracks the security radius, beyond
//      which no particle can cut any more (cutter.h).
//   3. If the neighbors end within that radius, the tree is searched for a particle nearer to any vertex, until there
//      is none (clipping.h). Fitted bounds keep that search short on sheets and curves (node_fits.h).
//   4. A cell that a foreign block could still cut asks for ghosts (extents.h). A complete one goes to the kernel that
//      wanted it, such as the one that measures it (measures.h).
//
// The CPU has three more ways. A cell that is well inside a large block is read from a triangulation (star.h). If only
// its measures are wanted, they are summed over the tetrahedra, and it is never built (sums.h). A cell of thousands of
// faces is cut vertex by vertex (large_cell.h).
#pragma once
#include "backend/flags.h"
#include "jobs/tessellate/clipping.h"
#include "jobs/tessellate/large_cell.h"
#include "jobs/tessellate/star.h"

namespace voronoi {

constexpr int DOUBLES_PER_VERTEX = Polyhedron::DOUBLES_PER_VERTEX;
EXPORT(DOUBLES_PER_VERTEX);

INLINE double* worker_scratch(const Teams& work, const CellBatch& batch) {
    return batch.scratch + work.worker() * batch.capacity * DOUBLES_PER_VERTEX;
}

#if ON_GPU

INLINE double* prepare_scratch(const Teams& work, const CellBatch& batch, CellCutter::Bunch&) {
    return batch.team_doubles ? team_scratch(batch.team_doubles) : worker_scratch(work, batch);
}

INLINE CellStatus build_cell(const Teams&, const CellBatch& batch, i64 row, Polyhedron& cell,
                             CellCutter::Bunch& bunch) {
    return CellClipper(batch, row, cell, bunch).build(batch.known_at(row));
}

#else

INLINE double* prepare_scratch(const Teams& work, const CellBatch& batch, CellCutter::Bunch& bunch) {
    bunch = {};  // spare lanes with stray bits could be slow
    return worker_scratch(work, batch);
}

INLINE CellStatus build_cell(const Teams& work, const CellBatch& batch, i64 row, Polyhedron& cell,
                             CellCutter::Bunch& bunch) {
    const double* known = batch.known_at(row);
    if (batch.stars.part.entries) return StarReader(batch, row, cell, work.worker()).build(known);
    if (batch.capacity >= LargeCellClipper::LEAST_CAPACITY)
        return LargeCellClipper(batch, row, cell, bunch).build(work, known);
    return CellClipper(batch, row, cell, bunch).build(known);
}

#endif

INLINE void mark_cutters(const CellBatch& batch, const Polyhedron& cell) {
    team_for(0, cell.face_count, [&](i32 face) {
        if (cell.labels[face] >= 0) write_flag(batch.is_cutter + cell.labels[face], 1);
    });
}

}  // namespace voronoi

// All members of a team call use(row, cell) on each cell that is complete. A radical cell may have no vertices.
template <class Use>
INLINE void for_each_cell(const Teams& work, const CellBatch& batch, Use use) {
    TEAM_MEMORY(voronoi::CellCutter::Bunch, bunch);
    double* memory = voronoi::prepare_scratch(work, batch, bunch);
    for (i64 row : work) {
        Polyhedron cell(memory, batch.capacity);
        const voronoi::CellStatus status = voronoi::build_cell(work, batch, row, cell, bunch);
        team_once([&] { batch.statuses[row] = u8(status); });
        if (status == voronoi::COMPLETE) use(row, cell);
        if (status == voronoi::NEEDS_GHOSTS) voronoi::mark_cutters(batch, cell);
    }
}
