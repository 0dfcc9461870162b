// Images of the cubic spline kernel, integrated along the line of sight.
//
// Each particle is drawn on the level of a pyramid where it is a few pixels wide, so its cost does not grow with the
// image. Its weights there are scaled to add up to one, so it keeps its mass however few pixels it covers.
#pragma once
#include "jobs/density/estimators/splat_profile.h"
#include "jobs/density/estimators/splat_pyramid.h"

namespace splat {

// A particle on its level, with the share of its weights that it draws.
struct Splat {
    const Canvas& canvas;
    Span down, across;
    const Weights& weights;
    i64 row;
    double share;

    INLINE bool is_in_sight() const {
        return canvas.meets(down.first - 1, down.last + 1, 0) && canvas.meets(across.first - 1, across.last + 1, 1);
    }
    INLINE void add(const Work& work, i64 place, double part) const {
        if (place < 0) return;
        for (int map = 0; map < weights.maps; ++map)
            work.add(canvas.values + map * canvas.map_size + place, part * share * weights.of(row, map));
    }
    // One that covers no pixel's center goes to the pixel that it is in.
    INLINE void draw_as_point(const Work& work) const {
        const i64 i = floor_index(down.center + 0.5), j = floor_index(across.center + 0.5);
        team_once([&] { add(work, canvas.offset(i, 0) + canvas.offset(j, 1), 1); });
    }
};

// The team walks the pixels twice, first for their sum.
template <class Profile>
INLINE void draw_by_pixels(const Work& work, const Splat& splat, const Profile& profile) {
    constexpr int ACROSS = TEAM_SIZE > 1 ? 8 : 1, DOWN = TEAM_SIZE / ACROSS;  // the pixels that a team takes at once
    const Span &down = splat.down, &across = splat.across;
    const i64 first_row = down.first + team_member() / ACROSS, first_column = across.first + team_member() % ACROSS;
    double total = 0;
    for (i64 i = first_row; i <= down.last && !work.interrupted(); i += DOWN)
        for (i64 j = first_column; j <= across.last; j += ACROSS) total += profile.weight(down, i, across, j);
    total = team_sum(total);
    if (total == 0) return splat.draw_as_point(work);
    const double scale = 1 / total;
    for (i64 i = first_row; i <= down.last && !work.interrupted(); i += DOWN) {
        const i64 place = splat.canvas.offset(i, 0);
        for (i64 j = first_column; place >= 0 && j <= across.last; j += ACROSS) {
            const double weight = profile.weight(down, i, across, j);
            if (weight != 0) splat.add(work, place + splat.canvas.offset(j, 1), scale * weight);
        }
    }
}

#if ON_GPU

INLINE void draw(const Work& work, const Splat& splat, const PolynomialProfile& profile) {
    draw_by_pixels(work, splat, profile);
}

#else

// The CPU works a particle's weights out once, in strips that are a vector wide. Each has only the rows that meet the
// ellipse there.
class Strips {
  public:
    INLINE static bool can_hold(const Splat& splat) {
        const i64 rows = splat.down.count(), strips = splat.across.count() / LANES + 2;
        return rows <= MOST_ROWS && strips <= MOST_STRIPS && rows * strips <= MOST_VECTORS;
    }

    INLINE Strips(const Splat& particle, const PolynomialProfile& profile) : splat(particle) {
        const Span &down = splat.down, &across = splat.across;
        const int rows = int(down.count());
        // Vectors that start at multiples of their size straddle no cache lines.
        const u64 address = u64(splat.canvas.values) / sizeof(double) + u64(across.first - splat.canvas.first[1]);
        const int skipped = int(address % HALF);
        first_column = across.first - skipped;
        count = (skipped + int(across.count()) + LANES - 1) / LANES;

        alignas(64) float row_distances2[MOST_ROWS];
        for (int row = 0; row < rows; row += LANES) store(row_distances2 + row, down.distance2(steps_from(row)));
        const float middle = float(down.center - double(down.first));
        i32* next = values;
        Ints sums{};
        for (int strip = 0; strip < count; ++strip) {
            const Floats rests = 1 - across.distance2(steps_from(strip * LANES - skipped));
            const float half = float(down.reach) * sqrtf(-lane_least<float>(lesser(-rests, Floats{})));
            starts[strip] = greater(int(middle - half + 1), 0);
            stops[strip] = lesser(int(middle + half + 1), rows);
            for (int row = starts[strip], stop = stops[strip]; row < stop; ++row, next += LANES) {
                const Ints weights = truncated(profile.at(rests - row_distances2[row]));
                store(next, weights);
                sums += weights;
            }
        }
        alignas(64) i32 lane_sums[LANES];
        store(lane_sums, sums);
        total = lane_sum<double>(as_doubles(lane_sums) + as_doubles(lane_sums + HALF));
    }

    INLINE void draw(const Work& work) const {
        if (total == 0) return splat.draw_as_point(work);
        const Canvas& canvas = splat.canvas;
        const bool is_whole = canvas.holds(splat.down.first, splat.down.last, 0) &&
                              canvas.holds(first_column, first_column + count * LANES - 1, 1);
        for (int map = 0; map < splat.weights.maps; ++map) {
            double* pixels = canvas.values + map * canvas.map_size;
            const double scale = splat.share * splat.weights.of(splat.row, map) / total;
            if (is_whole)
                add_whole(pixels, scale);
            else
                add_at_edge(pixels, scale);
        }
    }

  private:
    static constexpr int HALF = LANES / 2, MOST_ROWS = 512, MOST_STRIPS = 256, MOST_VECTORS = 4096;
    static_assert(2 * i64(PolynomialProfile::PEAK) * MOST_VECTORS <= 1LL << 31, "a lane's sum must fit 32 bits");
    const Splat& splat;
    i64 first_column;
    int count;
    double total;
    int starts[MOST_STRIPS], stops[MOST_STRIPS];
    alignas(64) i32 values[MOST_VECTORS * LANES];

    INLINE static Floats steps_from(int first) { return __builtin_convertvector(lane_numbers() + first, Floats); }
    INLINE static Doubles as_doubles(const i32* numbers) {
#if defined(__AVX512F__)
        return _mm512_cvtepi32_pd(load_as<__m256i>(numbers));
#elif defined(__AVX2__)
        return widened(load_as<Vector<i32, 4>>(numbers));
#else
        return Doubles{double(numbers[0]), double(numbers[1])};
#endif
    }
    INLINE static void add_vector(double* target, const i32* weights, Doubles scale) {
        const Doubles low = multiply_add(as_doubles(weights), scale, load(target));
        const Doubles high = multiply_add(as_doubles(weights + HALF), scale, load(target + HALF));
        store(target, low);
        store(target + HALF, high);
    }

    INLINE void add_whole(double* pixels, double scale) const {
        const i64 stride = splat.canvas.stride;
        double* corner = pixels + splat.canvas.offset(splat.down.first, 0) + splat.canvas.offset(first_column, 1);
        const i32* next = values;
        for (int strip = 0; strip < count; ++strip, corner += LANES)
            for (int row = starts[strip], stop = stops[strip]; row < stop; ++row, next += LANES)
                add_vector(corner + row * stride, next, broadcast(scale));
    }

    INLINE void add_at_edge(double* pixels, double scale) const {
        i64 row_offsets[MOST_ROWS], column_offsets[LANES];
        for (int row = 0; row < splat.down.count(); ++row)
            row_offsets[row] = splat.canvas.offset(splat.down.first + row, 0);
        const i32* next = values;
        for (int strip = 0; strip < count; ++strip) {
            const i64 column = first_column + strip * LANES;
            const bool is_whole = splat.canvas.holds(column, column + LANES - 1, 1);
            for (int lane = 0; lane < LANES; ++lane) column_offsets[lane] = splat.canvas.offset(column + lane, 1);
            for (int row = starts[strip]; row < stops[strip]; ++row, next += LANES) {
                if (row_offsets[row] < 0) continue;
                double* line = pixels + row_offsets[row];
                if (is_whole) {
                    add_vector(line + column_offsets[0], next, broadcast(scale));
                    continue;
                }
                for (int lane = 0; lane < LANES; ++lane)
                    if (column_offsets[lane] >= 0) line[column_offsets[lane]] += scale * next[lane];
            }
        }
    }
};

INLINE void draw(const Work& work, const Splat& splat, const PolynomialProfile& profile) {
    if (Strips::can_hold(splat))
        Strips(splat, profile).draw(work);
    else
        draw_by_pixels(work, splat, profile);
}

#endif

// The share of a particle that lies between the near and the far side of the patch.
INLINE double share_in_depth(const Patch& patch, int depth, double position, double radius) {
    constexpr double LEAST_REACH = 1e-100;  // so that a radius of 0 can divide
    const DensityGrid& grid = patch.grid;
    const i64 count = grid.shape[depth], start = patch.start[depth], stop = start + patch.extent[depth];
    if (stop - start == count) return 1;
    const double center = grid.coordinate(position, depth), reach = greater(radius / grid.spacing[depth], LEAST_REACH);
    if (center - reach >= double(start) && center + reach < double(stop)) return 1;
    const auto between = [&](i64 near, i64 far) {
        return cubic_spline::share_below((double(far) - center) / reach) -
               cubic_spline::share_below((double(near) - center) / reach);
    };
    const bool is_mirrored = grid.mirrored[depth];
    if (!grid.periodic[depth] && !is_mirrored) return between(start, stop);
    double share = 0;
    for (i64 image = floor_index((center - reach) / double(count)); double(image * count) <= center + reach; ++image) {
        if (is_mirrored && image % 2)
            share += between((image + 1) * count - stop, (image + 1) * count - start);
        else
            share += between(image * count + start, image * count + stop);
    }
    return share;
}

// The coarsest level on which a radius spans the least reach. `threshold` is that reach on level 0, as a length.
FORMULA i32 level_of(double radius, double threshold) { return highest_bit(u64(floor_index(radius / threshold) | 1)); }

// A particle's ellipse on its level.
struct Footprint {
    Span down, across;
    double blur;  // the variance that the doublings add, over the squared reach
};

// From positions and radii to pixels.
class ImageFrame {
  public:
    INLINE ImageFrame(const DensityGrid& grid, const Pyramid& pyramid, const Profiles& profiles) {
        for (int side = 0; side < 2; ++side) {
            axes[side] = pyramid.axes[side];
            origin[side] = grid.origin[axes[side]];
            pixels_per_length[side] = 1 / grid.spacing[axes[side]];
        }
        const double sides[2] = {grid.spacing[axes[0]], grid.spacing[axes[1]]};
        threshold = profiles.least_reach * greater(sides[0], sides[1]);
        // Oblong pixels blur more along their longer side. A polynomial answers to the mean, and shrinking to the rest.
        mean_side2 = (squared(sides[0]) + squared(sides[1])) / 2;
        for (int side = 0; side < 2; ++side) {
            const double mean_share = mean_side2 / squared(sides[side]);
            shrinkage[side] = profiles.shrinkage * mean_share + PLAIN_SHRINKAGE * (1 - mean_share);
        }
    }

    INLINE int level(double radius) const { return level_of(radius, threshold); }
    INLINE double pixel(const double* position, int side) const {
        return (position[axes[side]] - origin[side]) * pixels_per_length[side];
    }
    INLINE Footprint footprint(const double* position, double radius, int level) const {
        constexpr double LEAST_REACH = 1e-3;  // which single precision still resolves within a pixel
        if (level == 0) {
            const auto span = [&](int side) {
                return Span(pixel(position, side) - 0.5, greater(radius * pixels_per_length[side], LEAST_REACH));
            };
            return {span(0), span(1), 0};
        }
        const double scale = 1 / double(1LL << level);
        const double variance = DOUBLING_VARIANCE * (1 - squared(scale));
        const auto span = [&](int side) {
            const double reach = radius * pixels_per_length[side] * scale;
            return Span(pixel(position, side) * scale - 0.5, sqrt(squared(reach) - shrinkage[side] * variance));
        };
        return {span(0), span(1), variance * mean_side2 / squared(radius * scale)};
    }

  private:
    int axes[2];
    double origin[2], pixels_per_length[2], shrinkage[2];
    double threshold, mean_side2;
};

constexpr int SPLAT_LABELS = 1 << 16;
EXPORT(SPLAT_LABELS);

// Labels by whose order each particle finds its pixels in the cache: its level, then its square of 16² pixels there.
KERNEL label_splats(Work work, Patch patch, Pyramid pyramid, Profiles profiles, const double* points,
                    const double* radii, i32* labels) {
    constexpr int SQUARE_SHIFT = 4, SQUARES_DOWN = 128, SQUARES_ACROSS = 128;  // farther ones share labels
    const ImageFrame frame(patch.grid, pyramid, profiles);
    for (i64 row : work) {
        const int level = frame.level(radii[row]);
        const auto square = [&](int side) {
            return u64(floor_index(frame.pixel(points + 3 * row, side)) >> level >> SQUARE_SHIFT);
        };
        const u64 square_row = u64(level) * SQUARES_DOWN + square(0) % SQUARES_DOWN;
        labels[row] = i32((square_row * SQUARES_ACROSS + square(1) % SQUARES_ACROSS) % SPLAT_LABELS);
    }
}

// Draws the particles of the levels from `lowest` up. On the CPU it takes one worker.
KERNEL draw_splats(Teams work, Patch patch, Pyramid pyramid, Profiles profiles, i32 lowest, const i64* order,
                   const double* points, Weights weights, const double* radii) {
    constexpr int FETCHED_AHEAD = 8;  // particles
    const int depth = 3 - pyramid.axes[0] - pyramid.axes[1];
    const ImageFrame frame(patch.grid, pyramid, profiles);
    const Canvas image = Canvas::of_patch(patch, pyramid, weights.map_size);
    for (i64 item : work) {
        const i64 row = order[item], ahead = order[lesser(item + FETCHED_AHEAD, work.count - 1)];
        prefetch(points + 3 * ahead);
        prefetch(radii + ahead);
        if (weights.values) prefetch(weights.values + ahead * weights.maps);

        const double* position = points + 3 * row;
        const double radius = radii[row];
        const int level = frame.level(radius);
        if (level < lowest || level > pyramid.top) continue;
        const Canvas canvas = level == 0 ? image : Canvas::of_level(pyramid, level);
        const Footprint footprint = frame.footprint(position, radius, level);
        const double share = share_in_depth(patch, depth, position[depth], radius);
        const Splat splat{canvas, footprint.down, footprint.across, weights, row, share};
        if (splat.share <= 0 || !splat.is_in_sight()) continue;
        if (profiles.columns)
            draw_by_pixels(as_work(work), splat, TabulatedProfile{profiles});
        else
            draw(as_work(work), splat, PolynomialProfile(profiles, footprint.blur));
    }
}

}  // namespace splat
