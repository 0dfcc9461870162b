// Where all particles lie in one plane across an axis, as those of a 2D simulation or a ring do, every grid point of a
// line along that axis has the same owner. So one layer of a tile is enough.
#pragma once
#include "jobs/density/estimators/tess/descent.h"

#if !ON_GPU

// That axis, or -1.
INLINE int flat_axis(const Tree& tree, const OwnerFrame& frame) {
    const Point sides = tree.box(0).hi - tree.box(0).lo;
    return frame.turned ? -1 : sides.z == 0 ? 2 : sides.y == 0 ? 1 : sides.x == 0 ? 0 : -1;
}

// A sink that keeps the owners of one layer of a bundle of lines.
struct LayerSink {
    static constexpr i64 EDGE = 32;
    const Tile& layer;
    i32* owners;

    INLINE i32& at(i64 i, i64 j, i64 k) const {
        return owners[((i - layer.lo[0]) * layer.length(1) + j - layer.lo[1]) * layer.length(2) + k - layer.lo[2]];
    }
    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const { at(i, j, k) = owner; }
    INLINE void tile(const Tile& part, i32 owner) const {
        for_each_child(part, 1, [&](const Tile& each) { point(each.lo[0], each.lo[1], each.lo[2], owner); });
    }
    // A layer has no whole bricks.
    INLINE void brick(const Tile&, const i32*, const i32*, int) const {}
    INLINE static int tallied_axis() { return -1; }
    INLINE void tallied(const Tile&, const Tallies&, const i32*, int) const {}
};

// Rounding may settle a near tie differently in each layer, so a line that has one is done in full. The
// layer farthest from the particles has the most rounding, and shows every such tie.
template <class Sink>
void own_by_lines(const Tree& tree, const OwnerFrame& frame, int axis, const Tile& tile, const Sink& sink) {
    constexpr int FEW_TIES = 8;
    Tile farthest = tile;
    const bool is_above = frame.position(tile.center())[axis] > tree.box(0).lo[axis];
    farthest.lo[axis] = is_above ? tile.hi[axis] - 1 : tile.lo[axis], farthest.hi[axis] = farthest.lo[axis] + 1;
    const auto through_tile = [&](Tile part) {
        part.lo[axis] = tile.lo[axis], part.hi[axis] = tile.hi[axis];
        return part;
    };
    const auto in_full = [&](const Tile& cube) { Descent<Sink>(tree, frame, sink).run(cube, LayerSink::EDGE); };
    for_each_child(farthest, LayerSink::EDGE, [&](const Tile& layer) {
        i32 owners[LayerSink::EDGE * LayerSink::EDGE], tied_lines = 0;
        u8 near_ties[OwnerFrame::TIE_MARKS] = {};
        OwnerFrame watched = frame;
        watched.near_ties = near_ties;
        const LayerSink found{layer, owners};
        Descent<LayerSink>(tree, watched, found).run(layer, LayerSink::EDGE);
        for (const u8 mark : near_ties) tied_lines += mark;
        if (tied_lines > FEW_TIES) return for_each_child(through_tile(layer), LayerSink::EDGE, in_full);
        for_each_child(layer, 1, [&](const Tile& point) {
            const i64 i = point.lo[0], j = point.lo[1], k = point.lo[2];
            if (watched.near_tie_at(i, j, k)) return own_points(tree, frame, through_tile(point), sink);
            sink.tile(through_tile(point), found.at(i, j, k));
        });
    });
}

#endif
