// RBF-FD weights for the polyharmonic spline r^3 with polynomials.
//
// The weights w solve A w + P l = b and P' w = c. A Householder QR of P fixes the part of w that the polynomials
// decide, and on the rest A is positive definite. Neither step pivots, so the CPU solves a stencil in each vector
// lane, and a small diagonal entry is a sure sign of a singular stencil.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

constexpr int LAPLACIAN = 3;  // the operators below it are first derivatives along that axis

ARGUMENT struct WeightProblem {
    const i32* powers;  // three for each monomial
    const i32* operators;
    i32 k;
    i32 dims;
    i32 monomials;
    i32 operator_count;
};

class StencilSolver {
  public:
    Real* offsets;  // from the center, in radii of the stencil: k for each axis
    Real* weights;  // k for each operator
    Real health;    // the least diagonal entry, in units of what rounding leaves of zero

    INLINE StencilSolver(const WeightProblem& posed, Real* memory) : problem(posed), k(posed.k), m(posed.monomials) {
        offsets = memory;
        weights = offsets + 3 * i64(k);
        rest = weights + i64(problem.operator_count) * k;
        product = rest + i64(problem.operator_count) * k;
        diagonal = product + k;
        columns = diagonal + k;
        matrix = columns + i64(m) * k;
    }

    FUNCTION void solve() {
        health = Real{} + FAR;
        factor_polynomials();
        for (int i = 0; i < k; ++i)
            for (int j = 0; j <= i; ++j) {
                Real distance2{};
                for (int axis = 0; axis < problem.dims; ++axis) distance2 += squared(offset(i, axis) - offset(j, axis));
                row(i)[j] = distance2 * root_of(distance2);
            }
        for (int number = 0; number < problem.operator_count; ++number) start_weights(number);
        for (int j = 0; j < m; ++j) reflect_matrix(j);
        factor_matrix();
        for (int number = 0; number < problem.operator_count; ++number) finish_weights(number);
    }

  private:
    const WeightProblem& problem;
    const int k, m;
    Real *rest, *product, *diagonal, *columns, *matrix;

    INLINE Real offset(int node, int axis) const { return offsets[axis * k + node]; }
    INLINE Real* column(int j) const { return columns + i64(j) * k; }
    INLINE Real* row(int i) const { return matrix + i64(i) * (i + 1) / 2; }
    INLINE void note_pivot(Real relative) { health = relative > health ? health : relative > 0 ? relative : Real{}; }

    INLINE static Real inner(const Real* a, const Real* b, int first, int last) {
        Real even{}, odd{};
        for (; first + 1 < last; first += 2) {
            even = multiply_add(a[first], b[first], even);
            odd = multiply_add(a[first + 1], b[first + 1], odd);
        }
        return (first < last ? multiply_add(a[first], b[first], even) : even) + odd;
    }

    // Reflector j is I - v v', with v in column j from the diagonal down.
    INLINE void reflect(int j, Real* vector) const {
        const Real* normal = column(j);
        const Real share = -inner(normal, vector, j, k);
        for (int i = j; i < k; ++i) vector[i] = multiply_add(share, normal[i], vector[i]);
    }
    INLINE void unreflect(Real* vector) const {
        for (int j = m - 1; j >= 0; --j) reflect(j, vector);
    }

    INLINE void factor_polynomials() {
        for (int j = 0; j < m; ++j) {
            Real* values = column(j);
            for (int i = 0; i < k; ++i) values[i] = Real{} + 1.0;
            for (int axis = 0; axis < problem.dims; ++axis)
                for (int power = 0; power < problem.powers[3 * j + axis]; ++power)
                    for (int i = 0; i < k; ++i) values[i] *= offset(i, axis);
            for (int before = 0; before < j; ++before) reflect(before, values);
            const Real length = root_of(inner(values, values, j, k));
            note_pivot(length * 1e10);
            diagonal[j] = values[j] > 0 ? -length : length;
            values[j] -= diagonal[j];
            const Real scale = 1.0 / root_of(-diagonal[j] * values[j]);
            for (int i = j; i < k; ++i) values[i] *= scale;
        }
    }

    // product = A vector, on the rows and columns from `first` on.
    INLINE void multiply(const Real* vector, int first) const {
        for (int i = first; i < k; ++i) {
            const Real* entries = row(i);
            const Real own = vector[i];
            for (int j = first; j < i; ++j) product[j] = multiply_add(entries[j], own, product[j]);
            product[i] = inner(entries, vector, first, i + 1);
        }
    }

    // The least weights that reproduce the polynomials, and what they leave of the splines' equations.
    INLINE void start_weights(int number) const {
        const int kind = problem.operators[number];
        Real *partial = weights + i64(number) * k, *residual = rest + i64(number) * k;
        for (int j = 0; j < m; ++j) {
            const i32* powers = problem.powers + 3 * i64(j);
            const int degree = powers[0] + powers[1] + powers[2],
                      highest = greater(powers[0], greater(powers[1], powers[2]));
            const double exact =
                kind == LAPLACIAN ? 2.0 * (degree == 2 && highest == 2) : 1.0 * (degree == 1 && powers[kind] == 1);
            partial[j] = (exact - inner(column(j), partial, 0, j)) / diagonal[j];
        }
        for (int i = m; i < k; ++i) partial[i] = Real{};
        unreflect(partial);
        multiply(partial, 0);
        for (int i = 0; i < k; ++i) {
            Real distance2{};
            for (int axis = 0; axis < problem.dims; ++axis) distance2 += squared(offset(i, axis));
            const Real factor = kind == LAPLACIAN ? Real{} + 3.0 * (problem.dims + 1) : -3.0 * offset(i, kind);
            residual[i] = factor * root_of(distance2) - product[i];
        }
        for (int j = 0; j < m; ++j) reflect(j, residual);
    }

    INLINE void reflect_matrix(int first) const {
        const Real* normal = column(first);
        multiply(normal, first);
        const Real half = 0.5 * inner(normal, product, first, k);
        for (int i = first; i < k; ++i) product[i] = half * normal[i] - product[i];
        for (int i = first + 1; i < k; ++i) {
            Real* entries = row(i);
            const Real along = normal[i], across = product[i];
            for (int j = first + 1; j <= i; ++j)
                entries[j] = multiply_add(along, product[j], multiply_add(across, normal[j], entries[j]));
        }
    }

    // Cholesky, with the inverse of each diagonal entry kept apart.
    INLINE void factor_matrix() {
        for (int j = m; j < k; ++j) {
            const Real pivot = row(j)[j] - inner(row(j), row(j), m, j);
            note_pivot(pivot * 1e13);
            diagonal[j] = 1.0 / root_of(pivot);
            for (int i = j + 1; i < k; ++i) row(i)[j] = (row(i)[j] - inner(row(i), row(j), m, j)) * diagonal[j];
        }
    }

    INLINE void finish_weights(int number) const {
        Real* change = rest + i64(number) * k;
        for (int i = m; i < k; ++i) change[i] = (change[i] - inner(row(i), change, m, i)) * diagonal[i];
        for (int i = k - 1; i >= m; --i) {
            change[i] *= diagonal[i];
            for (int j = m; j < i; ++j) change[j] -= row(i)[j] * change[i];
        }
        for (int i = 0; i < m; ++i) change[i] = Real{};
        unreflect(change);
        for (int i = 0; i < k; ++i) weights[i64(number) * k + i] += change[i];
    }
};

// Each item is `bundle` stencils. `scratch` has `room` doubles for each worker.
KERNEL solve_weights(Work work, SortedPoints points, const i64* stencils, i64 count, i32 bundle, WeightProblem problem,
                     double* scratch, i64 room, double* weights, u8* singular) {
    const i64 k = problem.k;
    for (i64 item : work) {
        double* memory = scratch + work.worker() * room;
        while (reinterpret_cast<u64>(memory) % sizeof(Real)) ++memory;
        StencilSolver solver(problem, reinterpret_cast<Real*>(memory));
        for (i64 first = item * bundle; first < lesser(count, (item + 1) * bundle); first += REAL_LANES) {
            double scales[REAL_LANES];
            for (int lane = 0; lane < REAL_LANES; ++lane) {
                const i64* slots = stencils + lesser(first + lane, count - 1) * k;
                scales[lane] = 1 / sqrt(norm2(points[slots[k - 1]] - points[slots[0]]));
                for (i64 node = 0; node < k; ++node) {
                    const Point offset = (points[slots[node]] - points[slots[0]]) * scales[lane];
                    for (int axis = 0; axis < 3; ++axis) lane_of(solver.offsets[axis * k + node], lane) = offset[axis];
                }
            }
            solver.solve();
            for (int lane = 0; lane < REAL_LANES && first + lane < count; ++lane) {
                singular[first + lane] = !(lane_of(solver.health, lane) > 1);
                for (int number = 0; number < problem.operator_count; ++number) {
                    const double scale = problem.operators[number] == LAPLACIAN ? squared(scales[lane]) : scales[lane];
                    for (i64 node = 0; node < k; ++node)
                        weights[(number * count + first + lane) * k + node] =
                            scale * lane_of(solver.weights[number * k + node], lane);
                }
            }
        }
    }
}
