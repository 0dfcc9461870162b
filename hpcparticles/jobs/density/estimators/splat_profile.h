// What a particle draws on its level of the pyramid: a profile that the doublings blur into the cubic spline's
// integral along the line of sight. It is narrower than that, and nowhere negative.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/cubic_spline.h"

namespace splat {

constexpr int TERMS = 8;
// The best shrinkage for a profile that keeps its shape. It leaves an error of 0.24 over the squared reach (measured).
constexpr double PLAIN_SHRINKAGE = 11.3;
EXPORT(PLAIN_SHRINKAGE);

// splat_profile.py says where these come from.
ARGUMENT struct Profiles {
    double least_reach;  // in pixels of its level, of any particle above the finest
    double shrinkage;    // a profile's squared reach is less by so many times the variance that the doublings add
    const float* terms;  // of a polynomial, for each multiple of `blur_step`
    double blur_step;
    const double* columns;  // if not null, a table that takes the polynomials' place
    i32 intervals;          // of that table, which is even in the squared distance
};

// a * b + c with one rounding, so that all processors give the same bits.
#if ON_GPU
INLINE float fused(float a, float b, float c) { return fmaf(a, b, c); }
#elif defined(__AVX2__) || defined(__aarch64__)
INLINE float fused(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
INLINE Floats fused(Floats a, Floats b, Floats c) { return multiply_add(a, b, c); }
#else
// The product is exact in double precision. The second rounding changes one result in 2^29.
INLINE float fused(float a, float b, float c) { return float(double(a) * double(b) + double(c)); }
INLINE Floats fused(Floats a, Floats b, Floats c) {
    for (int lane = 0; lane < LANES; ++lane) c[lane] = fused(a[lane], b[lane], c[lane]);
    return c;
}
#endif

// One axis of a particle's ellipse, in pixels of its level.
struct Span {
    double center;  // as an index
    double reach, inverse_reach;
    i64 first, last;  // of the pixels whose centers it covers

    INLINE Span(double middle, double half)
        : center(middle),
          reach(half),
          inverse_reach(1 / half),
          first(floor_index(middle - half) + 1),
          last(floor_index(middle + half)) {}
    INLINE i64 count() const { return last - first + 1; }
    // The squared distance, in reaches, of the pixel so many steps after the first: a float, or a vector of them.
    template <class T>
    INLINE T distance2(T steps) const {
        return squared((steps + float(double(first) - center)) * float(inverse_reach));
    }
};

// It is t² times a polynomial in t, where t is 1 less the squared distance. Its values are cut to whole numbers, so
// that their sum is exact in any order.
class PolynomialProfile {
  public:
    static constexpr float PEAK = 1 << 18;  // about; no fit reaches twice that

    // `blur` is the variance that the doublings add, over the kernel's squared reach.
    INLINE PolynomialProfile(const Profiles& profiles, double blur) {
        const float place = float(blur / profiles.blur_step);
        const float* below = profiles.terms + TERMS * int(place);
        const float past = place - float(int(place));
        for (int term = 0; term < TERMS; ++term)
            terms[term] = PEAK * (below[term] + past * (below[TERMS + term] - below[term]));
    }
    // From 1 less the squared distance, and before it is cut: a float, or a vector of them.
    template <class T>
    INLINE T at(T rest) const {
        const T t = greater(rest, T{});
        T sum = terms[TERMS - 1] - T{};
        UNROLLED
        for (int term = TERMS - 2; term >= 0; --term) sum = fused(sum, t, terms[term] - T{});
        return sum * (t * t);
    }
    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        const float rest = 1 - across.distance2(float(j - across.first));
        return i32(at(rest - down.distance2(float(i - down.first))));
    }

  private:
    float terms[TERMS];
};

// The kernel's own integral, for tolerances that the polynomials cannot meet.
struct TabulatedProfile {
    const Profiles& profiles;

    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        const double distance2 = squared((double(i) - down.center) * down.inverse_reach) +
                                 squared((double(j) - across.center) * across.inverse_reach);
        if (distance2 >= 1) return 0;
        const double place = distance2 * profiles.intervals;
        const double* below = profiles.columns + int(place);
        return below[0] + (place - int(place)) * (below[1] - below[0]);
    }
};

KERNEL tabulate_columns(Work work, i32 intervals, double* columns) {
    for (i64 entry : work) columns[entry] = greater(cubic_spline::column(double(entry) / intervals), 0.0);
}

}  // namespace splat
