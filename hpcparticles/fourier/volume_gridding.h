// Spreading and interpolation between points and a mesh in three dimensions. Values are real, or complex with the two
// parts side by side.
#pragma once
#include "fourier/gridding.h"

// The window of a point at `origin` starts exactly at node (0, 0, 0). MOST_TAPS spare nodes follow the last.
ARGUMENT struct Volume {
    double origin[3];
    double inverse_spacing[3];
    i64 shape[3];
    i32 widths[3];  // of the window; 1 along an axis that the transform does not have
    i32 degree;
    i32 parts;  // of a value
    double* values;
};

// `Row` is the count of numbers that it takes along the last axis, rounded up to whole vectors.
template <int Row, int Parts>
struct VolumeFootprint {
    double weights[3][MOST_TAPS], along[Row];
    double* corner;
    i64 strides[2];

    INLINE VolumeFootprint(const Volume& volume, const double* coefficients, Point point)
        : corner(volume.values), strides{Parts * volume.shape[1] * volume.shape[2], Parts * volume.shape[2]} {
        double past[3];
        for (int axis = 0; axis < 3; ++axis) {
            const double node = (point[axis] - volume.origin[axis]) * volume.inverse_spacing[axis];
            past[axis] = 2 * (node - double(i64(node))) - 1;
            corner += i64(node) * (axis < 2 ? strides[axis] : Parts);
        }
        evaluate(volume, coefficients, past);
        for (int axis = 0; axis < 3; ++axis)
            for (int tap = 0; volume.widths[axis] == 1 && tap < TAPS; ++tap) weights[axis][tap] = tap == 0;
        for (int place = 0; place < Row; ++place) along[place] = weights[2][place / Parts];
    }

#if ON_GPU
    INLINE void evaluate(const Volume& volume, const double* coefficients, const double* past) {
        for (int axis = 0; axis < 3; ++axis)
            for (int tap = 0; tap < TAPS; ++tap) {
                double sum = coefficients[tap];
                for (i64 power = 1; power <= volume.degree; ++power)
                    sum = sum * past[axis] + coefficients[power * MOST_TAPS + tap];
                weights[axis][tap] = sum;
            }
    }

    INLINE void spread(const Work& work, const Volume& volume, const double* value) const {
        for (int i = 0; i < volume.widths[0]; ++i)
            for (int j = 0; j < volume.widths[1]; ++j)
                for (int k = 0; k < Parts * volume.widths[2]; ++k)
                    work.add(row(i, j) + k, value[k % Parts] * weights[0][i] * weights[1][j] * along[k]);
    }

    INLINE void interpolate(const Volume& volume, double* value) const {
        for (int part = 0; part < Parts; ++part) value[part] = 0;
        for (int i = 0; i < volume.widths[0]; ++i)
            for (int j = 0; j < volume.widths[1]; ++j)
                for (int k = 0; k < Parts * volume.widths[2]; ++k)
                    value[k % Parts] += row(i, j)[k] * weights[0][i] * weights[1][j] * along[k];
    }
#else
    static constexpr int STEP = LANES_OF<double>, VECTORS = Row / STEP;

    INLINE void evaluate(const Volume& volume, const double* coefficients, const double* past) {
        for (int tap = 0; tap < TAPS; tap += STEP) {
            Doubles sums[3] = {load(coefficients + tap), load(coefficients + tap), load(coefficients + tap)};
            for (i64 power = 1; power <= volume.degree; ++power) {
                UNROLLED for (int axis = 0; axis < 3; ++axis) sums[axis] =
                    multiply_add(sums[axis], broadcast(past[axis]), load(coefficients + power * MOST_TAPS + tap));
            }
            for (int axis = 0; axis < 3; ++axis) store(weights[axis] + tap, sums[axis]);
        }
    }

    INLINE void spread(const Work&, const Volume& volume, const double* value) const {
        Doubles parts, line[VECTORS];
        for (int lane = 0; lane < STEP; ++lane) parts[lane] = value[lane % Parts];
        for (i64 place = 0; place < VECTORS; ++place) line[place] = parts * load(along + place * STEP);
        for (int i = 0, rows = volume.widths[0], columns = volume.widths[1]; i < rows; ++i)
            for (int j = 0; j < columns; ++j) {
                double* nodes = row(i, j);
                const Doubles weight = broadcast(weights[0][i] * weights[1][j]);
                UNROLLED for (i64 place = 0; place < VECTORS; ++place)
                    store(nodes + place * STEP, multiply_add(weight, line[place], load(nodes + place * STEP)));
            }
    }

    INLINE void interpolate(const Volume& volume, double* value) const {
        Doubles sums[VECTORS] = {}, total{};
        for (int i = 0; i < volume.widths[0]; ++i) {
            Doubles plane[VECTORS] = {};
            for (int j = 0; j < volume.widths[1]; ++j) {
                UNROLLED for (i64 place = 0; place < VECTORS; ++place) plane[place] =
                    multiply_add(broadcast(weights[1][j]), load(row(i, j) + place * STEP), plane[place]);
            }
            UNROLLED for (int place = 0; place < VECTORS; ++place) sums[place] += weights[0][i] * plane[place];
        }
        for (i64 place = 0; place < VECTORS; ++place) total += sums[place] * load(along + place * STEP);
        for (int part = 0; part < Parts; ++part) value[part] = 0;
        for (int lane = 0; lane < STEP; ++lane) value[lane % Parts] += total[lane];
    }
#endif

  private:
    static constexpr int TAPS = Row / Parts;
    INLINE double* row(int i, int j) const { return corner + i * strides[0] + j * strides[1]; }
};

// Values are spread from `sources`, or interpolated to `targets`. With neither, each point spreads a 1.
ARGUMENT struct PointValues {
    SortedPoints points;
    const i32* order;
    const double* sources;
    double* targets;
};

template <int Row, int Parts>
FUNCTION void grid_points(const Work& work, const Volume volume, const double* coefficients, const PointValues values) {
    const double one[2] = {1, 0};
    for (i64 slot : work) {
        const VolumeFootprint<Row, Parts> footprint(volume, coefficients, values.points[slot]);
        const i64 place = Parts * i64(values.order[slot]);
        if (values.targets)
            footprint.interpolate(volume, values.targets + place);
        else
            footprint.spread(work, volume, values.sources ? values.sources + place : one);
    }
}

// On the CPU, spreading takes one worker. A real window is at most 8 nodes wide.
KERNEL grid_in_volume(Work work, Volume volume, const double* coefficients, PointValues values) {
    const int width = greater(volume.widths[1], volume.widths[2]);
    if (volume.parts == 1) return grid_points<8, 1>(work, volume, coefficients, values);
    if (width <= 8) return grid_points<16, 2>(work, volume, coefficients, values);
    if (width <= 12) return grid_points<24, 2>(work, volume, coefficients, values);
    grid_points<2 * MOST_TAPS, 2>(work, volume, coefficients, values);
}
