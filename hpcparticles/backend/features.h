// Which vector level this processor runs: 0 for the baseline, 1 for AVX2, 2 for AVX-512.
#pragma once
#include "backend/portable.h"

#if !ON_GPU
extern "C" __attribute__((visibility("default"))) int best_vector_level() {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") || !__builtin_cpu_supports("bmi2")) return 0;
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 2 : 1;
#else
    return 0;
#endif
}
#endif
