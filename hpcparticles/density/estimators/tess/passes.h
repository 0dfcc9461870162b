// The two passes of TESS: count each particle's grid points, then give each point its owner's share.
// Both find the owners afresh, so that a projection stores nothing the size of the 3D grid.
#pragma once
#include "density/estimators/tess/descent.h"
#include "density/estimators/tess/sinks.h"

template <class Sink>
INLINE void own_tiles(const Teams& work, const Tree& tree, const OwnerFrame& frame, const i64* tiles,
                      const Sink& sink) {
    for (i64 row : work) {
#if ON_GPU
        own_points(tree, frame, tile_at(tiles, row), work.member(), TEAM_SIZE, sink);
#else
        Descent<Sink>(tree, frame, sink).run(tile_at(tiles, row));
#endif
    }
}

INLINE Work as_work(const Teams& teams) {
#if ON_GPU
    return {teams.count};
#else
    return teams;
#endif
}

KERNEL count_owned(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, i64* counts) {
    const Work adder = as_work(work);
    own_tiles(work, tree, frame, tiles, CountSink{adder, counts});
}

KERNEL deposit_shares(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, Patch patch, const double* shares) {
    const Work adder = as_work(work);
    own_tiles(work, tree, frame, tiles, ShareSink{adder, patch, shares});
}
