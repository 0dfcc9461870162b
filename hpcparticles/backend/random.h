// Counter-based random numbers: a stream depends on its key alone, never on who draws it.
#pragma once
#include "backend/portable.h"

// The finalizer of Steele, Lea and Flood's SplitMix64.
INLINE u64 scrambled(u64 value) {
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9ULL;
    value = (value ^ value >> 27) * 0x94d049bb133111ebULL;
    return value ^ value >> 31;
}

constexpr u64 GOLDEN_STEP = 0x9e3779b97f4a7c15ULL;  // 2⁶⁴ over the golden ratio

INLINE u64 extended_key(u64 key, u64 part) { return scrambled(key + GOLDEN_STEP * (part + 1)); }

struct RandomStream {
    u64 state;
    // Uniform in [0, 1), from the highest 53 bits.
    INLINE double next() {
        state += GOLDEN_STEP;
        return double(i64(scrambled(state) >> 11)) * 0x1p-53;
    }
};

KERNEL draw_uniform(Work work, u64 seed, u64 purpose, const i64* items, i32 columns, double* numbers) {
    const u64 key = extended_key(scrambled(seed), purpose);
    for (i64 row : work) {
        RandomStream stream{extended_key(key, u64(items[row]))};
        for (int column = 0; column < columns; ++column) numbers[row * columns + column] = stream.next();
    }
}
