// The near field on the CPU. A group of dots meets itself and the nearby dots in later slots, a vector at a time, and
// those get the opposite force.
#pragma once
#include "jobs/halftone/pair_force.h"
#include "spatial/bins.h"

#if !ON_GPU
namespace halftone {

// Positions are relative to the group, so that single precision loses little of their offsets.
template <class T>
class Neighborhood {
  public:
    Neighborhood(const BinnedPoints& all, double cutoff, int exponent, T* sums)
        : bins(all),
          scale(scale_for<T>(cutoff)),
          reach(cutoff),
          forces_x(sums),
          forces_y(sums + all.count()),
          power(exponent) {}

    void run(i32 first, i32 last) {
        const double *x = bins.points.x, *y = bins.points.y;
        Bounds box;
        for (i64 slot = first; slot < last; ++slot) box.include({x[slot], y[slot], 0});
        center = box.center();
        bins.runs_near(box, reach, [&](i32 source, i32 stop) {
            for (source = greater(source, first); source < stop;) {
                const int taken = lesser(stop - source, MOST - count);
                for (int done = 0; done < taken; done += WIDTH) {
                    store(xs + count + done, relative(x + source + done, center.x));
                    store(ys + count + done, relative(y + source + done, center.y));
                }
                stretches[stretch_count++] = {source, count, taken};
                source += taken;
                count += taken;
                if (count == MOST || stretch_count == MOST_STRETCHES) push(first, last);
            }
            return true;
        });
        push(first, last);
    }

  private:
    using V = Vector<T>;
    static constexpr int WIDTH = LANES_OF<T>;
    static constexpr int MOST = 1024, CAPACITY = MOST + 16;  // of the other dots; all four arrays fit the nearest cache
    static constexpr int MOST_STRETCHES = 4;
    static constexpr int TOGETHER = 2;                           // dots of the group that share the loads of the others
    static constexpr T AWAY = T(sizeof(T) == 4 ? 1e15 : 1e100);  // too far to matter
    struct Stretch {
        i32 slot, place, length;
    };

    alignas(64) T xs[CAPACITY], ys[CAPACITY], back_x[CAPACITY], back_y[CAPACITY];
    const BinnedPoints& bins;
    const double scale, reach;
    T *forces_x, *forces_y;
    Point center{};
    Stretch stretches[MOST_STRETCHES]{};
    const int power;
    int count = 0, stretch_count = 0;

    INLINE V relative(const double* coordinates, double origin) const {
        if constexpr (sizeof(T) == 4)
            return narrowed(coordinates, origin, scale);
        else
            return (load(coordinates) - origin) * scale;
    }

    void push(i32 first, i32 last) {
        store(xs + count, broadcast(AWAY));
        store(ys + count, V{});
        for (int place = 0; place < count; place += WIDTH) {
            store(back_x + place, V{});
            store(back_y + place, V{});
        }
        if (power == USUAL_POWER)
            push_pairs(first, last, USUAL_POWER);
        else
            push_pairs(first, last, power);
        const T unit = T(scale);
        for (int number = 0; number < stretch_count; ++number) {
            const Stretch stretch = stretches[number];
            for (i64 step = greater(last - stretch.slot, 0); step < stretch.length; ++step) {
                forces_x[stretch.slot + step] -= unit * back_x[stretch.place + step];
                forces_y[stretch.slot + step] -= unit * back_y[stretch.place + step];
            }
        }
        count = 0;
        stretch_count = 0;
    }

    INLINE void push_pairs(i32 first, i32 last, int exponent) {
        const int total = count;
        const T over_cutoff2 = over_scaled_cutoff2<T>(reach);
        for (i64 slot = first; slot < last; slot += TOGETHER) {
            V x[TOGETHER], y[TOGETHER], sum_x[TOGETHER] = {}, sum_y[TOGETHER] = {};
            for (int dot = 0; dot < TOGETHER; ++dot) {
                x[dot] = broadcast(slot + dot < last ? T((bins.points.x[slot + dot] - center.x) * scale) : -AWAY);
                y[dot] = broadcast(T((bins.points.y[slot + dot] - center.y) * scale));
            }
            for (int source = 0; source < total; source += WIDTH) {
                V opposite_x = load(back_x + source), opposite_y = load(back_y + source);
                for (int dot = 0; dot < TOGETHER; ++dot) {
                    const V dx = x[dot] - load(xs + source), dy = y[dot] - load(ys + source);
                    const V factor = near_factor<T>(dx, dy, over_cutoff2, exponent);
                    sum_x[dot] = multiply_add(dx, factor, sum_x[dot]);
                    sum_y[dot] = multiply_add(dy, factor, sum_y[dot]);
                    opposite_x = multiply_add(dx, factor, opposite_x);
                    opposite_y = multiply_add(dy, factor, opposite_y);
                }
                store(back_x + source, opposite_x);
                store(back_y + source, opposite_y);
            }
            for (int dot = 0; dot < TOGETHER && slot + dot < last; ++dot) {
                forces_x[slot + dot] += lane_sum<T>(sum_x[dot]) * T(scale);
                forces_y[slot + dot] += lane_sum<T>(sum_y[dot]) * T(scale);
            }
        }
    }
};

// No two runs of a launch may reach the same dots. A group is a bin, or part of one.
template <class T>
INLINE void near_field(const Teams& work, const BinnedPoints& bins, const i32* runs, double cutoff, int power,
                       T* forces) {
    constexpr i32 LARGEST_GROUP = 64;  // pairs within a group are met twice
    Neighborhood<T> neighborhood(bins, cutoff, power, forces);
    for (i64 run : work)
        for (i32 slot = runs[2 * run]; slot < runs[2 * run + 1] && !work.interrupted();) {
            const BinGrid& grid = bins.grid;
            const i64 bin = grid.flat(grid.index(bins.points.x[slot], 0), grid.index(bins.points.y[slot], 1), 0);
            const i32 last = lesser(lesser(bins.starts[bin + 1], runs[2 * run + 1]), slot + LARGEST_GROUP);
            neighborhood.run(slot, last);
            slot = last;
        }
}

}  // namespace halftone
#endif
