// The near field on the CPU. A group of dots meets itself and the nearby dots in later slots, a vector at a time, and
// those get the opposite force.
#pragma once
#include "jobs/halftone/pair_force.h"
#include "spatial/bins.h"

#if !ON_GPU
namespace halftone {

// Positions are relative to the group, so that single precision loses little of their offsets.
template <class Sums>
class Neighborhood {
    using T = typename Sums::Real;
    using Sum = typename Sums::Sum;

  public:
    Neighborhood(const BinnedPoints& all, double cutoff, int exponent, Sum* sums)
        : bins(all),
          scale(Sums::scale_for(cutoff)),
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
                    put_offsets(x + source + done, center.x, xs + count + done);
                    put_offsets(y + source + done, center.y, ys + count + done);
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

    alignas(64) T xs[CAPACITY], ys[CAPACITY];
    alignas(64) Sum back_x[CAPACITY], back_y[CAPACITY];
    const BinnedPoints& bins;
    const double scale, reach;
    Sum *forces_x, *forces_y;
    Point center{};
    Stretch stretches[MOST_STRETCHES]{};
    const int power;
    int count = 0, stretch_count = 0;

    INLINE void put_offsets(const double* __restrict coordinates, double origin, T* __restrict target) const {
        const double factor = scale;
        ACROSS_LANES
        for (int lane = 0; lane < WIDTH; ++lane) target[lane] = Sums::offset(coordinates[lane], origin, factor);
    }

    INLINE static int padded(int dots) { return (dots + TOGETHER - 1) / TOGETHER * TOGETHER; }

    // Gives other dots their opposite forces, which lack the terms of `unmet` dots of the group.
    INLINE void push_back(Stretch stretch, int unmet) {
        const Sum missing = Sums::before(unmet);
        for (i64 step = 0; step < stretch.length; ++step) {
            forces_x[stretch.slot + step] -= Sums::unscaled(back_x[stretch.place + step] - missing, scale);
            forces_y[stretch.slot + step] -= Sums::unscaled(back_y[stretch.place + step] - missing, scale);
        }
    }

    void push(i32 first, i32 last) {
        store(xs + count, broadcast(AWAY));
        store(ys + count, V{});
        const Vector<Sum> nothing = broadcast(Sums::before(padded(last - first)));
        for (int place = 0; place < count; place += WIDTH) {
            store(back_x + place, nothing);
            store(back_y + place, nothing);
        }
        if (power == USUAL_POWER)
            push_pairs(first, last, USUAL_POWER);
        else
            push_pairs(first, last, power);
        for (int number = 0; number < stretch_count; ++number) {
            const Stretch stretch = stretches[number];
            const int in_group = greater(last - stretch.slot, 0);
            push_back({stretch.slot + in_group, stretch.place + in_group, stretch.length - in_group}, 0);
        }
        count = 0;
        stretch_count = 0;
    }

    INLINE void push_pairs(i32 first, i32 last, int exponent) {
        const int total = count;
        const T over_cutoff2 = Sums::over_scaled_cutoff2(reach);
        const bool starts_with_group = stretch_count > 0 && stretches[0].slot == first;
        int start = 0;
        for (i32 slot = first; slot < last; slot += TOGETHER) {
            // A vector of the group's own dots has by now got its forces from those before it.
            if (starts_with_group && slot - first == start + WIDTH) {
                start += WIDTH;
                push_back({slot, start, lesser(last - slot, WIDTH)}, padded(last - slot));
            }
            const Vector<Sum> nothing = broadcast(Sums::before((total - start + WIDTH - 1) / WIDTH));
            V x[TOGETHER], y[TOGETHER];
            Vector<Sum> sum_x[TOGETHER], sum_y[TOGETHER];
            for (int dot = 0; dot < TOGETHER; ++dot) {
                const T own_x = Sums::offset(bins.points.x[slot + dot], center.x, scale);
                x[dot] = broadcast(slot + dot < last ? own_x : -AWAY);
                y[dot] = broadcast(Sums::offset(bins.points.y[slot + dot], center.y, scale));
                sum_x[dot] = nothing;
                sum_y[dot] = nothing;
            }
            for (int source = start; source < total; source += WIDTH) {
                Vector<Sum> opposite_x = load(back_x + source), opposite_y = load(back_y + source);
                for (int dot = 0; dot < TOGETHER; ++dot) {
                    const V dx = x[dot] - load(xs + source), dy = y[dot] - load(ys + source);
                    const V factor = near_factor<Sums>(dx, dy, over_cutoff2, exponent);
                    sum_x[dot] = Sums::added(sum_x[dot], dx, factor);
                    sum_y[dot] = Sums::added(sum_y[dot], dy, factor);
                    opposite_x = Sums::added(opposite_x, dx, factor);
                    opposite_y = Sums::added(opposite_y, dy, factor);
                }
                store(back_x + source, opposite_x);
                store(back_y + source, opposite_y);
            }
            for (int dot = 0; dot < TOGETHER && slot + dot < last; ++dot) {
                forces_x[slot + dot] += Sums::unscaled(lane_sum<Sum>(sum_x[dot]), scale);
                forces_y[slot + dot] += Sums::unscaled(lane_sum<Sum>(sum_y[dot]), scale);
            }
        }
    }
};

// No two runs of a launch may reach the same dots. A group is a bin, or part of one.
template <class Sums>
INLINE void near_field(const Teams& work, const BinnedPoints& bins, const i32* runs, double cutoff, int power,
                       typename Sums::Sum* forces) {
    constexpr i32 LARGEST_GROUP = 64;  // it must fit in the first push
    Neighborhood<Sums> neighborhood(bins, cutoff, power, forces);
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
