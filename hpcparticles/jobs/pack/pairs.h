// Sums over the pairs of shapes, by the distance between their centers.
#pragma once
#include "jobs/pack/binned.h"

namespace packing {

// Each run has three rows of sums: the pairs, the pairs of two shapes that rotate, and the cosines between those.
enum PairSum { ALL_PAIRS, ROTATING_PAIRS, PAIR_COSINES, PAIR_SUMS };
constexpr double COSINE_STEPS = 0x1p24;  // in fixed point, so that no order matters; 2^39 pairs fit a shell
EXPORT(ALL_PAIRS, ROTATING_PAIRS, PAIR_COSINES, PAIR_SUMS, COSINE_STEPS);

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

// From each of the first `owned` rows, in so many equal `shells` up to `reach`. An item is a slot. `directions` may be
// null.
KERNEL sum_pairs(Work work, Mixture mixture, BinnedPoses placed, const double* directions, i64 owned, double reach,
                 i64 shells, i64* sums) {
    for (i64 own : work) {
        if (placed.order[own] >= owned) continue;
        const Point center = mixture.center(placed.at(own));
        const double run = placed.at(own)[POSE_RUN];
        i64* row = sums + i64(run) * PAIR_SUMS * shells;
        const auto direction = [&](i64 slot) { return Point{directions[2 * slot], directions[2 * slot + 1], 0}; };
        const bool rotates = directions && norm2(direction(own)) > 0;
        placed.near(center, run, reach, [&](i32 first, i32 last, Point shift) {
            for (i64 slot = first; slot < last; ++slot) {
                const i64 shell =
                    i64(sqrt(norm2(mixture.center(placed.at(slot)) - (center + shift))) * (double(shells) / reach));
                if (shell >= shells || slot == own) continue;
                work.add(row + ALL_PAIRS * shells + shell, 1LL);
                if (!rotates || norm2(direction(slot)) == 0) continue;
                work.add(row + ROTATING_PAIRS * shells + shell, 1LL);
                work.add(row + PAIR_COSINES * shells + shell, i64(dot(direction(own), direction(slot)) * COSINE_STEPS));
            }
            return true;
        });
    }
}

}  // namespace packing
