// NGP, CIC and TSC: the B-splines that cover `Width` grid points an axis. A null `masses` means unit masses.
#pragma once
#include "backend/simd.h"
#include "jobs/density/views/patch.h"

namespace splines {

// `past` is how far the cloud has moved beyond its first grid point, from 0 up to 1: a number, or a vector of them.
template <int Width, class T>
INLINE void spline_weights(T past, T* weights) {
    if constexpr (Width == 1) weights[0] = 1 - T{};
    if constexpr (Width == 2) {
        weights[0] = 1 - past;
        weights[1] = past;
    }
    if constexpr (Width == 3) {
        weights[0] = 0.5 * squared(1 - past);
        weights[1] = 0.75 - squared(past - 0.5);
        weights[2] = 0.5 * squared(past);
    }
}

// Where a particle's cloud begins, in cells from the grid's corner. Its rounding decides the cell of a particle on a
// border, so it must not depend on the patch.
template <int Width>
INLINE Point cloud_start(const DensityGrid& grid, Point position) {
    const auto along = [&](int axis) { return grid.coordinate(position[axis], axis) - 0.5 * (Width - 1); };
    return {along(0), along(1), along(2)};
}

// Calls visit(place in the patch, share) for each grid point of a cloud. A negative place is out of sight.
template <int Width, class Visit>
INLINE void for_each_share(const Patch& patch, Point start, Visit visit) {
    i64 offsets[3][Width];
    double weights[3][Width];
    UNROLLED
    for (int axis = 0; axis < 3; ++axis) {
        const i64 first = floor_index(start[axis]);
        spline_weights<Width>(start[axis] - double(first), weights[axis]);
        for (int step = 0; step < Width; ++step) offsets[axis][step] = patch.offset(first + step, axis);
    }
    for (int i = 0; i < Width; ++i)
        for (int j = 0; j < Width; ++j)
            for (int k = 0; k < Width; ++k)
                visit(offsets[0][i] + offsets[1][j] + offsets[2][k], weights[0][i] * weights[1][j] * weights[2][k]);
}

template <int Width>
FUNCTION void deposit_cloud(const Work& work, const Patch& patch, Point start, double mass) {
    for_each_share<Width>(patch, start, [&](i64 place, double share) { patch.add(work, place, mass * share); });
}

constexpr int ENTRY_DOUBLES = 4;  // the start of a cloud, and its mass
EXPORT(ENTRY_DOUBLES);

// Queues in which particles wait until their part of a large patch is worth fetching into the cache.
ARGUMENT struct CloudQueues {
    i32 shifts[3];  // a queue's part spans 2^shift grid points along each axis
    i32 shape[3];
    i32 capacity;
    i32* lengths;
    double* entries;  // null if the patch is small
};

#if ON_GPU

template <int Width, class T>
INLINE void deposit_all(const Work& work, const Patch& patch, const T* points, const double* masses,
                        const CloudQueues&) {
    for (i64 row : work) {
        const Point start = cloud_start<Width>(patch.grid, widened(points, row));
        deposit_cloud<Width>(work, patch, start, masses ? masses[row] : 1);
    }
}

#else

// The fast path for one thread. Clouds that meet a wall or the patch's edge go the plain way.
template <int Width>
class VectorDeposit {
  public:
    VectorDeposit(const Work& launch, const Patch& target, const CloudQueues& waiting)
        : patch_start(entry_of(target.start, 0)),
          limit(entry_of(target.extent, 0) + 1 - Entry{Width, Width, ROW, 0}),
          top(entry_of(target.extent, 1) - 1),
          work(launch),
          patch(target),
          queues(waiting) {}

    template <class T>
    void run(const T* points, const double* masses) const {
        const Entry origin = entry_of(patch.grid.origin, 0), spacing = entry_of(patch.grid.spacing, 1);
        // Threads have a slab of the patch each, and pass over the clouds that no wall can fold into it.
        const int cut = patch.strides[0] ? 0 : 1;
        const i64 slab_stop = patch.start[cut] + patch.extent[cut], count = patch.grid.shape[cut];
        const double first_meeting = double(patch.start[cut] - Width), past_meeting = double(slab_stop);
        const double past_unfolded = slab_stop > count ? -FAR : double(count - Width);
        for (i64 row : work) {
            Entry entry = (entry_of(points + 3 * row, 0) - origin) / spacing - 0.5 * (Width - 1);  // as cloud_start
            const double along = cut ? entry[1] : entry[0];
            const bool is_beside = (along < first_meeting) | (along >= past_meeting);
            const bool is_unfolded = (along >= 0) & (along < past_unfolded);
            if (is_beside & is_unfolded) continue;
            entry[3] = masses ? masses[row] : 1;
            if (queues.entries)
                enqueue(entry);
            else
                add(entry);
        }
        if (!queues.entries) return;
        for (i64 queue = 0; queue < i64(queues.shape[0]) * queues.shape[1] * queues.shape[2]; ++queue) flush(queue);
    }

  private:
    using Entry = Vector<double, ENTRY_DOUBLES>;
    using Indices = Vector<i32, ENTRY_DOUBLES>;
    static constexpr int ROW = Width == 3 ? 4 : Width;  // doubles in the vector that holds a row of a cloud
    static constexpr int LINE = 8;                      // doubles in a cache line
    const Entry patch_start, limit, top;
    const Work work;
    const Patch patch;
    const CloudQueues queues;

    template <class T>
    INLINE static Entry entry_of(const T* three, double fourth) {
        return Entry{double(three[0]), double(three[1]), double(three[2]), fourth};
    }
    INLINE static Indices cell_of(Entry in_patch) {
        in_patch[3] = 0;
        return __builtin_convertvector(in_patch, Indices);
    }
    INLINE Indices cell_near(Entry entry) const {
        return __builtin_convertvector(lesser(greater(entry - patch_start, Entry{}), top), Indices);
    }
    INLINE double* corner_of(Indices cell) const {
        return patch.values + cell[0] * patch.strides[0] + cell[1] * patch.strides[1] + cell[2] * patch.strides[2];
    }

    __attribute__((noinline)) void add_at_edge(Entry entry) const {
        deposit_cloud<Width>(work, patch, {entry[0], entry[1], entry[2]}, entry[3]);
    }

    INLINE void add(Entry entry) const {
        const Entry in_patch = entry - patch_start;  // which is exact wherever it is not negative
        const auto inside = (in_patch >= 0) & (in_patch < limit);
        if (!(inside[0] & inside[1] & inside[2])) return add_at_edge(entry);
        const Indices cell = cell_of(in_patch);
        Entry weights[Width];
        spline_weights<Width>(in_patch - __builtin_convertvector(cell, Entry), weights);
        if (patch.strides[0] && patch.strides[1] && patch.strides[2])
            add_to_grid(corner_of(cell), weights, entry[3]);
        else
            add_to_image(corner_of(cell), weights, entry[3]);
    }

    // The weights along the projected axis add up to one.
    INLINE void add_to_image(double* corner, const Entry* weights, double mass) const {
        const int down = patch.strides[0] ? 0 : 1, across = patch.strides[2] ? 2 : 1;
        for (int i = 0; i < Width; ++i)
            for (int j = 0; j < Width; ++j)
                corner[i * patch.strides[down] + j] += mass * weights[i][down] * weights[j][across];
    }

    INLINE void add_to_grid(double* corner, const Entry* weights, double mass) const {
        using Row = Vector<double, ROW>;
        const auto row_at = [&](int i, int j) { return corner + i * patch.strides[0] + j * patch.strides[1]; };
        Row along{}, sums[Width][Width];
        for (int k = 0; k < Width; ++k) along[k] = mass * weights[k][2];
        // Loads go first: in a grid whose sides are powers of two, they would wait for stores to like addresses.
        for (int i = 0; i < Width; ++i)
            for (int j = 0; j < Width; ++j)
                sums[i][j] = load_as<Row>(row_at(i, j)) + weights[i][0] * weights[j][1] * along;
        for (int i = 0; i < Width; ++i)
            for (int j = 0; j < Width; ++j) store(row_at(i, j), sums[i][j]);
    }

    INLINE void enqueue(Entry entry) const {
        const Indices place = cell_near(entry) >> Indices{queues.shifts[0], queues.shifts[1], queues.shifts[2], 0};
        const i64 queue = (place[0] * queues.shape[1] + place[1]) * queues.shape[2] + place[2];
        double* target = queues.entries + ENTRY_DOUBLES * (queue * queues.capacity + queues.lengths[queue]);
        store(target, entry);
        prefetch(target + 2 * LINE);
        if (++queues.lengths[queue] == queues.capacity) flush(queue);
    }

    // Memory delivers a queue's rows much faster in order than as the particles ask for them.
    INLINE void fetch(Indices cell) const {
        Indices first{}, last{};
        for (int axis = 0; axis < 3; ++axis) {
            first[axis] = cell[axis] >> queues.shifts[axis] << queues.shifts[axis];
            last[axis] = i32(lesser(first[axis] + (1LL << queues.shifts[axis]) + Width - 1, patch.extent[axis]) - 1);
        }
        const i32 last_plane = patch.strides[0] ? last[0] : first[0];
        for (; first[0] <= last_plane; ++first[0]) {
            last[0] = first[0];
            const double* end = corner_of(last);
            // These are loads, since a processor drops prefetches that come this fast.
            for (const volatile double* line = corner_of(first); line < end; line += LINE) (void)*line;
        }
    }

    __attribute__((noinline)) void flush(i64 queue) const {
        const VectorDeposit own = *this;  // no store to the patch can touch a local copy
        const double* entries = queues.entries + ENTRY_DOUBLES * queue * queues.capacity;
        const i64 length = queues.lengths[queue];
        if (length > 0) fetch(cell_near(load_as<Entry>(entries)));
        for (i64 number = 0; number < length; ++number) own.add(load_as<Entry>(entries + ENTRY_DOUBLES * number));
        queues.lengths[queue] = 0;
    }
};

template <int Width, class T>
INLINE void deposit_all(const Work& work, const Patch& patch, const T* points, const double* masses,
                        const CloudQueues& queues) {
    VectorDeposit<Width>(work, patch, queues).run(points, masses);
}

#endif

template <class T>
INLINE void deposit_clouds(const Work& work, const Patch& patch, const T* points, const double* masses,
                           const CloudQueues& queues, i32 width) {
    if (width == 1) deposit_all<1>(work, patch, points, masses, queues);
    if (width == 2) deposit_all<2>(work, patch, points, masses, queues);
    if (width == 3) deposit_all<3>(work, patch, points, masses, queues);
}

// On the CPU these take one worker.
KERNEL deposit_clouds_float32(Work work, Patch patch, const float* points, const double* masses, CloudQueues queues,
                              i32 width) {
    deposit_clouds(work, patch, points, masses, queues, width);
}

KERNEL deposit_clouds_float64(Work work, Patch patch, const double* points, const double* masses, CloudQueues queues,
                              i32 width) {
    deposit_clouds(work, patch, points, masses, queues, width);
}

}  // namespace splines
