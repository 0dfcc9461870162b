// The cubic spline kernel, integrated along the line of sight and drawn at pixel centers.
//
// The weights of a particle are scaled to add up to one, so it keeps its mass however few pixels it covers. They are
// worked out in single precision with no fused operations, and so are the same on every processor.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/splat_tile.h"

ARGUMENT struct ProjectedKernel {
    float terms[7];
    double integral;  // over the disk of radius 1

    // At a squared distance in radii: a number, or a vector of them.
    template <class T>
    INLINE T at(T distance2) const {
        const T t = greater(1.0f - square_root(distance2), T{}), t2 = t * t;
        const T low = (terms[0] + terms[1] * t) + (terms[2] + terms[3] * t) * t2;
        const T high = (terms[4] + terms[5] * t) + terms[6] * t2;
        return (low + high * (t2 * t2)) * (t2 * t2);
    }
};

// The share of the kernel's mass that lies below a height, in radii.
INLINE double share_below(double height) {
    const auto tail = [](double reach, double z) {
        const double rest = greater(reach - z, 0.0);
        return squared(squared(rest)) * rest * (reach / 20 - rest / 30);
    };
    const double above = 32 * tail(1, fabs(height)) - 128 * tail(0.5, fabs(height));
    return height < 0 ? above : 1 - above;
}

class Splat {
  public:
    INLINE Splat(const Patch& target, int depth, const ProjectedKernel& column, Point position, double radius)
        : patch(target), kernel(column), axes{depth == 0 ? 1 : 0, depth == 2 ? 1 : 2} {
        for (int side = 0; side < 2; ++side) {
            center[side] = patch.lattice.coordinate(position[axes[side]], axes[side]) - 0.5;
            reach[side] = greater(radius / patch.lattice.spacing[axes[side]], 1e-3);
            first[side] = floor_index(center[side] - reach[side]) + 1;
            last[side] = floor_index(center[side] + reach[side]);
        }
    }

    INLINE void deposit(const Work& work, double mass, [[maybe_unused]] SplatTile& tile) const {
        if (!patch.meets(first[0] - 1, last[0] + 1, axes[0]) || !patch.meets(first[1] - 1, last[1] + 1, axes[1]))
            return;
#if !ON_GPU
        if (greater(last[0] - first[0], last[1] - first[1]) < SplatTile::WIDEST) return deposit_small(work, mass, tile);
#endif
        double total = kernel.integral * reach[0] * reach[1];
        // Over so many pixels the sum is the integral to 1e-8, and most of them may be out of sight.
        if (lesser(reach[0], reach[1]) < WIDE || !patch.zoomed) {
            total = 0;
            for (i64 i = first[0] + team_member() / ACROSS; i <= last[0]; i += DOWN) total += row_sum(i);
            total = team_sum(total);
        }
        if (total == 0) return team_once([&] { deposit_point(work, mass); });
        for (i64 i = first[0] + team_member() / ACROSS; i <= last[0]; i += DOWN) {
            const i64 row = patch.offset(i, axes[0]);
            if (row >= 0) add_row(work, i, row, mass / total);
        }
    }

  private:
    static constexpr double WIDE = 128;
    static constexpr int ACROSS = ON_GPU ? 8 : 1, DOWN = TEAM_SIZE / ACROSS;  // the pixels that a team takes at once
    const Patch& patch;
    const ProjectedKernel& kernel;
    const int axes[2];
    double center[2], reach[2];
    i64 first[2], last[2];

    // Of the pixel so many after the first, in radii.
    template <class T>
    INLINE T offset(T steps, int side) const {
        return (steps + float(double(first[side]) - center[side])) * float(1 / reach[side]);
    }
    INLINE float weight(i64 i, i64 j) const {
        return kernel.at(squared(offset(float(i - first[0]), 0)) + squared(offset(float(j - first[1]), 1)));
    }
    // A particle that covers no pixel's center goes to the pixel that it is in.
    INLINE void deposit_point(const Work& work, double mass) const {
        patch.add(
            work,
            patch.offset(floor_index(center[0] + 0.5), axes[0]) + patch.offset(floor_index(center[1] + 0.5), axes[1]),
            mass);
    }

#if ON_GPU
    INLINE double row_sum(i64 i) const {
        double sum = 0;
        for (i64 j = first[1] + team_member() % ACROSS; j <= last[1]; j += ACROSS) sum += weight(i, j);
        return sum;
    }
    INLINE void add_row(const Work& work, i64 i, i64 row, double scale) const {
        for (i64 j = first[1] + team_member() % ACROSS; j <= last[1]; j += ACROSS)
            patch.add(work, row + patch.offset(j, axes[1]), scale * weight(i, j));
    }
#else
    INLINE Floats weights(i64 i, i64 j) const {
        const Floats steps = __builtin_convertvector(lane_numbers() + i32(j - first[1]), Floats);
        return kernel.at(squared(offset(float(i - first[0]), 0)) + squared(offset(steps, 1)));
    }
    INLINE static void add_to(double* target, const float* values, double scale) {
        for (int half = 0; half < LANES; half += LANES / 2)
            store(target + half, load(target + half) + scale * widened(values + half));
    }
    // The part of a row that lies in the disk.
    INLINE void chord(i64 i, i64& start, i64& stop) const {
        const double half = reach[1] * sqrt(greater(1 - squared((double(i) - center[0]) * (1 / reach[0])), 0.0));
        start = greater(floor_index(center[1] - half) + 1, first[1]);
        stop = lesser(floor_index(center[1] + half), last[1]) + 1;
    }
    INLINE double row_sum(i64 i) const {
        alignas(64) float values[LANES];
        Doubles sums{};
        i64 start, stop;
        for (chord(i, start, stop); start < stop; start += LANES) {
            store(values, weights(i, start));
            sums += widened(values) + widened(values + LANES / 2);
        }
        return lane_sum<double>(sums);
    }
    INLINE void add_row(const Work& work, i64 i, i64 row, double scale) const {
        alignas(64) float values[LANES];
        i64 start, stop;
        for (chord(i, start, stop); start < stop; start += LANES) {
            const i64 place = patch.offset(start, axes[1]), end = patch.offset(start + LANES - 1, axes[1]);
            if (place < 0 && !patch.meets(start, start + LANES - 1, axes[1])) continue;
            store(values, weights(i, start));
            if (place >= 0 && end == place + LANES - 1) {
                add_to(patch.values + row + place, values, scale);
                continue;
            }
            for (int lane = 0; lane < LANES; ++lane)
                patch.add(work, row + patch.offset(start + lane, axes[1]), scale * values[lane]);
        }
    }

    // Most particles are small, and their weights need working out only once. They go in strips that are a vector wide,
    // each with only the rows that meet the disk there.
    INLINE void deposit_small(const Work& work, double mass, SplatTile& tile) const {
        constexpr int MOST_ROWS = SplatTile::WIDEST + LANES,
                      MOST_STRIPS = (SplatTile::WIDEST + SplatTile::LINE) / LANES + 1;
        const int rows = int(last[0] - first[0] + 1), columns = int(last[1] - first[1] + 1);
        if (rows <= 0 || columns <= 0) return deposit_point(work, mass);
        const i64 place = tile.admit(first, last);
        const int skipped = int(place % (LANES / 2)), strips = (skipped + columns + LANES - 1) / LANES;
        alignas(64) float values[MOST_ROWS * MOST_STRIPS * LANES], downs[MOST_ROWS];
        for (int row = 0; row < rows; row += LANES)
            store(downs + row, squared(offset(__builtin_convertvector(lane_numbers() + row, Floats), 0)));
        const float middle = float(center[0] - double(first[0]));
        int starts[MOST_STRIPS], stops[MOST_STRIPS];
        float* next = values;
        for (int strip = 0; strip < strips; ++strip) {
            const Ints steps = lane_numbers() + (strip * LANES - skipped);
            const Floats offsets = offset(__builtin_convertvector(steps, Floats), 1);
            const Floats across = ((steps >= 0) & (steps < columns)) ? squared(offsets) : broadcast(1.0f);
            const float half = float(reach[0]) * sqrtf(greater(1 - lane_least<float>(across), 0.0f));
            starts[strip] = greater(int(middle - half + 0.999f), 0);
            stops[strip] = lesser(int(middle + half + 1.001f), rows);
            for (int row = starts[strip]; row < stops[strip]; ++row, next += LANES)
                store(next, kernel.at(downs[row] + across));
        }
        Doubles low_sums{}, high_sums{};
        for (const float* each = values; each < next; each += LANES)
            low_sums += widened(each), high_sums += widened(each + LANES / 2);
        const double total = lane_sum<double>(low_sums + high_sums), scale = mass / total;
        if (total == 0) return deposit_point(work, mass);
        next = values;
        for (int strip = 0; strip < strips; ++strip)
            for (int row = starts[strip]; row < stops[strip]; ++row, next += LANES)
                add_to(tile.pixels + place - skipped + row * SplatTile::STRIDE + strip * LANES, next, scale);
    }
#endif
};

// The share of a particle that lies between the near and the far side of the patch.
INLINE double share_in_depth(const Patch& patch, int depth, double position, double radius) {
    const Lattice& lattice = patch.lattice;
    const i64 count = lattice.shape[depth], start = patch.start[depth], stop = start + patch.extent[depth];
    if (stop - start == count) return 1;
    const double center = lattice.coordinate(position, depth), reach = greater(radius / lattice.spacing[depth], 1e-100);
    const auto below = [&](i64 index) { return share_below((double(index) - center) / reach); };
    const bool mirrored = lattice.mirrored[depth];
    if (!lattice.periodic[depth] && !mirrored)
        return (stop == count ? 1 : below(stop)) - (start == 0 ? 0 : below(start));
    double share = 0;
    for (i64 image = floor_index((center - reach) / double(count)); double(image * count) <= center + reach; ++image)
        share += mirrored && image % 2 ? below((image + 1) * count - start) - below((image + 1) * count - stop)
                                       : below(stop + image * count) - below(start + image * count);
    return share;
}

// On the CPU it takes one worker.
KERNEL splat_cubic(Teams work, Patch patch, i32 depth, ProjectedKernel kernel, const i64* order, const double* points,
                   const double* masses, const double* radii) {
    const Work adder = as_work(work);
    SplatTile tile(adder, patch, depth);
    for (i64 item : work) {
        const i64 row = order[item], ahead = order[lesser(item + 8, work.count - 1)];
        prefetch(points + 3 * ahead), prefetch(radii + ahead);
        const double share = share_in_depth(patch, depth, points[3 * row + depth], radii[row]);
        if (share > 0)
            Splat(patch, depth, kernel, point_at(points, row), radii[row])
                .deposit(adder, share * (masses ? masses[row] : 1), tile);
    }
}
