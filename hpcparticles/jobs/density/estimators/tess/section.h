// Counts the grid points in a convex polygon without visiting them: those under each edge add up by Euclid's algorithm.
#pragma once
#include "backend/reals.h"

namespace tess {

// In each lane, the sum of floor(start + slope * i) for i from 0 below `count`. The lanes share the wait for divisions.
INLINE Real floor_sums(Real count, Real slope, Real start) {
    constexpr double LEVEL = 1e-15;  // a slope that is only the rounding of a whole number
    Real sum{};
    while (lanes_above(count, Real{})) {
        slope = count > 1 ? slope : Real{};
        const Real whole_slope = floor_of(slope);
        const Real whole_start = floor_of(start);
        sum += count * ((count - 1) * 0.5 * whole_slope + whole_start);
        slope -= whole_slope;
        const Real top = start - whole_start + slope * count;
        // The same points, counted along the other axis from the far end.
        count = slope < LEVEL ? Real{} : floor_of(top);
        slope = 1 / greater(slope, as_reals(LEVEL));
        start = count > 0 ? (top - count) * slope : Real{};
    }
    return sum;
}

// A polygon whose grid points are those with whole u and v. Its corners go counterclockwise.
class Section {
  public:
    bool overflowed = false;  // whether it needs more corners than it can have

    // The rectangle that has the grid points from the first to the last.
    INLINE Section(i64 first_u, i64 last_u, i64 first_v, i64 last_v) {
        append(double(first_u) - 0.5, double(first_v) - 0.5);
        append(double(last_u) + 0.5, double(first_v) - 0.5);
        append(double(last_u) + 0.5, double(last_v) + 0.5);
        append(double(first_u) - 0.5, double(last_v) + 0.5);
        close();
    }

    // Whether a u + b v > c somewhere in it.
    INLINE bool passes(double a, double b, double c) const {
        u32 passed = 0;
        for (int first = 0; first < count; first += REAL_LANES)
            passed |= lanes_above(a * load_reals(u + first) + b * load_reals(v + first) - c, Real{});
        return passed != 0;
    }

    // Keeps the part where a u + b v <= c.
    INLINE void clip(double a, double b, double c) {
        if (!passes(a, b, c)) return;
        double heights[MOST], old_u[MOST], old_v[MOST];
        const int old_count = count;
        for (int corner = 0; corner < old_count; ++corner) {
            heights[corner] = a * u[corner] + b * v[corner] - c;
            old_u[corner] = u[corner];
            old_v[corner] = v[corner];
        }
        count = 0;
        int from = old_count - 1;
        for (int to = 0; to < old_count; ++to) {
            overflowed |= count + 2 > MOST;
            if (overflowed) break;
            if ((heights[from] > 0) != (heights[to] > 0)) {
                const double share = heights[from] / (heights[from] - heights[to]);
                append(old_u[from] + share * (old_u[to] - old_u[from]),
                       old_v[from] + share * (old_v[to] - old_v[from]));
            }
            if (heights[to] <= 0) append(old_u[to], old_v[to]);
            from = to;
        }
        close();
    }

    // The upper edges run backward and add, and the lower ones subtract.
    INLINE i64 points() const {
        i64 sum = 0;
        for (int first_edge = 0; first_edge < count; first_edge += REAL_LANES) {
            const Real from_u = load_reals(u + first_edge);
            const Real from_v = load_reals(v + first_edge);
            const Real to_u = load_reals(u + first_edge + 1);
            const Real to_v = load_reals(v + first_edge + 1);
            const Real left = lesser(from_u, to_u);
            const Real left_v = from_u < to_u ? from_v : to_v;
            const Real first = floor_of(left) + 1;
            const Real rows = floor_of(greater(from_u, to_u)) + 1 - first;
            const Real slope = (to_v - from_v) / (rows > 0 ? to_u - from_u : as_reals(1));
            const Real under = floor_sums(rows, slope, left_v + (first - left) * slope);
            Real signed_sums = from_u < to_u ? -under : under;
            for (int lane = 0; lane < REAL_LANES; ++lane) sum += i64(lane_of(signed_sums, lane));
        }
        return sum;
    }

  private:
    static constexpr int MOST = 48;
    double u[MOST + REAL_LANES], v[MOST + REAL_LANES];
    int count = 0;

    INLINE void append(double corner_u, double corner_v) {
        u[count] = corner_u;
        v[count] = corner_v;
        ++count;
    }

    // Copies of the first corner close the polygon, and make its last vector whole.
    INLINE void close() {
        store_reals(u + count, as_reals(u[0]));
        store_reals(v + count, as_reals(v[0]));
    }
};

}  // namespace tess
