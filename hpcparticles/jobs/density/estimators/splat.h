// Images of SPH's kernels, integrated along the line of sight.
//
// Each particle is drawn on the level of a pyramid where it is a few pixels wide, so its cost does not grow with the
// image. Its weights there are scaled to add up to one, so it keeps its mass however few pixels it covers.
#pragma once
#include "jobs/density/estimators/splat_cut.h"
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

// The team walks the pixels twice, first for their sum. That is of the `whole` profile, if it draws only a part.
template <class Profile>
INLINE void draw_by_pixels(const Work& work, const Splat& splat, const Profile& profile, const Profile& whole) {
    constexpr int ACROSS = TEAM_SIZE > 1 ? 8 : 1, DOWN = TEAM_SIZE / ACROSS;  // the pixels that a team takes at once
    const Span &down = splat.down, &across = splat.across;
    const i64 first_row = down.first + team_member() / ACROSS, first_column = across.first + team_member() % ACROSS;
    double total = 0;
    for (i64 i = first_row; i <= down.last && !work.interrupted(); i += DOWN)
        for (i64 j = first_column; j <= across.last; j += ACROSS) total += whole.weight(down, i, across, j);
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

template <class Profile>
INLINE void draw(const Work& work, const Splat& splat, const Profile& profile) {
    draw_by_pixels(work, splat, profile, profile);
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

    template <class Profile>
    INLINE Strips(const Splat& particle, const Profile& profile) : splat(particle) {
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
    static_assert(2 * i64(PEAK) * MOST_VECTORS <= 1LL << 31, "a lane's sum must fit 32 bits");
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

template <class Profile>
INLINE void draw(const Work& work, const Splat& splat, const Profile& profile) {
    if (Strips::can_hold(splat))
        Strips(splat, profile).draw(work);
    else
        draw_by_pixels(work, splat, profile, profile);
}

#endif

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
    // A `plain` frame is for all profiles but the whole cubic spline's polynomial.
    INLINE ImageFrame(const DensityGrid& grid, const Pyramid& pyramid, const Profiles& profiles, bool plain) {
        for (int side = 0; side < 2; ++side) {
            axes[side] = pyramid.axes[side];
            origin[side] = grid.origin[axes[side]];
            pixels_per_length[side] = 1 / grid.spacing[axes[side]];
        }
        const double sides[2] = {grid.spacing[axes[0]], grid.spacing[axes[1]]};
        threshold = (plain ? profiles.plain_reach : profiles.least_reach) * greater(sides[0], sides[1]);
        // Oblong pixels blur more along their longer side. A polynomial answers to the mean, and shrinking to the rest.
        mean_side2 = (squared(sides[0]) + squared(sides[1])) / 2;
        for (int side = 0; side < 2; ++side) {
            const double mean_share = mean_side2 / squared(sides[side]);
            const double own = plain ? profiles.plain_shrinkage : profiles.shrinkage;
            shrinkage[side] = own * mean_share + profiles.plain_shrinkage * (1 - mean_share);
        }
    }

    INLINE int level(double radius) const { return level_of(radius, threshold); }
    INLINE bool spans_a_pixel(double radius) const {
        return radius * lesser(pixels_per_length[0], pixels_per_length[1]) > 1;
    }
    INLINE double pixel(const double* position, int side) const {
        return (position[axes[side]] - origin[side]) * pixels_per_length[side];
    }
    // The share of a radius that is left of it in a span.
    INLINE double narrowing(const Span& span, int side, double radius, int level) const {
        return span.reach * double(1LL << level) / (radius * pixels_per_length[side]);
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
    const ImageFrame frame(patch.grid, pyramid, profiles, false);
    for (i64 row : work) {
        const int level = frame.level(radii[row]);
        const auto square = [&](int side) {
            return u64(floor_index(frame.pixel(points + 3 * row, side)) >> level >> SQUARE_SHIFT);
        };
        const u64 square_row = u64(level) * SQUARES_DOWN + square(0) % SQUARES_DOWN;
        labels[row] = i32((square_row * SQUARES_ACROSS + square(1) % SQUARES_ACROSS) % SPLAT_LABELS);
    }
}

// Draws particles on the levels from `lowest` up.
struct Painter {
    const Work& work;
    const Patch& patch;
    const Pyramid& pyramid;
    const Profiles& profiles;
    const sph::Shape& shape;
    const mirrors::Mirrors& walls;
    const Weights& weights;
    int lowest;
    Canvas image = Canvas::of_patch(patch, pyramid, weights.map_size);
    ImageFrame frame{patch.grid, pyramid, profiles, false}, plain_frame{patch.grid, pyramid, profiles, true};

    // Calls paint(splat, footprint) if the particle shows.
    template <class Paint>
    INLINE void place(const ImageFrame& on, int level, const double* position, double radius, i64 row, double share,
                      Paint paint) const {
        if (level < lowest || level > pyramid.top || share <= 0) return;
        const Canvas canvas = level == 0 ? image : Canvas::of_level(pyramid, level);
        const Footprint footprint = on.footprint(position, radius, level);
        const Splat splat{canvas, footprint.down, footprint.across, weights, row, share};
        if (splat.is_in_sight()) paint(splat, footprint);
    }

    INLINE void draw_whole_spline(const double* position, double radius, i64 row) const {
        place(frame, frame.level(radius), position, radius, row, 1,
              [&](const Splat& splat, const Footprint& footprint) {
                  draw(work, splat, PolynomialProfile(profiles, footprint.blur));
              });
    }

    FLATTENED void draw_plain(const double* position, double radius, i64 row, const Depths& depths,
                              const FittedProfile& whole) const {
        const double outline = radius * sqrt(depths.outline2());
        const double share = depths.share_of(shape);
        place(plain_frame, plain_frame.level(outline), position, outline, row, share, [&](const Splat& splat, auto&) {
            const TabulatedProfile table{profiles};
            if (profiles.columns) return draw_by_pixels(work, splat, table, table);
            draw(work, splat, depths.cut_particle() ? fitted_profile(profiles, shape, depths) : whole);
        });
    }

    // A particle at a wall takes the coarser of the frames' levels, since its pixels are costly.
    FLATTENED void draw_chords(const double* position, double radius, i64 row, const Depths& depths,
                               bool walled) const {
        if (depths.outline2() <= 0) return;
        const int level = walled ? frame.level(radius) : plain_frame.level(radius);
        const double share = walled ? 1 : depths.share_of(shape);
        place(plain_frame, level, position, radius, row, share, [&](const Splat& splat, auto&) {
            const int axes[3] = {pyramid.axes[0], pyramid.axes[1], 3 - pyramid.axes[0] - pyramid.axes[1]};
            const double narrowing[2] = {plain_frame.narrowing(splat.down, 0, radius, level),
                                         plain_frame.narrowing(splat.across, 1, radius, level)};
            const ChordProfile chords(profiles, shape, walled ? walls : mirrors::Mirrors::none(), axes,
                                      point_at(position, 0), radius, narrowing);
            const ChordsWithin shown(chords, depths), whole(chords, depths.whole());
            draw_by_pixels(work, splat, shown, walled && depths.cut_particle() ? whole : shown);
        });
    }
};

// The `walls` are those at which the grid does not fold. On the CPU it takes one worker.
KERNEL draw_splats(Teams work, Patch patch, Pyramid pyramid, Profiles profiles, sph::Shape shape,
                   mirrors::Mirrors walls, i32 lowest, const i64* order, const double* points, Weights weights,
                   const double* radii) {
    constexpr int FETCHED_AHEAD = 8;  // particles
    const int depth = 3 - pyramid.axes[0] - pyramid.axes[1];
    const Work adder = as_work(work);
    const Painter painter{adder, patch, pyramid, profiles, shape, walls, weights, lowest};
    const FittedProfile whole = fitted_profile(profiles, shape, Depths(patch, depth, 0, 0).whole());
    for (i64 item : work) {
        const i64 row = order[item], ahead = order[lesser(item + FETCHED_AHEAD, work.count - 1)];
        prefetch(points + 3 * ahead);
        prefetch(radii + ahead);
        if (weights.values) prefetch(weights.values + ahead * weights.maps);

        const double* position = points + 3 * row;
        const double radius = radii[row];
        const Depths depths(patch, depth, position[depth], radius);
        // One that is narrower than a pixel keeps its mass there anyway.
        const bool walled =
            profiles.parts && painter.frame.spans_a_pixel(radius) && walls.are_crossed(point_at(position, 0), radius);
        if (walled || (profiles.columns && depths.cut_particle() && radius > 0))
            painter.draw_chords(position, radius, row, depths, walled);
        else if (profiles.terms && !depths.cut_particle())
            painter.draw_whole_spline(position, radius, row);
        else
            painter.draw_plain(position, radius, row, depths, whole);
    }
}

}  // namespace splat
