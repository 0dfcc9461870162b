// TESS gives each grid point to the particle nearest to it, its owner, and shares each particle's mass equally among
// the points that it owns. The particles are the generators of a Voronoi diagram that is never built.
//
// There are two passes. count_owned counts each particle's grid points, and deposit_shares gives each point its
// owner's share. Both find the owners afresh, so that a projection keeps no 3D grid. For each tile of grid points:
//
//   1. The particle nearest to the tile's center is the reference. Any other can own a point only where its bisector
//      with the reference crosses the tile (bisectors.h). The tree yields those, the candidates (candidates.h).
//   2. An octree descends over the tile, and each child keeps fewer candidates (descent.h, octants.h).
//   3. A brick of 4 x 4 x 4 points tries the few that remain with vectors (integer_brick.h). Whatever rounding leaves
//      in doubt goes to the exact rule, which is the definition (owners.h).
//   4. The owners go to the count or to the grid (accumulators.h). Those that were costly to find are kept for the
//      second pass (owner_cache.h).
//
// On the GPU a warp does steps 1 to 3 for a cube (team_descent.h). A vast cell at the rim of a window is counted as a
// polyhedron instead (cell_count.h), and particles in one plane need only a layer of each tile (flat.h). Along a smooth
// curve, steps 2 and 3 give way to bisection on lines of grid points (sweep.h); finder.h chooses.
#pragma once
#include "jobs/density/estimators/tess/finder.h"
#include "jobs/density/estimators/tess/flat.h"
#include "jobs/density/estimators/tess/owner_cache.h"
#include "jobs/density/estimators/tess/accumulators.h"
#include "jobs/density/estimators/tess/team_descent.h"

#if !ON_GPU
// A long tile goes as a row of cubes. Calls visit(cube, its edge, its place in the cache).
template <class Visit>
INLINE void for_each_cube(const i64* tiles, i64 row, const OwnerCache& cache, Visit visit) {
    const Tile tile = tile_at(tiles, row);
    const i64 middle =
        clamped(tile.length(0), lesser(tile.length(1), tile.length(2)), greater(tile.length(1), tile.length(2)));
    i64 edge = 8 * BRICK, number = row * cache.cubes_per_tile, nowhere = -1;
    while (edge < middle) edge *= 2;
    for_each_child(tile, edge,
                   [&](const Tile& cube) { visit(cube, edge, cache.places ? cache.places[number++] : nowhere); });
}
#endif

KERNEL count_owned(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, OwnerCache cache, i64* counts) {
    const Work adder = as_work(work);
    const CountSink sink{adder, counts};
#if ON_GPU
    TEAM_MEMORY(TeamLists, lists);
    for (i64 row : work) TeamDescent<CountSink>(tree, frame, sink, lists).run(tile_at(tiles, row));
#else
    constexpr i64 COSTLY = 10;  // candidates a brick
    if (const int axis = flat_axis(tree, frame); axis >= 0) {
        for (i64 row : work) {
            const Tile tile = tile_at(tiles, row);
            own_by_lines(tree, frame, axis, tile, CachingSink<CountSink>{sink, {tile, nullptr}});
        }
        return;
    }
    OwnerFinder finder(tree, frame);
    for (i64 row : work)
        for_each_cube(tiles, row, cache, [&](const Tile& cube, i64 edge, i64& place) {
            const i64 size = CachedCube::size_of(cube);
            const i64 start = finder.crowd > COSTLY && cache.places ? work.add(cache.used, size) : cache.capacity;
            place = start + size <= cache.capacity ? start : -1;
            const CachingSink<CountSink> caching{sink, {cube, place < 0 ? nullptr : cache.owners + place}};
            if (place >= 0) __builtin_memset(caching.cache.owners, -1, size * sizeof(i32));
            finder.run(cube, edge, caching);
        });
#endif
}

KERNEL deposit_shares(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, OwnerCache cache, Patch patch,
                      const double* shares) {
    const Work adder = as_work(work);
    ShareSink sink{adder, patch, shares};
#if ON_GPU
    TEAM_MEMORY(TeamLists, lists);
    for (i64 row : work) TeamDescent<ShareSink>(tree, frame, sink, lists).run(tile_at(tiles, row));
#else
    if (const int axis = flat_axis(tree, frame); axis >= 0) {
        for (i64 row : work) {
            sink.enter(tile_at(tiles, row));
            own_by_lines(tree, frame, axis, tile_at(tiles, row), sink);
        }
        return;
    }
    OwnerFinder finder(tree, frame);
    for (i64 row : work)
        for_each_cube(tiles, row, cache, [&](const Tile& cube, i64 edge, i64 place) {
            sink.enter(cube);
            if (place >= 0) return CachedCube{cube, cache.owners + place}.replay(sink);
            finder.run(cube, edge, sink);
        });
#endif
}
