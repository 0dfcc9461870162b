// The product of an operator with values at the nodes.
#pragma once
#include "backend/simd.h"

namespace stencils {

ARGUMENT struct Operand {
    const double* own;
    const double* ghosts;  // the rows from `owned` on
    i64 owned;
    i64 columns;

    INLINE const double* row(i64 node) const {
        return node < owned ? own + node * columns : ghosts + (node - owned) * columns;
    }
};

// Four running sums hide the latency of an addition. Their order is fixed, so any ranks give the same bits.
#if ON_GPU || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
template <class Value>
INLINE double product_by_fours(const double* weights, const u32* places, i64 count, Value value) {
    double sums[4] = {};
    for (i64 place = 0; place < count; place += 4)
        for (int part = 0; part < 4; ++part) sums[part] += weights[place + part] * value(places[place + part]);
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}
#else
// Loads are what the time goes to, so each takes two weights or two places.
template <class Value>
INLINE double product_by_fours(const double* weights, const u32* places, i64 count, Value value) {
    using Pair = Vector<double, 2>;
    Pair low{}, high{};
    for (i64 place = 0; place < count; place += 4) {
        const u64 first = load_as<u64>(places + place), second = load_as<u64>(places + place + 2);
        low += load_as<Pair>(weights + place) * Pair{value(u32(first)), value(first >> 32)};
        high += load_as<Pair>(weights + place + 2) * Pair{value(u32(second)), value(second >> 32)};
    }
    return (low[0] + high[0]) + (low[1] + high[1]);
}
#endif

template <class Value>
INLINE double row_product(const double* weights, const u32* places, i64 k, Value value) {
    const i64 in_fours = k & ~3LL;
    const double most = product_by_fours(weights, places, in_fours, value);
    double rest = 0;
    for (int part = 0; part < 3; ++part)
        if (in_fours + part < k) rest += weights[in_fours + part] * value(places[in_fours + part]);
    return most + rest;
}

INLINE void prefetch_row(const double* weights, const u32* places, i64 k) {
    constexpr int PLACES_IN_A_LINE = 16;  // of the cache; as many weights take two
    for (i64 place = 0; place < k; place += PLACES_IN_A_LINE) {
        prefetch(weights + place);
        prefetch(weights + place + PLACES_IN_A_LINE / 2);
        prefetch(places + place);
    }
}

// Each item is `run` rows. `exposed` marks those that have ghosts.
KERNEL multiply_rows(Work work, const double* weights, const u32* places, const u8* exposed, i64 count, i64 run, i64 k,
                     Operand values, double* products) {
    constexpr i64 CACHED_ENTRIES = 1 << 20;  // 12 MiB; a larger operator comes from memory at each product
    constexpr int ROWS_AHEAD = 16;
    const double* own = values.own;
    const i64 columns = values.columns;
    const i64 prefetching_rows = count * k > CACHED_ENTRIES ? count - ROWS_AHEAD : 0;
    for (i64 item : work)
        for (i64 row = item * run; row < lesser(count, (item + 1) * run); ++row) {
            const auto product = [&](auto value) { return row_product(weights + row * k, places + row * k, k, value); };
            if (row < prefetching_rows)
                prefetch_row(weights + (row + ROWS_AHEAD) * k, places + (row + ROWS_AHEAD) * k, k);
            if (columns == 1 && !exposed[row]) {
                products[row] = product([&](i64 node) { return own[node]; });
                continue;
            }
            for (i64 column = 0; column < columns; ++column)
                products[row * columns + column] = product([&](i64 node) { return values.row(node)[column]; });
        }
}

}  // namespace stencils
