// Operators with derivatives up to the fourth order, at a point that may be far from its stencil, and on no surface.
//
// The polynomials are centered on the nearest node, so that the system is as well posed wherever the point is.
#pragma once
#include "jobs/stencils/basis.h"

namespace stencils {

constexpr int HIGHEST_ORDER = 4;
constexpr int DERIVATIVES = (HIGHEST_ORDER + 1) * (HIGHEST_ORDER + 2) * (HIGHEST_ORDER + 3) / 6;
static_assert(DERIVATIVES <= 64, "each has a bit");
EXPORT(HIGHEST_ORDER, DERIVATIVES);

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

FORMULA i32 derivative_number(i32 x, i32 y, i32 z) {
    i32 found = -1;
    for_each_derivative([&](int number, const int (&orders)[3]) {
        if (orders[0] == x && orders[1] == y && orders[2] == z) found = number;
    });
    return found;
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

// Of a radial function, by its squared distance.
INLINE void radial_derivatives(const Basis& basis, Real distance2, Real (&slopes)[HIGHEST_ORDER + 1]) {
    constexpr double LEAST_DISTANCE2 = 1e-60;  // its fourth power is clear of underflow
    slopes[0] = basis.at(distance2);
    for (int order = 1; order <= HIGHEST_ORDER; ++order) {
        const Real lower = slopes[order - 1];
        if (basis.is_gaussian())
            slopes[order] = -basis.sharpness * (order == 1 ? lower + 1 : lower);
        else
            slopes[order] = (0.5 * basis.power - order + 1) * lower / greater(distance2, as_reals(LEAST_DISTANCE2));
    }
}

struct GeneralOperator {
    Real factors[DERIVATIVES], point[3];
    u64 used;  // a bit for each factor that is not zero in some lane

    INLINE Real of_monomial(const i32* powers) const {
        Real sum{};
        for_each_derivative([&](int number, const int (&orders)[3]) {
            if (!(used >> number & 1)) return;
            Real term = factors[number];
            for (int axis = 0; axis < 3; ++axis) {
                term *= falling(powers[axis], orders[axis]);
                term = times_power(term, point[axis], powers[axis] - orders[axis]);
            }
            sum += term;
        });
        return sum;
    }

    // Along one axis, derivative n of f(x²) is the sum over m of n! / (m! (n - 2m)!) (2x)^(n - 2m) times derivative
    // n - m of f.
    FUNCTION Real of_basis(const Basis& basis, const Real (&node)[3], int dims) const {
        constexpr int CHOICES = HIGHEST_ORDER / 2 + 1;  // of m along each axis
        Real twice[3] = {}, distance2{};
        for (int axis = 0; axis < dims; ++axis) {
            twice[axis] = 2 * (point[axis] - node[axis]);
            distance2 += squared(point[axis] - node[axis]);
        }
        Real slopes[HIGHEST_ORDER + 1];
        radial_derivatives(basis, distance2, slopes);
        Real sum{};
        for_each_derivative([&](int number, const int (&orders)[3]) {
            if (!(used >> number & 1)) return;
            ROLLED for (int choice = 0; choice < CHOICES * CHOICES * CHOICES; ++choice) {
                const int pairs[3] = {choice % CHOICES, choice / CHOICES % CHOICES, choice / (CHOICES * CHOICES)};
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

}  // namespace stencils
