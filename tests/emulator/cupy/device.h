// As much of CUDA as the kernels use, and a launcher that runs a grid's threads in random order on several of the
// host's.
#include <math.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <numeric>
#include <random>
#include <thread>
#include <utility>
#include <vector>

#define __CUDACC_RTC__
#define __global__
#define __device__
#define __forceinline__ inline

struct GridIndex {
    unsigned x;
};
static thread_local GridIndex threadIdx, blockIdx, blockDim, gridDim;

template <class T>
T atomicAdd(T* target, T value) {
    T old, sum;
    __atomic_load(target, &old, __ATOMIC_RELAXED);
    do sum = old + value;
    while (!__atomic_compare_exchange(target, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return old;
}
inline int atomicCAS(int* target, int expected, int value) {
    return __sync_val_compare_and_swap(target, expected, value);
}
inline int __clzll(long long value) { return __builtin_clzll(value); }
inline int __popc(unsigned value) { return __builtin_popcount(value); }
inline long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

template <class... Parameters, size_t... Places>
int run_grid(void (*kernel)(Parameters...), std::index_sequence<Places...>, unsigned grid, unsigned block, size_t count,
             void** values, const size_t* sizes) {
    if (count != sizeof...(Parameters) || ((sizes[Places] != sizeof(Parameters)) || ...)) return 0;
    static std::minstd_rand random;
    std::vector<size_t> order(size_t(grid) * block);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    std::atomic<size_t> next{0};
    const auto run = [&] {
        for (size_t turn; (turn = next++) < order.size();) {
            gridDim.x = grid;
            blockDim.x = block;
            blockIdx.x = unsigned(order[turn] / block);
            threadIdx.x = unsigned(order[turn] % block);
            kernel(*static_cast<Parameters*>(values[Places])...);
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

#define LAUNCHER(name)                                                                                 \
    extern "C" int launch_##name(int grid, int block, int count, void** values, const size_t* sizes) { \
        return run_grid(name, places_of(name), grid, block, count, values, sizes);                     \
    }
