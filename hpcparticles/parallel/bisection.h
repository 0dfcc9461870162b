// Passes over the samples of a partition. They run on one thread of the host.
#pragma once
#include "spatial/geometry.h"

namespace bisection {

ARGUMENT struct Samples {
    const double* points;
    const i64* weights;
    i32* ranges;        // the first block of each one's range
    const i32* places;  // by that block, the range's place in the level, or -1 if it splits no further

    INLINE i64 place(i64 row) const { return places[ranges[row]]; }
};

KERNEL bound_samples(Work work, Samples samples, double* boxes) {
    for (i64 row : work) {
        if (samples.place(row) < 0) continue;
        Bounds box = bounds_at(boxes, samples.place(row));
        box.include(point_at(samples.points, row));
        set_bounds(boxes, samples.place(row), box);
    }
}

// Each range has `count` histograms, with one more bin at each end for what lies outside.
KERNEL weigh_samples(Work work, i64 stride, Samples samples, i64 count, const i32* axes, const double* starts,
                     const double* scales, i64 bins, i64* sums) {
    for (i64 item : work) {
        const i64 row = item * stride;
        if (samples.place(row) < 0) continue;
        const i64 first = samples.place(row) * count;
        for (i64 histogram = first; histogram < first + count; ++histogram) {
            const double bin = (samples.points[3 * row + axes[histogram]] - starts[histogram]) * scales[histogram];
            sums[histogram * (bins + 2) + i64(clamped(bin + 1, 0.0, double(bins + 1)))] += samples.weights[row];
        }
    }
}

KERNEL split_samples(Work work, Samples samples, const i32* axes, const double* cuts, const i32* middles) {
    for (i64 row : work) {
        const i64 place = samples.place(row);
        if (place < 0) continue;
        const bool is_above = samples.points[3 * row + axes[place]] >= cuts[place];
        const i32 ranges[2] = {samples.ranges[row], middles[place]};  // a branch would fail on every other sample
        samples.ranges[row] = ranges[is_above];
    }
}

}  // namespace bisection
