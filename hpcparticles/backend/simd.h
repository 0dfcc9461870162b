// Vectors. On the CPU they are as wide as the build's vector level, and on the GPU each member of a team holds a lane.
#pragma once
#include "backend/team.h"

// a * b + c, fused where the machine can. Never for a comparison that decides a tie.
template <class V>
INLINE V multiply_add(V a, V b, V c) {
    return a * b + c;
}

INLINE float square_root(float value) { return sqrtf(value); }

#if ON_GPU

using Floats = float;
using Ints = i32;
constexpr int LANES = TEAM_SIZE;

template <class T>
INLINE T load(const T* source) {
    return source[team_member()];
}
template <class T>
INLINE void store(T* target, T value) {
    target[team_member()] = value;
}
template <class T>
INLINE T broadcast(T value) {
    return value;
}
INLINE Ints lane_numbers() { return team_member(); }
INLINE Floats magnitude(Floats value) { return fabsf(value); }
INLINE Floats lesser(Floats a, Floats b) { return fminf(a, b); }
INLINE Floats greater(Floats a, Floats b) { return fmaxf(a, b); }
INLINE Floats multiply_add(Floats a, Floats b, Floats c) { return fmaf(a, b, c); }
INLINE double multiply_add(double a, double b, double c) { return fma(a, b, c); }
INLINE Ints truncated(Floats value) { return i32(value); }
INLINE Ints ones_where(bool mask) { return mask; }
INLINE u32 true_lanes(bool mask) { return team_vote(mask); }
INLINE Floats narrowed(const double* source, double origin, double scale = 1) {
    return float((load(source) - origin) * scale);
}
template <class T>
INLINE T lane_sum(T value) {
    return team_sum(value);
}
template <class T>
INLINE T lane_least(T value) {
    return team_least(value);
}

struct Packer {
    int place;
    INLINE explicit Packer(u32 lanes) : place(lanes >> team_member() & 1 ? place_among(lanes) : -1) {}
    template <class T>
    INLINE void write(T* target, T value) const {
        if (place >= 0) target[place] = value;
    }
};

#else

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

template <class T, int Count>
struct VectorOf {
    typedef T Type __attribute__((vector_size(Count * sizeof(T))));
};
template <class T>
constexpr int LANES_OF = VECTOR_BYTES / sizeof(T);
template <class T, int Count = LANES_OF<T>>
using Vector = typename VectorOf<T, Count>::Type;

using Floats = Vector<float>;
using Ints = Vector<i32>;
using Doubles = Vector<double>;
constexpr int LANES = LANES_OF<float>;

template <class V, class T>
INLINE V load_as(const T* source) {
    V vector;
    __builtin_memcpy(&vector, source, sizeof vector);
    return vector;
}
template <class T>
INLINE Vector<T> load(const T* source) {
    return load_as<Vector<T>>(source);
}
template <class T, class V>
INLINE void store(T* target, V vector) {
    __builtin_memcpy(target, &vector, sizeof vector);
}
template <class T>
INLINE Vector<T> broadcast(T value) {
    return value - Vector<T>{};
}

INLINE Ints lane_numbers() {
    static const i32 numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}

INLINE Floats magnitude(Floats value) { return Floats(Ints(value) & 0x7fffffff); }

INLINE Ints truncated(Floats value) { return __builtin_convertvector(value, Ints); }
INLINE Ints ones_where(Ints mask) { return -mask; }

INLINE Floats square_root(Floats value) {
#if defined(__AVX512F__)
    return _mm512_sqrt_ps(value);
#elif defined(__AVX2__)
    return _mm256_sqrt_ps(value);
#elif defined(__aarch64__)
    return vsqrtq_f32(value);
#else
    for (int lane = 0; lane < LANES; ++lane) value[lane] = sqrtf(value[lane]);
    return value;
#endif
}

// Entries of a table of eight.
INLINE Floats looked_up(const float* table, Ints places) {
#if defined(__AVX512F__)
    return _mm512_permutexvar_ps(__m512i(places), _mm512_zextps256_ps512(_mm256_loadu_ps(table)));
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(load(table), __m256i(places));
#else
    return Floats{table[places[0]], table[places[1]], table[places[2]], table[places[3]]};
#endif
}

INLINE Doubles widened(const float* source) {
#if defined(__AVX512F__)
    return _mm512_cvtps_pd(_mm256_loadu_ps(source));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(_mm_loadu_ps(source));
#else
    return __builtin_convertvector(load_as<Vector<float, LANES / 2>>(source), Doubles);
#endif
}

INLINE Vector<double, 4> widened(Vector<i32, 4> numbers) {
#if defined(__AVX2__)
    return _mm256_cvtepi32_pd(__m128i(numbers));
#else
    return __builtin_convertvector(numbers, Vector<double, 4>);
#endif
}

// (source - origin) * scale in single precision. It goes by halves, since compilers put wider vectors in memory.
INLINE Floats narrowed(const double* source, double origin, double scale = 1) {
    using Half = Vector<float, LANES / 2>;
    const Half low = __builtin_convertvector((load(source) - origin) * scale, Half);
    const Half high = __builtin_convertvector((load(source + LANES / 2) - origin) * scale, Half);
#if defined(__AVX512F__)
    return _mm512_insertf32x8(_mm512_castps256_ps512(low), high, 1);
#elif defined(__AVX2__)
    return _mm256_set_m128(high, low);
#else
    return Floats{low[0], low[1], high[0], high[1]};
#endif
}

#if defined(__AVX2__)
INLINE Vector<float, 4> multiply_add(Vector<float, 4> a, Vector<float, 4> b, Vector<float, 4> c) {
    return _mm_fmadd_ps(a, b, c);
}
INLINE Vector<float, 8> multiply_add(Vector<float, 8> a, Vector<float, 8> b, Vector<float, 8> c) {
    return _mm256_fmadd_ps(a, b, c);
}
INLINE Vector<double, 4> multiply_add(Vector<double, 4> a, Vector<double, 4> b, Vector<double, 4> c) {
    return _mm256_fmadd_pd(a, b, c);
}
#elif defined(__aarch64__)
INLINE Floats multiply_add(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
INLINE Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }
#endif

// true_lanes gives one bit for each lane of a comparison. A Packer moves those lanes to the front and stores
// a whole vector, so its target needs LANES spare entries.
#if defined(__AVX512F__)

INLINE Floats multiply_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
INLINE Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return _mm512_fmadd_pd(a, b, c); }
INLINE Floats lesser(Floats a, Floats b) { return _mm512_min_ps(a, b); }
INLINE Floats greater(Floats a, Floats b) { return _mm512_max_ps(a, b); }
INLINE u32 true_lanes(Ints mask) { return _mm512_movepi32_mask(__m512i(mask)); }

struct Packer {
    u32 chosen;
    INLINE explicit Packer(u32 lanes) : chosen(lanes) {}
    template <class T, class V>
    INLINE void write(T* target, V vector) const {
        store(target, _mm512_maskz_compress_epi32(__mmask16(chosen), __m512i(vector)));
    }
};

#elif defined(__AVX2__)

INLINE Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
INLINE Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
INLINE u32 true_lanes(Ints mask) { return u32(_mm256_movemask_ps(__m256(mask))); }

struct PackingTable {
    alignas(32) i32 sources[256][8]{};
    constexpr PackingTable() {
        for (int lanes = 0; lanes < 256; ++lanes)
            for (int lane = 0, next = 0; lane < 8; ++lane)
                if (lanes >> lane & 1) sources[lanes][next++] = lane;
    }
};
constexpr PackingTable PACKING_TABLE;

struct Packer {
    Ints sources;
    INLINE explicit Packer(u32 lanes) : sources(load(PACKING_TABLE.sources[lanes])) {}
    template <class T, class V>
    INLINE void write(T* target, V vector) const {
        store(target, _mm256_permutevar8x32_epi32(__m256i(vector), __m256i(sources)));
    }
};

#elif defined(__aarch64__)

INLINE u32 true_lanes(Ints mask) { return u32(vaddvq_s32(int32x4_t(mask & Ints{1, 2, 4, 8}))); }

// NEON shuffles bytes, so each lane has four entries.
struct PackingTable {
    alignas(16) u8 sources[16][16]{};
    constexpr PackingTable() {
        for (int lanes = 0; lanes < 16; ++lanes)
            for (int byte = 0, next = 0; byte < 16; ++byte)
                if (lanes >> byte / 4 & 1) sources[lanes][next++] = u8(byte);
    }
};
constexpr PackingTable PACKING_TABLE;

struct Packer {
    uint8x16_t sources;
    INLINE explicit Packer(u32 lanes) : sources(vld1q_u8(PACKING_TABLE.sources[lanes])) {}
    template <class T, class V>
    INLINE void write(T* target, V vector) const {
        store(target, vqtbl1q_u8(uint8x16_t(vector), sources));
    }
};

#else

INLINE u32 true_lanes(Ints mask) { return u32((mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8)); }

struct Packer {
    u32 chosen;
    INLINE explicit Packer(u32 lanes) : chosen(lanes) {}
    template <class T, class V>
    INLINE void write(T* target, V vector) const {
        for (int lane = 0; lane < LANES; ++lane) {
            *target = vector[lane];
            target += chosen >> lane & 1;
        }
    }
};

#endif

// Combines the lanes pairwise, half against half.
template <class T, int Count, class Combine>
INLINE T fold_lanes(Vector<T, Count> vector, Combine combine) {
    if constexpr (Count == 2) {
        return combine(T(vector[0]), T(vector[1]));
    } else {
        Vector<T, Count / 2> halves[2];
        __builtin_memcpy(halves, &vector, sizeof vector);
        return fold_lanes<T, Count / 2>(combine(halves[0], halves[1]), combine);
    }
}
template <class T, int Count = LANES_OF<T>>
INLINE T lane_sum(Vector<T, Count> vector) {
    return fold_lanes<T, Count>(vector, [](auto a, auto b) { return a + b; });
}
template <class T>
INLINE T lane_least(Vector<T> vector) {
    return fold_lanes<T, LANES_OF<T>>(vector, [](auto a, auto b) { return lesser(a, b); });
}

#endif
