// The few definitions that let one kernel source compile for the CPU and, through NVRTC, for the GPU.
//
// A kernel is `KERNEL name(Work work, ...)` and loops with `for (i64 item : work)`. With `Teams` in place of
// `Work`, TEAM_SIZE threads share each item, and `team_member()` tells them apart. A struct marked ARGUMENT
// can be passed from Python as any object with attributes of the same names.
#pragma once

using i32 = int;
using i64 = long long;
using u8 = unsigned char;
using u32 = unsigned int;
using u64 = unsigned long long;

#define ARGUMENT

#ifdef __CUDACC_RTC__

#define ON_GPU 1
#define KERNEL extern "C" __global__ void
#define FUNCTION __device__ inline
#define INLINE __device__ __forceinline__
#define FLATTENED __device__ inline
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // for a loop that seldom turns twice

constexpr int TEAM_SIZE = 32;

template <int Size>
struct Items {
    i64 count;

    struct Iterator {
        i64 item, stride;
        INLINE i64 operator*() const { return item; }
        INLINE void operator++() { item += stride; }
        INLINE bool operator!=(i64 stop) const { return item < stop; }
    };
    INLINE i64 worker() const { return (i64(blockIdx.x) * blockDim.x + threadIdx.x) / Size; }

    INLINE Iterator begin() const { return {worker(), i64(gridDim.x) * blockDim.x / Size}; }
    INLINE i64 end() const { return count; }

    template <class T>
    INLINE T add(T* target, T value) const {
        return atomicAdd(target, value);
    }
    INLINE i64 add(i64* target, i64 value) const { return i64(atomicAdd(reinterpret_cast<u64*>(target), u64(value))); }
    INLINE i32 swap_if(i32* target, i32 expected, i32 value) const { return atomicCAS(target, expected, value); }
};
using Work = Items<1>;
using Teams = Items<TEAM_SIZE>;

INLINE int highest_bit(u64 value) { return 63 - __clzll(i64(value)); }
INLINE int lowest_bit(u64 value) { return highest_bit(value & (0 - value)); }
INLINE int count_bits(u32 value) { return __popc(value); }
INLINE int lowest_bit(u32 votes) { return __ffs(i32(votes)) - 1; }
INLINE u64 bits_of(double value) { return u64(__double_as_longlong(value)); }
INLINE void prefetch(const void*) {}

#else

#include <math.h>

#define ON_GPU 0
#define KERNEL extern "C" __attribute__((visibility("default"))) void
#define FUNCTION inline
#define INLINE inline __attribute__((always_inline))
#define FLATTENED inline __attribute__((flatten, noinline))  // has all that it calls inlined
#define UNROLLED _Pragma("GCC unroll 8")
#define ROLLED

constexpr int TEAM_SIZE = 1;

// Every thread of a launch calls the kernel and claims chunks of items until none is left.
struct Work {
    i64 count, chunk;
    i64* cursor;
    i32 thread, shared;

    struct Iterator {
        i64 item, stop, chunk;
        i64* cursor;
        INLINE void claim() {
            item = __atomic_fetch_add(cursor, chunk, __ATOMIC_RELAXED);
            stop = item + chunk;
        }
        INLINE i64 operator*() const { return item; }
        INLINE void operator++() {
            if (++item == stop) claim();
        }
        INLINE bool operator!=(i64 last) const { return item < last; }
    };
    INLINE i64 worker() const { return thread; }

    INLINE Iterator begin() const {
        Iterator first{0, 0, chunk, cursor};
        first.claim();
        return first;
    }
    INLINE i64 end() const { return count; }

    // Returns the old value. A launch on one thread pays nothing for atomics.
    template <class T>
    INLINE T add(T* target, T value) const {
        T old;
        __atomic_load(target, &old, __ATOMIC_RELAXED);
        T sum = old + value;
        if (!shared) {
            *target = sum;
            return old;
        }
        while (!__atomic_compare_exchange(target, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED))
            sum = old + value;
        return old;
    }
    INLINE i32 swap_if(i32* target, i32 expected, i32 value) const {
        if (shared) return __sync_val_compare_and_swap(target, expected, value);
        const i32 old = *target;
        if (old == expected) *target = value;
        return old;
    }
};
using Teams = Work;

INLINE int highest_bit(u64 value) { return 63 - __builtin_clzll(value); }
INLINE int lowest_bit(u64 value) { return __builtin_ctzll(value); }
INLINE int lowest_bit(u32 value) { return __builtin_ctz(value); }
INLINE int count_bits(u32 value) { return __builtin_popcount(value); }
INLINE u64 bits_of(double value) {
    u64 bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}
INLINE void prefetch(const void* address) { __builtin_prefetch(address); }

#endif

constexpr double FAR = 1e300;  // beyond any distance, yet safe to add to
constexpr double PI = 3.14159265358979323846;

template <class T>
INLINE T lesser(T a, T b) {
    return a < b ? a : b;
}
template <class T>
INLINE T greater(T a, T b) {
    return a > b ? a : b;
}
template <class T>
INLINE T clamped(T value, T low, T high) {
    return lesser(greater(value, low), high);
}
template <class T>
INLINE T squared(T value) {
    return value * value;
}

// floor() as an integer, without the library call that baseline x86 makes for it.
INLINE i64 floor_index(double value) {
    const i64 truncated = i64(value);
    return truncated - (value < double(truncated));
}
