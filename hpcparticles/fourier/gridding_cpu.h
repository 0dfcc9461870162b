// Gridding on the CPU. The taps of a batch of points are computed together, with a point in each lane. Each point then
// meets the mesh a row at a time. Every vector of the mesh is an aligned one, and the taps shift within it. So no
// access straddles two cache lines, and a point need not wait for the stores of the one before to reach the cache.
#pragma once
#include "fourier/mesh_patch.h"

#if !ON_GPU
#include <utility>

namespace fourier {

// The kernels of the points of a batch.
template <class T>
class BatchTaps {
  public:
    static constexpr int STEP = LANES_OF<T>;
    alignas(LINE_BYTES) i32 first_nodes[3][BATCH] = {};             // by axis
    alignas(LINE_BYTES) T across[3][MOST_TAPS][BATCH] = {};         // by axis
    alignas(LINE_BYTES) T along[BATCH][MOST_TAPS + 3 * STEP] = {};  // the last axis again, by point, after STEP zeros

    __attribute__((noinline)) void place(const MeshPatch& given, const T* coefficients, const BlockPoints& points,
                                         i64 first_slot) {
        const MeshPatch patch = given;  // a local copy, which no store can change
        for (int axis = 0; axis < patch.dims; ++axis) place_along(patch, axis, coefficients, points, first_slot);
        if (patch.dims == 1) return;
        const auto* last = across[patch.dims - 1];
        for (int tap = 0; tap < patch.width; ++tap)
            for (int point = 0; point < BATCH; ++point) along[point][STEP + tap] = last[tap][point];
    }

  private:
    INLINE void place_along(const MeshPatch& patch, int axis, const T* coefficients, const BlockPoints& points,
                            i64 first_slot) {
        constexpr int VECTORS = BATCH / STEP;
        const double* coordinates = points.coordinates(axis) + first_slot;
        T places[BATCH];
        for (int point = 0; point < BATCH; ++point)
            first_nodes[axis][point] = patch.first_node(coordinates[point], axis, places[point]);

        Vector<T> lanes[VECTORS], taps[VECTORS], mirrored[VECTORS];
        for (i64 vector = 0; vector < VECTORS; ++vector) lanes[vector] = load(places + vector * STEP);
        for (i64 tap = 0; 2 * tap < patch.width; ++tap) {
            mirrored_taps<VECTORS>(coefficients + tap * patch.terms, patch.terms, lanes, taps, mirrored);
            for (i64 vector = 0; vector < VECTORS; ++vector) {
                store(across[axis][tap] + vector * STEP, taps[vector]);
                store(across[axis][patch.width - 1 - tap] + vector * STEP, mirrored[vector]);
            }
        }
    }
};

// The kernel of one point of a batch. Each of its rows lies within `Vectors` aligned vectors.
template <class T, int Parts, int Vectors, int Dims>
class Footprint {
  public:
    // `corner` is the place of its first node, in numbers.
    INLINE Footprint(const MeshPatch& mesh, const BatchTaps<T>& batch, int point, i64 corner)
        : patch(mesh),
          plane_taps(batch.across[0][0] + point),
          row_taps(batch.across[ROW_AXIS][0] + point),
          first_taps(batch.along[point] + STEP - (corner & (STEP - 1)) / Parts),
          start(corner & -STEP) {}

    INLINE void spread(const T* value, T* mesh) const {
        const V values = repeated(value, LANE_NUMBERS);
        V line[Vectors];
        UNROLLED
        for (int vector = 0; vector < Vectors; ++vector) line[vector] = taps_in_row(vector, LANE_NUMBERS);
        if constexpr (Dims == 2) return add_to_rows(values, line, mesh + start);
        for (i64 plane = 0; plane < patch.width; ++plane)
            add_to_rows(values * plane_taps[plane * BATCH], line, mesh + start + plane * patch.strides[0]);
    }

    INLINE void interpolate(const T* mesh, T* value) const {
        V line[Vectors] = {};
        if constexpr (Dims == 2) sum_rows(mesh + start, line);
        if constexpr (Dims == 3) sum_planes(mesh + start, line);
        V total = line[0] * taps_in_row(0, LANE_NUMBERS);
        UNROLLED
        for (int vector = 1; vector < Vectors; ++vector)
            total = multiply_add(line[vector], taps_in_row(vector, LANE_NUMBERS), total);
        sum_by_part<STEP>(total, value);
    }

  private:
    using V = Vector<T>;
    static constexpr i64 STEP = LANES_OF<T>;
    static constexpr auto LANE_NUMBERS = std::make_integer_sequence<int, STEP>();
    static constexpr int ROW_AXIS = Dims == 3 ? 1 : 0;
    const MeshPatch& patch;
    const T *plane_taps, *row_taps, *first_taps;
    const i64 start;

    template <int... Lane>
    INLINE V taps_in_row(int vector, std::integer_sequence<int, Lane...>) const {
        const V taps = load(first_taps + vector * STEP / Parts);
        return V{taps[Lane / Parts]...};
    }
    template <int... Lane>
    INLINE static V repeated(const T* value, std::integer_sequence<int, Lane...>) {
        const V first = broadcast(value[0]), last = broadcast(value[Parts - 1]);
        return V{(Lane % 2 ? last : first)[Lane]...};
    }

    INLINE static void add_to_row(V weight, const V* line, T* row) {
        UNROLLED
        for (int vector = 0; vector < Vectors; ++vector)
            store(row + vector * STEP, multiply_add(weight, line[vector], load(row + vector * STEP)));
    }

    INLINE void add_to_rows(V values, const V* line, T* first_row) const {
        V scaled[Vectors];
        UNROLLED
        for (int vector = 0; vector < Vectors; ++vector) scaled[vector] = values * line[vector];
        for (i64 row = 0; row < patch.width; ++row)
            add_to_row(broadcast(row_taps[row * BATCH]), scaled, first_row + row * patch.strides[ROW_AXIS]);
    }

    INLINE static void sum_row(V weight, const T* row, V* sums) {
        UNROLLED
        for (int vector = 0; vector < Vectors; ++vector)
            sums[vector] = multiply_add(weight, load(row + vector * STEP), sums[vector]);
    }

    INLINE void sum_rows(const T* first_row, V* sums) const {
        for (i64 row = 0; row < patch.width; ++row)
            sum_row(broadcast(row_taps[row * BATCH]), first_row + row * patch.strides[ROW_AXIS], sums);
    }

    INLINE void sum_planes(const T* first_row, V* line) const {
        for (i64 plane = 0; plane < patch.width; ++plane) {
            V sums[Vectors] = {};
            sum_rows(first_row + plane * patch.strides[0], sums);
            UNROLLED
            for (int vector = 0; vector < Vectors; ++vector)
                line[vector] = multiply_add(broadcast(plane_taps[plane * BATCH]), sums[vector], line[vector]);
        }
    }

    template <int Count>
    INLINE static void sum_by_part(Vector<T, Count> lanes, T* value) {
        if constexpr (Count > 2) {
            Vector<T, Count / 2> halves[2];
            __builtin_memcpy(halves, &lanes, sizeof lanes);
            sum_by_part<Count / 2>(halves[0] + halves[1], value);
        } else if constexpr (Parts == 2) {
            store(value, lanes);
        } else {
            *value = lanes[0] + lanes[1];
        }
    }
};

// A kernel on a line has one row, so its taps are used once. Moving them into vectors would cost more than it saves.
template <int Parts, class T, bool Spreads>
INLINE void move_on_line(const Transfer<T, Spreads>& transfer, const BatchTaps<T>& batch, int point, i64 entry) {
    using Node = Vector<T, 2>;
    constexpr u64 NODE_BYTES = Parts * sizeof(T);
    const i64 corner = i64(Parts) * batch.first_nodes[0][point];
    Node value = {Spreads ? T(1) : T(0), 0};
    if (Spreads && transfer.source) __builtin_memcpy(&value, transfer.source + Parts * entry, NODE_BYTES);
    UNROLLED
    for (i64 tap = 0; tap < MOST_TAPS; ++tap) {
        if (tap == transfer.patch.width) break;
        Node node = {};
        __builtin_memcpy(&node, transfer.mesh() + corner + Parts * tap, NODE_BYTES);
        if constexpr (Spreads) {
            node += batch.across[0][tap][point] * value;
            __builtin_memcpy(transfer.target + corner + Parts * tap, &node, NODE_BYTES);
        } else {
            value += batch.across[0][tap][point] * node;
        }
    }
    if constexpr (!Spreads) __builtin_memcpy(transfer.target + Parts * entry, &value, NODE_BYTES);
}

template <int Parts, int Vectors, int Dims, class T, bool Spreads>
INLINE void move_value(const Transfer<T, Spreads>& transfer, const BatchTaps<T>& batch, int point, i64 corner,
                       i64 entry) {
    static constexpr T ONE[2] = {1, 0};
    const Footprint<T, Parts, Vectors, Dims> footprint(transfer.patch, batch, point, corner);
    if constexpr (Spreads)
        footprint.spread(transfer.source ? transfer.source + Parts * entry : ONE, transfer.target);
    else
        footprint.interpolate(transfer.source, transfer.target + Parts * entry);
}

// The processor's own prefetching loses these streams among the rows of the mesh.
template <class T, bool Spreads>
INLINE void prefetch_points(const Transfer<T, Spreads>& transfer, i64 first_slot) {
    prefetch(transfer.points.order + first_slot);
    for (int axis = 0; axis < transfer.patch.dims; ++axis)
        for (i64 slot = first_slot; slot < first_slot + BATCH; slot += LINE_BYTES / sizeof(double))
            prefetch(transfer.points.coordinates(axis) + slot);
}

// The next bins lie further along the same rows, of which the last few are new to the cache.
template <int Vectors, int Dims, class T>
INLINE void prefetch_next_bins(const MeshPatch& patch, const T* corner, int point) {
    constexpr int NEW_ROWS = 4, NUMBERS_AHEAD = 3 * Vectors * LANES_OF<T>;
    const T* ahead = corner + (patch.width - 1 - (point & (NEW_ROWS - 1))) * patch.strides[Dims - 2] + NUMBERS_AHEAD;
    const int planes = Dims == 3 ? patch.width : 1;
    for (int plane = 0; plane < planes; ++plane) prefetch(ahead + plane * patch.strides[0]);
}

template <int Parts, int Vectors, int Dims, class T, bool Spreads>
INLINE void grid_point(const Transfer<T, Spreads>& transfer, const BatchTaps<T>& batch, int point, i64 entry) {
    constexpr i64 STEP = LANES_OF<T>;
    const MeshPatch& patch = transfer.patch;
    i64 corner = i64(Parts) * batch.first_nodes[Dims - 1][point];
    for (int axis = 0; axis < Dims - 1; ++axis) corner += batch.first_nodes[axis][point] * patch.strides[axis];
    prefetch_next_bins<Vectors, Dims>(patch, transfer.mesh() + corner, point);
    // A row with a small shift needs one vector less. Only in a volume does that pay for a mispredicted branch.
    if constexpr (Dims == 3)
        if ((corner & (STEP - 1)) + i64(Parts) * patch.width <= (Vectors - 1) * STEP)
            return move_value<Parts, Vectors - 1, Dims>(transfer, batch, point, corner, entry);
    move_value<Parts, Vectors, Dims>(transfer, batch, point, corner, entry);
}

template <int Parts, int Vectors, int Dims, class T, bool Spreads>
__attribute__((noinline)) void grid_runs(const Teams& work, const Transfer<T, Spreads>& given) {
    constexpr i64 SLOTS_AHEAD = 128, VALUES_AHEAD = 32;
    constexpr i64 POLL_SLOTS = 4096;              // a few milliseconds at the widest kernel
    const Transfer<T, Spreads> transfer = given;  // a local copy stays in registers, whatever the stores may touch
    BatchTaps<T> batch;
    for (i64 run : work)
        for (i64 first = transfer.runs[2 * run], last = transfer.runs[2 * run + 1]; first < last; first += BATCH) {
            if ((first & (POLL_SLOTS - 1)) < BATCH && work.interrupted()) return;
            const bool is_near_end = first + SLOTS_AHEAD + BATCH > last;
            if (!is_near_end) prefetch_points(given, first + SLOTS_AHEAD);
            const bool prefetches_values = !is_near_end && transfer.values();
            batch.place(given.patch, transfer.coefficients, given.points, first);
            for (int point = 0; point < lesser<i64>(last - first, BATCH); ++point) {
                const i64 slot = first + point;
                if (prefetches_values) prefetch(transfer.values() + Parts * transfer.entry_of(slot + VALUES_AHEAD));
                if (transfer.is_ghost(slot)) continue;
                if constexpr (Dims == 1)
                    move_on_line<Parts>(transfer, batch, point, transfer.entry_of(slot));
                else
                    grid_point<Parts, Vectors, Dims>(transfer, batch, point, transfer.entry_of(slot));
            }
        }
}

// The aligned vectors that hold a row at its greatest shift.
template <class T>
constexpr int vectors_in_row(int parts, int width) {
    return (parts * (width - 1) + 2 * LANES_OF<T> - 1) / LANES_OF<T>;
}

// Picks the code for the kernel's width.
template <int Parts, int Vectors = 2, class T, bool Spreads>
INLINE void grid_nodes_of(const Teams& work, const Transfer<T, Spreads>& transfer) {
    if constexpr (Vectors < vectors_in_row<T>(Parts, MOST_TAPS))
        if (Vectors < vectors_in_row<T>(Parts, transfer.patch.width))
            return grid_nodes_of<Parts, Vectors + 1>(work, transfer);
    if (transfer.patch.dims == 1) return grid_runs<Parts, 0, 1>(work, transfer);
    if (transfer.patch.dims == 2) return grid_runs<Parts, Vectors, 2>(work, transfer);
    grid_runs<Parts, Vectors, 3>(work, transfer);
}

}  // namespace fourier
#endif
