// The few definitions that let one kernel source compile for the CPU and, through NVRTC, for the GPU.
//
// A kernel is `KERNEL name(Work work, ...)` and loops with `for (i64 item : work)`. With `Teams` in place of
// `Work`, TEAM_SIZE threads share each item, and `team_member()` tells them apart. A struct marked ARGUMENT
// can be passed from Python as any object with attributes of the same names.
//
// Python's `Exports` reads the constants and enumerators that are listed in an `EXPORT(A, B, C);`, and calls the
// functions of scalars that are marked FORMULA. All these markers start their line, inside a namespace too.
#pragma once
#include "backend/integers.h"
#include "backend/progress.h"

#define ARGUMENT

constexpr int WARP_SIZE = 32;

#ifdef __CUDACC_RTC__

#define ON_GPU 1
#define KERNEL extern "C" __global__ void
#define FUNCTION __device__ inline
#define INLINE __device__ __forceinline__
#define FLATTENED __device__ inline
#define FORMULA __device__ inline
#define EXPORT(...) static_assert(true, "")
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // for a loop that seldom repeats

constexpr int TEAM_SIZE = WARP_SIZE;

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
    INLINE bool interrupted() const { return false; }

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

#include <initializer_list>

#define ON_GPU 0
#define KERNEL extern "C" __attribute__((visibility("default"))) void
#define FUNCTION inline
#define INLINE inline __attribute__((always_inline))
#define FLATTENED inline __attribute__((flatten, noinline))  // has all that it calls inlined
#define UNROLLED _Pragma("GCC unroll 8")
#define ROLLED
#define FORMULA extern "C" __attribute__((visibility("default"), used)) inline
#define EXPORT(...) EXPORT_NAMED_AFTER_FIRST(FIRST_OF(__VA_ARGS__, 0), __VA_ARGS__)
#define FIRST_OF(first, ...) first
#define JOINED(a, b) a##b
#define EXPORT_NAMED_AFTER_FIRST(first, ...)                                                           \
    KERNEL JOINED(exported_, first)(ExportedNumber * numbers) { write_numbers(numbers, __VA_ARGS__); } \
    static_assert(true, "")

struct ExportedNumber {
    bool is_real;
    double real;
    i64 whole;
};
inline ExportedNumber as_exported(double value) { return {true, value, 0}; }
inline ExportedNumber as_exported(float value) { return {true, value, 0}; }
template <class Whole>
ExportedNumber as_exported(Whole value) {
    return {false, 0, i64(value)};
}
template <class... Values>
void write_numbers(ExportedNumber* numbers, Values... values) {
    for (const ExportedNumber& number : {as_exported(values)...}) *numbers++ = number;
}

constexpr int TEAM_SIZE = 1;

// Every thread of a launch calls the kernel and claims items until none is left, or the launch is interrupted.
struct Work {
    i64 count, largest_claim;
    Progress* progress;
    i32 thread, shared;

    struct Iterator {
        i64 item, stop, count, largest_claim;
        Progress* progress;
        INLINE void claim() {
            const Progress::Claim next = progress->claim(count, largest_claim);
            item = next.first;
            stop = next.stop;
        }
        INLINE i64 operator*() const { return item; }
        INLINE void operator++() {
            // With a plain __builtin_expect, GCC 12 spills for the call on every item, which cost `tsc` 8 to 15%.
            if (__builtin_expect_with_probability(++item == stop, 0, 0.999)) claim();
        }
        INLINE bool operator!=(i64 last) const { return item < last; }
    };
    INLINE i64 worker() const { return thread; }

    INLINE Iterator begin() const {
        Iterator first{0, 0, count, largest_claim, progress};
        first.claim();
        return first;
    }
    INLINE i64 end() const { return count; }

    // For an item that may take seconds: `if (work.interrupted()) return;` in a loop whose steps take under 50 ms.
    // Python then raises, so the results may be left in any state.
    INLINE bool interrupted() const {
        constexpr int POLLS_FOR_EACH_LOOK = 16;
        if (++progress->polls < POLLS_FOR_EACH_LOOK) return progress->outcome != Progress::RUNNING;
        progress->polls = 0;
        return progress->must_stop(Progress::nanoseconds());
    }
    // After a failed allocation. The thread gets no further claim, and Python raises MemoryError.
    INLINE void report_no_memory() const { progress->outcome = Progress::OUT_OF_MEMORY; }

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
EXPORT(FAR);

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

// floor() as an integer. It saturates where a few such indices can still be added, and NaN gives the least.
INLINE i64 floor_index(double value) {
    constexpr double GREATEST_INDEX = 0x1p60;
    value = clamped(value, -GREATEST_INDEX, GREATEST_INDEX);
#if defined(__x86_64__) && !defined(__SSE4_1__)
    // floor() would be a call of the library.
    const i64 truncated = i64(value);
    return value < double(truncated) ? truncated - 1 : truncated;
#else
    return i64(floor(value));
#endif
}
