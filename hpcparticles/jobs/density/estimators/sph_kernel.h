// The kernels of SPH, and their integrals. Lengths are in units of a kernel's reach.
#pragma once
#include "backend/simd.h"

namespace sph {

INLINE double square_root(double value) { return sqrt(value); }
using ::square_root;

// Each shape has `at`, which takes a squared distance: a double, a float or a vector of floats. `Number` is the
// type of one of those.

// Gadget's kernel. It is one of the polynomials, and common enough for code of its own.
struct CubicSpline {
    template <class Number = double, class T>
    INLINE T at(T distance2) const {
        const T distance = square_root(distance2);
        const T outer = greater(1 - distance, T{}), inner = greater(1 - (distance + distance), T{});
        return (outer + outer) * (outer * outer) - inner * (inner * inner);
    }
    INLINE static double volume() { return PI / 8; }
};

// Wendland's C² function, which is nearly as common.
struct Wendland2 {
    template <class Number = double, class T>
    INLINE T at(T distance2) const {
        const T u = greater(1 - square_root(distance2), T{});
        return squared(u * u) * (5 - 4 * u);
    }
};

// The Gaussian whose width is half the reach, and which ends there.
struct Gaussian {
    // Vectors have no exp. This is the 16th power of a series, which the first missing term puts within 4e-13.
    template <class Number = double, class T>
    INLINE T at(T distance2) const {
        constexpr int SERIES_TERMS = 8, SQUARINGS = 4;
        const T exponent = lesser(distance2, T{} + 1) * Number(-2.0 / (1 << SQUARINGS));
        T value = T{} + 1;
        UNROLLED
        for (int term = SERIES_TERMS; term > 0; --term) value = 1 + value * exponent * Number(1.0 / term);
        for (int squaring = 0; squaring < SQUARINGS; ++squaring) value *= value;
        return distance2 < 1 ? value : T{};
    }
    INLINE static double volume() { return PI * (sqrt(PI / 2) * erf(sqrt(2.0)) / 2 - exp(-2.0)); }
};

// With u = 1 - r, it is u^power times a polynomial in u, plus each factor times (knot - r)^power within that knot.
// So it is any B-spline up to the quintic, or any of Wendland's functions. The power 0 stands for the Gaussian.
ARGUMENT struct Shape {
    i32 power;
    double polynomial[4];
    double knots[2];
    double factors[2];

    INLINE bool is_gaussian() const { return power == 0; }
    INLINE bool is_cubic_spline() const { return power == 3; }
    // Calls visit(the quickest code for this shape).
    template <class Visit>
    INLINE void with_own_code(Visit visit) const {
        if (is_cubic_spline()) return visit(CubicSpline());
        if (power == 4 && knots[0] == 0) return visit(Wendland2());
        visit(Shape(*this));
    }

    template <class Number = double, class T>
    INLINE T at(T distance2) const {
        if (is_gaussian()) return Gaussian().at<Number>(distance2);
        const T distance = square_root(distance2);
        const T u = greater(1 - distance, T{});
        T value = T{} + Number(polynomial[3]);
        for (int term = 2; term >= 0; --term) value = value * u + Number(polynomial[term]);
        value *= raised(u);
        for (int knot = 0; knot < 2 && knots[knot] > 0; ++knot)
            value += Number(factors[knot]) * raised(greater(Number(knots[knot]) - distance, T{}));
        return greater(value, T{});
    }

    INLINE double volume() const { return is_gaussian() ? Gaussian::volume() : 2 * mass_above(0); }
    // The share of a polynomial kernel's mass that lies between two heights.
    INLINE double share_between(double low, double high) const {
        const double whole = volume();
        const auto below = [&](double height) { return height < 0 ? mass_above(-height) : whole - mass_above(height); };
        return (below(high) - below(low)) / whole;
    }

    // Its integral between two heights, along a line that passes the center at this squared distance. That is by
    // Gauss's rule, on so many `panels` to a reach.
    FUNCTION double column(double distance2, double low, double high, int panels) const {
        if (distance2 >= 1) return 0;
        const double half_chord = sqrt(1 - distance2);
        const auto side = [&](double from, double to) {
            return one_side(distance2, clamped(from, 0.0, half_chord), clamped(to, 0.0, half_chord), panels);
        };
        if (low == -high || (low <= -half_chord && high >= half_chord)) return 2 * side(0, high);
        return side(low, high) + side(-high, -low);
    }

  private:
    template <class T>
    INLINE T raised(T base) const {
        T value = base * base * base;
        for (int step = 3; step < power; ++step) value *= base;
        return value;
    }

    // Of a height from 0 up.
    FUNCTION double mass_above(double height) const {
        // That of (knot - r)^(power + more).
        const auto cap = [&](double knot, int more) {
            const double rest = greater(knot - height, 0.0), degree = power + more;
            double rising = raised(rest) * squared(rest);
            for (int step = 0; step < more; ++step) rising *= rest;
            return 2 * PI * rising * (knot / (degree + 1) - rest / (degree + 3)) / (degree + 2);
        };
        double mass = 0;
        for (int term = 0; term < 4 && polynomial[term] != 0; ++term) mass += polynomial[term] * cap(1, term);
        for (int knot = 0; knot < 2 && knots[knot] > 0; ++knot) mass += factors[knot] * cap(knots[knot], 0);
        return mass;
    }

    INLINE double one_side(double distance2, double from, double to, int panels) const {
        constexpr double NODES[2] = {0.33998104358485626, 0.86113631159405258};
        constexpr double WEIGHTS[2] = {0.65214515486254614, 0.34785484513745386};
        if (from >= to) return 0;
        const int count = int((to - from) * panels) + 1;
        const double half = (to - from) / (2 * count);
        double sum = 0;
        for (int panel = 0; panel < count; ++panel) {
            const double middle = from + (2 * panel + 1) * half;
            for (int node = 0; node < 4; ++node) {
                const double offset = node < 2 ? -NODES[node] : NODES[node - 2];
                sum += WEIGHTS[node % 2] * at(distance2 + squared(middle + offset * half));
            }
        }
        return sum * half;
    }
};

}  // namespace sph
