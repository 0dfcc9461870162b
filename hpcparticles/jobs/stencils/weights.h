// Poses each stencil's problem in its own frame, and scales the weights back.
//
// On a surface the problem is that of the tangent plane, where the metric is flat at the center. An estimated plane is
// a little off, which the slope and the curvature of the heights over it make up for.
#pragma once
#include "jobs/stencils/warp_solver.h"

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
    const Point normal =
        (dims == 1 ? frame.axes[1] : frame.axes[2]) - frame.axes[0] * slopes[0] - frame.axes[1] * slopes[1];
    // Fixed loops keep these small arrays in a GPU's registers.
    UNROLLED
    for (int i = 0; i < 3; ++i) duals[i] = (duals[i] + normal * (slopes[i] * flatness)) * (i < dims ? frame.scale : 0);
    double bending = 0;
    UNROLLED
    for (int i = 0; i < 3; ++i) {
        const Point row = point_at(factors + 4, 0) * duals[i].x + point_at(factors + 4, 1) * duals[i].y +
                          point_at(factors + 4, 2) * duals[i].z;
        UNROLLED
        for (int j = 0; j < 3; ++j) {
            lane_of(local.second[i][j], lane) = dot(row, duals[j]);
            bending += dot(row, duals[j]) * lane_of(heights.second[i][j], lane);
        }
    }
    UNROLLED
    for (int i = 0; i < 3; ++i)
        lane_of(local.first[i], lane) = dot(point_at(factors + 1, 0), duals[i]) - bending * slopes[i] * flatness;
    lane_of(local.value, lane) = factors[0];
}

// The stencils from `first` on, one for each lane of a Real.
template <class Solver = StencilSolver>
INLINE void solve_stencils(const StencilBatch& batch, i64 first, const double* normals, const WeightProblem& problem,
                           Real* memory, double* weights, u8* singular) {
    const i64 count = batch.count;
    const int k = problem.k;
    Solver solver(problem, memory);
    solver.basis.power = problem.spline_power;
    StencilFrame frames[REAL_LANES];
    for (int lane = 0; lane < REAL_LANES; ++lane) {
        const i64 row = lesser(first + lane, count - 1);
        const Point center = batch.center(row);
        StencilFrame& frame = frames[lane];
        frame.scale = 1 / batch.radius(row);
        if (normals) frame_around(point_at(normals, row), batch.dims, frame.axes);
        lane_of(solver.basis.sharpness, lane) = squared(problem.epsilon / frame.scale + problem.epsilon_radii);
        team_for(0, k, [&](int node) {
            const Point offset = (batch.points[batch.slots[row * k + node]] - center) * frame.scale;
            for (int axis = 0; axis < 3; ++axis)
                lane_of(solver.offsets[axis * k + node], lane) = normals ? dot(offset, frame.axes[axis]) : offset[axis];
        });
    }
    LocalOperator heights{};
    if (problem.damping != 0)
        solver.damp();
    else
        solver.solve([&](int number) {
            if (number == 0 && normals && !batch.normals) heights = solver.fit_heights();
            LocalOperator local{};
            double factors[OPERATOR_COLUMNS];
            for (int lane = 0; lane < REAL_LANES; ++lane) {
                if (lane == 0 || problem.coefficients)
                    problem.sum_terms(number, lesser(first + lane, count - 1), factors);
                localize(factors, frames[lane], problem.dims, heights, lane, local);
            }
            return local;
        });
    for (int lane = 0; lane < REAL_LANES && first + lane < count; ++lane) {
        team_once([&] { singular[first + lane] = !(lane_of(solver.health, lane) > 1); });
        const double scale = problem.damping != 0 ? frames[lane].scale : 1;
        for (int number = 0; number < problem.operator_count; ++number)
            team_for(0, k, [&](int node) {
                weights[(number * count + first + lane) * k + node] =
                    scale * lane_of(solver.weights[number * k + node], lane);
            });
    }
}

// Each item is `bundle` stencils. `scratch` has `room` doubles for each worker.
KERNEL solve_weights(Teams work, StencilBatch batch, const double* normals, i32 bundle, WeightProblem problem,
                     double* scratch, i64 room, double* weights, u8* singular) {
    double* memory = scratch + work.worker() * room;
    while (reinterpret_cast<u64>(memory) % sizeof(Real)) ++memory;
    for (i64 item : work)
        for (i64 first = item * bundle; first < lesser(batch.count, (item + 1) * bundle); first += REAL_LANES)
            solve_stencils(batch, first, normals, problem, reinterpret_cast<Real*>(memory), weights, singular);
}

#if ON_GPU
// For a problem that fits in the memory which a team shares.
KERNEL solve_small_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                           i32 team_doubles, double* weights, u8* singular) {
    for (i64 item : work) solve_stencils(batch, item, normals, problem, team_scratch(team_doubles), weights, singular);
}

// For stencils with no more nodes than a team has members.
KERNEL solve_warp_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                          i32 team_doubles, double* weights, u8* singular) {
    for (i64 item : work)
        solve_stencils<WarpSolver>(batch, item, normals, problem, team_scratch(team_doubles), weights, singular);
}
#endif
