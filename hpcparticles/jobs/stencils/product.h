// The product of an operator with values at the nodes.
#pragma once
#include "backend/simd.h"

ARGUMENT struct Operand {
    const double* own;
    const double* ghosts;  // the rows from `owned` on
    i64 owned;
    i64 columns;
};

// Four running sums hide the latency of an addition. Their order is fixed, so any ranks give the same bits.
template <class Value>
INLINE double row_product(const double* weights, const u32* places, i64 k, Value value) {
    i64 place = 0;
#if ON_GPU || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    double low[2] = {0, 0}, high[2] = {0, 0};
    for (; place + 4 <= k; place += 4)
        for (int part = 0; part < 2; ++part) {
            low[part] += weights[place + part] * value(places[place + part]);
            high[part] += weights[place + part + 2] * value(places[place + part + 2]);
        }
#else
    using Pair = Vector<double, 2>;
    Pair low{}, high{};
    for (; place + 4 <= k; place += 4) {
        const u64 first = load_as<u64>(places + place), second = load_as<u64>(places + place + 2);
        low += load_as<Pair>(weights + place) * Pair{value(u32(first)), value(first >> 32)};
        high += load_as<Pair>(weights + place + 2) * Pair{value(u32(second)), value(second >> 32)};
    }
#endif
    double rest = 0;
    for (int part = 0; part < 3; ++part)
        if (place + part < k) rest += weights[place + part] * value(places[place + part]);
    return (low[0] + high[0]) + (low[1] + high[1]) + rest;
}

// Each item is `run` rows. `exposed` marks those that have ghosts.
KERNEL multiply_rows(Work work, const double* weights, const u32* places, const u8* exposed, i64 count, i64 run, i64 k,
                     Operand values, double* products) {
    const double* own = values.own;
    const i64 columns = values.columns, streamed = count * k > 1 << 20 ? count : 0;
    for (i64 item : work)
        for (i64 row = item * run; row < lesser(count, (item + 1) * run); ++row) {
            const auto product = [&](auto value) { return row_product(weights + row * k, places + row * k, k, value); };
            for (i64 ahead = 0; ahead < k && row + 16 < streamed; ahead += 16) {
                prefetch(weights + (row + 16) * k + ahead), prefetch(weights + (row + 16) * k + ahead + 8);
                prefetch(places + (row + 16) * k + ahead);
            }
            if (columns == 1 && !exposed[row]) {
                products[row] = product([&](i64 node) { return own[node]; });
                continue;
            }
            for (i64 column = 0; column < columns; ++column)
                products[row * columns + column] = product([&](i64 node) {
                    return (node < values.owned ? own + node * columns
                                                : values.ghosts + (node - values.owned) * columns)[column];
                });
        }
}
