// The part of the repulsion that the mesh leaves out: offset * (1 - r^2)^power / r^2, with r in units of the cutoff.
// A power of 0, with a cutoff that spans all dots, makes it the whole force.
#pragma once
#include "backend/simd.h"

namespace halftone {

constexpr int USUAL_POWER = 4;  // compiled apart, with the power as a constant

// Added to every squared distance, so that dots at one position push each other with zero force. Its inverse is finite.
template <class T>
constexpr T LEAST_DISTANCE2 = T(sizeof(T) == 4 ? 1e-30 : 1e-200);

// What positions are multiplied by. In double precision it is a power of two, so that close dots lose no digit of their
// offset. In single precision it makes the cutoff 1, which frees a register.
template <class T>
INLINE double scale_for(double cutoff) {
    return sizeof(T) == 4 ? 1 / cutoff : ldexp(1.0, -ilogb(cutoff));
}

// One over the squared cutoff, after that scaling.
template <class T>
INLINE T over_scaled_cutoff2(double cutoff) {
    return T(sizeof(T) == 4 ? 1 : 1 / squared(cutoff * scale_for<T>(cutoff)));
}

template <class T, class V>
INLINE V near_factor(V dx, V dy, T over_cutoff2, int power) {
    const V distance2 = multiply_add(dx, dx, multiply_add(dy, dy, LEAST_DISTANCE2<T> - V{}));
    V base = greater(T(1) - distance2 * over_cutoff2, V{}), product = T(1) - V{};
    for (; power > 0; power >>= 1) {
        if (power & 1) product *= base;
        base *= base;
    }
    return product * (T(1) / distance2);  // the division need not wait for the product
}

}  // namespace halftone
