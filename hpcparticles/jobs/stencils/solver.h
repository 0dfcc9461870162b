// RBF-FD weights for a radial function with polynomials.
//
// The weights w solve A w + P l = b and P' w = c. A Householder QR of P fixes the part of w that the polynomials
// decide, and on the rest A is positive definite. Neither step pivots, so the CPU solves a stencil in each vector
// lane, the GPU one in each team, and a small diagonal entry is a sure sign of a singular stencil.
#pragma once
#include "jobs/stencils/basis.h"
#include "jobs/stencils/frames.h"

namespace stencils {

// The factors of an operator of the second order at most, along x, y and z.
enum OperatorColumn { VALUE_COLUMN, GRADIENT_COLUMN, HESSIAN_COLUMN = 4, OPERATOR_COLUMNS = 13 };
EXPORT(VALUE_COLUMN, GRADIENT_COLUMN, HESSIAN_COLUMN, OPERATOR_COLUMNS);

ARGUMENT struct WeightProblem {
    const i32* powers;           // three for each monomial, by rising degree
    const double* terms;         // OPERATOR_COLUMNS factors for each, or DERIVATIVES for the general kernel
    const i32* term_starts;      // of each operator, which is the sum of its terms
    const double* coefficients;  // of each term in each stencil; null for ones
    i32 k;
    i32 dims;  // of the nodes' space, or of their surface
    i32 monomials;
    i32 operator_count;
    i32 spline_power;  // 0 for Gaussians
    double damping;    // if not 0, the one operator is hyperviscosity, whose magnitudes add up to this over the radius
    double epsilon;    // the Gaussians' shape parameter, or 0
    double epsilon_radii;  // or else that times the radius of the stencil

    template <int Columns>
    INLINE void sum_terms(int number, i64 row, double (&factors)[Columns]) const {
        UNROLLED
        for (int column = 0; column < Columns; ++column) factors[column] = 0;
        ROLLED
        for (i64 term = term_starts[number]; term < term_starts[number + 1]; ++term) {
            const double coefficient = coefficients ? coefficients[row * term_starts[operator_count] + term] : 1;
            UNROLLED
            for (int column = 0; column < Columns; ++column)
                factors[column] += coefficient * terms[term * Columns + column];
        }
    }
};

// The Reals that a StencilSolver lays out, and one more to align them.
FORMULA i64 solver_reals(i64 k, i64 operators, i64 monomials) {
    return k * (3 + 2 * operators + 2 + monomials) + k * (k + 1) / 2 + 1;
}

class StencilSolver {
  public:
    Real* offsets;  // from the center, in radii of the stencil: k for each axis, and then the heights over a surface
    Real* weights;  // k for each operator
    Real health;    // the least diagonal entry, in units of what rounding leaves of zero
    Basis basis{};

    INLINE StencilSolver(const Teams& launch, const WeightProblem& posed, Real* memory)
        : work(launch), problem(posed), k(posed.k), m(posed.monomials) {
        offsets = memory;
        weights = offsets + 3 * i64(k);
        residuals = weights + i64(problem.operator_count) * k;
        product = residuals + i64(problem.operator_count) * k;
        diagonal = product + k;
        columns = diagonal + k;
        matrix = columns + i64(m) * k;
    }

    // `pose(number)` gives each operator, and may call `fit_heights` first.
    template <class Pose>
    INLINE void solve(Pose pose) {
        health = as_reals(FAR);
        factor_polynomials();
        team_for(0, k, [&](int i) {
            const Real node[3] = {offset(i, 0), offset(i, 1), offset(i, 2)};
            for (int j = 0; j <= i; ++j) row(i)[j] = basis.at(distance2(node, j));
        });
        for (int number = 0; number < problem.operator_count; ++number) start_weights(number, pose(number));
        for (int j = 0; j < m && !work.interrupted(); ++j) reflect_matrix(j);
        factor_matrix();
        for (int number = 0; number < problem.operator_count; ++number) finish_weights(number);
    }

    // How far the center's value is below that of the polynomial that fits best, with near nodes weighing most. Unlike
    // a power of the Laplacian from radial functions, this damps on irregular nodes too. It is never singular.
    INLINE void damp() {
        constexpr double FALLOFF = 2;            // a node at the rim weighs exp(-2) of the center
        constexpr double LEAST_LENGTH2 = 1e-16;  // a monomial that is left shorter repeats the others, to 8 digits
        constexpr double LEAST_TOTAL = 1e-6;     // less is rounding: the polynomials fit any values
        health = as_reals(FAR);
        const auto take_out = [&](const Real* unit, Real* vector) {
            add_multiple(-team_inner(unit, vector, 0, k), unit, vector, 0, k);
        };
        team_for(0, k, [&](int i) {
            product[i] = decay_less_one(FALLOFF * distance2({}, i)) + 1;
            weights[i] = as_reals(i == 0 ? -1 : 0);
        });
        for (int j = 0; j < m; ++j) {
            Real* values = column(j);
            team_for(0, k, [&](int i) { values[i] = product[i]; });
            times_monomial(j, values);
            for (int before = 0; before < j; ++before) take_out(column(before), values);
            const Real length2 = team_inner(values, values, 0, k);
            const Real scale = length2 > LEAST_LENGTH2 ? 1 / root_of(length2) : Real{};
            team_for(0, k, [&](int i) { values[i] *= scale; });
            take_out(values, weights);
        }
        Real total{};
        team_for(0, k, [&](int i) {
            weights[i] *= product[i];
            total += greater(weights[i], -weights[i]);
        });
        total = team_sum(total);
        team_for(0, k, [&](int i) { weights[i] *= total > LEAST_TOTAL ? problem.damping / total : Real{}; });
    }

    // The gradient and the Hessian, at the center, of the polynomial that fits the heights best.
    INLINE LocalOperator fit_heights() const {
        LocalOperator fit{};
        team_for(0, k, [&](int i) { product[i] = offset(i, problem.dims); });
        for (int j = 0; j < m; ++j) reflect(j, product);
        for (int j = m - 1; j > 0; --j) {
            const Real factor = product[j] / diagonal[j];
            add_multiple(-factor, column(j), product, 0, j);
            fit.set_term(problem.powers[3 * i64(j)], problem.powers[3 * j + 1], factor);
        }
        team_sync();
        return fit;
    }

  protected:
    const Teams& work;  // the largest stencils take seconds, so the long loops ask it whether to stop
    const WeightProblem& problem;
    const int k, m;

    INLINE Real offset(int node, int axis) const { return offsets[axis * k + node]; }
    INLINE Real distance2(const Real (&from)[3], int node) const {
        Real sum = squared(from[0] - offset(node, 0));
        if (problem.dims > 1) sum += squared(from[1] - offset(node, 1));
        if (problem.dims > 2) sum += squared(from[2] - offset(node, 2));
        return sum;
    }
    // A pivot below one over these counts as zero. Offsets are at most 1, so rounding leaves some 1e-16 of a zero, and
    // more of one in a long column. A basis smoother than r³ has small pivots even on good nodes.
    static constexpr double PER_POLYNOMIAL_PIVOT = 1e10, PER_CUBIC_PIVOT = 1e13, PER_SMOOTHER_PIVOT = 3e14;
    INLINE void note_polynomial_pivot(Real length) { note_pivot(length * PER_POLYNOMIAL_PIVOT); }
    INLINE void note_matrix_pivot(Real pivot) {
        note_pivot(pivot * (basis.power == 3 ? PER_CUBIC_PIVOT : PER_SMOOTHER_PIVOT));
    }

  private:
    using Place = u32;  // k is small
    Real *residuals, *product, *diagonal, *columns, *matrix;

    INLINE Real* column(int j) const { return columns + Place(j * k); }
    INLINE Real* row(int i) const { return matrix + Place(u32(i * (i + 1)) / 2); }
    INLINE void note_pivot(Real relative) {
        const Real positive = relative > 0 ? relative : Real{};  // a NaN becomes 0
        health = lesser(health, positive);
    }

    INLINE static Real inner(const Real* a, const Real* b, int first, int last) {
        Real even{}, odd{};
        for (; first + 1 < last; first += 2) {
            even = multiply_add(a[first], b[first], even);
            odd = multiply_add(a[first + 1], b[first + 1], odd);
        }
        return (first < last ? multiply_add(a[first], b[first], even) : even) + odd;
    }

    INLINE static void add_multiple(Real factor, const Real* source, Real* target, int first, int last) {
        team_for(first, last, [&](int i) { target[i] = multiply_add(factor, source[i], target[i]); });
    }

    // Reflector j is I - v v', with v in column j from the diagonal down.
    INLINE void reflect(int j, Real* vector) const {
        add_multiple(-team_inner(column(j), vector, j, k), column(j), vector, j, k);
    }
    INLINE void unreflect(Real* vector) const {
        for (int j = m - 1; j >= 0; --j) reflect(j, vector);
    }

    INLINE void times_monomial(int j, Real* values) const {
        for (int axis = 0; axis < problem.dims; ++axis)
            for (int power = problem.powers[3 * j + axis]; power > 0; --power)
                team_for(0, k, [&](int i) { values[i] *= offset(i, axis); });
    }

    INLINE void factor_polynomials() {
        team_for(0, m * k, [&](int place) { columns[place] = as_reals(1); });
        for (int j = 0; j < m; ++j) times_monomial(j, column(j));
        for (int j = 0; j < m && !work.interrupted(); ++j) {
            Real* values = column(j);
            const Real top = values[j];
            const Real length = root_of(team_inner(values, values, j, k));
            note_polynomial_pivot(length);
            const Real entry = top > 0 ? -length : length;
            const Real scale = 1.0 / root_of(-entry * (top - entry));
            team_once([&] {
                diagonal[j] = entry;
                values[j] -= entry;
            });
            team_for(j, k, [&](int i) { values[i] *= scale; });
            team_for(j + 1, m, [&](int later) { product[later] = -inner(values, column(later), j, k); });
            for (int later = j + 1; later < m; ++later) add_multiple(product[later], values, column(later), j, k);
        }
    }

    // Only the lower triangle of A is stored. `multiply` sets product = A vector, on the rows and columns from `first`
    // on.
#if ON_GPU
    INLINE static Real team_inner(const Real* a, const Real* b, int first, int last) {
        Real sum{};
        team_for(first, last, [&](int i) { sum = multiply_add(a[i], b[i], sum); });
        return team_sum(sum);
    }

    // Each member reads along its row, and then down its column.
    INLINE void multiply(const Real* vector, int first) const {
        team_for(first, k, [&](int i) {
            Real sum = inner(row(i), vector, first, i + 1);
            const Real* entry = row(i + 1) + i;
            for (int j = i + 1; j < k; ++j) {
                sum = multiply_add(*entry, vector[j], sum);
                entry += j + 1;
            }
            product[i] = sum;
        });
    }
#else
    INLINE static Real team_inner(const Real* a, const Real* b, int first, int last) {
        return inner(a, b, first, last);
    }

    // Each row also serves as a column, for the rows before it.
    INLINE void multiply(const Real* vector, int first) const {
        for (int i = first; i < k; ++i) {
            const Real sum = inner(row(i), vector, first, i + 1);
            add_multiple(vector[i], row(i), product, first, i);
            product[i] = sum;
        }
    }
#endif

    // The least weights that reproduce the polynomials, and what they leave of the splines' equations.
    template <class Operator>
    INLINE void start_weights(int number, const Operator& applied) const {
        Real* partial = weights + i64(number) * k;
        Real* residual = residuals + i64(number) * k;
        team_for(0, k, [&](int j) { partial[j] = j < m ? applied.of_monomial(problem.powers + 3 * i64(j)) : Real{}; });
        for (int j = 0; j < m; ++j) {
            const Real known = partial[j] / diagonal[j];
            team_sync();
            team_for(j, m, [&](int i) { partial[i] = i == j ? known : partial[i] - column(i)[j] * known; });
        }
        unreflect(partial);
        multiply(partial, 0);
        team_for(0, k, [&](int i) {
            const Real node[3] = {offset(i, 0), offset(i, 1), offset(i, 2)};
            residual[i] = applied.of_basis(basis, node, problem.dims) - product[i];
        });
        for (int j = 0; j < m; ++j) reflect(j, residual);
    }

    INLINE void reflect_matrix(int first) const {
        const Real* normal = column(first);
        multiply(normal, first);
        const Real half = 0.5 * team_inner(normal, product, first, k);
        team_for(first, k, [&](int i) { product[i] = half * normal[i] - product[i]; });
        team_for(first + 1, k, [&](int i) {
            Real* entries = row(i);
            const Real along = normal[i], across = product[i];
            for (int j = first + 1; j <= i; ++j)
                entries[j] = multiply_add(along, product[j], multiply_add(across, normal[j], entries[j]));
        });
    }

    // Cholesky, with the inverse of each diagonal entry kept apart.
    INLINE void factor_matrix() {
        for (int j = m; j < k && !work.interrupted(); ++j) {
            team_for(j, k, [&](int i) { product[i] = row(i)[j] - inner(row(i), row(j), m, j); });
            note_matrix_pivot(product[j]);
            const Real inverse = 1.0 / root_of(product[j]);
            if (team_member() == 0) diagonal[j] = inverse;
            team_for(j + 1, k, [&](int i) { row(i)[j] = product[i] * inverse; });
        }
    }

    INLINE void finish_weights(int number) const {
        Real* change = residuals + i64(number) * k;
        for (int j = m; j < k; ++j) {
            const Real known = change[j] * diagonal[j];
            team_for(j + 1, k, [&](int i) { change[i] -= row(i)[j] * known; });
        }
        team_for(0, k, [&](int i) { change[i] = i < m ? Real{} : change[i] * diagonal[i]; });
        for (int i = k - 1; i > m; --i) add_multiple(-change[i] * diagonal[i], row(i), change, m, i);
        team_for(m, k, [&](int i) { change[i] *= diagonal[i]; });
        unreflect(change);
        add_multiple(as_reals(1), change, weights + i64(number) * k, 0, k);
    }
};

}  // namespace stencils
