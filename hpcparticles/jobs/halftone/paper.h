// Dots on paper: the radii that give the right tone, and their union on a raster.
#pragma once
#include "spatial/geometry.h"

namespace halftone {

constexpr int RAYS = 24;
EXPORT(RAYS);

ARGUMENT struct Page {
    const double* points;
    const i64* neighbors;  // k for each dot
    i64 k;
    const float* rays;  // their cosines, then their sines
    double size[2];
    double plain_radius;  // the unit of the lengths below; such a dot has the area 1
};

// How far a dot's own part of the page, its Voronoi cell, reaches along each of some rays.
class Territory {
  public:
    static constexpr float FARTHEST = 3;  // beyond any radius that a dot grows to

    INLINE Territory(const Page& page, i64 dot) {
        constexpr double LEAST_GAP = 1e-9;  // keeps a dot on the page's edge from dividing by zero
        float over_reach[RAYS];
        for (float& each : over_reach) each = 1 / FARTHEST;
        // For a wall whose normal, over its distance, is (x, y).
        const auto add_wall = [&](double x, double y) {
            const float across = float(x), down = float(y);
            for (int ray = 0; ray < RAYS; ++ray)
                over_reach[ray] = greater(over_reach[ray], across * page.rays[ray] + down * page.rays[RAYS + ray]);
        };
        const double unit = page.plain_radius;
        const Point own = point_at(page.points, dot);
        for (i64 place = 0; place < page.k; ++place) {
            const Point offset = point_at(page.points, page.neighbors[dot * page.k + place]) - own;
            if (norm2(offset) > 0) add_wall(2 * unit * offset.x / norm2(offset), 2 * unit * offset.y / norm2(offset));
        }
        add_wall(unit / greater(page.size[0] - own.x, LEAST_GAP), 0);
        add_wall(-unit / greater(own.x, LEAST_GAP), 0);
        add_wall(0, unit / greater(page.size[1] - own.y, LEAST_GAP));
        add_wall(0, -unit / greater(own.y, LEAST_GAP));
        for (int ray = 0; ray < RAYS; ++ray) reach2[ray] = 1 / squared(over_reach[ray]);
    }

    INLINE float area_within(float radius2) const {
        float sum = 0;
        for (const float each : reach2) sum += lesser(each, radius2);
        return sum / RAYS;
    }

  private:
    float reach2[RAYS];
};

KERNEL measure_territories(Work work, Page page, float* areas) {
    for (i64 dot : work) areas[dot] = Territory(page, dot).area_within(squared(Territory::FARTHEST));
}

// The share of the paper that is to be inked, among those of a dot's neighbors whose territories are like its own.
INLINE float tone_around(const Page& page, i64 dot, const float* areas) {
    constexpr float ALIKE = 1.35f;  // a greater ratio of areas marks an edge in the picture, and not chance
    constexpr float LEAST_AREA = 1e-20f;
    float sum = 0, count = 0;
    for (i64 place = 0; place < page.k; ++place) {
        const float area = areas[page.neighbors[dot * page.k + place]];
        if (area < ALIKE * areas[dot] && areas[dot] < ALIKE * area) {
            sum += area;
            ++count;
        }
    }
    return count / greater(sum, LEAST_AREA);
}

// Each dot grows until it inks its own area of its territory. In dark tones it inks the same share as its neighbors do
// together, so that chance differences leave no gaps in black.
INLINE float fitted_radius2(const Page& page, i64 dot, const float* areas) {
    constexpr float LARGEST2 = 1.69f;  // a square's corners are 1.25 plain radii from its center
    constexpr float DARK = 0.6f, BLACK = 0.99f;
    constexpr int BISECTIONS = 12;
    const float tone = tone_around(page, dot, areas);
    if (tone >= BLACK) return LARGEST2;
    const float wanted = tone > DARK ? tone * areas[dot] : 1;
    const Territory territory(page, dot);
    if (territory.area_within(1) >= wanted) return 1;
    float low = 1, high = LARGEST2;
    for (int step = 0; step < BISECTIONS; ++step) {
        const float middle = (low + high) / 2;
        if (territory.area_within(middle) < wanted)
            low = middle;
        else
            high = middle;
    }
    return high;
}

KERNEL fit_radii(Work work, Page page, const float* areas, double* radii) {
    for (i64 dot : work) radii[dot] = page.plain_radius * sqrtf(fitted_radius2(page, dot, areas));
}

constexpr int SAMPLES = 32;  // of a pixel, one for each bit of a word

// A bit for each sample that an ellipse about the origin covers, of the pixel whose corner is at (x, y).
INLINE u32 covered_samples(float x, float y, float over_width, float over_height) {
    constexpr int ROW_STEP = 7;  // has no factor in common with SAMPLES, so each sample has a row of its own
    u32 covered = 0;
    for (int sample = 0; sample < SAMPLES; ++sample) {
        const float dx = (x + (float(sample) + 0.5f) / SAMPLES) * over_width;
        const float dy = (y + (float(sample * ROW_STEP & (SAMPLES - 1)) + 0.5f) / SAMPLES) * over_height;
        covered |= u32(dx * dx + dy * dy < 1) << sample;
    }
    return covered;
}

// `ellipses` has x, y and the two radii. It takes one worker.
KERNEL ink_dots(Work work, const double* ellipses, i64 width, i64 height, u32* samples) {
    for (i64 dot : work) {
        const double *center = ellipses + 4 * dot, *radii = center + 2;
        const float over_width = float(1 / radii[0]), over_height = float(1 / radii[1]);
        const i64 first_row = greater(floor_index(center[1] - radii[1]), 0LL);
        const i64 first_column = greater(floor_index(center[0] - radii[0]), 0LL);
        for (i64 row = first_row; row < height && double(row) < center[1] + radii[1]; ++row) {
            if (work.interrupted()) return;
            for (i64 column = first_column; column < width && double(column) < center[0] + radii[0]; ++column)
                samples[row * width + column] |= covered_samples(
                    float(double(column) - center[0]), float(double(row) - center[1]), over_width, over_height);
        }
    }
}

KERNEL bare_paper(Work work, const u32* samples, u8* levels) {
    for (i64 pixel : work) levels[pixel] = u8((255 * (SAMPLES - count_bits(samples[pixel])) + SAMPLES / 2) / SAMPLES);
}

}  // namespace halftone
