// As much of CUDA as the kernels use, and a launcher that runs a grid's threads in random order on several of the
// host's.
#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <functional>
#include <memory>
#include <numeric>
#include <random>
#include <thread>
#include <utility>
#include <vector>

#define __CUDACC_RTC__
#define __global__
#define __device__
#define __shared__ static thread_local  // a host thread runs one warp at a time
#define __forceinline__ inline

struct GridIndex {
    unsigned x;
};
static thread_local GridIndex threadIdx, blockIdx, blockDim, gridDim;
#define __align__(bytes)
alignas(16) thread_local double scratch_of_teams[6144];

template <class T>
T atomicAdd(T* target, T value) {
    T old, sum;
    __atomic_load(target, &old, __ATOMIC_RELAXED);
    do sum = old + value;
    while (!__atomic_compare_exchange(target, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return old;
}
inline void atomicMax(int* target, int value) { *target = std::max(*target, value); }  // used within a warp alone
inline int atomicCAS(int* target, int expected, int value) {
    return __sync_val_compare_and_swap(target, expected, value);
}
inline int __clzll(long long value) { return __builtin_clzll(value); }
inline int __ffs(int value) { return __builtin_ffs(value); }
inline int __popc(unsigned value) { return __builtin_popcount(value); }
inline long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

// The lanes of a warp are fibers. Each runs until it needs the others, in an order that changes from warp to warp.
struct Warp {
    static constexpr size_t STACK = 1 << 17;
    std::function<void()> body;
    std::unique_ptr<char[]> stacks;
    void *home[5], *places[32][5];
    unsigned long long posted[2][32];
    unsigned lane = 0, phase = 0, ended = 0;

    __attribute__((noinline)) static void jump(void** place) { __builtin_longjmp(place, 1); }
    __attribute__((noinline)) static void pass(void** from, void** to) {
        if (!__builtin_setjmp(from)) jump(to);
    }
    static void fiber();
    void start() {
        stacks.reset(new char[32 * STACK]);
        for (lane = 0; lane < 32; ++lane) enter();
    }
    __attribute__((noinline)) void enter() {
        ucontext_t context;
        getcontext(&context);
        context.uc_stack = {stacks.get() + lane * STACK, 0, STACK};
        makecontext(&context, fiber, 0);
        if (!__builtin_setjmp(home)) setcontext(&context);
    }
    void run(unsigned first, unsigned shuffle) {
        if (!stacks) start();
        for (ended = 0; ended < 32; ++phase) {
            if (ended) std::abort();  // some lanes wait for others that have ended
            for (unsigned step = 0; step < 32; ++step) {
                lane = (step * (shuffle | 1) + (shuffle >> 5)) % 32;
                threadIdx.x = first + lane;
                pass(home, places[lane]);
            }
        }
    }
    template <class T>
    const unsigned long long* exchange(T value) {
        unsigned long long* row = posted[phase & 1];
        row[lane] = 0;
        std::memcpy(row + lane, &value, sizeof value);
        pass(places[lane], home);
        return row;
    }
};
static thread_local Warp warp;

void Warp::fiber() {
    for (;;) {
        pass(warp.places[warp.lane], warp.home);
        warp.body();
        ++warp.ended;
    }
}
inline void __syncwarp() { warp.exchange(0); }
inline unsigned __ballot_sync(unsigned, bool yes) {
    const unsigned long long* votes = warp.exchange(yes);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes[lane]) << lane;
    return bits;
}
template <class T>
T __shfl_sync(unsigned, T value, int lane) {
    const unsigned long long* values = warp.exchange(value);
    std::memcpy(&value, values + lane % 32, sizeof value);
    return value;
}
template <class T>
T __shfl_xor_sync(unsigned mask, T value, int partner) {
    return __shfl_sync(mask, value, int(warp.lane) ^ partner);
}

template <class... Parameters, size_t... Places>
int run_grid(void (*kernel)(Parameters...), std::index_sequence<Places...>, unsigned grid, unsigned block,
             bool in_warps, size_t count, void** values, const size_t* sizes) {
    if (count != sizeof...(Parameters) || ((sizes[Places] != sizeof(Parameters)) || ...)) return 0;
    static std::minstd_rand random;
    std::vector<size_t> order(size_t(grid) * block / (in_warps ? 32 : 1));
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    std::atomic<size_t> next{0};
    const auto run = [&] {
        warp.body = [&] { kernel(*static_cast<Parameters*>(values[Places])...); };
        for (size_t place; (place = next++) < order.size();) {
            const size_t thread = order[place] * (in_warps ? 32 : 1);
            gridDim.x = grid;
            blockDim.x = block;
            blockIdx.x = unsigned(thread / block);
            threadIdx.x = unsigned(thread % block);
            in_warps ? warp.run(threadIdx.x, unsigned(place * 2654435761u >> 7)) : warp.body();
        }
    };
    std::vector<std::thread> helpers;
    for (unsigned helper = 1; helper < std::min(grid, 3u); ++helper) helpers.emplace_back(run);
    run();
    for (auto& helper : helpers) helper.join();
    return 1;
}

template <class... Parameters>
constexpr auto places_of(void (*)(Parameters...)) {
    return std::index_sequence_for<Parameters...>{};
}

#define LAUNCHER(name, in_warps)                                                                       \
    extern "C" int launch_##name(int grid, int block, int count, void** values, const size_t* sizes) { \
        return run_grid(name, places_of(name), grid, block, in_warps, count, values, sizes);           \
    }
