// Poses each stencil's problem in its own frame, and scales the weights back.
//
// On a surface the problem is that of the tangent plane, where the metric is flat at the center. An estimated plane is
// a little off, which the slope and the curvature of the heights over it make up for.
#pragma once
#include "jobs/stencils/general_operator.h"
#include "jobs/stencils/warp_solver.h"

namespace stencils {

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
    const Point plane_normal = dims == 1 ? frame.axes[1] : frame.axes[2];
    const Point normal = plane_normal - frame.axes[0] * slopes[0] - frame.axes[1] * slopes[1];
    // Fixed loops keep these small arrays in a GPU's registers.
    UNROLLED
    for (int i = 0; i < 3; ++i) duals[i] = (duals[i] + normal * (slopes[i] * flatness)) * (i < dims ? frame.scale : 0);
    const double* hessian = factors + HESSIAN_COLUMN;
    double bending = 0;
    UNROLLED
    for (int i = 0; i < 3; ++i) {
        const Point row =
            point_at(hessian, 0) * duals[i].x + point_at(hessian, 1) * duals[i].y + point_at(hessian, 2) * duals[i].z;
        UNROLLED
        for (int j = 0; j < 3; ++j) {
            lane_of(local.second[i][j], lane) = dot(row, duals[j]);
            bending += dot(row, duals[j]) * lane_of(heights.second[i][j], lane);
        }
    }
    UNROLLED
    for (int i = 0; i < 3; ++i)
        lane_of(local.first[i], lane) =
            dot(point_at(factors + GRADIENT_COLUMN, 0), duals[i]) - bending * slopes[i] * flatness;
    lane_of(local.value, lane) = factors[VALUE_COLUMN];
}

// The stencils that are solved at once: from `first` on, one for each lane of a Real. Spare lanes repeat the last.
struct StencilLanes {
    const StencilBatch& batch;
    const double* normals;  // null off a surface
    i64 first;
    StencilFrame frames[REAL_LANES];

    INLINE i64 row(int lane) const { return lesser(first + lane, batch.count - 1); }
};

// The two ways to pose an operator to a solver. This is for the second order at most, at the stencil's center.
struct LocalPosing {
    LocalOperator heights{};

    template <class Solver>
    INLINE LocalOperator pose(int number, const WeightProblem& problem, const StencilLanes& lanes, Solver& solver) {
        const bool normals_are_estimated = lanes.normals && !lanes.batch.normals;
        if (number == 0 && normals_are_estimated) heights = solver.fit_heights();
        LocalOperator local{};
        double factors[OPERATOR_COLUMNS];
        for (int lane = 0; lane < REAL_LANES; ++lane) {
            if (lane == 0 || problem.coefficients) problem.sum_terms(number, lanes.row(lane), factors);
            localize(factors, lanes.frames[lane], problem.dims, heights, lane, local);
        }
        return local;
    }
};

// This is for any order and any point, in a batch that is `anchored`.
struct GeneralPosing {
    GeneralOperator posed{};

    INLINE const GeneralOperator& pose(int number, const WeightProblem& problem, const StencilLanes& lanes,
                                       StencilSolver&) {
        const StencilBatch& batch = lanes.batch;
        posed.used = 0;
        for (int lane = 0; lane < REAL_LANES; ++lane) {
            const i64 row = lanes.row(lane);
            const double scale = lanes.frames[lane].scale;
            const Point point = batch.centers ? point_at(batch.centers, row) - batch.center(row) : Point{0, 0, 0};
            for (int axis = 0; axis < 3; ++axis) lane_of(posed.point[axis], lane) = point[axis] * scale;
            double factors[DERIVATIVES];
            problem.sum_terms(number, row, factors);
            for_each_derivative([&](int place, const int (&orders)[3]) {
                for (int order = orders[0] + orders[1] + orders[2]; order > 0; --order) factors[place] *= scale;
                lane_of(posed.factors[place], lane) = factors[place];
                if (factors[place] != 0) posed.used |= 1ULL << place;
            });
        }
        return posed;
    }
};

ARGUMENT struct WeightResults {
    double* weights;  // by operator, stencil and node
    u8* singular;
};

// Gives each lane its frame, and the solver the nodes in it.
INLINE void load_stencils(StencilLanes& lanes, const WeightProblem& problem, StencilSolver& solver) {
    const StencilBatch& batch = lanes.batch;
    const int k = problem.k;
    solver.basis.power = problem.spline_power;
    for (int lane = 0; lane < REAL_LANES; ++lane) {
        const i64 row = lanes.row(lane);
        const Point center = batch.center(row);
        StencilFrame& frame = lanes.frames[lane];
        frame.scale = 1 / batch.radius(row);
        if (lanes.normals) frame_around(point_at(lanes.normals, row), batch.dims, frame.axes);
        lane_of(solver.basis.sharpness, lane) = squared(problem.epsilon / frame.scale + problem.epsilon_radii);
        team_for(0, k, [&](int node) {
            const Point offset = (batch.points[batch.slots[row * k + node]] - center) * frame.scale;
            for (int axis = 0; axis < 3; ++axis) {
                const double along = lanes.normals ? dot(offset, frame.axes[axis]) : offset[axis];
                lane_of(solver.offsets[axis * k + node], lane) = along;
            }
        });
    }
}

INLINE void store_weights(const StencilLanes& lanes, const WeightProblem& problem, StencilSolver& solver,
                          const WeightResults& results) {
    const i64 count = lanes.batch.count;
    const int k = problem.k;
    for (int lane = 0; lane < REAL_LANES && lanes.first + lane < count; ++lane) {
        const i64 row = lanes.first + lane;
        team_once([&] { results.singular[row] = !(lane_of(solver.health, lane) > 1); });
        // A derivative was scaled as it was posed.
        const double scale = problem.damping != 0 ? lanes.frames[lane].scale : 1;
        for (int number = 0; number < problem.operator_count; ++number) {
            double* weights = results.weights + (number * count + row) * k;
            team_for(0, k, [&](int node) { weights[node] = scale * lane_of(solver.weights[number * k + node], lane); });
        }
    }
}

template <class Solver, class Posing>
INLINE void solve_stencils(const Teams& work, const StencilBatch& batch, i64 first, const double* normals,
                           const WeightProblem& problem, Real* memory, const WeightResults& results) {
    Solver solver(work, problem, memory);
    StencilLanes lanes{batch, normals, first, {}};
    load_stencils(lanes, problem, solver);
    Posing posing;
    if (problem.damping != 0)
        solver.damp();
    else
        solver.solve([&](int number) -> decltype(auto) { return posing.pose(number, problem, lanes, solver); });
    store_weights(lanes, problem, solver, results);
}

// Each item is `bundle` stencils, and each worker has `doubles` of the memory.
ARGUMENT struct SolverScratch {
    double* memory;
    i64 doubles;
    i32 bundle;
};

template <class Posing>
INLINE void solve_in_scratch(const Teams& work, const StencilBatch& batch, const double* normals,
                             const WeightProblem& problem, const SolverScratch& scratch, const WeightResults& results) {
    double* memory = scratch.memory + work.worker() * scratch.doubles;
    while (reinterpret_cast<u64>(memory) % sizeof(Real)) ++memory;
    for (i64 item : work) {
        const i64 last = lesser(batch.count, (item + 1) * scratch.bundle);
        for (i64 first = item * scratch.bundle; first < last; first += REAL_LANES)
            solve_stencils<StencilSolver, Posing>(work, batch, first, normals, problem, reinterpret_cast<Real*>(memory),
                                                  results);
    }
}

KERNEL solve_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                     SolverScratch scratch, WeightResults results) {
    solve_in_scratch<LocalPosing>(work, batch, normals, problem, scratch, results);
}

KERNEL solve_general_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                             SolverScratch scratch, WeightResults results) {
    solve_in_scratch<GeneralPosing>(work, batch, normals, problem, scratch, results);
}

#if ON_GPU
// For a problem that fits in the memory which a team shares.
KERNEL solve_small_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                           i32 team_doubles, WeightResults results) {
    for (i64 item : work)
        solve_stencils<StencilSolver, LocalPosing>(work, batch, item, normals, problem, team_scratch(team_doubles),
                                                   results);
}

// For stencils with no more nodes than a team has members.
KERNEL solve_warp_weights(Teams work, StencilBatch batch, const double* normals, WeightProblem problem,
                          i32 team_doubles, WeightResults results) {
    for (i64 item : work)
        solve_stencils<WarpSolver, LocalPosing>(work, batch, item, normals, problem, team_scratch(team_doubles),
                                                results);
}
#endif

}  // namespace stencils
