// Spreading from points to a mesh in three dimensions.
#pragma once
#include "fourier/gridding.h"

constexpr int VOLUME_TAPS = 8;

// The window of a point at `origin` starts exactly at node (0, 0, 0).
ARGUMENT struct Volume {
    double origin[3];
    double inverse_spacing[3];
    i64 shape[3];
    i32 degree;
    double* values;
};

// On the CPU it takes one worker. A null `masses` means unit masses.
KERNEL spread_in_volume(Work work, Volume volume, const double* coefficients, SortedPoints points, const i32* order,
                        const double* masses) {
    for (i64 slot : work) {
        double weights[3][VOLUME_TAPS];
        double* corner = volume.values;
        for (int axis = 0; axis < 3; ++axis) {
            const double node = (points[slot][axis] - volume.origin[axis]) * volume.inverse_spacing[axis];
            const double past = 2 * (node - double(i64(node))) - 1;
            corner += i64(node) * (axis == 0 ? volume.shape[1] * volume.shape[2] : axis == 1 ? volume.shape[2] : 1);
            for (int tap = 0; tap < VOLUME_TAPS; ++tap) weights[axis][tap] = coefficients[tap];
            for (i64 power = 1; power <= volume.degree; ++power)
                for (int tap = 0; tap < VOLUME_TAPS; ++tap)
                    weights[axis][tap] = weights[axis][tap] * past + coefficients[power * MOST_TAPS + tap];
        }
        const double mass = masses ? masses[order[slot]] : 1;
        for (int i = 0; i < VOLUME_TAPS; ++i)
            for (int j = 0; j < VOLUME_TAPS; ++j) {
                double* row = corner + (i * volume.shape[1] + j) * volume.shape[2];
                const double share = mass * weights[0][i] * weights[1][j];
#if ON_GPU
                for (int k = 0; k < VOLUME_TAPS; ++k) work.add(row + k, share * weights[2][k]);
#else
                for (int k = 0; k < VOLUME_TAPS; k += LANES_OF<double>)
                    store(row + k, multiply_add(broadcast(share), load(weights[2] + k), load(row + k)));
#endif
            }
    }
}
