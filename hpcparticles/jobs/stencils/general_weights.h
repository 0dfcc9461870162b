// Weights for derivatives up to the fourth order, and for points far from their stencil. It does not serve surfaces.
//
// The polynomials are centered on the nearest node, so that the system is as well posed wherever the point is.
#pragma once
#include "jobs/stencils/solver.h"

constexpr int HIGHEST_ORDER = 4, DERIVATIVES = 35;

// Calls visit(number, orders) on each derivative, by its order along z, then y, then x.
template <class Visit>
INLINE void for_each_derivative(Visit visit) {
    int number = 0;
    ROLLED for (int z = 0; z <= HIGHEST_ORDER; ++z) {
        ROLLED for (int y = 0; y + z <= HIGHEST_ORDER; ++y) {
            ROLLED for (int x = 0; x + y + z <= HIGHEST_ORDER; ++x) {
                const int orders[3] = {x, y, z};
                visit(number++, orders);
            }
        }
    }
}

INLINE Real times_power(Real product, Real base, int exponent) {
    ROLLED for (; exponent > 0; --exponent) product *= base;
    return product;
}

// n (n - 1) ..., with that many factors.
INLINE double falling(int n, int factors) {
    double product = 1;
    ROLLED for (int step = 0; step < factors; ++step) product *= n - step;
    return product;
}

struct GeneralOperator {
    Real factors[DERIVATIVES], point[3];
    u64 used;  // a bit for each factor that is not zero in some lane

    INLINE Real of_monomial(const i32* powers) const {
        Real sum{};
        for_each_derivative([&](int number, const int (&orders)[3]) {
            if (!(used >> number & 1)) return;
            Real term = factors[number];
            for (int axis = 0; axis < 3; ++axis)
                term =
                    times_power(term * falling(powers[axis], orders[axis]), point[axis], powers[axis] - orders[axis]);
            sum += term;
        });
        return sum;
    }

    // Along one axis, derivative n of f(x²) is the sum over m of n! / (m! (n - 2m)!) (2x)^(n - 2m) times derivative
    // n - m of f.
    FUNCTION Real of_basis(const Basis& basis, const Real (&node)[3], int dims) const {
        Real twice[3] = {}, distance2{}, slopes[HIGHEST_ORDER + 1], sum{};
        for (int axis = 0; axis < dims; ++axis)
            twice[axis] = 2 * (point[axis] - node[axis]), distance2 += squared(point[axis] - node[axis]);
        slopes[0] = basis.at(distance2);
        for (int order = 1; order <= HIGHEST_ORDER; ++order)
            slopes[order] = basis.power == 0 ? -basis.sharpness * (slopes[order - 1] + double(order == 1))
                                             : (0.5 * basis.power - order + 1) * slopes[order - 1] /
                                                   greater(distance2, as_reals(1e-60));
        for_each_derivative([&](int number, const int (&orders)[3]) {
            if (!(used >> number & 1)) return;
            ROLLED for (int choice = 0; choice < 27; ++choice) {
                const int pairs[3] = {choice % 3, choice / 3 % 3, choice / 9};
                if (2 * pairs[0] > orders[0] || 2 * pairs[1] > orders[1] || 2 * pairs[2] > orders[2]) continue;
                Real term =
                    factors[number] * slopes[orders[0] + orders[1] + orders[2] - pairs[0] - pairs[1] - pairs[2]];
                for (int axis = 0; axis < 3; ++axis) {
                    const double ways = falling(orders[axis], 2 * pairs[axis]) / falling(pairs[axis], pairs[axis]);
                    term = times_power(term * ways, twice[axis], orders[axis] - 2 * pairs[axis]);
                }
                sum += term;
            }
        });
        return sum;
    }
};

INLINE void solve_generally(const StencilBatch& batch, i64 first, const WeightProblem& problem, Real* memory,
                            double* weights, u8* singular) {
    const int k = problem.k;
    StencilSolver solver(problem, memory);
    solver.basis.power = problem.spline_power;
    GeneralOperator posed{};
    double scales[REAL_LANES];
    for (int lane = 0; lane < REAL_LANES; ++lane) {
        const i64 row = lesser(first + lane, batch.count - 1);
        const double scale = scales[lane] = 1 / batch.radius(row);
        lane_of(solver.basis.sharpness, lane) = squared(problem.epsilon / scale + problem.epsilon_radii);
        const Point point = batch.centers ? point_at(batch.centers, row) - batch.center(row) : Point{0, 0, 0};
        for (int axis = 0; axis < 3; ++axis) lane_of(posed.point[axis], lane) = point[axis] * scale;
        team_for(0, k, [&](int node) {
            for (int axis = 0; axis < 3; ++axis)
                lane_of(solver.offsets[axis * k + node], lane) = batch.offset(row, node)[axis] * scale;
        });
    }
    solver.solve([&](int number) -> const GeneralOperator& {
        posed.used = 0;
        for (int lane = 0; lane < REAL_LANES; ++lane) {
            double factors[DERIVATIVES];
            problem.sum_terms(number, lesser(first + lane, batch.count - 1), factors);
            for_each_derivative([&](int place, const int (&orders)[3]) {
                for (int order = orders[0] + orders[1] + orders[2]; order > 0; --order) factors[place] *= scales[lane];
                lane_of(posed.factors[place], lane) = factors[place];
                posed.used |= u64(factors[place] != 0) << place;
            });
        }
        return posed;
    });
    for (int lane = 0; lane < REAL_LANES && first + lane < batch.count; ++lane) {
        team_once([&] { singular[first + lane] = !(lane_of(solver.health, lane) > 1); });
        for (int number = 0; number < problem.operator_count; ++number)
            team_for(0, k, [&](int node) {
                weights[(number * batch.count + first + lane) * k + node] =
                    lane_of(solver.weights[number * k + node], lane);
            });
    }
}

// As solve_weights, for a batch that is `anchored`.
KERNEL solve_general_weights(Teams work, StencilBatch batch, i32 bundle, WeightProblem problem, double* scratch,
                             i64 room, double* weights, u8* singular) {
    double* memory = scratch + work.worker() * room;
    while (reinterpret_cast<u64>(memory) % sizeof(Real)) ++memory;
    for (i64 item : work)
        for (i64 first = item * bundle; first < lesser(batch.count, (item + 1) * bundle); first += REAL_LANES)
            solve_generally(batch, first, problem, reinterpret_cast<Real*>(memory), weights, singular);
}
