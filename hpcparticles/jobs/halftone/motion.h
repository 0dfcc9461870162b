// One time step of the dots.
#pragma once
#include "backend/random.h"
#include "spatial/geometry.h"

namespace halftone {

// The image's pull and the local spacing of the dots, at the centers of the pixels from `start` on.
ARGUMENT struct Attraction {
    i64 start[2];
    i64 shape[2];
    const float* values;

    struct Node {
        float pull[2], spacing;
    };

    // Of the last center before a coordinate. It rounds alike in every block.
    INLINE i64 index(double coordinate, int axis) const {
        return clamped((i64(2 * coordinate) + 1) / 2 - 1 - start[axis], 0LL, shape[axis] - 2);
    }
    INLINE const Node* nodes_at(double x, double y) const {
        return reinterpret_cast<const Node*>(values) + index(x, 0) * shape[1] + index(y, 1);
    }
    INLINE void prefetch_at(const double* point) const {
        const Node* node = nodes_at(point[0], point[1]);
        prefetch(node);
        prefetch(node + shape[1]);
    }
    // The greatest of four, since those past a wall are 0.
    INLINE double spacing_at(double x, double y) const {
        const Node *node = nodes_at(x, y), *next = node + shape[1];
        return greater(greater(node[0].spacing, node[1].spacing), greater(next[0].spacing, next[1].spacing));
    }
    INLINE Point at(double x, double y) const {
        const Node *node = nodes_at(x, y), *next = node + shape[1];
        const double across = x + 0.5 - double(start[0] + index(x, 0) + 1);
        const double down = y + 0.5 - double(start[1] + index(y, 1) + 1);
        const auto blend = [&](int axis) {
            return (1 - across) * ((1 - down) * node[0].pull[axis] + down * node[1].pull[axis]) +
                   across * ((1 - down) * next[0].pull[axis] + down * next[1].pull[axis]);
        };
        return {blend(0), blend(1), 0};
    }
    // From the divergence of the pull.
    INLINE double darkness_at(double x, double y) const {
        const Node *node = nodes_at(x, y), *next = node + shape[1];
        const float across = node[0].pull[0] + node[1].pull[0] - next[0].pull[0] - next[1].pull[0];
        const float down = node[0].pull[1] + next[0].pull[1] - node[1].pull[1] - next[1].pull[1];
        return (across + down) / (4 * PI);
    }
};

struct Agitation {
    double momentum;
    double shake;  // the greatest length of a random jolt
};

ARGUMENT struct Step {
    double size[2];
    double charge;
    double time;
    double momentum;
    double least_spacing;
    double shake;
    double jitter;
    i64 steps_left;
    u64 seed;
    u64 number;
    i32 periodic;

    INLINE void advance(const double* point, Point move, Point jolt, double* moved, double* velocity) const {
        // A dot that overshoots a wall keeps this share of its distance from it, so that no two come to coincide there.
        constexpr double KEPT_FROM_WALL = 0.25;
        for (int axis = 0; axis < 2; ++axis) {
            double wanted = point[axis] + move[axis] + jolt[axis];
            if (periodic) wanted -= floor(wanted / size[axis]) * size[axis];
            const double reached = clamped(wanted, 0.0, size[axis]);
            const bool is_inside = wanted == reached;
            moved[axis] = is_inside ? wanted : reached + (point[axis] - reached) * KEPT_FROM_WALL;
            velocity[axis] = is_inside ? move[axis] : 0;
        }
    }

    // Jitter melts the crystal shortly before the end. Lumps even out in a few swings, so with just enough damping the
    // tone returns long before the order does. Light pixels beside dark ones swing more slowly, and melt
    // earlier.
    INLINE Agitation with_jitter(double darkness, double stride) const {
        darkness *= squared(stride);
        constexpr double LEAST_DARKNESS = 0.01;  // lighter regions have too few dots to form a crystal
        constexpr double SETTLING_PHASE = 5;     // in radians of a swing, after the last jolt
        constexpr double SHAKEN_STEPS = 3;
        constexpr double LEAST_SHAKE = 0.15, SHAKE_PER_JITTER = 0.27;                      // in local dot spacings
        const double pace = sqrt(2 * PI * time * clamped(darkness, LEAST_DARKNESS, 1.0));  // in radians a step
        const double phase_left = double(steps_left) * pace;
        if (darkness < LEAST_DARKNESS || phase_left > SETTLING_PHASE + SHAKEN_STEPS * pace)
            return {momentum, shake * stride};
        const double critically_damped = squared(1 - pace);
        if (phase_left <= SETTLING_PHASE) return {critically_damped, shake * stride};
        return {critically_damped, (LEAST_SHAKE + SHAKE_PER_JITTER * jitter) * stride * sqrt(charge / darkness)};
    }
};

INLINE Point in_unit_disk(RandomStream stream) {
    for (;;) {
        const Point point{2 * stream.next() - 1, 2 * stream.next() - 1, 0};
        if (norm2(point) <= 1) return point;
    }
}

// The new positions replace the repulsion. The old ones are only read, so a thread may look ahead into another's rows.
KERNEL move_dots(Work work, Step step, Attraction attraction, double* repulsion, const i64* ids, const double* points,
                 double* velocities) {
    constexpr int ROWS_AHEAD = 16;
    const u64 key = extended_key(scrambled(step.seed), step.number);
    const double over_least_spacing = 1 / step.least_spacing;
    for (i64 row : work) {
        attraction.prefetch_at(points + 2 * lesser(row + ROWS_AHEAD, work.count - 1));
        const double* point = points + 2 * row;
        double *moved = repulsion + 2 * row, *velocity = velocities + 2 * row;
        const Point force =
            attraction.at(point[0], point[1]) + Point{repulsion[2 * row], repulsion[2 * row + 1], 0} * step.charge;
        // Sparse dots push each other weakly. So all lengths of a step grow with the local spacing, and they settle
        // as soon as the densest do.
        const double stride = greater(attraction.spacing_at(point[0], point[1]) * over_least_spacing, 1.0);
        const double longest = step.least_spacing * stride;
        Agitation agitation{step.momentum, step.shake * stride};
        if (step.jitter > 0) agitation = step.with_jitter(attraction.darkness_at(point[0], point[1]), stride);
        Point move = Point{velocity[0], velocity[1], 0} * agitation.momentum + force * (step.time * squared(stride));
        if (norm2(move) > squared(longest)) move = move * (longest / sqrt(norm2(move)));

        Point jolt{0, 0, 0};
        if (agitation.shake > 0) jolt = in_unit_disk({extended_key(key, u64(ids[row]))}) * agitation.shake;
        step.advance(point, move, jolt, moved, velocity);
    }
}

}  // namespace halftone
