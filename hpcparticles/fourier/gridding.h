// Spreading from points to a mesh, and interpolation back, for the NFFT, the spectra and the halftone's far field.
//
// Each item is a run of slots. On the CPU no two runs of a launch that spreads may touch the same nodes.
#pragma once
#include "fourier/gridding_cpu.h"
#include "fourier/gridding_gpu.h"

namespace fourier {

template <class T, bool Spreads>
INLINE void grid(const Teams& work, const Transfer<T, Spreads>& transfer) {
    if (transfer.patch.parts() == 1) return grid_nodes_of<1>(work, transfer);
    grid_nodes_of<2>(work, transfer);
}

// Null `values` stand for ones.
KERNEL spread_float32(Teams work, MeshPatch patch, const float* coefficients, BlockPoints points, const i32* runs,
                      const float* values, float* mesh) {
    grid(work, Transfer<float, true>{patch, coefficients, points, runs, values, mesh, false});
}

KERNEL spread_float64(Teams work, MeshPatch patch, const double* coefficients, BlockPoints points, const i32* runs,
                      const double* values, double* mesh) {
    grid(work, Transfer<double, true>{patch, coefficients, points, runs, values, mesh, false});
}

KERNEL interpolate_float32(Teams work, MeshPatch patch, const float* coefficients, BlockPoints points, const i32* runs,
                           const float* mesh, float* values, i32 by_slot) {
    grid(work, Transfer<float, false>{patch, coefficients, points, runs, mesh, values, by_slot != 0});
}

KERNEL interpolate_float64(Teams work, MeshPatch patch, const double* coefficients, BlockPoints points, const i32* runs,
                           const double* mesh, double* values, i32 by_slot) {
    grid(work, Transfer<double, false>{patch, coefficients, points, runs, mesh, values, by_slot != 0});
}

}  // namespace fourier
