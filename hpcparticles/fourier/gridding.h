// Spreading from dots to a mesh, and interpolation back, with a window given as one polynomial for each tap.
#pragma once
#include "backend/simd.h"
#include "spatial/geometry.h"

constexpr int MOST_TAPS = 16;

// Planes of shape[0] x shape[1] nodes. Each row has MOST_TAPS spare entries, so that vectors may run past a window.
ARGUMENT struct Mesh {
    double origin[2];  // the window of a dot here starts exactly at node (0, 0)
    double inverse_spacing[2];
    i64 shape[2];
    i32 width;
    i32 degree;

    INLINE i64 plane_size() const { return shape[0] * shape[1]; }
    // The usual window, the cubic spline, goes in vectors of four taps, with its sizes as constants.
    INLINE bool cubic() const { return width == 4 && degree == 3; }
    INLINE Mesh for_taps(int taps) const {
        Mesh known = *this;
        known.width = taps == 4 ? 4 : width;
        known.degree = taps == 4 ? 3 : degree;
        return known;
    }
};

// Dots in the order of their cells. Rows from `owned` on are ghosts.
ARGUMENT struct Dots {
    SortedPoints points;
    const i32* order;
    i64 owned;
};

// The window of one dot. `coefficients` has MOST_TAPS for each power, the highest first. Taps go in parts: single
// numbers on the GPU, and the machine's vectors on the CPU.
template <class T, int Taps>
struct Footprint {
#if ON_GPU
    static constexpr int STEP = 1;
    using Part = T;
#else
    static constexpr int STEP = Taps <= 8 && Taps < LANES_OF<T> ? Taps : LANES_OF<T>;  // a power of two
    using Part = Vector<T, STEP>;
#endif
    static constexpr int PARTS = (Taps + STEP - 1) / STEP;
    Part weights[2][PARTS];
    i64 corner;

    INLINE Footprint(const Mesh& mesh, const T* coefficients, double x, double y) {
        const double nodes[2] = {(x - mesh.origin[0]) * mesh.inverse_spacing[0],
                                 (y - mesh.origin[1]) * mesh.inverse_spacing[1]};
        corner = i64(nodes[0]) * mesh.shape[1] + i64(nodes[1]);
        Part past[2];
        for (int axis = 0; axis < 2; ++axis) {
            past[axis] = T(2 * (nodes[axis] - double(i64(nodes[axis]))) - 1) - Part{};
            for (int part = 0; part < PARTS; ++part) weights[axis][part] = part_at(coefficients, part);
        }
        for (i64 power = 1; power <= mesh.degree; ++power)
            for (int part = 0; part < PARTS; ++part)
                for (int axis = 0; axis < 2; ++axis)
                    weights[axis][part] =
                        multiply_add(weights[axis][part], past[axis], part_at(coefficients + power * MOST_TAPS, part));
    }

#if ON_GPU
    INLINE static Part part_at(const T* row, int part) { return row[part]; }

    INLINE void spread(const Teams& work, const Mesh& mesh, T* plane) const {
        T* row = plane + corner;
        for (int i = 0; i < mesh.width; ++i, row += mesh.shape[1])
            for (int j = 0; j < mesh.width; ++j) work.add(row + j, weights[0][i] * weights[1][j]);
    }

    INLINE T interpolate(const Mesh& mesh, const T* plane) const {
        const T* row = plane + corner;
        T sum = 0;
        for (int i = 0; i < mesh.width; ++i, row += mesh.shape[1])
            for (int j = 0; j < mesh.width; ++j) sum += weights[0][i] * weights[1][j] * row[j];
        return sum;
    }
#else
    INLINE static Part part_at(const T* row, int part) { return load_as<Part>(row + part * STEP); }
    INLINE Part row_weight(int i) const { return weights[0][u32(i) / STEP][u32(i) % STEP] - Part{}; }

    INLINE void spread(const Teams&, const Mesh& mesh, T* plane) const {
        T* row = plane + corner;
        for (int i = 0; i < mesh.width; ++i, row += mesh.shape[1])
            for (int part = 0; part < PARTS; ++part)
                store(row + part * STEP, multiply_add(row_weight(i), weights[1][part], part_at(row, part)));
    }

    INLINE T interpolate(const Mesh& mesh, const T* plane) const {
        const T* row = plane + corner;
        Part sums[PARTS] = {}, total{};
        for (int i = 0; i < mesh.width; ++i, row += mesh.shape[1])
            for (int part = 0; part < PARTS; ++part)
                sums[part] = multiply_add(row_weight(i), part_at(row, part), sums[part]);
        for (int part = 0; part < PARTS; ++part) total += sums[part] * weights[1][part];
        return lane_sum<T, STEP>(total);
    }
#endif
};

// Each item is a run of slots. On the CPU no two runs of a launch may touch the same rows of the mesh.
template <class T, int Taps>
FUNCTION void spread_runs(const Teams& work, const Mesh& given, const T* coefficients, const Dots dots, const i32* runs,
                          T* plane) {
    const Mesh mesh = given.for_taps(Taps);
    for (i64 run : work)
        for (i32 slot = runs[2 * run] + team_member(), last = runs[2 * run + 1]; slot < last; slot += TEAM_SIZE) {
            if (dots.order[slot] >= dots.owned) continue;
            Footprint<T, Taps>(mesh, coefficients, dots.points.x[slot], dots.points.y[slot]).spread(work, mesh, plane);
        }
}

// From two planes. `extra`, by plane and slot, is added if it is not null.
template <class T, int Taps>
FUNCTION void interpolate_slots(const Work& work, const Mesh& given, const T* coefficients, const Dots dots,
                                const T* planes, const T* extra, double* values) {
    const Mesh mesh = given.for_taps(Taps);
    for (i64 slot : work) {
        const i64 row = dots.order[slot];
        if (row >= dots.owned) continue;
        if (slot + 16 < work.count) prefetch(values + 2 * i64(dots.order[slot + 16]));
        const Footprint<T, Taps> footprint(mesh, coefficients, dots.points.x[slot], dots.points.y[slot]);
        for (int plane = 0; plane < 2; ++plane)
            values[2 * row + plane] = double(footprint.interpolate(mesh, planes + plane * mesh.plane_size())) +
                                      (extra ? extra[plane * work.count + slot] : 0);
    }
}

template <class T>
INLINE void spread(const Teams& work, const Mesh& mesh, const T* coefficients, const Dots& dots, const i32* runs,
                   T* plane) {
    if (mesh.cubic()) return spread_runs<T, 4>(work, mesh, coefficients, dots, runs, plane);
    if (mesh.width <= 8) return spread_runs<T, 8>(work, mesh, coefficients, dots, runs, plane);
    if (mesh.width <= 12) return spread_runs<T, 12>(work, mesh, coefficients, dots, runs, plane);
    spread_runs<T, MOST_TAPS>(work, mesh, coefficients, dots, runs, plane);
}

template <class T>
INLINE void interpolate(const Work& work, const Mesh& mesh, const T* coefficients, const Dots& dots, const T* planes,
                        const T* extra, double* values) {
    if (mesh.cubic()) return interpolate_slots<T, 4>(work, mesh, coefficients, dots, planes, extra, values);
    if (mesh.width <= 8) return interpolate_slots<T, 8>(work, mesh, coefficients, dots, planes, extra, values);
    if (mesh.width <= 12) return interpolate_slots<T, 12>(work, mesh, coefficients, dots, planes, extra, values);
    interpolate_slots<T, MOST_TAPS>(work, mesh, coefficients, dots, planes, extra, values);
}

KERNEL spread_float32(Teams work, Mesh mesh, const float* coefficients, Dots dots, const i32* runs, float* plane) {
    spread(work, mesh, coefficients, dots, runs, plane);
}

KERNEL spread_float64(Teams work, Mesh mesh, const double* coefficients, Dots dots, const i32* runs, double* plane) {
    spread(work, mesh, coefficients, dots, runs, plane);
}

KERNEL interpolate_float32(Work work, Mesh mesh, const float* coefficients, Dots dots, const float* planes,
                           const float* extra, double* values) {
    interpolate(work, mesh, coefficients, dots, planes, extra, values);
}

KERNEL interpolate_float64(Work work, Mesh mesh, const double* coefficients, Dots dots, const double* planes,
                           const double* extra, double* values) {
    interpolate(work, mesh, coefficients, dots, planes, extra, values);
}
