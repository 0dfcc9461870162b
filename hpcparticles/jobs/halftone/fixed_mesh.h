// The far field of the moving dots, through cubic B-splines, with the same bits however the dots are dealt out.
#pragma once
#include "jobs/halftone/pair_force.h"
#include "spatial/geometry.h"

namespace halftone {

constexpr int SPLINE_TAPS = 4;
EXPORT(SPLINE_TAPS);

// The nodes of a mesh from `start` on. Places are counted from the whole mesh's origin, so all patches round alike.
ARGUMENT struct SplinePatch {
    double origin[2];
    double inverse_spacing[2];
    i64 start[2];
    i64 shape[2];

    // Returns the first node under a dot, along one axis.
    template <class T>
    INLINE i64 taps_along(int axis, double coordinate, T* taps) const {
        constexpr T CUBIC[] = {T(-1) / 6, 0.5, -0.5, T(1) / 6}, QUADRATIC[] = {0.5, -1, 0.5, 0};
        constexpr T LINEAR[] = {-0.5, 0, 0.5, 0}, CONSTANT[] = {T(1) / 6, T(2) / 3, T(1) / 6, 0};
        const double place = (coordinate - origin[axis]) * inverse_spacing[axis];
        const i64 node = i64(place);
        const T t = T(place - double(node));
        ACROSS_LANES
        for (int tap = 0; tap < SPLINE_TAPS; ++tap)
            taps[tap] = (CUBIC[tap] * t + QUADRATIC[tap]) * (t * t) + (LINEAR[tap] * t + CONSTANT[tap]);
        return node - 1 - start[axis];
    }
};

#if ON_GPU
INLINE void add_to_node(const Teams& work, double* node, double charge) { work.add(node, charge); }
#else
INLINE void add_to_node(const Teams&, double* node, double charge) { *node += charge; }
#endif

// Each item is a run of slots. On the CPU no two runs of a launch may touch the same nodes.
// Taps are rounded to 16 bits and their products have 32, so the sums are exact up to 2^21 dots on a node.
KERNEL spread_exactly(Teams work, SplinePatch patch, SortedPoints points, const i32* order, i64 owned, const i32* runs,
                      double* mesh) {
    constexpr double ROUNDER = rounder<double>(16);
    for (i64 run : work)
        for (i32 slot = runs[2 * run] + team_member(); slot < runs[2 * run + 1]; slot += TEAM_SIZE) {
            if (order[slot] >= owned) continue;
            double across[SPLINE_TAPS], down[SPLINE_TAPS];
            const i64 row = patch.taps_along(0, points.x[slot], across);
            double* nodes = mesh + row * patch.shape[1] + patch.taps_along(1, points.y[slot], down);
            ACROSS_LANES
            for (double& tap : down) tap = (tap + ROUNDER) - ROUNDER;
            for (const double tap : across) {
                const double weight = (tap + ROUNDER) - ROUNDER;
                ACROSS_LANES
                for (int column = 0; column < SPLINE_TAPS; ++column)
                    add_to_node(work, nodes + column, weight * down[column]);
                nodes += patch.shape[1];
            }
        }
}

template <class T>
INLINE T interpolated(const T* nodes, i64 stride, const T* across, const T* down) {
    T sums[SPLINE_TAPS];
    ACROSS_LANES
    for (int column = 0; column < SPLINE_TAPS; ++column) {
        const T* line = nodes + column;
        sums[column] = down[column] * ((across[0] * line[0] + across[1] * line[stride]) +
                                       (across[2] * line[2 * stride] + across[3] * line[3 * stride]));
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// The force on each owned row, from the near field by slot and from the mesh. Both have the x components and then the y
// components. `field` is null in a direct sum.
template <class T>
INLINE void join_fields(const Work& work, const SplinePatch& patch, const SortedPoints& points, const i32* order,
                        i64 owned, const typename FixedSums<T>::Sum* near, double cutoff, const T* field,
                        double* forces) {
    constexpr int SLOTS_AHEAD = 16;
    const double over_cutoff = 1 / cutoff;
    for (i64 slot : work) {
        const i64 row = order[slot];
        if (row >= owned) continue;
        if (slot + SLOTS_AHEAD < work.count) prefetch(forces + 2 * i64(order[slot + SLOTS_AHEAD]));
        double x = FixedSums<T>::value_of(near[slot]) * over_cutoff;
        double y = FixedSums<T>::value_of(near[work.count + slot]) * over_cutoff;
        if (field) {
            T across[SPLINE_TAPS], down[SPLINE_TAPS];
            const i64 stride = patch.shape[1];
            const T* nodes = field + patch.taps_along(0, points.x[slot], across) * stride;
            nodes += patch.taps_along(1, points.y[slot], down);
            x += interpolated(nodes, stride, across, down);
            y += interpolated(nodes + patch.shape[0] * stride, stride, across, down);
        }
        forces[2 * row] = x;
        forces[2 * row + 1] = y;
    }
}

KERNEL join_fields_float32(Work work, SplinePatch patch, SortedPoints points, const i32* order, i64 owned,
                           const u32* near, double cutoff, const float* field, double* forces) {
    join_fields(work, patch, points, order, owned, near, cutoff, field, forces);
}

KERNEL join_fields_float64(Work work, SplinePatch patch, SortedPoints points, const i32* order, i64 owned,
                           const u64* near, double cutoff, const double* field, double* forces) {
    join_fields(work, patch, points, order, owned, near, cutoff, field, forces);
}

}  // namespace halftone
