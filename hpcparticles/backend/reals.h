// Doubles for code that is written once: a vector of them on the CPU, and a single one on the GPU.
#pragma once
#include "backend/simd.h"
#include "backend/team.h"

#if ON_GPU
using Real = double;
constexpr int REAL_LANES = 1;
INLINE double& lane_of(Real& value, int) { return value; }
INLINE Real load_reals(const double* source) { return *source; }
INLINE void store_reals(double* target, Real value) { *target = value; }
INLINE Real real_lane_numbers() { return 0; }
INLINE u32 lanes_above(Real a, Real b) { return a > b; }
INLINE u32 team_lanes_above(Real a, Real b) { return team_vote(a > b); }
INLINE double greatest_lane(Real value) { return value; }
#else
using Real = Doubles;
constexpr int REAL_LANES = LANES_OF<double>;
INLINE double& lane_of(Real& value, int lane) { return reinterpret_cast<double*>(&value)[lane]; }
INLINE Real load_reals(const double* source) { return load(source); }
INLINE void store_reals(double* target, Real value) { store(target, value); }
INLINE Real real_lane_numbers() {
    static const double numbers[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(numbers);
}
INLINE u32 lanes_above(Real a, Real b) {
#if defined(__AVX512F__)
    return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(__AVX2__)
    return u32(_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_GT_OQ)));
#else
    return u32(a[0] > b[0]) | u32(a[1] > b[1]) << 1;
#endif
}
INLINE u32 team_lanes_above(Real a, Real b) { return lanes_above(a, b); }
INLINE double greatest_lane(Real value) {
    return fold_lanes<double, REAL_LANES>(value, [](auto a, auto b) { return greater(a, b); });
}
#endif

INLINE Real as_reals(double value) { return value - Real{}; }

INLINE Real root_of(Real value) {
    for (int lane = 0; lane < REAL_LANES; ++lane) lane_of(value, lane) = sqrt(lane_of(value, lane));
    return value;
}

INLINE Real floor_of(Real value) {
    for (int lane = 0; lane < REAL_LANES; ++lane) lane_of(value, lane) = floor(lane_of(value, lane));
    return value;
}

// A team as one wide vector: each member has the next Real. On the CPU these are the calls above.
constexpr int TEAM_LANES = TEAM_SIZE * REAL_LANES;
INLINE Real team_load_reals(const double* source) { return load_reals(source + team_member()); }
INLINE void team_store_reals(double* target, Real value) { store_reals(target + team_member(), value); }
INLINE double team_greatest_lane(Real value) { return team_greatest(greatest_lane(value)); }
