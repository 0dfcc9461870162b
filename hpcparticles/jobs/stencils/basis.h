// The radial functions, and the operators that act on them.
#pragma once
#include "backend/reals.h"

struct Basis;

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

    INLINE Real of_basis(const Basis& basis, const Real (&offset)[3], int dims) const;

    INLINE Real of_monomial(const i32* powers) const {
        const int degree = powers[0] + powers[1] + powers[2];
        if (degree == 0 || degree > 2) return degree == 0 ? value : Real{};
        if (degree == 1) return powers[0] ? first[0] : powers[1] ? first[1] : first[2];
        if (powers[0]) return 2 * (powers[1] ? second[0][1] : powers[2] ? second[0][2] : second[0][0]);
        return 2 * (!powers[1] ? second[2][2] : powers[2] ? second[1][2] : second[1][1]);
    }
};

// exp(-x) - 1 for x >= 0, in vectors, and with the same rounding on every back end.
INLINE Real decay_less_one(Real x) {
    const Real small = lesser(x, as_reals(40)) * (-1.0 / 512);
    Real sum = as_reals(1);
    UNROLLED
    for (int term = 10; term > 1; --term) sum = 1 + sum * small * (1.0 / term);
    sum *= small;
    for (int doubling = 0; doubling < 9; ++doubling) sum *= sum + 2;
    return sum;
}

// The spline ±r^power, or for power 0 the Gaussian less one. Both are positive definite beside their polynomials.
struct Basis {
    int power;
    Real sharpness;  // the Gaussian's squared shape parameter

    INLINE Real spline_over_cube(Real distance2) const {
        Real product = as_reals(1);
        for (int rest = power; rest > 3; rest -= 2) product *= -distance2;
        return product;
    }
    INLINE Real at(Real distance2) const {
        if (power == 0) return decay_less_one(sharpness * distance2);
        return power == 3 ? distance2 * root_of(distance2)
                          : spline_over_cube(distance2) * distance2 * root_of(distance2);
    }

    // The operator on the function whose node is at `offset` from the center.
    INLINE Real under(const LocalOperator& applied, const Real (&offset)[3], int dims) const {
        Real distance2{}, along{}, trace{}, form{};
        UNROLLED
        for (int i = 0; i < 3; ++i) {
            if (i >= dims) break;
            distance2 += squared(offset[i]), along += applied.first[i] * offset[i], trace += applied.second[i][i];
            UNROLLED
            for (int j = 0; j < 3; ++j) form += applied.second[i][j] * offset[i] * offset[j];
        }
        const Real value = at(distance2);
        if (power == 0)
            return applied.value * value + 2 * sharpness * (value + 1) * (along - trace + 2 * sharpness * form);
        const Real slope = double(power) * value / greater(distance2, as_reals(1 / FAR));
        return applied.value * value +
               slope * (trace - along + (power - 2.0) * form / greater(distance2, as_reals(1 / FAR)));
    }
};

INLINE Real LocalOperator::of_basis(const Basis& basis, const Real (&offset)[3], int dims) const {
    return basis.under(*this, offset, dims);
}
