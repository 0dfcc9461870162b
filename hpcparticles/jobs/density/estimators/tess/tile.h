// Tiles of grid points, and the plain way to their owners.
#pragma once
#include "jobs/density/estimators/tess/owners.h"

namespace tess {

// A cubelet is the least tile that the CPU descends to. Its point 16 i + 4 j + k is (i, j, k) from its corner.
constexpr int CUBELET = 4;
constexpr int CUBELET_LAYER = CUBELET * CUBELET;
constexpr int CUBELET_POINTS = CUBELET * CUBELET_LAYER;
EXPORT(CUBELET);

// How many points each candidate owns on the lines through a cubelet along one axis.
struct Tallies {
    static constexpr int BITS = 4;  // for each candidate
    static constexpr int MOST = 32 / BITS;
    static constexpr int NO_AXIS = -1;
    alignas(64) i32 lines[CUBELET_LAYER];
};

// The grid points from `lo` up to `hi`.
struct Tile {
    i64 lo[3];
    i64 hi[3];

    INLINE i64 length(int axis) const { return hi[axis] - lo[axis]; }
    INLINE i64 size() const { return length(0) * length(1) * length(2); }
    INLINE i64 longest() const { return greater(length(0), greater(length(1), length(2))); }
    INLINE Point half() const {
        return Point{double(length(0) - 1), double(length(1) - 1), double(length(2) - 1)} * 0.5;
    }
    INLINE Point corner() const { return {double(lo[0]), double(lo[1]), double(lo[2])}; }
    INLINE Point center() const { return corner() + half(); }
    INLINE Overlap overlap(const OwnerFrame& frame) const {
        return frame.walled ? frame.overlap(frame.position(center()), frame.position(half())) : INSIDE_BOX;
    }
};

// The grid point that has a number in a cubelet.
struct CubeletPoint {
    i64 i, j, k;

    INLINE CubeletPoint(const Tile& cubelet, int number)
        : i(cubelet.lo[0] + number / CUBELET_LAYER),
          j(cubelet.lo[1] + number / CUBELET % CUBELET),
          k(cubelet.lo[2] + number % CUBELET) {}
};

template <class Visit>
INLINE void for_each_point(const Tile& tile, Visit visit) {
    for (i64 i = tile.lo[0]; i < tile.hi[0]; ++i)
        for (i64 j = tile.lo[1]; j < tile.hi[1]; ++j)
            for (i64 k = tile.lo[2]; k < tile.hi[2]; ++k) visit(i, j, k);
}

template <class Visit>
INLINE void for_each_child(const Tile& tile, i64 edge, Visit visit) {
    for (i64 i = tile.lo[0]; i < tile.hi[0]; i += edge)
        for (i64 j = tile.lo[1]; j < tile.hi[1]; j += edge)
            for (i64 k = tile.lo[2]; k < tile.hi[2]; k += edge)
                visit(Tile{{i, j, k},
                           {lesser(i + edge, tile.hi[0]), lesser(j + edge, tile.hi[1]), lesser(k + edge, tile.hi[2])}});
}

INLINE Tile tile_at(const i64* tiles, i64 row) {
    const i64* entry = tiles + 6 * row;
    return {{entry[0], entry[1], entry[2]}, {entry[3], entry[4], entry[5]}};
}

// Finds the owners of every point of a tile, one by one.
template <class Sink>
INLINE void own_points(const Tree& tree, const OwnerFrame& frame, const Tile& tile, const Sink& sink) {
    for_each_point(tile, [&](i64 i, i64 j, i64 k) {
        if (frame.is_in_box(i, j, k)) sink.point(i, j, k, owner_of(tree, frame, i, j, k));
    });
}

}  // namespace tess
