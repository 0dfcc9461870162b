// One time step of the dots.
#pragma once
#include "backend/random.h"
#include "spatial/geometry.h"

// The image's pull, on nodes one unit apart: the x components, then the y components.
ARGUMENT struct Attraction {
    double origin[2];
    i64 shape[2];
    const float* values;

    INLINE i64 index(double coordinate, int axis) const {
        return clamped(i64(coordinate - origin[axis]), 0LL, shape[axis] - 2);
    }
    INLINE void prefetch_at(const double* point) const {
        const float* node = values + index(point[0], 0) * shape[1] + index(point[1], 1);
        for (int line = 0; line < 4; ++line) prefetch(node + (line / 2 * shape[0] + line % 2) * shape[1]);
    }
    INLINE Point at(double x, double y) const {
        const i64 i = index(x, 0), j = index(y, 1);
        const double across = x - origin[0] - double(i), down = y - origin[1] - double(j);
        const auto blend = [&](const float* node) {
            return (1 - across) * ((1 - down) * node[0] + down * node[1]) +
                   across * ((1 - down) * node[shape[1]] + down * node[shape[1] + 1]);
        };
        return {blend(values + i * shape[1] + j), blend(values + (shape[0] + i) * shape[1] + j), 0};
    }
    // From the divergence of the pull.
    INLINE double darkness_at(double x, double y) const {
        const float *across = values + index(x, 0) * shape[1] + index(y, 1), *down = across + shape[0] * shape[1];
        const i64 next = shape[1];
        return (across[0] + across[1] - across[next] - across[next + 1] + down[0] + down[next] - down[1] -
                down[next + 1]) /
               (4 * PI);
    }
};

ARGUMENT struct Step {
    double size[2];
    double charge;
    double time;
    double momentum;
    double longest;
    double shake;
    double jitter;
    i64 steps_left;
    u64 seed;
    u64 number;

    // Jitter melts the crystal shortly before the end. Lumps even out in a few swings, so with just enough damping the
    // tone returns long before the order does. Light regions swing more slowly, and melt earlier.
    INLINE void melt(double darkness, double& own_momentum, double& own_shake) const {
        const double pace = sqrt(2 * PI * time * clamped(darkness, 0.01, 1.0)), swings = double(steps_left) * pace;
        if (darkness < 0.01 || swings > 5 + 3 * pace) return;
        own_momentum = squared(1 - pace);
        if (swings > 5) own_shake = (0.15 + 0.27 * jitter) * sqrt(charge / darkness);
    }
};

KERNEL move_dots(Work work, Step step, Attraction attraction, const double* repulsion, const i64* ids, double* points,
                 double* velocities) {
    const u64 key = extended_key(scrambled(step.seed), step.number);
    for (i64 row : work) {
        attraction.prefetch_at(points + 2 * lesser(row + 16, work.count - 1));
        double *point = points + 2 * row, *velocity = velocities + 2 * row;
        const Point force =
            attraction.at(point[0], point[1]) + Point{repulsion[2 * row], repulsion[2 * row + 1], 0} * step.charge;
        double momentum = step.momentum, shake = step.shake;
        if (step.jitter > 0) step.melt(attraction.darkness_at(point[0], point[1]), momentum, shake);
        Point move = Point{velocity[0], velocity[1], 0} * momentum + force * step.time;
        if (norm2(move) > squared(step.longest)) move = move * (step.longest / sqrt(norm2(move)));

        Point jolt{0, 0, 0};
        RandomStream stream{extended_key(key, u64(ids[row]))};
        while (shake > 0 && (jolt = {2 * stream.next() - 1, 2 * stream.next() - 1, 0}, norm2(jolt) > 1)) {
        }
        for (int axis = 0; axis < 2; ++axis) {
            const double wanted = point[axis] + move[axis] + jolt[axis] * shake;
            // Dots that overshoot a wall stop a little short of it, each by its own amount, so none come to coincide.
            const double reached = clamped(wanted, 0.0, step.size[axis]);
            point[axis] = wanted == reached ? wanted : reached + (point[axis] - reached) * 0.25;
            velocity[axis] = wanted == reached ? move[axis] : 0;
        }
    }
}
