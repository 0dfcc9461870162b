// Periodic images that a kernel makes for itself, in place of ghosts.
#pragma once
#include "spatial/geometry.h"

ARGUMENT struct Periods {
    double lengths[3];  // 0 along an axis that is open, or that ghosts serve

    INLINE bool any() const { return lengths[0] > 0 || lengths[1] > 0 || lengths[2] > 0; }

    // Calls visit(shift) on each image from `least` to `most` periods away.
    template <class Visit>
    INLINE void for_each_shift(const i64 (&least)[3], const i64 (&most)[3], Visit visit) const {
        for (i64 i = least[0]; i <= most[0]; ++i)
            for (i64 j = least[1]; j <= most[1]; ++j)
                for (i64 k = least[2]; k <= most[2]; ++k)
                    visit(Point{double(i) * lengths[0], double(j) * lengths[1], double(k) * lengths[2]});
    }

    // The same for each image of `box` that may come within `reach` of a region. The caller keeps their number small.
    template <class Visit>
    INLINE void for_each_shift_near(const Bounds& box, const Bounds& region, double reach, Visit visit) const {
        constexpr double SLACK = 1e-3;  // in periods: far above rounding, and too little to cost a walk
        i64 least[3] = {}, most[3] = {};
        for (int axis = 0; axis < 3; ++axis) {
            if (lengths[axis] == 0) continue;
            least[axis] = -floor_index((box.hi[axis] - region.lo[axis] + reach) / lengths[axis] + SLACK);
            most[axis] = floor_index((region.hi[axis] - box.lo[axis] + reach) / lengths[axis] + SLACK);
        }
        for_each_shift(least, most, visit);
    }
};
