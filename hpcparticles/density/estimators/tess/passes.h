// The two passes of TESS: count each particle's grid points, then give each point its owner's share.
// Both find the owners afresh, but for a bounded store of notes, so that a projection keeps no 3D grid.
#pragma once
#include "density/estimators/tess/descent.h"
#include "density/estimators/tess/notes.h"
#include "density/estimators/tess/sinks.h"
#include "density/estimators/tess/team_descent.h"

#if !ON_GPU
// A long tile goes as a row of cubes. Calls visit(cube, its edge, its place in the notes).
template <class Visit>
INLINE void for_each_cube(const i64* tiles, i64 row, const Notes& notes, Visit visit) {
    const Tile tile = tile_at(tiles, row);
    const i64 middle =
        clamped(tile.length(0), lesser(tile.length(1), tile.length(2)), greater(tile.length(1), tile.length(2)));
    i64 edge = 8 * BRICK, number = row * notes.cubes_per_tile, nowhere = -1;
    while (edge < middle) edge *= 2;
    for_each_child(tile, edge,
                   [&](const Tile& cube) { visit(cube, edge, notes.places ? notes.places[number++] : nowhere); });
}
#endif

KERNEL count_owned(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, Notes notes, i64* counts) {
    const Work adder = as_work(work);
    const CountSink sink{adder, counts};
#if ON_GPU
    TEAM_MEMORY(TeamLists, lists);
    for (i64 row : work) TeamDescent<CountSink>(tree, frame, sink, lists).run(tile_at(tiles, row));
#else
    constexpr i64 COSTLY = 10;  // contenders a brick
    bool costly = false;        // a cube is like the one before it
    for (i64 row : work)
        for_each_cube(tiles, row, notes, [&](const Tile& cube, i64 edge, i64& place) {
            const i64 size = CubeNotes::size_of(cube);
            const i64 start = costly && notes.places ? work.add(notes.used, size) : notes.capacity;
            place = start + size <= notes.capacity ? start : -1;
            const NotingSink<CountSink> noting{sink, {cube, place < 0 ? nullptr : notes.owners + place}};
            if (place >= 0) __builtin_memset(noting.notes.owners, -1, size * sizeof(i32));
            costly = Descent<NotingSink<CountSink>>(tree, frame, noting).run(cube, edge) * BRICK_POINTS > COSTLY * size;
        });
#endif
}

KERNEL deposit_shares(Teams work, Tree tree, OwnerFrame frame, const i64* tiles, Notes notes, Patch patch,
                      const double* shares) {
    const Work adder = as_work(work);
    ShareSink sink{adder, patch, shares};
#if ON_GPU
    TEAM_MEMORY(TeamLists, lists);
    for (i64 row : work) TeamDescent<ShareSink>(tree, frame, sink, lists).run(tile_at(tiles, row));
#else
    for (i64 row : work)
        for_each_cube(tiles, row, notes, [&](const Tile& cube, i64 edge, i64 place) {
            sink.enter(cube);
            if (place >= 0) return CubeNotes{cube, notes.owners + place}.replay(sink);
            Descent<ShareSink>(tree, frame, sink).run(cube, edge);
        });
#endif
}
