// Takes each cube of grid points by the quicker of the CPU's two paths. A cube is much like the one before it.
#pragma once
#include "jobs/density/estimators/tess/descent.h"
#include "jobs/density/estimators/tess/sweep.h"

#if !ON_GPU
namespace tess {

class OwnerFinder {
  public:
    // About how many candidates each cubelet of the last cube had.
    i64 crowd = 0;

    OwnerFinder(const Tree& particles, const OwnerFrame& owner_frame)
        : tree(particles), frame(owner_frame), sweep(tree, frame) {}

    template <class Sink>
    void run(const Tile& cube, i64 edge, const Sink& sink) {
        i64 effort = 0;
        if (crowd < CROWDED)
            effort = Descent<Sink>(tree, frame, sink).run(cube, edge);
        else
            for_each_child(cube, Sweep::EDGE, [&](const Tile& part) { effort += run_crowded(part, sink); });
        crowd = effort * CUBELET_POINTS / CachedCube::size_of(cube);
    }

  private:
    static constexpr i64 CROWDED = 2 * CUBELET_POINTS;  // half of so many candidates can own no point of a cubelet
    // A swept cube's candidates over a cubelet's, at most. A curve has fewer, and a surface has more.
    static constexpr i64 MOST_GROWTH = (Sweep::EDGE / CUBELET) * (Sweep::EDGE / CUBELET);
    const Tree& tree;
    const OwnerFrame& frame;
    Sweep sweep;

    // Returns the effort of a descent, also if it sweeps instead.
    template <class Sink>
    i64 run_crowded(const Tile& cube, const Sink& sink) {
        if (sink.interrupted()) return 0;
        const i64 probed = crowd_at_corners(cube, sink);
        if (probed < CROWDED || !sweep.find(cube, MOST_GROWTH * probed))
            return Descent<Sink>(tree, frame, sink).run(cube, Sweep::EDGE);
        sweep.found().replay(sink);
        return probed * CachedCube::size_of(cube) / CUBELET_POINTS;
    }

    // The lesser of two opposite cubelets, so that a cusp in one of them does not pass for a curve.
    template <class Sink>
    i64 crowd_at_corners(const Tile& cube, const Sink& sink) const {
        Tile low = cube;
        Tile high = cube;
        for (int axis = 0; axis < 3; ++axis) {
            low.hi[axis] = lesser(cube.lo[axis] + CUBELET, cube.hi[axis]);
            high.lo[axis] = greater(cube.hi[axis] - CUBELET, cube.lo[axis]);
        }
        Descent<Sink> descent(tree, frame, sink);
        const i64 first = descent.candidates_in(low);
        return first < CROWDED ? first : lesser(first, descent.candidates_in(high));
    }
};

}  // namespace tess
#endif
