// Where all particles lie in one plane across an axis, as those of a 2D simulation or a ring do, every grid point of a
// line along that axis has the same owner. So one layer of a tile is enough.
//
// Without this, 65,536 particles on 256³ take 12 times as long in a plane, and 2.2 times on a ring.
#pragma once
#include "jobs/density/estimators/tess/descent.h"

#if !ON_GPU
namespace tess {

constexpr int NOT_FLAT = -1;

INLINE int flat_axis(const Tree& tree, const OwnerFrame& frame) {
    if (frame.walled) return NOT_FLAT;
    const Point sides = tree.box(0).hi - tree.box(0).lo;
    for (int axis = 2; axis >= 0; --axis)
        if (sides[axis] == 0) return axis;
    return NOT_FLAT;
}

// A sink that keeps the owners of one layer of a bundle of lines.
struct LayerSink {
    static constexpr i64 EDGE = OwnerFrame::TIE_EDGE;
    const Tile& layer;
    i32* owners;

    INLINE i32& at(i64 i, i64 j, i64 k) const {
        return owners[((i - layer.lo[0]) * layer.length(1) + j - layer.lo[1]) * layer.length(2) + k - layer.lo[2]];
    }
    INLINE static bool interrupted() { return false; }
    INLINE static bool wants_any(const i32*, int) { return true; }
    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const { at(i, j, k) = owner; }
    INLINE void tile(const Tile& part, i32 owner) const {
        for_each_point(part, [&](i64 i, i64 j, i64 k) { at(i, j, k) = owner; });
    }
    // A layer has no whole cubelets.
    INLINE void cubelet(const Tile&, const i32*, const i32*, int) const {}
    INLINE static int tallied_axis() { return Tallies::NO_AXIS; }
    INLINE void tallied(const Tile&, const Tallies&, const i32*, int) const {}
};

// Rounding may settle a near tie differently in each layer, so a line that has one is done in full. The
// layer farthest from the particles has the most rounding, and shows every such tie.
template <class Sink>
void own_by_lines(const Tree& tree, const OwnerFrame& frame, int axis, const Tile& tile, const Sink& sink) {
    constexpr int FEW_TIES = 8;  // lines that go point by point; with more, the whole bundle takes a descent
    const bool is_above = frame.position(tile.center())[axis] > tree.box(0).lo[axis];
    Tile farthest = tile;
    farthest.lo[axis] = is_above ? tile.hi[axis] - 1 : tile.lo[axis];
    farthest.hi[axis] = farthest.lo[axis] + 1;
    const auto through_tile = [&](Tile part) {
        part.lo[axis] = tile.lo[axis];
        part.hi[axis] = tile.hi[axis];
        return part;
    };
    const auto in_full = [&](const Tile& cube) { Descent<Sink>(tree, frame, sink).run(cube, LayerSink::EDGE); };
    for_each_child(farthest, LayerSink::EDGE, [&](const Tile& layer) {
        if (sink.interrupted()) return;
        i32 owners[LayerSink::EDGE * LayerSink::EDGE];
        u8 near_ties[OwnerFrame::TIE_MARKS] = {};
        OwnerFrame watched = frame;
        watched.near_ties = near_ties;
        const LayerSink found{layer, owners};
        Descent<LayerSink>(tree, watched, found).run(layer, LayerSink::EDGE);
        int tied_lines = 0;
        for (const u8 mark : near_ties) tied_lines += mark;
        if (tied_lines > FEW_TIES) return for_each_child(through_tile(layer), LayerSink::EDGE, in_full);
        for_each_point(layer, [&](i64 i, i64 j, i64 k) {
            const Tile line = through_tile({{i, j, k}, {i + 1, j + 1, k + 1}});
            if (watched.near_tie_at(i, j, k)) return own_points(tree, frame, line, sink);
            sink.tile(line, found.at(i, j, k));
        });
    });
}

}  // namespace tess
#endif
