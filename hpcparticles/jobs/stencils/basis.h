// The radial functions, and the operators that act on them.
#pragma once
#include "backend/reals.h"

namespace stencils {

// exp(-x) - 1 for x >= 0, in vectors, and with the same rounding on every back end. It sums the series at a small
// fraction of x, and then doubles the argument.
INLINE Real decay_less_one(Real x) {
    constexpr double LARGEST = 40;  // exp(-40) is below the rounding of 1
    constexpr int DOUBLINGS = 9;
    constexpr int TERMS = 10;  // at 40 / 2⁹, the next is 2e-19 of the sum
    const Real small = lesser(x, as_reals(LARGEST)) * (-1.0 / (1 << DOUBLINGS));
    Real sum = as_reals(1);
    UNROLLED
    for (int term = TERMS; term > 1; --term) sum = 1 + sum * small * (1.0 / term);
    sum *= small;
    for (int doubling = 0; doubling < DOUBLINGS; ++doubling) sum *= sum + 2;
    return sum;
}

// The spline ±r^power, or for power 0 the Gaussian less one. Both are positive definite beside their polynomials.
struct Basis {
    int power;
    Real sharpness;  // the Gaussian's squared shape parameter

    INLINE bool is_gaussian() const { return power == 0; }
    INLINE Real spline_over_cube(Real distance2) const {
        Real product = as_reals(1);
        for (int rest = power; rest > 3; rest -= 2) product *= -distance2;
        return product;
    }
    INLINE Real at(Real distance2) const {
        if (is_gaussian()) return decay_less_one(sharpness * distance2);
        if (power == 3) return distance2 * root_of(distance2);
        return spline_over_cube(distance2) * distance2 * root_of(distance2);
    }
};

// value f + first . grad f + second : hess f, at the center, along the stencil's own axes.
struct LocalOperator {
    Real value, first[3], second[3][3];

    // Takes the derivative at the center of a polynomial's term, factor u^along v^across.
    INLINE void set_term(int along, int across, Real factor) {
        if (along == 1 && across == 0) first[0] = factor;
        if (along == 0 && across == 1) first[1] = factor;
        if (along == 2 && across == 0) second[0][0] = 2 * factor;
        if (along == 1 && across == 1) second[0][1] = second[1][0] = factor;
        if (along == 0 && across == 2) second[1][1] = 2 * factor;
    }

    // Every index is a constant, so that the operator stays in a GPU's registers.
    INLINE Real of_monomial(const i32* powers) const {
        const int x = powers[0], y = powers[1], z = powers[2];
        const int degree = x + y + z;
        if (degree > 2) return Real{};
        if (degree == 0) return value;
        if (degree == 1) {
            if (x) return first[0];
            return y ? first[1] : first[2];
        }
        if (x == 2) return 2 * second[0][0];
        if (y == 2) return 2 * second[1][1];
        if (z == 2) return 2 * second[2][2];
        if (x == 0) return 2 * second[1][2];
        return 2 * (y ? second[0][1] : second[0][2]);
    }

    // On the radial function whose node is at `offset` from the center.
    INLINE Real of_basis(const Basis& basis, const Real (&offset)[3], int dims) const {
        Real distance2{}, along{}, trace{}, form{};
        UNROLLED
        for (int i = 0; i < 3; ++i) {
            if (i >= dims) break;
            distance2 += squared(offset[i]);
            along += first[i] * offset[i];
            trace += second[i][i];
            UNROLLED
            for (int j = 0; j < 3; ++j) form += second[i][j] * offset[i] * offset[j];
        }
        const Real height = basis.at(distance2);
        if (basis.is_gaussian())
            return value * height + 2 * basis.sharpness * (height + 1) * (along - trace + 2 * basis.sharpness * form);
        const Real divisor = greater(distance2, as_reals(1 / FAR));
        const Real slope = double(basis.power) * height / divisor;
        return value * height + slope * (trace - along + (basis.power - 2.0) * form / divisor);
    }
};

}  // namespace stencils
