// Poses each stencil's problem in its own frame, and scales the weights back.
//
// On a surface the problem is that of the tangent plane, where the metric is flat at the center. An estimated plane is
// a little off, which the slope and the curvature of the heights over it make up for.
#pragma once
#include "stencils/solver.h"

struct StencilFrame {
    Point axes[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    double scale = 1;  // one over the radius
};

// `factors` along x, y and z, for one lane. `heights` is 0 off a surface.
INLINE void localize(const double* factors, const StencilFrame& frame, int dims, LocalOperator& heights, int lane,
                     LocalOperator& local) {
    Point duals[3] = {frame.axes[0], frame.axes[1], frame.axes[2]};
    const double slopes[3] = {lane_of(heights.first[0], lane), lane_of(heights.first[1], lane), 0};
    const double flatness = 1 / (1 + squared(slopes[0]) + squared(slopes[1]));
    const Point normal = frame.axes[lesser(dims, 2)] - frame.axes[0] * slopes[0] - frame.axes[1] * slopes[1];
    for (int i = 0; i < dims; ++i) duals[i] = (duals[i] + normal * (slopes[i] * flatness)) * frame.scale;
    double bending = 0;
    for (int i = 0; i < dims; ++i)
        for (int j = 0; j < dims; ++j) {
            const Point row = point_at(factors + 4, 0) * duals[i].x + point_at(factors + 4, 1) * duals[i].y +
                              point_at(factors + 4, 2) * duals[i].z;
            lane_of(local.second[i][j], lane) = dot(row, duals[j]);
            bending += dot(row, duals[j]) * lane_of(heights.second[i][j], lane);
        }
    for (int i = 0; i < dims; ++i)
        lane_of(local.first[i], lane) = dot(point_at(factors + 1, 0), duals[i]) - bending * slopes[i] * flatness;
    lane_of(local.value, lane) = factors[0];
}

// Each item is `bundle` stencils. `scratch` has `room` doubles for each worker.
KERNEL solve_weights(Work work, StencilBatch batch, const double* normals, i32 bundle, WeightProblem problem,
                     double* scratch, i64 room, double* weights, u8* singular) {
    const i64 k = problem.k, count = batch.count;
    for (i64 item : work) {
        double* memory = scratch + work.worker() * room;
        while (reinterpret_cast<u64>(memory) % sizeof(Real)) ++memory;
        StencilSolver solver(problem, reinterpret_cast<Real*>(memory));
        solver.basis.power = problem.spline_power;
        for (i64 first = item * bundle; first < lesser(count, (item + 1) * bundle); first += REAL_LANES) {
            StencilFrame frames[REAL_LANES];
            for (int lane = 0; lane < REAL_LANES; ++lane) {
                const i64 row = lesser(first + lane, count - 1);
                StencilFrame& frame = frames[lane];
                frame.scale = 1 / batch.radius(row);
                if (normals) frame_around(point_at(normals, row), batch.dims, frame.axes);
                lane_of(solver.basis.sharpness, lane) = squared(problem.epsilon / frame.scale + problem.epsilon_radii);
                for (i64 node = 0; node < k; ++node) {
                    const Point offset = batch.offset(row, node) * frame.scale;
                    for (int axis = 0; axis < 3; ++axis)
                        lane_of(solver.offsets[axis * k + node], lane) =
                            normals ? dot(offset, frame.axes[axis]) : offset[axis];
                }
            }
            LocalOperator heights{};
            if (problem.damping != 0)
                solver.damp();
            else
                solver.solve([&](int number) {
                    if (number == 0 && normals && !batch.normals) heights = solver.fit_heights();
                    LocalOperator local{};
                    for (int lane = 0; lane < REAL_LANES; ++lane)
                        localize(problem.operators + i64(number) * OPERATOR_COLUMNS, frames[lane], problem.dims,
                                 heights, lane, local);
                    return local;
                });
            for (int lane = 0; lane < REAL_LANES && first + lane < count; ++lane) {
                singular[first + lane] = !(lane_of(solver.health, lane) > 1);
                const double scale = problem.damping != 0 ? frames[lane].scale : 1;
                for (int number = 0; number < problem.operator_count; ++number)
                    for (i64 node = 0; node < k; ++node)
                        weights[(number * count + first + lane) * k + node] =
                            scale * lane_of(solver.weights[number * k + node], lane);
            }
        }
    }
}
