// Dots on paper: the radii that give the right tone, and their union on a raster.
#pragma once
#include "spatial/geometry.h"

constexpr int RAYS = 24;

// How far a dot's own part of the page, its Voronoi cell, reaches along each of some rays, squared.
struct Territory {
    float reach2[RAYS];

    INLINE Territory(const double* points, i64 dot, const i64* neighbors, i64 k, const float* rays, Point page,
                     double unit) {
        for (float& each : reach2) each = 1.0f / 3;  // so far it holds one over the reach
        const auto bound = [&](double x, double y) {
            const float across = float(x), down = float(y);
            for (int ray = 0; ray < RAYS; ++ray)
                reach2[ray] = greater(reach2[ray], across * rays[ray] + down * rays[RAYS + ray]);
        };
        const Point own = point_at(points, dot);
        for (i64 place = 0; place < k; ++place) {
            const Point offset = point_at(points, neighbors[dot * k + place]) - own;
            if (norm2(offset) > 0) bound(2 * unit * offset.x / norm2(offset), 2 * unit * offset.y / norm2(offset));
        }
        bound(unit / greater(page.x - own.x, 1e-9), 0), bound(-unit / greater(own.x, 1e-9), 0);
        bound(0, unit / greater(page.y - own.y, 1e-9)), bound(0, -unit / greater(own.y, 1e-9));
        for (float& each : reach2) each = 1 / (each * each);
    }
    // Of its part within a radius. The plain dot has radius 1 and area 1.
    INLINE float area(float radius2) const {
        float sum = 0;
        for (const float each : reach2) sum += lesser(each, radius2);
        return sum / RAYS;
    }
};

// `unit` is the radius of a plain dot. `rays` has their cosines, then their sines.
KERNEL measure_territories(Work work, const double* points, const i64* neighbors, i64 k, const float* rays,
                           double width, double height, double unit, float* areas) {
    for (i64 dot : work) areas[dot] = Territory(points, dot, neighbors, k, rays, {width, height, 0}, unit).area(9);
}

// Each dot grows until it inks its own area of its territory. Among like neighbors it inks the same share as they do
// together, so that chance differences leave no gaps in black.
KERNEL fit_radii(Work work, const double* points, const i64* neighbors, i64 k, const float* rays, double width,
                 double height, double unit, const float* areas, double* radii) {
    constexpr float LARGEST2 = 1.69f;
    for (i64 dot : work) {
        float sum = 0, count = 0;
        for (i64 place = 0; place < k; ++place) {
            const float area = areas[neighbors[dot * k + place]];
            if (area < 1.35f * areas[dot] && areas[dot] < 1.35f * area) sum += area, ++count;
        }
        const float tone = count / greater(sum, 1e-20f), wanted = tone > 0.6f ? tone * areas[dot] : 1;
        const Territory territory(points, dot, neighbors, k, rays, {width, height, 0}, unit);
        float low = 1, high = LARGEST2;
        for (int step = 0; step < 12 && tone < 0.99f; ++step)
            (territory.area((low + high) / 2) < wanted ? low : high) = (low + high) / 2;
        radii[dot] = unit * sqrtf(territory.area(1) >= wanted && tone < 0.99f ? 1 : high);
    }
}

// Sets a bit for each of 32 samples of a pixel that a dot covers. `ellipses` has x, y and the two radii. It takes one
// worker.
KERNEL stamp_dots(Work work, const double* ellipses, i64 width, i64 height, u32* samples) {
    for (i64 dot : work) {
        const double *center = ellipses + 4 * dot, *radii = center + 2;
        const float across = float(1 / radii[0]), down = float(1 / radii[1]);
        for (i64 row = greater(floor_index(center[1] - radii[1]), 0LL);
             row < height && double(row) < center[1] + radii[1]; ++row)
            for (i64 column = greater(floor_index(center[0] - radii[0]), 0LL);
                 column < width && double(column) < center[0] + radii[0]; ++column) {
                const float x = float(double(column) - center[0]), y = float(double(row) - center[1]);
                u32 covered = 0;
                for (int sample = 0; sample < 32; ++sample) {
                    const float dx = (x + (float(sample) + 0.5f) / 32) * across,
                                dy = (y + (float(sample * 7 & 31) + 0.5f) / 32) * down;
                    covered |= u32(dx * dx + dy * dy < 1) << sample;
                }
                samples[row * width + column] |= covered;
            }
    }
}

KERNEL bare_paper(Work work, const u32* samples, u8* levels) {
    for (i64 pixel : work) levels[pixel] = u8((255 * (32 - count_bits(samples[pixel])) + 16) / 32);
}
