// The part of the repulsion that the mesh leaves out: offset * (1 - r^2)^power / r^2, with r in units of the cutoff.
// A power of 0, with a cutoff that spans all dots, makes it the whole force.
#pragma once
#include "backend/simd.h"

namespace halftone {

constexpr int USUAL_POWER = 4;  // compiled apart, with the power as a constant

// Added to every squared distance, so that dots at one position push each other with zero force. Its inverse is far
// above the factor of any other pair, and far below the greatest number.
template <class T>
constexpr T LEAST_DISTANCE2 = T(sizeof(T) == 4 ? 1e-30 : 1e-200);

// Positions are multiplied by this power of two, so that the offsets of close dots lose no digit.
INLINE double exact_scale(double cutoff) { return ldexp(1.0, -ilogb(cutoff)); }

// `over_cutoff2` is one over the squared cutoff, in the units of the offset.
template <class T, class V>
INLINE V near_factor(V dx, V dy, T over_cutoff2, int power) {
    const V distance2 = multiply_add(dx, dx, multiply_add(dy, dy, LEAST_DISTANCE2<T> - V{}));
    V base = greater(multiply_add(distance2, -over_cutoff2 - V{}, T(1) - V{}), V{}), product = T(1) - V{};
    for (; power > 0; power >>= 1) {
        if (power & 1) product *= base;
        base *= base;
    }
    return product * (T(1) / distance2);  // the division need not wait for the product
}

// How many pairs were at one position in this precision, from the sum of their factors. A dot and itself are one.
template <class T>
INLINE i64 coincident_pairs(T factors) {
    return i64(lesser(factors * LEAST_DISTANCE2<T>, T(1e9)) + T(0.5));
}

}  // namespace halftone
