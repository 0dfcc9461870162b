// The estimators whose window adapts to each particle: ACIC and SPH. A null `masses` means unit masses.
#pragma once
#include "jobs/density/estimators/splines.h"

// ACIC: a cube, at least one cell wide, shares its mass among the cells by the volume it has in each.
KERNEL deposit_cubes(Work work, Patch patch, const double* points, const double* masses, const double* radii) {
    for (i64 row : work) {
        double low[3], high[3], mass = masses ? masses[row] : 1;
        i64 first[3], last[3];
        bool visible = true;
        for (int axis = 0; axis < 3; ++axis) {
            const double center = patch.lattice.coordinate(points[3 * row + axis], axis);
            const double half = greater(radii[row] / patch.lattice.spacing[axis], 0.5);
            low[axis] = center - half;
            high[axis] = center + half;
            first[axis] = floor_index(low[axis]);
            last[axis] = floor_index(high[axis]);
            mass /= high[axis] - low[axis];
            visible = visible && patch.meets(first[axis], last[axis], axis);
        }
        if (!visible) continue;
        // A projected axis with no window on it is one step, which takes the cube's whole length.
        bool whole[3];
        for (int axis = 0; axis < 3; ++axis) {
            whole[axis] = patch.strides[axis] == 0 && patch.extent[axis] == patch.lattice.shape[axis];
            if (whole[axis]) last[axis] = first[axis];
        }
        const auto overlap = [&](i64 index, int axis) {
            return (whole[axis] ? high[axis] : lesser(high[axis], double(index + 1))) -
                   greater(low[axis], double(index));
        };
        for (i64 i = first[0]; i <= last[0]; ++i)
            for (i64 j = first[1]; j <= last[1] && patch.offset(i, 0) >= 0; ++j) {
                const i64 column = patch.offset(i, 0) + patch.offset(j, 1);
                const double column_mass = mass * overlap(i, 0) * overlap(j, 1);
                for (i64 k = first[2]; column >= 0 && k <= last[2]; ++k)
                    patch.add(work, column + patch.offset(k, 2), column_mass * overlap(k, 2));
            }
    }
}

// The grid points strictly inside a sphere.
struct Ball {
    double center[3], step[3];  // grid point i lies (i - center) * step radii from the particle

    INLINE i64 first(int axis, double reach) const { return floor_index(center[axis] - reach / step[axis]) + 1; }
    INLINE i64 last(int axis, double reach) const { return -floor_index(-center[axis] - reach / step[axis]) - 1; }
    INLINE double offset(i64 index, int axis) const { return (double(index) - center[axis]) * step[axis]; }

    // Calls visit(column, first k, last k, squared distance from the third axis), where the column is an offset in the
    // patch.
    template <class Visit>
    INLINE void for_each_row(const Patch& patch, bool hidden_too, Visit visit) const {
        for (i64 i = first(0, 1), last_i = last(0, 1); i <= last_i; ++i) {
            if (!hidden_too && patch.offset(i, 0) < 0) continue;
            const double disk = sqrt(greater(1 - squared(offset(i, 0)), 0.0));
            for (i64 j = first(1, disk), last_j = last(1, disk); j <= last_j; ++j) {
                const double axial2 = squared(offset(i, 0)) + squared(offset(j, 1)),
                             chord = sqrt(greater(1 - axial2, 0.0));
                const i64 first_k = first(2, chord), last_k = last(2, chord),
                          column = patch.offset(i, 0) + patch.offset(j, 1);
                if (first_k <= last_k && (hidden_too || column >= 0)) visit(column, first_k, last_k, axial2);
            }
        }
    }
};

template <class Kernel>
INLINE double sum_by_points(const Kernel& kernel, const Ball& ball, const Patch& patch) {
    double total = 0;
    ball.for_each_row(patch, true, [&](i64, i64 first, i64 last, double axial2) {
        kernel.along(ball, first, last, axial2, [&](i64, double weight) { total += weight; });
    });
    return total;
}

// Its width is half the radius. Along a row, each weight follows from the last by two products.
struct Gaussian {
    double curvature;

    INLINE explicit Gaussian(const Ball& ball) : curvature(exp(-4 * squared(ball.step[2]))) {}
    template <class Visit>
    INLINE void along(const Ball& ball, i64 first, i64 last, double axial2, Visit visit) const {
        const double height = ball.offset(first, 2), step = ball.step[2];
        double weight = exp(-2 * (axial2 + squared(height))), ratio = exp(-2 * step * (2 * height + step));
        for (i64 k = first; k <= last; ++k, weight *= ratio, ratio *= curvature) visit(k, weight);
    }
    // Long rows differ from their neighbors by a factor, and by the few points at their ends.
    INLINE double sum(const Ball& ball, const Patch& patch) const {
        if (ball.step[2] > 1.0 / 16) return sum_by_points(*this, ball, patch);
        const auto weight = [&](i64 k) { return exp(-2 * squared(ball.offset(k, 2))); };
        double total = 0, row = 0;
        i64 low = floor_index(ball.center[2]) + 1, high = low - 1;
        ball.for_each_row(patch, true, [&](i64, i64 first, i64 last, double axial2) {
            while (low > first) row += weight(--low);
            while (high < last) row += weight(++high);
            while (low < first) row -= weight(low++);
            while (high > last) row -= weight(high--);
            total += row * exp(-2 * axial2);
        });
        return total;
    }
};

// Gadget's spline, which ends at the radius.
struct CubicSpline {
    INLINE explicit CubicSpline(const Ball&) {}
    template <class Visit>
    INLINE void along(const Ball& ball, i64 first, i64 last, double axial2, Visit visit) const {
        for (i64 k = first; k <= last; ++k) {
            const double outer = greater(1 - sqrt(axial2 + squared(ball.offset(k, 2))), 0.0),
                         inner = greater(outer - 0.5, 0.0);
            visit(k, outer * outer * outer - 4 * inner * inner * inner);
        }
    }
    // Over a ball this large, the sum is the integral to ten digits.
    INLINE double sum(const Ball& ball, const Patch& patch) const {
        if (largest_entry(point_at(ball.step, 0)) > 1.0 / 96) return sum_by_points(*this, ball, patch);
        return PI / 16 / (ball.step[0] * ball.step[1] * ball.step[2]);
    }
};

// SPH. A sphere that holds no grid point falls back on CIC.
template <class Kernel>
INLINE void deposit_balls(const Work& work, const Patch& patch, const double* points, const double* masses,
                          const double* radii) {
    for (i64 row : work) {
        Ball ball;
        bool visible = true;
        for (int axis = 0; axis < 3; ++axis) {
            ball.center[axis] = patch.lattice.coordinate(points[3 * row + axis], axis) - 0.5;
            ball.step[axis] = patch.lattice.spacing[axis] / greater(radii[row], 1e-100);
            visible = visible && patch.meets(ball.first(axis, 1) - 1, ball.last(axis, 1) + 1, axis);
        }
        if (!visible) continue;
        const Kernel kernel(ball);
        const double mass = masses ? masses[row] : 1, total = kernel.sum(ball, patch);
        if (total == 0) {
            deposit_spline<2>(work, patch, point_at(points, row), mass);
            continue;
        }
        const double scale = mass / total;
        ball.for_each_row(patch, false, [&](i64 column, i64 first, i64 last, double axial2) {
            kernel.along(ball, first, last, axial2,
                         [&](i64 k, double weight) { patch.add(work, column + patch.offset(k, 2), scale * weight); });
        });
    }
}

KERNEL deposit_gaussians(Work work, Patch patch, const double* points, const double* masses, const double* radii) {
    deposit_balls<Gaussian>(work, patch, points, masses, radii);
}

KERNEL deposit_cubic_balls(Work work, Patch patch, const double* points, const double* masses, const double* radii) {
    deposit_balls<CubicSpline>(work, patch, points, masses, radii);
}
