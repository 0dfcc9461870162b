// The last steps. Each dot moves down the slope of the error, which is the dots less the darkness, under a Gaussian
// blur about as wide as the local spacing (Ahmed, Ren and Wonka 2022).
#pragma once
#include "backend/simd.h"
#include "jobs/halftone/motion.h"
#include "jobs/halftone/pair_force.h"
#include "spatial/bins.h"

namespace halftone {

// Vectors may run this far past a dot's pixels.
constexpr int SPARE_PIXELS = 32;
EXPORT(SPARE_PIXELS);

// In units of the blur's reach, bell(bell_root(x)) is exp(-8 x²) by five squarings: a Gaussian that is cut at 4 σ.
// A bell that falls to 0 sooner has side lobes in its spectrum, and scored 0.3 dB less.
template <class V>
INLINE V bell_root(V offset) {
    const V square = offset * offset;
    return square < 1.0f ? 1.0f - square * 0.25f : V{};
}
template <class V>
INLINE V bell(V root) {
    return squared(squared(squared(squared(squared(root)))));
}

// The blurred charges around a dot, and their first moments.
struct Moments {
    double sum, x, y;
};

// The darkness of the pixels from `start` on, in dots.
ARGUMENT struct Charges {
    i64 start[2];
    i64 stride;
    const float* values;

    INLINE Moments around(double x, double y, double reach) const {
        constexpr int TOGETHER = (16 + LANES - 1) / LANES;  // vectors, which span the usual blur
        static_assert(TOGETHER * LANES <= SPARE_PIXELS);
        const i64 first_row = floor_index(x - reach + 0.5), rows = floor_index(x + reach + 0.5) - first_row;
        const i64 first_column = floor_index(y - reach + 0.5), stop_column = floor_index(y + reach + 0.5);
        const float pixel = float(1 / reach), first_dx = float(double(first_row) + 0.5 - x) * pixel;
        Floats total{}, total_x{}, total_y{};
        for (i64 column = first_column; column < stop_column; column += TOGETHER * LANES) {
            const float* line = values + (first_row - start[0]) * stride + column - start[1];
            Floats sums[TOGETHER] = {}, sums_x[TOGETHER] = {};
            float dx = first_dx;
            for (i64 row = 0; row < rows; ++row) {
                const Floats weight = broadcast(bell(bell_root(dx))), moment = weight * dx;
                for (int part = 0; part < TOGETHER; ++part) {
                    const Floats charges = load(line + row * stride + part * LANES);
                    sums[part] = multiply_add(charges, weight, sums[part]);
                    sums_x[part] = multiply_add(charges, moment, sums_x[part]);
                }
                dx += pixel;
            }
            for (int part = 0; part < TOGETHER; ++part) {
                const Floats dy = (lane_places() + float(double(column + part * LANES) + 0.5 - y)) * pixel;
                const Floats weight = bell(bell_root(dy));
                total += sums[part] * weight;
                total_x += sums_x[part] * weight;
                total_y += sums[part] * weight * dy;
            }
        }
        return {lane_sum<float>(total), lane_sum<float>(total_x), lane_sum<float>(total_y)};
    }

    // The lanes' numbers as floats, by way of the last bits of a large one.
    INLINE static Floats lane_places() {
        constexpr float LARGE = rounder<float>(0);
        return same_bits<Floats>(lane_numbers() + same_bits<i32>(LARGE)) - LARGE;
    }
};

// The first moments of the dots around one, summed in fixed point.
INLINE Point dots_around(const BinnedPoints& bins, Point dot, double reach) {
    constexpr float UNITS = 1 << 18;  // a term is at most 0.15, so 50,000 of them fit
    const double scale = 1 / reach;
    Ints sum_x{}, sum_y{};
    bins.runs_near({dot, dot}, reach, [&](i32 first, i32 last) {
        for (; first < last; first += LANES) {
            const Floats dx = narrowed(bins.points.x + first, dot.x, scale);
            const Floats dy = narrowed(bins.points.y + first, dot.y, scale);
            const Floats units = lane_numbers() < last - first ? broadcast(UNITS) : Floats{};
            const Floats weight = bell(bell_root(dx) * bell_root(dy)) * units;
            sum_x += truncated(dx * weight);
            sum_y += truncated(dy * weight);
        }
        return true;
    });
    return Point{double(lane_sum<i32>(sum_x)), double(lane_sum<i32>(sum_y)), 0} * (1 / UNITS);
}

ARGUMENT struct Blur {
    double width;  // its reach, in local spacings
    double longest_reach;
    double rate;
};

// Each item is a slot. A dot stays where it is if its blur would reach too far, or into a much denser place.
KERNEL polish_dots(Teams work, Step step, Blur blur, Attraction attraction, Charges charges, BinnedPoints bins,
                   const i32* order, i64 owned, double* points, double* velocities) {
    constexpr double LEAST_REACH = 2.8;  // in pixels; a shorter blur would show them
    constexpr double MOST_CHARGE = 30;   // under the blur, which in a flat tone holds about 4 dots
    constexpr double LEAST_CHARGE = 1;   // the dot's own
    for (i64 slot : work) {
        const i64 row = order[slot];
        if (row >= owned) continue;
        const double point[2] = {bins.points.x[slot], bins.points.y[slot]};
        const double reach = greater(blur.width * attraction.spacing_at(point[0], point[1]), LEAST_REACH);
        if (reach > blur.longest_reach) continue;
        const Moments pull = charges.around(point[0], point[1], reach);
        if (pull.sum > MOST_CHARGE) continue;
        const Point force = Point{pull.x, pull.y, 0} - dots_around(bins, {point[0], point[1], 0}, reach);
        if (team_member() > 0) continue;
        double* velocity = velocities + 2 * row;
        const Point move = Point{velocity[0], velocity[1], 0} * step.momentum +
                           force * (blur.rate * reach / greater(pull.sum, LEAST_CHARGE));
        step.advance(point, move, {0, 0, 0}, points + 2 * row, velocity);
    }
}

}  // namespace halftone
