// Takes each cube of grid points by the quicker of the CPU's two paths. A cube is much like the one before it.
#pragma once
#include "jobs/density/estimators/tess/descent.h"
#include "jobs/density/estimators/tess/sweep.h"

#if !ON_GPU

class OwnerFinder {
  public:
    OwnerFinder(const Tree& particles, const OwnerFrame& owner_frame)
        : tree(particles), frame(owner_frame), sweep(tree, frame) {}

    // About how many candidates each brick of the last cube had.
    i64 crowd = 0;

    template <class Sink>
    void run(const Tile& cube, i64 edge, const Sink& sink) {
        i64 effort = 0;
        if (crowd < CROWDED)
            effort = Descent<Sink>(tree, frame, sink).run(cube, edge);
        else
            for_each_child(cube, Sweep::EDGE, [&](const Tile& part) {
                const i64 probed = crowd_at_corners(part, sink);
                if (probed < CROWDED || !sweep.find(part, BRICKS_ALONG_CURVE * probed)) {
                    effort += Descent<Sink>(tree, frame, sink).run(part, Sweep::EDGE);
                    return;
                }
                sweep.found().replay(sink);
                effort += probed * CachedCube::size_of(part) / BRICK_POINTS;
            });
        crowd = effort * BRICK_POINTS / CachedCube::size_of(cube);
    }

  private:
    static constexpr i64 CROWDED = 128;
    static constexpr i64 BRICKS_ALONG_CURVE = 64;  // a cube's candidates over a brick's; a surface has more
    const Tree& tree;
    const OwnerFrame& frame;
    Sweep sweep;

    // The lesser of two opposite bricks, so that a cusp in one of them does not pass for a curve.
    template <class Sink>
    i64 crowd_at_corners(const Tile& cube, const Sink& sink) const {
        Tile low = cube, high = cube;
        for (int axis = 0; axis < 3; ++axis) {
            low.hi[axis] = lesser(cube.lo[axis] + BRICK, cube.hi[axis]);
            high.lo[axis] = greater(cube.hi[axis] - BRICK, cube.lo[axis]);
        }
        Descent<Sink> descent(tree, frame, sink);
        const i64 first = descent.candidates_in(low);
        return first < CROWDED ? first : lesser(first, descent.candidates_in(high));
    }
};

#endif
