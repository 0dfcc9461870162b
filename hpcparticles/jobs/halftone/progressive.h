// An order of the dots in which every beginning is spread evenly: each next one lies in the widest gap.
#pragma once
#include "backend/portable.h"

namespace halftone {

// A stretch of dots that follow each other along a space-filling curve.
struct Stretch {
    double low[2], high[2];
    double dots, taken;
    double densities;  // their sum at the dots
    double gap2;      // the greatest squared distance from one of them to a dot that is taken
    double priority;  // the greatest of those in units of the local spacing; -1 if all are taken
};
constexpr int STRETCH_NUMBERS = sizeof(Stretch) / sizeof(double);
EXPORT(STRETCH_NUMBERS);

// A binary tree over the dots. The halves of stretch n are 2 n and 2 n + 1, and dot i is stretch `leaves` + i.
struct GapTree {
    Stretch* stretches;
    i64 leaves;
    const double* periods;

    INLINE void join(i64 node) const {
        const Stretch &first = stretches[2 * node], &second = stretches[2 * node + 1];
        Stretch& both = stretches[node];
        for (int axis = 0; axis < 2; ++axis) {
            both.low[axis] = lesser(first.low[axis], second.low[axis]);
            both.high[axis] = greater(first.high[axis], second.high[axis]);
        }
        both.dots = first.dots + second.dots;
        both.taken = first.taken + second.taken;
        both.densities = first.densities + second.densities;
        both.gap2 = greater(first.gap2, second.gap2);
        both.priority = greater(first.priority, second.priority);
    }

    // The dot in the widest gap, unless that is in a bright stretch which is ahead of its `share`.
    INLINE i64 take(double share) const {
        i64 node = 1;
        while (node < leaves) {
            node *= 2;
            if (stretches[node + 1].priority > stretches[node].priority) ++node;
            if (gives_way(stretches[node], stretches[node ^ 1], share)) node ^= 1;
        }
        stretches[node].taken = 1;
        stretches[node].gap2 = 0;
        stretches[node].priority = -1;
        for (i64 above = node / 2; above > 0; above /= 2) join(above);
        return node - leaves;
    }

    // Walks the tree depth first, past the stretches that are too far from a new dot.
    INLINE void narrow_gaps(const double* point) const {
        for (i64 node = 1;; ++node) {
            while (node < leaves && distance2(stretches[node], point) < stretches[node].gap2) node *= 2;
            Stretch& stretch = stretches[node];
            if (node >= leaves && distance2(stretch, point) < stretch.gap2) {
                stretch.gap2 = distance2(stretch, point);
                stretch.priority = stretch.gap2 * stretch.densities;
            }
            for (; node > 1 && node % 2 == 1; node /= 2) join(node / 2);
            if (node == 1) return;
        }
    }

  private:
    // Gaps alone would favor the rim of a small bright region, which has no neighbors on one side.
    INLINE static bool gives_way(const Stretch& best, const Stretch& other, double share) {
        constexpr double BRIGHTER = 4;  // at which the spacing is half
        const bool is_ahead = best.taken + 0.5 > share * best.dots && other.taken < share * other.dots;
        return is_ahead && best.densities * other.dots > BRIGHTER * other.densities * best.dots;
    }

    INLINE double distance2(const Stretch& stretch, const double* point) const {
        double sum = 0;
        for (int axis = 0; axis < 2; ++axis) {
            const double below = stretch.low[axis] - point[axis], above = point[axis] - stretch.high[axis];
            double gap = greater(greater(below, above), 0.0);
            if (periods[axis] > 0) gap = lesser(gap, periods[axis] + lesser(below, above));
            sum += squared(gap);
        }
        return sum;
    }
};

// It takes one item. `leaves` is a power of two, and `scratch` has room for twice as many stretches.
KERNEL order_by_gaps(Work work, const double* points, const double* densities, const double* first_gaps2, i64 count,
                     const double* periods, i64 leaves, double* scratch, i64* order) {
    const GapTree tree{reinterpret_cast<Stretch*>(scratch), leaves, periods};
    for ([[maybe_unused]] i64 item : work) {
        for (i64 dot = 0; dot < leaves; ++dot) {
            const double *point = points + 2 * lesser(dot, count - 1), x = point[0], y = point[1];
            Stretch leaf{{x, y}, {x, y}, 0, 0, 0, 0, -1};
            if (dot < count)
                leaf = {{x, y}, {x, y}, 1, 0, densities[dot], first_gaps2[dot], first_gaps2[dot] * densities[dot]};
            tree.stretches[leaves + dot] = leaf;
        }
        for (i64 node = leaves - 1; node > 0; --node) tree.join(node);
        for (i64 place = 0; place < count && !work.interrupted(); ++place) {
            order[place] = tree.take(double(place + 1) / double(count));
            tree.narrow_gaps(points + 2 * order[place]);
        }
    }
}

}  // namespace halftone
