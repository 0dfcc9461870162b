// The part of the repulsion that the mesh leaves out: offset * (1 - r^2)^power / r^2, with r in units of the cutoff.
// A power of 0, with a cutoff that spans all dots, makes it the whole force.
#pragma once
#include "backend/simd.h"

namespace halftone {

constexpr int USUAL_POWER = 4;  // compiled apart, with the power as a constant

// Before a short loop that is to become one vector operation. GCC would unroll it first, and then leave it scalar.
#define ACROSS_LANES _Pragma("GCC unroll 1")
#if ON_GPU || defined(__clang__)
#undef ACROSS_LANES
#define ACROSS_LANES
#endif

// Adding this to a much smaller number rounds it to so many bits after the point.
template <class T>
INLINE constexpr T rounder(int bits) {
    return T(1.5) * T(1ULL << ((sizeof(T) == 4 ? 23 : 52) - bits));
}

template <class To, class From>
INLINE To same_bits(From from) {
    union {
        From from;
        To to;
    } both{from};
    return both.to;
}

// Sums of forces in floating point, for points that may be arbitrarily close.
template <class T>
struct FloatingSums {
    using Real = T;
    using Sum = T;
    // Added to every squared distance, so that dots at one position exert no force. Its inverse is finite.
    static constexpr T LEAST_DISTANCE2 = T(sizeof(T) == 4 ? 1e-30 : 1e-200);

    // What positions are multiplied by. In double precision it is a power of two, so that close dots lose no digit of
    // their offset. In single precision it makes the cutoff 1, which frees a register.
    INLINE static double scale_for(double cutoff) { return sizeof(T) == 4 ? 1 / cutoff : ldexp(1.0, -ilogb(cutoff)); }
    INLINE static T over_scaled_cutoff2(double cutoff) {
        return T(sizeof(T) == 4 ? 1 : 1 / squared(cutoff * scale_for(cutoff)));
    }
    INLINE static T offset(double coordinate, double origin, double scale) { return T((coordinate - origin) * scale); }

    INLINE static Sum before(int) { return 0; }
    template <class V>
    INLINE static V added(V sum, V offset, V factor) {
        return multiply_add(offset, factor, sum);
    }
    INLINE static Sum unscaled(Sum sum, double scale) { return sum * T(scale); }
};

// Sums of forces in fixed point, which do not depend on their order. Lengths are in cutoffs. `Whole` is the unsigned
// integer of the size of T, so that sums may wrap around.
template <class T, class Whole, class Signed>
struct FixedSumsIn {
    using Real = T;
    using Sum = Whole;
    // In single precision, offsets up to 16 cutoffs are exact, and a force is rounded by 2e-5 of that at one spacing.
    static constexpr int POSITION_BITS = sizeof(T) == 4 ? 20 : 30, FORCE_BITS = sizeof(T) == 4 ? 12 : 24;
    static constexpr T FORCE_ROUNDER = rounder<T>(FORCE_BITS);
    // No force exceeds half the inverse root of this, which must be under a third of the rounder.
    static constexpr T LEAST_DISTANCE2 = T(sizeof(T) == 4 ? 3e-7 : 1e-16);

    INLINE static double scale_for(double cutoff) { return 1 / cutoff; }
    INLINE static T over_scaled_cutoff2(double) { return 1; }
    // Each position is rounded by itself, so the offset of two dots does not depend on the origin.
    INLINE static T offset(double coordinate, double origin, double scale) {
        constexpr double ROUNDER = rounder<double>(POSITION_BITS);
        return T((coordinate * scale + ROUNDER) - (origin * scale + ROUNDER));
    }

    // The bits of a term are those of the rounder plus the force. A sum starts with the rounders of all its terms taken
    // off, so that a term costs one integer addition.
    INLINE static Sum before(int terms) { return Sum(0) - Sum(terms) * same_bits<Sum>(FORCE_ROUNDER); }
    template <class Sums, class V>
    INLINE static Sums added(Sums sum, V offset, V factor) {
        return sum + same_bits<Sums>(multiply_add(offset, factor, FORCE_ROUNDER - V{}));
    }
    INLINE static Sum unscaled(Sum sum, double) { return sum; }
    INLINE static double value_of(Sum sum) { return double(Signed(sum)) / (1 << FORCE_BITS); }
};

template <class T>
struct FixedSums : FixedSumsIn<double, u64, i64> {};
template <>
struct FixedSums<float> : FixedSumsIn<float, u32, i32> {};

template <class Sums, class V>
INLINE V near_factor(V dx, V dy, typename Sums::Real over_cutoff2, int power) {
    using T = typename Sums::Real;
    const V distance2 = multiply_add(dx, dx, multiply_add(dy, dy, Sums::LEAST_DISTANCE2 - V{}));
    V base = greater(T(1) - distance2 * over_cutoff2, V{}), product = T(1) - V{};
    for (; power > 0; power >>= 1) {
        if (power & 1) product *= base;
        base *= base;
    }
    return product * (T(1) / distance2);  // the division need not wait for the product
}

}  // namespace halftone
