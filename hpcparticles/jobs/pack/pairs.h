// The weights from which the pair correlation gives that of the orientations.
#pragma once
#include "jobs/pack/shapes.h"

namespace packing {

// The unit vector at a multiple of each pose's angle, or zeros where the kind's `orders` has 0.
KERNEL list_directions(Work work, const double* poses, const double* orders, double* directions) {
    for (i64 row : work) {
        const double* pose = poses + row * POSE_COLUMNS;
        const double order = orders[i32(pose[POSE_KIND])];
        const Rotation rotation = order > 0 ? rotation_by_turns(order * pose[POSE_ANGLE] / (2 * PI)) : Rotation{0, 0};
        directions[2 * row] = rotation.cosine;
        directions[2 * row + 1] = rotation.sine;
    }
}

}  // namespace packing
