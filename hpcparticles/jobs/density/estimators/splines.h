// NGP, CIC and TSC: the B-splines that cover `Width` grid points an axis. A null `masses` means unit masses.
#pragma once
#include "backend/simd.h"
#include "jobs/density/views/patch.h"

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

// `start` is where the cloud begins, in cells from the lattice's corner.
template <int Width>
FUNCTION void deposit_from(const Work& work, const Patch& patch, Point start, double mass) {
    i64 offsets[3][Width];
    double weights[3][Width];
    UNROLLED
    for (int axis = 0; axis < 3; ++axis) {
        const double shifted = start[axis];
        const i64 first = floor_index(shifted);
        spline_weights<Width>(shifted - double(first), weights[axis]);
        for (int step = 0; step < Width; ++step) offsets[axis][step] = patch.offset(first + step, axis);
    }
    for (int i = 0; i < Width; ++i)
        for (int j = 0; j < Width; ++j)
            for (int k = 0; k < Width; ++k)
                patch.add(work, offsets[0][i] + offsets[1][j] + offsets[2][k],
                          mass * weights[0][i] * weights[1][j] * weights[2][k]);
}

template <int Width>
INLINE void deposit_spline(const Work& work, const Patch& patch, Point position, double mass) {
    const auto start = [&](int axis) { return patch.lattice.coordinate(position[axis], axis) - 0.5 * (Width - 1); };
    deposit_from<Width>(work, patch, {start(0), start(1), start(2)}, mass);
}

// Queues in which particles wait until their part of a large patch is worth fetching into the cache.
ARGUMENT struct Bins {
    i32 shifts[3];  // a bin spans 2^shift grid points along each axis
    i32 shape[3];
    i32 capacity;
    i32* lengths;
    double* entries;  // four numbers each; null if the patch is small
};

#if !ON_GPU

// The fast path for one thread. Clouds that meet a wall or the patch's edge go the plain way.
template <int Width>
class SplineDeposit {
  public:
    SplineDeposit(const Work& share, const Patch& target, const Bins& queues)
        : start(entry_of(target.start, 0)),
          limit(entry_of(target.extent, 0) + 1 - Entry{Width, Width, ROW, 0}),
          top(entry_of(target.extent, 1) - 1),
          work(share),
          patch(target),
          bins(queues) {}

    template <class T>
    void run(const T* points, const double* masses) const {
        const Entry origin = entry_of(patch.lattice.origin, 0), spacing = entry_of(patch.lattice.spacing, 1);
        // Threads have a slab of the patch each, and pass over the clouds that no wall can fold into it.
        const int cut = patch.strides[0] ? 0 : 1;
        const double first = double(patch.start[cut]), extent = double(patch.extent[cut]);
        const double last =
            first + extent > double(patch.lattice.shape[cut]) ? -FAR : double(patch.lattice.shape[cut] - Width) - first;
        for (i64 row : work) {
            const double mass = masses ? masses[row] : 1;
            Entry entry = (entry_of(points + 3 * row, 0) - origin) / spacing - 0.5 * (Width - 1) - start;
            const double along = cut ? entry[1] : entry[0];
            if (((along < -Width) | (along >= extent)) & (along >= -first) & (along < last)) continue;
            entry[3] = mass;
            if (bins.entries)
                enqueue(entry);
            else
                add(entry);
        }
        for (i64 bin = 0; bins.entries && bin < i64(bins.shape[0]) * bins.shape[1] * bins.shape[2]; ++bin) flush(bin);
    }

  private:
    using Entry = Vector<double, 4>;                    // a position in cells from the patch's corner, and a mass
    static constexpr int ROW = Width == 3 ? 4 : Width;  // doubles in the vector that holds a row of a cloud
    const Entry start, limit, top;
    const Work work;
    const Patch patch;
    const Bins bins;

    template <class T>
    INLINE static Entry entry_of(const T* three, double fourth) {
        return Entry{double(three[0]), double(three[1]), double(three[2]), fourth};
    }
    INLINE static Vector<i32, 4> cell_of(Entry entry) {
        entry[3] = 0;
        return __builtin_convertvector(entry, Vector<i32, 4>);
    }
    INLINE Vector<i32, 4> cell_near(Entry entry) const {
        return __builtin_convertvector(lesser(greater(entry, Entry{}), top), Vector<i32, 4>);
    }
    INLINE double* corner_of(Vector<i32, 4> cell) const {
        return patch.values + cell[0] * patch.strides[0] + cell[1] * patch.strides[1] + cell[2] * patch.strides[2];
    }

    __attribute__((noinline)) void add_at_edge(Entry entry) const {
        entry += start;
        deposit_from<Width>(work, patch, {entry[0], entry[1], entry[2]}, entry[3]);
    }

    INLINE void add(Entry entry) const {
        const auto inside = (entry >= 0) & (entry < limit);
        if (!(inside[0] & inside[1] & inside[2])) return add_at_edge(entry);
        const i64* strides = patch.strides;
        double* corner = corner_of(cell_of(entry));
        Entry weights[Width];
        spline_weights<Width>(entry - __builtin_convertvector(cell_of(entry), Entry), weights);
        if (!(strides[0] && strides[1] && strides[2])) {
            // The weights along a projected axis add up to one.
            const int down = strides[0] ? 0 : 1, across = strides[2] ? 2 : 1;
            for (int i = 0; i < Width; ++i)
                for (int j = 0; j < Width; ++j)
                    corner[i * strides[down] + j] += entry[3] * weights[i][down] * weights[j][across];
            return;
        }
        using Row = Vector<double, ROW>;
        Row along{}, sums[Width][Width];
        for (int k = 0; k < Width; ++k) along[k] = entry[3] * weights[k][2];
        // Loads go first: in a grid whose sides are powers of two, they would wait for stores to like addresses.
        for (int i = 0; i < Width; ++i)
            for (int j = 0; j < Width; ++j)
                sums[i][j] =
                    load_as<Row>(corner + i * strides[0] + j * strides[1]) + weights[i][0] * weights[j][1] * along;
        for (int i = 0; i < Width; ++i)
            for (int j = 0; j < Width; ++j) store(corner + i * strides[0] + j * strides[1], sums[i][j]);
    }

    INLINE void enqueue(Entry entry) const {
        const auto place = cell_near(entry) >> Vector<i32, 4>{bins.shifts[0], bins.shifts[1], bins.shifts[2], 0};
        const i64 bin = (place[0] * bins.shape[1] + place[1]) * bins.shape[2] + place[2];
        double* target = bins.entries + 4 * (bin * bins.capacity + bins.lengths[bin]);
        store(target, entry);
        prefetch(target + 16);
        if (++bins.lengths[bin] == bins.capacity) flush(bin);
    }

    // Memory delivers a bin's rows much faster in order than as the particles ask for them.
    INLINE void fetch(Vector<i32, 4> cell) const {
        Vector<i32, 4> first{}, last{};
        for (int axis = 0; axis < 3; ++axis) {
            first[axis] = cell[axis] >> bins.shifts[axis] << bins.shifts[axis];
            last[axis] = i32(lesser(first[axis] + (1LL << bins.shifts[axis]) + Width - 1, patch.extent[axis]) - 1);
        }
        for (i32 planes = patch.strides[0] ? last[0] - first[0] : 0; planes >= 0; --planes, ++first[0]) {
            last[0] = first[0];
            // These are loads, since a processor drops prefetches that come this fast.
            for (const volatile double *line = corner_of(first), *end = corner_of(last); line < end; line += 8)
                (void)*line;
        }
    }

    __attribute__((noinline)) void flush(i64 bin) const {
        const SplineDeposit own = *this;  // no store to the patch can touch a local copy
        const double* entries = bins.entries + 4 * bin * bins.capacity;
        const i64 length = bins.lengths[bin];
        if (length > 0) fetch(cell_near(load_as<Entry>(entries)));
        for (i64 number = 0; number < length; ++number) own.add(load_as<Entry>(entries + 4 * number));
        bins.lengths[bin] = 0;
    }
};

#endif

template <int Width, class T>
INLINE void deposit_splines(const Work& work, const Patch& patch, const T* points, const double* masses,
                            [[maybe_unused]] const Bins& bins) {
#if ON_GPU
    for (i64 row : work) deposit_spline<Width>(work, patch, widened(points, row), masses ? masses[row] : 1);
#else
    SplineDeposit<Width>(work, patch, bins).run(points, masses);
#endif
}

template <class T>
INLINE void deposit_clouds(const Work& work, const Patch& patch, const T* points, const double* masses,
                           const Bins& bins, i32 width) {
    if (width == 1) deposit_splines<1>(work, patch, points, masses, bins);
    if (width == 2) deposit_splines<2>(work, patch, points, masses, bins);
    if (width == 3) deposit_splines<3>(work, patch, points, masses, bins);
}

// On the CPU these take one worker.
KERNEL deposit_clouds_float32(Work work, Patch patch, const float* points, const double* masses, Bins bins, i32 width) {
    deposit_clouds(work, patch, points, masses, bins, width);
}

KERNEL deposit_clouds_float64(Work work, Patch patch, const double* points, const double* masses, Bins bins,
                              i32 width) {
    deposit_clouds(work, patch, points, masses, bins, width);
}
