// TESS gives each grid point to the particle nearest to it, its owner, and shares each particle's mass equally among
// the points that it owns. The particles are the generators of a Voronoi diagram that is never built.
//
// There are two passes. count_owned counts each particle's grid points, and deposit_shares gives each point its
// owner's share. Both find the owners afresh, so that a projection keeps no 3D grid. For each tile of grid points:
//
//   1. The particle nearest to the tile's center is the reference. Any other can own a point only where its bisector
//      with the reference crosses the tile (bisectors.h). The tree yields those, the candidates (candidates.h).
//   2. An octree descends over the tile, and each child keeps fewer candidates (descent.h, octants.h, filament.h).
//   3. A cubelet of 4 x 4 x 4 points tries the few that remain with vectors (integer_cubelet.h, float_cubelet.h).
//      Whatever rounding leaves ambiguous goes to the exact rule, which is the definition (owners.h).
//   4. The owners go to the count or to the grid (accumulators.h). Those that were costly to find are kept for the
//      second pass (owner_cache.h).
//
// On the GPU a warp does steps 1 to 3 for a cube (team_descent.h). A vast cell at the rim of a window is counted as a
// polyhedron instead (cell_count.h). Along a smooth curve, steps 2 and 3 give way to bisection on lines of grid points
// (sweep.h); finder.h chooses. Points in the plane have a grid of one layer.
//
// Beside each special path stands what it gains: the processor time of a whole projected image with that path switched
// off, over the time with it, on one thread with AVX2. The shapes are those of `thin_shape` in the tests.
#pragma once
#include "jobs/density/estimators/tess/accumulators.h"
#include "jobs/density/estimators/tess/finder.h"
#include "jobs/density/estimators/tess/owner_cache.h"
#include "jobs/density/estimators/tess/team_descent.h"

namespace tess {

#if ON_GPU

template <class Sink>
INLINE void run_pass(const Teams& work, const Tree& tree, const OwnerFrame& frame, const i64* tiles, const OwnerCache&,
                     const Sink& sink) {
    TEAM_MEMORY(TeamCandidates, list);
    for (i64 row : work) TeamDescent<Sink>(tree, frame, sink, list).run(tile_at(tiles, row));
}

#else

constexpr i64 LEAST_CUBE_EDGE = 8 * CUBELET;

// A long tile goes as a row of cubes. Calls visit(cube, its edge, its place in the cache).
template <class Visit>
INLINE void for_each_cube(const i64* tiles, i64 row, const OwnerCache& cache, Visit visit) {
    const Tile tile = tile_at(tiles, row);
    const i64 median_length =
        clamped(tile.length(0), lesser(tile.length(1), tile.length(2)), greater(tile.length(1), tile.length(2)));
    i64 edge = LEAST_CUBE_EDGE;
    while (edge < median_length) edge *= 2;
    i64 number = row * cache.cubes_per_tile;
    i64 nowhere = NOT_CACHED;
    for_each_child(tile, edge,
                   [&](const Tile& cube) { visit(cube, edge, cache.places ? cache.places[number++] : nowhere); });
}

// The place of a cube's owners in the cache, if they still fit.
INLINE i64 claim_place(const Work& work, const OwnerCache& cache, const Tile& cube) {
    if (!cache.places) return NOT_CACHED;
    const i64 size = CachedCube::size_of(cube);
    const i64 start = work.add(cache.used, size);
    return start + size <= cache.capacity ? start : NOT_CACHED;
}

INLINE void run_pass(const Teams& work, const Tree& tree, const OwnerFrame& frame, const i64* tiles,
                     const OwnerCache& cache, const PointCounter& counter) {
    constexpr i64 COSTLY = 10;  // candidates for each cubelet; with fewer, most cubelets go by tallies
    const CountSink sink{counter};
    OwnerFinder finder(tree, frame);
    for (i64 row : work)
        for_each_cube(tiles, row, cache, [&](const Tile& cube, i64 edge, i64& place) {
            place = finder.crowd > COSTLY ? claim_place(work, cache, cube) : NOT_CACHED;
            const CachedCube cached{cube, place == NOT_CACHED ? nullptr : cache.owners + place};
            if (cached.owners) cached.clear();
            finder.run(cube, edge, CachingSink<CountSink>{sink, cached});
        });
}

INLINE void run_pass(const Teams& work, const Tree& tree, const OwnerFrame& frame, const i64* tiles,
                     const OwnerCache& cache, const PointDepositor& depositor) {
    ShareSink sink{depositor};
    OwnerFinder finder(tree, frame);
    for (i64 row : work)
        for_each_cube(tiles, row, cache, [&](const Tile& cube, i64 edge, i64 place) {
            sink.enter(cube);
            if (place != NOT_CACHED) return CachedCube{cube, cache.owners + place}.replay(sink);
            finder.run(cube, edge, sink);
        });
}

#endif

// The counts are by slot. Given `wanted`, only those of the particles that it marks are complete.
KERNEL count_owned(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, OwnerCache cache, const u8* wanted,
                   i64* counts) {
    const Work adder = as_work(work);
    run_pass(work, tree, frame, tiles, cache, PointCounter{adder, wanted, counts});
}

KERNEL deposit_shares(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, OwnerCache cache, Patch patch,
                      Shares shares) {
    const Work adder = as_work(work);
    run_pass(work, tree, frame, tiles, cache, PointDepositor{adder, patch, shares});
}

}  // namespace tess
