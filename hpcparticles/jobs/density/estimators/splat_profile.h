// What a particle draws on its level of the pyramid: a profile that the doublings blur into the kernel's
// integral along the line of sight. It is narrower than that, and nowhere negative.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/sph_kernel.h"

namespace splat {

constexpr int TERMS = 8, FIT_SAMPLES = 12;
constexpr int PART_INTERVALS = 128;  // along each side of the table of partial columns
// The best shrinkage for a profile that keeps its shape. It leaves an error of 0.24 over the squared reach (measured).
constexpr double PLAIN_SHRINKAGE = 11.3;
EXPORT(PLAIN_SHRINKAGE, TERMS, FIT_SAMPLES, PART_INTERVALS);

// splat_profile.py says where these come from.
ARGUMENT struct Profiles {
    double least_reach;  // in pixels of its level, of any particle above the finest
    double plain_reach;  // the same, for all profiles but the `terms`
    double shrinkage;    // a profile's squared reach is less by so many times the variance that the doublings add
    double plain_shrinkage;
    const float* terms;  // of the whole cubic spline's polynomial, for each multiple of `blur_step`; or null
    double blur_step;
    const double* columns;  // if not null, a table that takes the polynomials' place
    i32 intervals;          // of that table, which is even in the squared distance
    const double* fit;      // the distances of a fit's samples, and then a row of their weights for each term
    const double* parts;    // the columns up to a height, by squared distance and height; null if no wall needs them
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
    INLINE double offset(i64 index) const { return (double(index) - center) * inverse_reach; }
    // The squared distance, in reaches, of the pixel so many steps after the first: a float, or a vector of them.
    template <class T>
    INLINE T distance2(T steps) const {
        return squared((steps + float(double(first) - center)) * float(inverse_reach));
    }
};

// Of a profile whose values are cut to whole numbers, so that their sum is exact in any order.
template <class Profile>
INLINE double whole_weight(const Profile& profile, const Span& down, i64 i, const Span& across, i64 j) {
    const float rest = 1 - across.distance2(float(j - across.first));
    return i32(profile.at(rest - down.distance2(float(i - down.first))));
}

template <class T>
INLINE T polynomial_at(const float* terms, T place) {
    T sum = terms[TERMS - 1] - T{};
    UNROLLED
    for (int term = TERMS - 2; term >= 0; --term) sum = fused(sum, place, terms[term] - T{});
    return sum;
}

constexpr float PEAK = 1 << 18;  // of those profiles, about; no fit reaches twice that

// It is t² times a polynomial in t, where t is 1 less the squared distance.
class PolynomialProfile {
  public:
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
        return polynomial_at(terms, t) * (t * t);
    }
    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        return whole_weight(*this, down, i, across, j);
    }

  private:
    float terms[TERMS];
};

// It is u³ times a polynomial in u, where u is 1 less the distance. It comes from samples, of which the first is at
// the center.
class FittedProfile {
  public:
    INLINE FittedProfile(const Profiles& profiles, const double* samples) {
        const double scale = samples[0] > 1 / FAR ? PEAK / samples[0] : 0;
        for (int term = 0; term < TERMS; ++term) {
            const double* weights = profiles.fit + (term + 1) * FIT_SAMPLES;
            double sum = 0;
            for (int sample = 0; sample < FIT_SAMPLES; ++sample) sum += weights[sample] * samples[sample];
            terms[term] = float(scale * sum);
        }
    }
    template <class T>
    INLINE T at(T rest) const {
        const T u = greater(1 - square_root(greater(1 - rest, T{})), T{});
        return greater(polynomial_at(terms, u) * (u * u * u), T{});
    }
    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        return whole_weight(*this, down, i, across, j);
    }

  private:
    float terms[TERMS];
};

// The kernel's own integral, for tolerances that the polynomials cannot meet.
struct TabulatedProfile {
    const Profiles& profiles;

    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        const double distance2 = squared(down.offset(i)) + squared(across.offset(j));
        if (distance2 >= 1) return 0;
        const double place = distance2 * profiles.intervals;
        const double* below = profiles.columns + int(place);
        return below[0] + (place - int(place)) * (below[1] - below[0]);
    }
};

// For each squared distance, its columns from the height of the center up to each of some even heights.
KERNEL tabulate_columns(Work work, sph::Shape shape, i32 intervals, i32 heights, i32 panels, double* columns) {
    for (i64 row : work) {
        double* line = columns + row * (heights + 1);
        line[0] = 0;
        for (int step = 0; step < heights; ++step) {
            const double low = double(step) / heights, high = double(step + 1) / heights;
            line[step + 1] = line[step] + shape.column(double(row) / intervals, low, high, panels);
        }
    }
}

}  // namespace splat
