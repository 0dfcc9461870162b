// Spreading and interpolation of complex values. The mesh has the two parts of each node side by side.
#pragma once
#include "fourier/gridding.h"

template <class T, int Taps>
struct ComplexFootprint : Footprint<T, Taps> {
    using Base = Footprint<T, Taps>;
    using Part = typename Base::Part;
    using Base::Base;
    static constexpr int STEP = Base::STEP, PAIRS = (2 * Taps + STEP - 1) / STEP;

#if ON_GPU
    INLINE void spread(const Teams& work, const Mesh& mesh, const T* value, T* plane) const {
        T* row = plane + 2 * this->corner;
        for (int i = 0; i < mesh.width; ++i, row += 2 * mesh.shape[1])
            for (int j = 0; j < 2 * mesh.width; ++j)
                work.add(row + j, value[j % 2] * this->weights[0][i] * this->weights[1][j / 2]);
    }

    INLINE void interpolate(const Mesh& mesh, const T* plane, T* value) const {
        const T* row = plane + 2 * this->corner;
        T real = 0, imaginary = 0;
        for (int i = 0; i < mesh.width; ++i, row += 2 * mesh.shape[1])
            for (i64 j = 0; j < mesh.width; ++j) {
                const T weight = this->weights[0][i] * this->weights[1][j];
                real += weight * row[2 * j], imaginary += weight * row[2 * j + 1];
            }
        value[0] = real, value[1] = imaginary;
    }
#else
    // A part of a row's weights, each twice.
    INLINE Part doubled(int pair) const {
        Part twice;
        _Pragma("GCC unroll 16") for (int lane = 0; lane < STEP; ++lane) twice[lane] =
            this->weights[1][pair / 2][(pair % 2 * STEP + lane) / 2];
        return twice;
    }

    INLINE void spread(const Teams&, const Mesh& mesh, const T* value, T* plane) const {
        Part both, along[PAIRS];
        for (int lane = 0; lane < STEP; ++lane) both[lane] = value[lane % 2];
        UNROLLED
        for (int pair = 0; pair < PAIRS; ++pair) along[pair] = both * doubled(pair);
        T* row = plane + 2 * this->corner;
        for (int i = 0; i < mesh.width; ++i, row += 2 * mesh.shape[1]) {
            const Part weight = this->row_weight(i);
            Part sums[PAIRS];
            UNROLLED
            for (int pair = 0; pair < PAIRS; ++pair)
                sums[pair] = multiply_add(weight, along[pair], Base::part_at(row, pair));
            UNROLLED
            for (int pair = 0; pair < PAIRS; ++pair) store(row + pair * STEP, sums[pair]);
        }
    }

    INLINE void interpolate(const Mesh& mesh, const T* plane, T* value) const {
        const T* row = plane + 2 * this->corner;
        Part sums[PAIRS] = {}, total{};
        for (int i = 0; i < mesh.width; ++i, row += 2 * mesh.shape[1]) {
            UNROLLED
            for (int pair = 0; pair < PAIRS; ++pair)
                sums[pair] = multiply_add(this->row_weight(i), Base::part_at(row, pair), sums[pair]);
        }
        UNROLLED
        for (int pair = 0; pair < PAIRS; ++pair) total += sums[pair] * doubled(pair);
        T parts[2] = {};
        for (int lane = 0; lane < STEP; ++lane) parts[lane % 2] += total[lane];
        value[0] = parts[0], value[1] = parts[1];
    }
#endif
};

// Each item is a run of slots. On the CPU no two runs that spread may touch the same rows of the mesh.
template <class T, int Taps>
FUNCTION void grid_runs(const Teams& work, const Mesh mesh, const T* coefficients, const Dots dots, const i32* runs,
                        const T* source, T* target, bool spreads) {
    for (i64 run : work)
        for (i32 slot = runs[2 * run] + team_member(), last = runs[2 * run + 1]; slot < last; slot += TEAM_SIZE) {
            const i64 row = dots.order[slot];
            if (slot + 16 < last) prefetch((spreads ? source : target) + 2 * i64(dots.order[slot + 16]));
            const ComplexFootprint<T, Taps> footprint(mesh, coefficients, dots.points.x[slot], dots.points.y[slot]);
            // The next cells lie further along the same rows.
            prefetch((spreads ? target : source) +
                     2 * (footprint.corner + slot % Taps * mesh.shape[1] + 2 * MOST_TAPS));
            if (spreads)
                footprint.spread(work, mesh, source + 2 * row, target);
            else
                footprint.interpolate(mesh, source, target + 2 * row);
        }
}

template <class T>
INLINE void grid_complex(const Teams& work, const Mesh& mesh, const T* coefficients, const Dots& dots, const i32* runs,
                         const T* source, T* target, bool spreads) {
    if (mesh.width <= 8) return grid_runs<T, 8>(work, mesh, coefficients, dots, runs, source, target, spreads);
    if (mesh.width <= 10) return grid_runs<T, 10>(work, mesh, coefficients, dots, runs, source, target, spreads);
    if (mesh.width <= 12) return grid_runs<T, 12>(work, mesh, coefficients, dots, runs, source, target, spreads);
    grid_runs<T, MOST_TAPS>(work, mesh, coefficients, dots, runs, source, target, spreads);
}

// From the dots' values to the mesh if it `spreads`, and else from the mesh to the values.
KERNEL grid_complex_float32(Teams work, Mesh mesh, const float* coefficients, Dots dots, const i32* runs,
                            const float* source, float* target, i32 spreads) {
    grid_complex(work, mesh, coefficients, dots, runs, source, target, spreads);
}

KERNEL grid_complex_float64(Teams work, Mesh mesh, const double* coefficients, Dots dots, const i32* runs,
                            const double* source, double* target, i32 spreads) {
    grid_complex(work, mesh, coefficients, dots, runs, source, target, spreads);
}
