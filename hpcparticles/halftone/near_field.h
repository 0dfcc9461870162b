// The part of the repulsion that the mesh leaves out: offset * (1 - r^2)^power / r^2, with r in units of the cutoff.
// A power of 0, with a cutoff that spans all dots, makes it the direct sum.
#pragma once
#include "backend/simd.h"
#include "spatial/cells.h"

constexpr int USUAL_POWER = 4;  // compiled apart, with the power as a constant

template <class T, class V>
INLINE V near_factor(V distance2, int power) {
    V base = greater(T(1) - distance2, V{}), product = T(1) - V{};
    for (; power > 0; power >>= 1, base *= base)
        if (power & 1) product *= base;
    return product / distance2;
}

// Added to every squared distance, so that dots at one position push each other with zero force.
template <class T>
INLINE T least_distance2() {
    return T(sizeof(T) == 4 ? 1e-30 : 1e-200);
}

#if ON_GPU

template <class T>
INLINE void near_field(const Teams& work, const Cells& cells, double cutoff, int power, T* forces) {
    for (i64 item : work)
        for (i64 slot = item * TEAM_SIZE + work.member(); slot < lesser<i64>((item + 1) * TEAM_SIZE, cells.count());
             slot += TEAM_SIZE) {
            const Point own{cells.points.x[slot], cells.points.y[slot], 0};
            T sum_x = 0, sum_y = 0;
            cells.runs_near({own, own}, cutoff, [&](i32 first, i32 last) {
                for (i32 other = first; other < last; ++other) {
                    const T dx = T((own.x - cells.points.x[other]) * (1 / cutoff)),
                            dy = T((own.y - cells.points.y[other]) * (1 / cutoff));
                    const T factor = near_factor<T>(dx * dx + dy * dy + least_distance2<T>(), power);
                    sum_x += dx * factor;
                    sum_y += dy * factor;
                }
                return true;
            });
            forces[2 * slot] = sum_x * T(1 / cutoff);
            forces[2 * slot + 1] = sum_y * T(1 / cutoff);
        }
}

#else

// The dots around one cell, relative to it, so that single precision loses nothing of their offsets.
template <class T>
class Neighborhood {
  public:
    Neighborhood(const Cells& all, double cutoff, int exponent, T* sums)
        : cells(all), scale(1 / cutoff), reach(cutoff), power(exponent), forces(sums) {}

    void run(i32 first, i32 last) {
        const double* x = cells.points.x;
        const double* y = cells.points.y;
        Bounds box;
        for (i64 slot = first; slot < last; ++slot) {
            box.include({x[slot], y[slot], 0});
            forces[2 * slot] = forces[2 * slot + 1] = 0;
        }
        center = box.center();
        int count = 0;
        cells.runs_near(box, reach, [&](i32 source, i32 stop) {
            while (source < stop) {
                const int taken = lesser(stop - source, MOST - count);
                for (int done = 0; done < taken; done += WIDTH) {
                    store(xs + count + done, relative(x + source + done, center.x));
                    store(ys + count + done, relative(y + source + done, center.y));
                }
                source += taken;
                count += taken;
                if (count < MOST) continue;
                push(first, last, count);
                count = 0;
            }
            return true;
        });
        push(first, last, count);
    }

  private:
    using V = Vector<T>;
    static constexpr int WIDTH = LANES_OF<T>, MOST = 1024;
    const Cells& cells;
    const double scale, reach;
    const int power;
    T* forces;
    Point center{};
    alignas(64) T xs[MOST + WIDTH], ys[MOST + WIDTH];

    INLINE V relative(const double* coordinates, double origin) const {
        return __builtin_convertvector((load_as<Vector<double, WIDTH> >(coordinates) - origin) * scale, V);
    }

    INLINE void push(i32 first, i32 last, int count) {
        store(xs + count, broadcast(T(sizeof(T) == 4 ? 1e15 : 1e100)));  // too far to matter
        store(ys + count, V{});
        if (power == USUAL_POWER)
            push_pairs(first, last, count, USUAL_POWER);
        else
            push_pairs(first, last, count, power);
    }

    INLINE void push_pairs(i32 first, i32 last, int count, int exponent) {
        const V least = broadcast(least_distance2<T>());
        for (i64 slot = first; slot < last; slot += 2) {
            V x[2], y[2], sum_x[2] = {}, sum_y[2] = {};
            for (int side = 0; side < 2; ++side) {
                x[side] = broadcast(T((cells.points.x[slot + side] - center.x) * scale));
                y[side] = broadcast(T((cells.points.y[slot + side] - center.y) * scale));
            }
            for (int source = 0; source < count; source += WIDTH)
                for (int side = 0; side < 2; ++side) {
                    const V dx = x[side] - load(xs + source), dy = y[side] - load(ys + source);
                    const V factor = near_factor<T>(multiply_add(dx, dx, multiply_add(dy, dy, least)), exponent);
                    sum_x[side] = multiply_add(dx, factor, sum_x[side]);
                    sum_y[side] = multiply_add(dy, factor, sum_y[side]);
                }
            for (int side = 0; side < 2 && slot + side < last; ++side) {
                forces[2 * (slot + side)] += lane_sum<T>(sum_x[side]) * T(scale);
                forces[2 * (slot + side) + 1] += lane_sum<T>(sum_y[side]) * T(scale);
            }
        }
    }
};

// An item is the slots from 32 times its number on. It takes the cells that start there, or its share of a crowded one.
template <class T>
INLINE void near_field(const Teams& work, const Cells& cells, double cutoff, int power, T* forces) {
    constexpr i32 STEP = 32, CROWDED = 8 * STEP;
    Neighborhood<T> neighborhood(cells, cutoff, power, forces);
    for (i64 item : work)
        for (i32 slot = i32(item) * STEP, stop = lesser(slot + STEP, cells.count()); slot < stop;) {
            const i32* cell = cells.starts + cells.grid.flat(cells.grid.index(cells.points.x[slot], 0),
                                                             cells.grid.index(cells.points.y[slot], 1), 0);
            if (cell[1] - cell[0] > CROWDED)
                neighborhood.run(slot, lesser(cell[1], stop));
            else if (slot == cell[0])
                neighborhood.run(slot, cell[1]);
            slot = cell[1];
        }
}

#endif

KERNEL near_field_float32(Teams work, Cells cells, double cutoff, i32 power, float* forces) {
    near_field(work, cells, cutoff, power, forces);
}

KERNEL near_field_float64(Teams work, Cells cells, double cutoff, i32 power, double* forces) {
    near_field(work, cells, cutoff, power, forces);
}
