// The near field: the part of the repulsion that the mesh leaves out, offset * (1 - r^2)^power / r^2, with r in units
// of the cutoff. A power of 0, with a cutoff that spans all dots, makes it the direct sum.
//
//   1. The dots are sorted into cells as wide as the cutoff (spatial/cells.h).
//   2. An item is a run of dots, which meets the dots of the cells around it, a vector at a time (this file).
//   3. The far field is spread to a mesh, convolved and interpolated (fourier/gridding.h), and the sum of the two moves
//      the dots (motion.h).
#pragma once
#include "backend/simd.h"
#include "spatial/cells.h"

constexpr int USUAL_POWER = 4;  // compiled apart, with the power as a constant

template <class T, class V>
INLINE V near_factor(V distance2, int power) {
    V base = greater(T(1) - distance2, V{}), product = T(1) - V{};
    for (; power > 0; power >>= 1, base *= base)
        if (power & 1) product *= base;
    return product * (T(1) / distance2);  // the division need not wait for the product
}

// Added to every squared distance, so that dots at one position push each other with zero force.
template <class T>
INLINE T least_distance2() {
    return T(sizeof(T) == 4 ? 1e-30 : 1e-200);
}

#if ON_GPU

// A dot for each member. The dots near them all pass through shared memory, relative to the group.
template <class T>
class TeamNeighborhood {
  public:
    struct alignas(2 * sizeof(T)) Offset {
        T x, y;
    };
    static constexpr int MOST = 256;
    using Memory = Offset[MOST + TEAM_SIZE];

    INLINE TeamNeighborhood(const Cells& all, double cutoff, int exponent, Memory& memory)
        : cells(all), reach(cutoff), scale(1 / cutoff), power(exponent), others(memory) {}

    // The force on this member's dot. `box` holds the dots of the members that count.
    INLINE Offset run(Point dot, const Bounds& box) {
        center = box.center();
        own = relative(dot.x, dot.y), sum = {0, 0};
        const Offset half = relative(box.hi.x, box.hi.y);
        cells.runs_near(box, reach, [&](i32 first, i32 last) {
            ROLLED
            for (; first < last; first += TEAM_SIZE) {
                const i32 slot = first + team_member();
                const Offset other = slot < last ? relative(cells.points.x[slot], cells.points.y[slot]) : Offset{};
                const T gap2 = squared(greater(T(fabs(other.x)) - half.x, T(0))) +
                               squared(greater(T(fabs(other.y)) - half.y, T(0)));
                const u32 near = team_vote(slot < last && gap2 < 1);
                Packer(near).write(others + count, other);
                count += count_bits(near);
                if (count > MOST) push();
            }
            return true;
        });
        push();
        return {sum.x * T(scale), sum.y * T(scale)};
    }

  private:
    const Cells& cells;
    const double reach, scale;
    const int power;
    Memory& others;
    Point center{};
    Offset own{}, sum{};
    int count = 0;

    INLINE Offset relative(double x, double y) const { return {T((x - center.x) * scale), T((y - center.y) * scale)}; }

    INLINE void push_pairs(int exponent) {
        for (int number = 0; number < count; ++number) {
            const Offset other = others[number];
            const T dx = own.x - other.x, dy = own.y - other.y;
            const T factor = near_factor<T>(multiply_add(dx, dx, multiply_add(dy, dy, least_distance2<T>())), exponent);
            sum = {multiply_add(dx, factor, sum.x), multiply_add(dy, factor, sum.y)};
        }
    }
    INLINE void push() {
        team_sync();
        if (power == USUAL_POWER)
            push_pairs(USUAL_POWER);
        else
            push_pairs(power);
        team_sync();
        count = 0;
    }
};

// A run has a slot for each member, at most. It goes in groups of nearby cells.
template <class T>
INLINE void near_field(const Teams& work, const Cells& cells, const i32* runs, double cutoff, int power, T* forces) {
    TEAM_MEMORY(typename TeamNeighborhood<T>::Memory, memory);
    TeamNeighborhood<T> neighborhood(cells, cutoff, power, memory);
    for (i64 run : work) {
        const i32 slot = runs[2 * run] + team_member(), last = runs[2 * run + 1];
        const Point dot{cells.points.x[lesser(slot, last - 1)], cells.points.y[lesser(slot, last - 1)], 0};
        for (u32 pending = team_vote(slot < last); pending;) {
            const Point leader{team_read(dot.x, lowest_bit(pending)), team_read(dot.y, lowest_bit(pending)), 0};
            const bool joins = pending >> team_member() & 1 && largest_entry(dot - leader) < 4 * cutoff;
            const auto force = neighborhood.run(dot, team_bounds({joins ? dot : leader, joins ? dot : leader}));
            if (joins) forces[slot] = force.x, forces[cells.count() + slot] = force.y;
            pending &= ~team_vote(joins);
        }
    }
}

#else

// A group of dots meets itself and the nearby dots in later slots, and those get the opposite force. Positions are
// relative to the group, so that single precision loses nothing of their offsets.
template <class T>
class Neighborhood {
  public:
    Neighborhood(const Cells& all, double cutoff, int exponent, T* sums)
        : cells(all), scale(1 / cutoff), reach(cutoff), forces_x(sums), forces_y(sums + all.count()), power(exponent) {}

    void run(i32 first, i32 last) {
        const double* x = cells.points.x;
        const double* y = cells.points.y;
        Bounds box;
        for (i64 slot = first; slot < last; ++slot) box.include({x[slot], y[slot], 0});
        center = box.center();
        cells.runs_near(box, reach, [&](i32 source, i32 stop) {
            for (source = greater(source, first); source < stop;) {
                const int taken = lesser(stop - source, MOST - count);
                for (int done = 0; done < taken; done += WIDTH) {
                    store(xs + count + done, relative(x + source + done, center.x));
                    store(ys + count + done, relative(y + source + done, center.y));
                }
                pieces[piece_count++] = {source, count, taken};
                source += taken;
                count += taken;
                if (count == MOST || piece_count == MOST_PIECES) push(first, last);
            }
            return true;
        });
        push(first, last);
    }

  private:
    using V = Vector<T>;
    static constexpr int WIDTH = LANES_OF<T>, MOST = 1024, ROOM = MOST + 16, MOST_PIECES = 4, TOGETHER = 2;
    static constexpr T AWAY = T(sizeof(T) == 4 ? 1e15 : 1e100);  // too far to matter
    struct Piece {
        i32 slot, place, length;
    };

    alignas(64) T xs[ROOM], ys[ROOM], back_x[ROOM], back_y[ROOM];
    const Cells& cells;
    const double scale, reach;
    T *forces_x, *forces_y;
    Point center{};
    Piece pieces[MOST_PIECES]{};
    const int power;
    int count = 0, piece_count = 0;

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
        for (int number = 0; number < piece_count; ++number) {
            const Piece piece = pieces[number];
            for (i64 step = greater(last - piece.slot, 0); step < piece.length; ++step) {
                forces_x[piece.slot + step] -= unit * back_x[piece.place + step];
                forces_y[piece.slot + step] -= unit * back_y[piece.place + step];
            }
        }
        count = piece_count = 0;
    }

    INLINE void push_pairs(i32 first, i32 last, int exponent) {
        const V least = broadcast(least_distance2<T>());
        const int total = count;
        for (i64 slot = first; slot < last; slot += TOGETHER) {
            V x[TOGETHER], y[TOGETHER], sum_x[TOGETHER] = {}, sum_y[TOGETHER] = {};
            for (int dot = 0; dot < TOGETHER; ++dot) {
                x[dot] = broadcast(slot + dot < last ? T((cells.points.x[slot + dot] - center.x) * scale) : -AWAY);
                y[dot] = broadcast(T((cells.points.y[slot + dot] - center.y) * scale));
            }
            for (int source = 0; source < total; source += WIDTH) {
                V opposite_x = load(back_x + source), opposite_y = load(back_y + source);
                for (int dot = 0; dot < TOGETHER; ++dot) {
                    const V dx = x[dot] - load(xs + source), dy = y[dot] - load(ys + source);
                    const V factor = near_factor<T>(multiply_add(dx, dx, multiply_add(dy, dy, least)), exponent);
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

// No two runs of a launch may reach the same dots. A group is a cell, or part of a crowded one.
template <class T>
INLINE void near_field(const Teams& work, const Cells& cells, const i32* runs, double cutoff, int power, T* forces) {
    constexpr i32 LARGEST_GROUP = 64;
    Neighborhood<T> neighborhood(cells, cutoff, power, forces);
    for (i64 run : work)
        for (i32 slot = runs[2 * run]; slot < runs[2 * run + 1];) {
            const i64 cell = cells.grid.flat(cells.grid.index(cells.points.x[slot], 0),
                                             cells.grid.index(cells.points.y[slot], 1), 0);
            const i32 last = lesser(cells.starts[cell + 1], slot + LARGEST_GROUP);
            neighborhood.run(slot, last);
            slot = last;
        }
}

#endif

// Each item is a run of slots. `forces` starts as zeros, and has the x components, then the y components.
KERNEL near_field_float32(Teams work, Cells cells, const i32* runs, double cutoff, i32 power, float* forces) {
    near_field(work, cells, runs, cutoff, power, forces);
}

KERNEL near_field_float64(Teams work, Cells cells, const i32* runs, double cutoff, i32 power, double* forces) {
    near_field(work, cells, runs, cutoff, power, forces);
}
