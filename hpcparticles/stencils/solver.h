// RBF-FD weights for a radial function with polynomials.
//
// The weights w solve A w + P l = b and P' w = c. A Householder QR of P fixes the part of w that the polynomials
// decide, and on the rest A is positive definite. Neither step pivots, so the CPU solves a stencil in each vector
// lane, and a small diagonal entry is a sure sign of a singular stencil.
#pragma once
#include "stencils/basis.h"
#include "stencils/frames.h"

constexpr int OPERATOR_COLUMNS = 13;  // the factors of the value, the gradient and the Hessian, along x, y and z

ARGUMENT struct WeightProblem {
    const i32* powers;  // three for each monomial, by rising degree
    const double* operators;
    i32 k;
    i32 dims;  // of the nodes' space, or of their surface
    i32 monomials;
    i32 operator_count;
    i32 spline_power;  // 0 for Gaussians
    double damping;    // if not 0, the one operator is hyperviscosity, whose magnitudes add up to this over the radius
    double epsilon;    // the Gaussians' shape parameter, or 0
    double epsilon_radii;  // or else that times the radius of the stencil
};

class StencilSolver {
  public:
    Real* offsets;  // from the center, in radii of the stencil: k for each axis, and then the heights over a surface
    Real* weights;  // k for each operator
    Real health;    // the least diagonal entry, in units of what rounding leaves of zero
    Basis basis{};

    INLINE StencilSolver(const WeightProblem& posed, Real* memory) : problem(posed), k(posed.k), m(posed.monomials) {
        offsets = memory;
        weights = offsets + 3 * i64(k);
        rest = weights + i64(problem.operator_count) * k;
        product = rest + i64(problem.operator_count) * k;
        diagonal = product + k;
        columns = diagonal + k;
        matrix = columns + i64(m) * k;
    }

    // `pose(number)` gives each operator, and may call `fit_heights` first.
    template <class Pose>
    INLINE void solve(Pose pose) {
        health = Real{} + FAR;
        factor_polynomials();
        for (int i = 0; i < k; ++i)
            for (int j = 0; j <= i; ++j) {
                Real distance2{};
                for (int axis = 0; axis < problem.dims; ++axis) distance2 += squared(offset(i, axis) - offset(j, axis));
                row(i)[j] = basis.at(distance2);
            }
        for (int number = 0; number < problem.operator_count; ++number) start_weights(number, pose(number));
        for (int j = 0; j < m; ++j) reflect_matrix(j);
        factor_matrix();
        for (int number = 0; number < problem.operator_count; ++number) finish_weights(number);
    }

    // How far the center's value is below that of the polynomial that fits best, with near nodes weighing most. Unlike
    // a power of the Laplacian from radial functions, this damps on irregular nodes too. It is never singular.
    INLINE void damp() {
        health = as_reals(FAR);
        const auto take_out = [&](const Real* unit, Real* vector) {
            const Real share = -inner(unit, vector, 0, k);
            for (int i = 0; i < k; ++i) vector[i] = multiply_add(share, unit[i], vector[i]);
        };
        for (int i = 0; i < k; ++i) {
            Real distance2{};
            for (int axis = 0; axis < problem.dims; ++axis) distance2 += squared(offset(i, axis));
            product[i] = decay_less_one(2 * distance2) + 1;
            weights[i] = as_reals(i == 0 ? -1 : 0);
        }
        for (int j = 0; j < m; ++j) {
            Real* values = column(j);
            for (int i = 0; i < k; ++i) values[i] = product[i];
            times_monomial(j, values);
            for (int before = 0; before < j; ++before) take_out(column(before), values);
            const Real length2 = inner(values, values, 0, k), scale = length2 > 1e-16 ? 1 / root_of(length2) : Real{};
            for (int i = 0; i < k; ++i) values[i] *= scale;
            take_out(values, weights);
        }
        Real total{};
        for (int i = 0; i < k; ++i) weights[i] *= product[i], total += greater(weights[i], -weights[i]);
        for (int i = 0; i < k; ++i) weights[i] *= total > 1e-6 ? problem.damping / total : Real{};
    }

    // The gradient and the Hessian, at the center, of the polynomial that fits the heights best.
    INLINE LocalOperator fit_heights() const {
        LocalOperator fit{};
        for (int i = 0; i < k; ++i) product[i] = offset(i, problem.dims);
        for (int j = 0; j < m; ++j) reflect(j, product);
        for (int j = m - 1; j > 0; --j) {
            product[j] /= diagonal[j];
            for (int i = 0; i < j; ++i) product[i] -= column(j)[i] * product[j];
            const int across = problem.powers[3 * j + 1], degree = problem.powers[3 * i64(j)] + across;
            if (degree == 1) fit.first[across] = product[j];
            if (degree == 2)
                fit.second[across / 2][across > 0] = fit.second[across > 0][across / 2] =
                    product[j] * (across == 1 ? 1.0 : 2.0);
        }
        return fit;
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

    INLINE void times_monomial(int j, Real* values) const {
        for (int axis = 0; axis < problem.dims; ++axis)
            for (int power = 0; power < problem.powers[3 * j + axis]; ++power)
                for (int i = 0; i < k; ++i) values[i] *= offset(i, axis);
    }

    INLINE void factor_polynomials() {
        for (int j = 0; j < m; ++j) {
            Real* values = column(j);
            for (int i = 0; i < k; ++i) values[i] = Real{} + 1.0;
            times_monomial(j, values);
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
    INLINE void start_weights(int number, const LocalOperator& applied) const {
        Real *partial = weights + i64(number) * k, *residual = rest + i64(number) * k;
        for (int j = 0; j < m; ++j)
            partial[j] =
                (applied.of_monomial(problem.powers + 3 * i64(j)) - inner(column(j), partial, 0, j)) / diagonal[j];
        for (int i = m; i < k; ++i) partial[i] = Real{};
        unreflect(partial);
        multiply(partial, 0);
        for (int i = 0; i < k; ++i) {
            Real node[3] = {};
            for (int axis = 0; axis < problem.dims; ++axis) node[axis] = offset(i, axis);
            residual[i] = basis.under(applied, node, problem.dims) - product[i];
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
            note_pivot(pivot * (basis.power == 3 ? 1e13 : 3e14));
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
