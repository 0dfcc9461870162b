// The repulsion between the dots.
//
//   1. The dots are sorted into bins as wide as the cutoff (spatial/bins.h).
//   2. The near field: an item is a run of dots, which meets the dots of the bins around it.
//   3. The far field is spread to a mesh, convolved and interpolated (fixed_mesh.h, or fourier/gridding.h).
//   4. The two are added, and move the dots (motion.h).
#pragma once
#include "jobs/halftone/near_field_cpu.h"
#include "jobs/halftone/near_field_gpu.h"

namespace halftone {

// Each item is a run of slots. `forces` starts as zeros, and has the x components, then the y components.
KERNEL near_field_float32(Teams work, BinnedPoints bins, const i32* runs, double cutoff, i32 power, float* forces) {
    near_field<FloatingSums<float>>(work, bins, runs, cutoff, power, forces);
}

KERNEL near_field_float64(Teams work, BinnedPoints bins, const i32* runs, double cutoff, i32 power, double* forces) {
    near_field<FloatingSums<double>>(work, bins, runs, cutoff, power, forces);
}

KERNEL near_field_uint32(Teams work, BinnedPoints bins, const i32* runs, double cutoff, i32 power, u32* forces) {
    near_field<FixedSums<float>>(work, bins, runs, cutoff, power, forces);
}

KERNEL near_field_uint64(Teams work, BinnedPoints bins, const i32* runs, double cutoff, i32 power, u64* forces) {
    near_field<FixedSums<double>>(work, bins, runs, cutoff, power, forces);
}

// From the order of the slots to that of the rows. `far` may be null. Unless `moments` is null, it gets the sums of the
// squared forces and of the near field's fourth powers, which tell how much was lost to rounding.
template <class T>
INLINE void add_fields(const Work& work, const i32* order, i64 owned, const T* near, const T* far, double* forces,
                       double* moments) {
    constexpr int SLOTS_AHEAD = 16;
    double squares = 0, near_fourths = 0;
    for (i64 slot : work) {
        const i64 row = order[slot];
        if (row >= owned) continue;
        if (slot + SLOTS_AHEAD < work.count) prefetch(forces + 2 * i64(order[slot + SLOTS_AHEAD]));
        double x = near[slot], y = near[work.count + slot];
        near_fourths += squared(x * x + y * y);
        if (far) {
            x += far[2 * slot];
            y += far[2 * slot + 1];
        }
        squares += x * x + y * y;
        forces[2 * row] = x;
        forces[2 * row + 1] = y;
    }
    if (!moments || squares == 0) return;
    work.add(moments, squares);
    work.add(moments + 1, near_fourths);
}

KERNEL add_fields_float32(Work work, const i32* order, i64 owned, const float* near, const float* far, double* forces,
                          double* moments) {
    add_fields(work, order, owned, near, far, forces, moments);
}

KERNEL add_fields_float64(Work work, const i32* order, i64 owned, const double* near, const double* far, double* forces,
                          double* moments) {
    add_fields(work, order, owned, near, far, forces, moments);
}

}  // namespace halftone
