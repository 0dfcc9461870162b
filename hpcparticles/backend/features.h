// Which vector level this processor runs: 0 for the baseline, 1 for AVX2, 2 for AVX-512.
#pragma once
#include "backend/portable.h"

#if !ON_GPU
#if defined(__x86_64__)
#include <cpuid.h>
#endif

// It asks the processor itself, since __builtin_cpu_supports needs a runtime library that not every compiler has.
extern "C" __attribute__((visibility("default"))) int best_vector_level() {
#if defined(__x86_64__)
    const auto has = [](u32 bits, u32 wanted) { return (bits & wanted) == wanted; };
    u32 a = 0, b = 0, c = 0, d = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA | bit_POPCNT)) return 0;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    // The registers that the operating system saves.
    constexpr u32 SAVES_256_BITS = 0x06, SAVES_512_BITS = 0xe6;
    u32 saved = 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has(saved, SAVES_256_BITS) || !has(b, bit_AVX2 | bit_BMI2)) return 0;
    return has(saved, SAVES_512_BITS) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) ? 2 : 1;
#else
    return 0;
#endif
}
#endif
