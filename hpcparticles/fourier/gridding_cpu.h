// Gridding on the CPU. The taps of a batch of points are computed together, with a point in each lane. Each point then
// meets the mesh a row at a time. Every vector of the mesh is an aligned one, and the taps shift within it. So no access
// straddles two cache lines, and a point need not wait for the stores of the one before to reach the cache.
#pragma once
#include "fourier/mesh_patch.h"

#if !ON_GPU
#include <utility>

namespace fourier {

constexpr int BATCH = 16;  // whole vectors at any width; SortedPoints has that many spare entries

// The kernels of the points of a batch.
template <class T>
class BatchTaps {
  public:
    static constexpr int STEP = LANES_OF<T>;
    i64 corners[BATCH] = {};                                // of the first nodes, in numbers
    alignas(LINE_BYTES) T across[3][MOST_TAPS][BATCH] = {};         // by axis
    alignas(LINE_BYTES) T along[BATCH][MOST_TAPS + 3 * STEP] = {};  // the last axis again, by point, after STEP zeros

    // With one dimension, the single row has the weight 1.
    BatchTaps() {
        for (T& tap : across[2][0]) tap = 1;
    }

    __attribute__((noinline)) void place(const MeshPatch& given, const T* coefficients, const BlockPoints& points,
                                         i64 first_slot) {
        const MeshPatch patch = given;  // a local copy, which no store can change
        for (i64& corner : corners) corner = 0;
        for (int axis = 0; axis < patch.dims; ++axis) place_along(patch, axis, coefficients, points, first_slot);
        const auto* last = across[patch.dims - 1];
        for (int tap = 0; tap < patch.width; ++tap)
            for (int point = 0; point < BATCH; ++point) along[point][STEP + tap] = last[tap][point];
    }

  private:
    INLINE void place_along(const MeshPatch& patch, int axis, const T* coefficients, const BlockPoints& points,
                            i64 first_slot) {
        constexpr int VECTORS = BATCH / STEP;
        const double* coordinates = points.coordinates(axis) + first_slot;
        i32 nodes[BATCH];
        T places[BATCH];
        for (int point = 0; point < BATCH; ++point)
            nodes[point] = patch.first_node(coordinates[point], axis, places[point]);
        for (int point = 0; point < BATCH; ++point) corners[point] += nodes[point] * patch.strides[axis];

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

// The rows that a kernel covers: `width` of them in each of `width` planes, or fewer in fewer dimensions.
struct RowLayout {
    int planes, rows, row_axis;
    i64 plane_stride, row_stride;

    INLINE explicit RowLayout(const MeshPatch& patch)
        : planes(patch.dims == 3 ? patch.width : 1),
          rows(patch.dims == 1 ? 1 : patch.width),
          row_axis(patch.dims == 1 ? 2 : patch.dims - 2),
          plane_stride(patch.strides[0]),
          row_stride(patch.dims == 1 ? 0 : patch.strides[patch.dims - 2]) {}
};

// The kernel of one point of a batch. Each of its rows lies within `Vectors` aligned vectors.
template <class T, int Parts, int Vectors, bool InVolume>
class Footprint {
  public:
    INLINE Footprint(const BatchTaps<T>& batch, int point, const RowLayout& rows)
        : layout(rows), plane_taps(batch.across[0][0] + point), row_taps(batch.across[rows.row_axis][0] + point) {
        const i64 shift = batch.corners[point] & (STEP - 1);
        start = batch.corners[point] - shift;
        first_taps = batch.along[point] + STEP - shift / Parts;
    }

    INLINE void spread(const T* value, T* mesh) const {
        V line[Vectors];
        UNROLLED
        for (int vector = 0; vector < Vectors; ++vector)
            line[vector] = repeated(value, LANE_NUMBERS) * taps_in_row(vector, LANE_NUMBERS);
        if constexpr (!InVolume) return add_to_rows(line, mesh + start);
        for (i64 plane = 0; plane < layout.planes; ++plane) {
            V scaled[Vectors];
            UNROLLED
            for (int vector = 0; vector < Vectors; ++vector) scaled[vector] = plane_taps[plane * BATCH] * line[vector];
            add_to_rows(scaled, mesh + start + plane * layout.plane_stride);
        }
    }

    INLINE void interpolate(const T* mesh, T* value) const {
        V line[Vectors] = {};
        if constexpr (InVolume)
            sum_planes(mesh + start, line);
        else
            sum_rows(mesh + start, line);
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
    const RowLayout& layout;
    const T *plane_taps, *row_taps, *first_taps = nullptr;
    i64 start = 0;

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

    INLINE void add_to_rows(const V* line, T* row) const {
        for (i64 number = 0; number < layout.rows; ++number) {
            const V weight = broadcast(row_taps[number * BATCH]);
            UNROLLED
            for (int vector = 0; vector < Vectors; ++vector)
                store(row + vector * STEP, multiply_add(weight, line[vector], load(row + vector * STEP)));
            row += layout.row_stride;
        }
    }

    INLINE void sum_rows(const T* row, V* sums) const {
        for (i64 number = 0; number < layout.rows; ++number) {
            const V weight = broadcast(row_taps[number * BATCH]);
            UNROLLED
            for (int vector = 0; vector < Vectors; ++vector)
                sums[vector] = multiply_add(weight, load(row + vector * STEP), sums[vector]);
            row += layout.row_stride;
        }
    }

    INLINE void sum_planes(const T* first_row, V* line) const {
        for (i64 plane = 0; plane < layout.planes; ++plane) {
            V sums[Vectors] = {};
            sum_rows(first_row + plane * layout.plane_stride, sums);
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

template <int Parts, int Vectors, bool InVolume, class T, bool Spreads>
INLINE void move_value(const Transfer<T, Spreads>& transfer, const BatchTaps<T>& batch, int point,
                       const RowLayout& layout, i64 entry) {
    static constexpr T ONE[2] = {1, 0};
    const Footprint<T, Parts, Vectors, InVolume> footprint(batch, point, layout);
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
template <int Vectors, class T>
INLINE void prefetch_next_bins(const T* corner, const RowLayout& layout, i64 slot) {
    constexpr int NEW_ROWS = 4, NUMBERS_AHEAD = 3 * Vectors * LANES_OF<T>;
    const T* ahead = corner + (layout.rows - 1 - slot % NEW_ROWS) * layout.row_stride + NUMBERS_AHEAD;
    for (int plane = 0; plane < layout.planes; ++plane) prefetch(ahead + plane * layout.plane_stride);
}

template <int Parts, int Vectors, bool InVolume, class T, bool Spreads>
__attribute__((noinline)) void grid_runs(const Teams& work, const Transfer<T, Spreads>& given) {
    constexpr i64 STEP = LANES_OF<T>, SLOTS_AHEAD = 8 * BATCH, VALUES_AHEAD = 2 * BATCH;
    const Transfer<T, Spreads> transfer = given;  // local copies stay in registers, whatever the stores may touch
    const RowLayout layout(transfer.patch);
    // A row with at most this shift needs one vector less. Only in a volume does that pay for a mispredicted branch.
    const i64 short_shift = (Vectors - 1) * STEP - i64(Parts) * transfer.patch.width;
    BatchTaps<T> batch;
    for (i64 run : work)
        for (i64 first = transfer.runs[2 * run], last = transfer.runs[2 * run + 1]; first < last; first += BATCH) {
            if (work.interrupted()) return;
            if (first + SLOTS_AHEAD + BATCH <= last) prefetch_points(given, first + SLOTS_AHEAD);
            batch.place(given.patch, transfer.coefficients, given.points, first);
            for (int point = 0; point < lesser<i64>(last - first, BATCH); ++point) {
                const i64 slot = first + point;
                if (transfer.values() && slot + VALUES_AHEAD < last)
                    prefetch(transfer.values() + Parts * transfer.entry_of(slot + VALUES_AHEAD));
                if (transfer.is_ghost(slot)) continue;
                prefetch_next_bins<Vectors>(transfer.mesh() + batch.corners[point], layout, slot);
                const i64 entry = transfer.entry_of(slot);
                if (InVolume && (batch.corners[point] & (STEP - 1)) <= short_shift)
                    move_value<Parts, Vectors - 1, InVolume>(transfer, batch, point, layout, entry);
                else
                    move_value<Parts, Vectors, InVolume>(transfer, batch, point, layout, entry);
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
    if (transfer.patch.dims == 3) return grid_runs<Parts, Vectors, true>(work, transfer);
    grid_runs<Parts, Vectors, false>(work, transfer);
}

}  // namespace fourier
#endif
