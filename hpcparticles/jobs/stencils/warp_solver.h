// The method of StencilSolver for a GPU's team, where each member keeps one row or column in its registers.
//
// Registers cannot be indexed, so each step shifts the entries down by one, and the pivot is always the first.
#pragma once
#include "jobs/stencils/solver.h"

namespace stencils {

constexpr int WARP_STRIDE = WARP_SIZE + 1;  // odd, so that rows and columns both spread over the banks

// The doubles that a WarpSolver lays out: an even number, so that the next team's are aligned for pairs too.
FORMULA i64 warp_solver_doubles(i64 k, i64 operators, i64 monomials) {
    const i64 offsets_and_weights = (3 + operators) * k + 1;
    const i64 lines = (3 + monomials) * WARP_SIZE + (monomials + k) * WARP_STRIDE;
    return (offsets_and_weights + lines + 1) / 2 * 2;
}

#if ON_GPU
class WarpSolver : public StencilSolver {
  public:
    // `memory` is aligned for pairs. k is at most TEAM_SIZE.
    INLINE WarpSolver(const Teams& launch, const WeightProblem& posed, double* memory)
        : StencilSolver(launch, posed, memory),
          spread(memory + ((3 + posed.operator_count) * k + 1) / 2 * 2),
          reflectors(spread + TEAM_SIZE),
          strengths(reflectors + m * TEAM_SIZE),
          pivots(strengths + TEAM_SIZE),
          upper(pivots + TEAM_SIZE),
          square(upper + m * STRIDE) {
        for (int axis = 0; axis < 3; ++axis) powers[axis] = own < m ? posed.powers[3 * own + axis] : 0;
    }

    template <class Pose>
    INLINE void solve(Pose pose) {
        health = FAR;
        for (int axis = 0; axis < 3; ++axis) node[axis] = own < k && axis < problem.dims ? offset(own, axis) : 0;
        factor_polynomials();
        factor_matrix();
        for (int number = 0; number < problem.operator_count; ++number) {
            const double weight = weight_for(pose(number));
            if (own < k) weights[number * k + own] = weight;
        }
        team_sync();
    }

    INLINE LocalOperator fit_heights() const {
        LocalOperator fit{};
        double height = own < k ? offset(own, problem.dims) : 0;
        for (int j = 0; j < m; ++j) height = reflected(j, height);
        for (int j = m - 1; j > 0; --j) {
            const double factor = team_read(height, j) * pivots[j];
            if (own < j) height -= upper[own * STRIDE + j] * factor;
            fit.set_term(team_read(powers[0], j), team_read(powers[1], j), factor);
        }
        return fit;
    }

  private:
    static constexpr int STRIDE = WARP_STRIDE;
    using Line = double[TEAM_SIZE];
    struct alignas(16) Pair {
        double first, second;
    };
    const int own = team_member();
    i32 powers[3];
    double node[3];
    double* spread;      // one value of each member, on its way to all
    double* reflectors;  // reflector j is I - strengths[j] u u', with u from its diagonal entry on
    double* strengths;
    double* pivots;  // the inverses of the diagonal
    double* upper;   // the rows of R
    double* square;  // each column of the matrix, as its step leaves it

    INLINE int shifted(int step) const { return (own - step) & (TEAM_SIZE - 1); }
    INLINE double* reflector(int j) const { return reflectors + j * TEAM_SIZE; }

    INLINE static void fetch(Line& line, const double* source) {
        UNROLLED
        for (int i = 0; i < TEAM_SIZE; i += 2) {
            const Pair pair = reinterpret_cast<const Pair*>(source)[i / 2];
            line[i] = pair.first;
            line[i + 1] = pair.second;
        }
    }
    INLINE void fetch_own(Line& line, int members) const {
        UNROLLED
        for (int i = 0; i < TEAM_SIZE; ++i) line[i] = own < members && i < k ? square[own * STRIDE + i] : 0;
        team_sync();
    }
    // Every member gets the values of all, from member `step` on.
    INLINE void share(Line& line, double value, int step) const {
        team_sync();
        spread[shifted(step)] = value;
        team_sync();
        fetch(line, spread);
    }
    INLINE static double dot_of(const Line& a, const Line& b) {
        double sums[2] = {};
        UNROLLED
        for (int i = 0; i < TEAM_SIZE; ++i) sums[i % 2] = multiply_add(a[i], b[i], sums[i % 2]);
        return sums[0] + sums[1];
    }
    // Adds a multiple of `other`, and shifts the first entry out.
    template <int Width = TEAM_SIZE>
    INLINE static double advance(Line& line, double factor, const Line& other) {
        const double first = multiply_add(factor, other[0], line[0]);
        UNROLLED
        for (int i = 1; i < Width; ++i) line[i - 1] = multiply_add(factor, other[i], line[i]);
        line[Width - 1] = 0;
        return first;
    }
    INLINE double reflected(int j, double value) const {
        const double normal = reflector(j)[shifted(j)];
        return multiply_add(-strengths[j] * team_sum(normal * value), normal, value);
    }

    // Leaves monomial j at each member's node in row j of `square`.
    INLINE void evaluate_monomials() const {
        double* node_powers = upper;  // along one axis; R does not exist yet
        const int degree = team_read(powers[0] + powers[1] + powers[2], m - 1);
        for (int axis = 0; axis < 3; ++axis) {
            if (axis >= problem.dims) break;
            double power = 1;
            ROLLED
            for (int exponent = 0; exponent <= degree; ++exponent) {
                node_powers[exponent * STRIDE + own] = power;
                power *= node[axis];
            }
            ROLLED
            for (int j = 0; j < m; ++j) {
                double& entry = square[j * STRIDE + own];
                entry = (axis ? entry : 1) * node_powers[team_read(powers[axis], j) * STRIDE + own];
            }
        }
        team_sync();
    }

    // Householder's QR, with one column for each member.
    INLINE void factor_polynomials() {
        evaluate_monomials();
        Line column, normal;
        fetch_own(column, m);
        ROLLED
        for (int j = 0; j < m; ++j) {
            if (own == j) {
                UNROLLED
                for (int i = 0; i < TEAM_SIZE; i += 2)
                    reinterpret_cast<Pair*>(reflector(j))[i / 2] = {column[i], column[i + 1]};
            }
            team_sync();
            fetch(normal, reflector(j));
            const double along = dot_of(column, normal);
            const double length = sqrt(team_read(along, j));
            note_polynomial_pivot(length);
            const double entry = normal[0] > 0 ? -length : length;
            normal[0] -= entry;
            const double strength = -1 / (entry * normal[0]);
            upper[j * STRIDE + own] = advance(column, -strength * (along - entry * column[0]), normal);
            team_once([&] {
                reflector(j)[0] = normal[0];
                strengths[j] = strength;
                pivots[j] = 1 / entry;
            });
        }
    }

    // The matrix is symmetric, so each member evaluates the half of its row that lies ahead, round the end.
    INLINE void evaluate_basis() const {
        ROLLED
        for (int ahead = 0; own < k && ahead <= k / 2; ++ahead) {
            const int other = own + ahead - (own + ahead < k ? 0 : k);
            square[own * STRIDE + other] = square[other * STRIDE + own] = basis.at(distance2(node, other));
        }
        team_sync();
    }

    // With one row for each member: the reflections from both sides, and then the elimination of the rest.
    INLINE void factor_matrix() {
        evaluate_basis();
        Line row, normal, other;
        fetch_own(row, k);
        ROLLED
        for (int j = 0; j < m; ++j) {
            fetch(normal, reflector(j));
            const double along = reflector(j)[shifted(j)];
            const double pulled = own >= j ? strengths[j] * dot_of(row, normal) : 0;
            const double across = 0.5 * strengths[j] * team_sum(along * pulled) * along - pulled;
            UNROLLED
            for (int i = 0; i < TEAM_SIZE; ++i) row[i] = multiply_add(across, normal[i], row[i]);
            share(other, across, j);
            square[j * STRIDE + own] = advance(row, along, other);
        }
        const int halfway = greater(m, k - TEAM_SIZE / 2);
        eliminate<TEAM_SIZE>(row, m, halfway);
        eliminate<TEAM_SIZE / 2>(row, halfway, k);
        team_sync();
    }

    // Steps of L D L', while no more than `Width` columns are left.
    template <int Width>
    INLINE void eliminate(Line& row, int first, int last) {
        ROLLED
        for (int j = first; j < last; ++j) {
            const double pivot = team_read(row[0], j);
            const double inverse = 1 / pivot;
            const double entry = own > j ? row[0] : 0;
            note_matrix_pivot(pivot);
            if (own == j) pivots[j] = inverse;
            Line column;
            share(column, entry, j);
            const double multiplier = entry * inverse;
            square[j * STRIDE + own] = multiplier;
            advance<Width>(row, -multiplier, column);
        }
    }

    // The unknowns are the reflected weights: the polynomials fix the first m, and the matrix the rest.
    INLINE double weight_for(const LocalOperator& applied) const {
        double known = own < m ? applied.of_monomial(powers) : 0;
        double rest = own < k ? applied.of_basis(basis, node, problem.dims) : 0;
        ROLLED
        for (int j = 0; j < m; ++j) {
            const double value = team_read(known, j) * pivots[j];
            if (own == j) known = value;
            if (own > j) known -= upper[j * STRIDE + own] * value;
            rest = reflected(j, rest) - square[j * STRIDE + own] * value;
        }
        for (int j = m; j < k; ++j) rest = multiply_add(-square[j * STRIDE + own], team_read(rest, j), rest);
        rest = own < k ? rest * pivots[own] : 0;
        for (int j = k - 1; j > m; --j) {
            const double value = team_read(rest, j);
            if (own < j) rest = multiply_add(-square[own * STRIDE + j], value, rest);
        }
        double weight = own < m ? known : rest;
        ROLLED
        for (int j = m - 1; j >= 0; --j) weight = reflected(j, weight);
        return weight;
    }
};
#endif

}  // namespace stencils
