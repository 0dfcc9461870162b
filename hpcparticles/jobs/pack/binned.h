// The poses of many runs in one grid of bins.
#pragma once
#include "jobs/pack/shapes.h"
#include "spatial/bins.h"

namespace packing {

// The runs lie side by side along x, so far apart that no search from one reaches a bin of the next.
ARGUMENT struct BinnedPoses {
    BinnedPoints bins;
    const double* poses;  // by slot
    const i32* order;     // the row of each slot
    double stride;        // from run to run
    PeriodicImages images;

    INLINE const double* at(i64 slot) const { return poses + slot * POSE_COLUMNS; }

    // Calls visit(first, last, shift) on slots that hold all of a run's poses within reach of the shifted center. If it
    // returns false, the other slots of that shift are skipped.
    template <class Visit>
    INLINE void near(Point center, double run, double reach, Visit visit) const {
        images.near(center, reach, [&](Point shift) {
            const Point place = center + shift + Point{run * stride, 0, 0};
            bins.runs_near({place, place}, reach, [&](i32 first, i32 last) { return visit(first, last, shift); });
        });
    }
};

}  // namespace packing
