// The coarse levels of an SPH image, and their merging into it.
//
// A pixel of level L spans 2^L pixels of the image along each side. The levels lie in the unfolded plane, which goes on
// past the walls, and start at the grid's corner whatever the patch is. A level is doubled by the subdivision of
// quartic B-splines, whose weights are positive and add up to one. So the image is linear in the masses, keeps them,
// and is nowhere negative, and the patches of any blocks add up to the same.
#pragma once
#include "backend/team.h"
#include "jobs/density/estimators/weights.h"

namespace splat {

// The entries of a level's row in the table. It holds only a rectangle of its pixels.
enum LevelEntry { LEVEL_FIRST_ROW, LEVEL_FIRST_COLUMN, LEVEL_ROWS, LEVEL_COLUMNS, LEVEL_START, LEVEL_ENTRIES };
EXPORT(LEVEL_FIRST_ROW, LEVEL_FIRST_COLUMN, LEVEL_ROWS, LEVEL_COLUMNS, LEVEL_START, LEVEL_ENTRIES);
// In pixels of a level, how far the doublings carry mass from a pixel's center, and the limit of their variance.
constexpr double DOUBLING_SPREAD = 2.5, DOUBLING_VARIANCE = 5.0 / 12;
EXPORT(DOUBLING_SPREAD);

ARGUMENT struct Pyramid {
    i32 axes[2];        // of the grid, along which the image's rows and columns are counted
    i32 top;            // the coarsest level
    const i64* levels;  // a row for each from 1 to `top`
    double* values;
    i64 map_size;  // of all levels together

    INLINE const i64* level(int number) const { return levels + (number - 1) * LEVEL_ENTRIES; }
};

// Where the pixels of a level are. Those of level 0 are the patch's own, and fold into it at the walls.
struct Canvas {
    const Patch* folding;
    const i32* axes;
    double* values;
    i64 map_size;
    i64 first[2], extent[2], stride;

    INLINE static Canvas of_patch(const Patch& patch, const Pyramid& pyramid, i64 map_size) {
        const int down = pyramid.axes[0], across = pyramid.axes[1];
        return {&patch,
                pyramid.axes,
                patch.values,
                map_size,
                {patch.start[down], patch.start[across]},
                {patch.extent[down], patch.extent[across]},
                patch.strides[down]};
    }
    INLINE static Canvas of_level(const Pyramid& pyramid, int number) {
        const i64* level = pyramid.level(number);
        return {nullptr,
                pyramid.axes,
                pyramid.values + level[LEVEL_START],
                pyramid.map_size,
                {level[LEVEL_FIRST_ROW], level[LEVEL_FIRST_COLUMN]},
                {level[LEVEL_ROWS], level[LEVEL_COLUMNS]},
                level[LEVEL_COLUMNS]};
    }

    // Side 0 counts rows, and side 1 columns.
    INLINE bool holds(i64 low, i64 high, int side) const {
        return low >= first[side] && high < first[side] + extent[side];
    }
    INLINE bool meets(i64 low, i64 high, int side) const {
        if (high >= first[side] && low < first[side] + extent[side]) return extent[side] > 0;
        return folding && folding->meets(low, high, axes[side]);
    }
    INLINE i64 offset(i64 index, int side) const {
        if (holds(index, index, side)) return (index - first[side]) * (side == 0 ? stride : 1);
        return folding ? folding->offset(index, axes[side]) : OUTSIDE;
    }
};

// Of the unfolded plane, inclusive.
ARGUMENT struct Rectangle {
    i64 first[2];
    i64 last[2];

    INLINE int count(int side) const { return int(last[side] - first[side] + 1); }
    // The pixels of a level above that give to these.
    INLINE Rectangle sources(int levels_above) const {
        Rectangle wider = *this;
        for (int level = 0; level < levels_above; ++level)
            for (int side = 0; side < 2; ++side) {
                wider.first[side] = (wider.first[side] >> 1) - 1;
                wider.last[side] = (wider.last[side] >> 1) + 1;
            }
        return wider;
    }
    INLINE bool meets(const Canvas& canvas) const {
        return canvas.meets(first[0], last[0], 0) && canvas.meets(first[1], last[1], 1);
    }
};

// The image is merged a tile at a time, so that the doublings stay in the CPU's cache or a team's memory.
constexpr int TEAM_TILE_ROWS = 16, TEAM_TILE_COLUMNS = 32, THREAD_TILE_ROWS = 32, THREAD_TILE_COLUMNS = 128;

FORMULA i64 tiles_to_merge(i64 rows, i64 columns, i32 team_size) {
    const int height = team_size > 1 ? TEAM_TILE_ROWS : THREAD_TILE_ROWS;
    const int width = team_size > 1 ? TEAM_TILE_COLUMNS : THREAD_TILE_COLUMNS;
    return ((rows + height - 1) / height) * ((columns + width - 1) / width);
}

class Tile {
  public:
    static constexpr int MOST_ROWS = TEAM_SIZE > 1 ? TEAM_TILE_ROWS : THREAD_TILE_ROWS;
    static constexpr int MOST_COLUMNS = TEAM_SIZE > 1 ? TEAM_TILE_COLUMNS : THREAD_TILE_COLUMNS;

    // Sums the levels from `top` down to 1 for one map, and adds them to a rectangle of the image.
    INLINE void merge(const Work& work, const Pyramid& pyramid, int top, int map, const Rectangle& shown,
                      const Canvas& image) {
        Rectangle coarse = shown.sources(top);
        double* corner = pixels[0];
        for (int row = 0; row < coarse.count(0); ++row)
            team_for(0, coarse.count(1), [&](int column) { pixels[row][column] = 0; });
        for (int level = top; level > 0; --level) {
            add_level(corner, coarse, Canvas::of_level(pyramid, level), map);
            const Rectangle fine = shown.sources(level - 1);
            double_pixels(corner, coarse.count(0), coarse.count(1));
            corner = &pixels[fine.first[0] & 1][fine.first[1] & 1];
            coarse = fine;
        }
        add_to_image(work, corner, shown, image, map);
    }

  private:
    // A doubling gives pairs of pixels, so one too many at each end.
    static constexpr int STRIDE = MOST_COLUMNS + 2;
    double pixels[MOST_ROWS + 2][STRIDE];
    double widened[MOST_ROWS / 2 + 3][STRIDE];
    i64 column_offsets[MOST_COLUMNS];

    // The mass in the half of a pixel that lies toward `near`.
    INLINE static double half_of(double near, double own, double far) {
        return (5.0 / 32) * near + (10.0 / 32) * own + (1.0 / 32) * far;
    }

    INLINE static void add_level(double* corner, const Rectangle& held, const Canvas& level, int map) {
        const i64 first = greater(held.first[1], level.first[1]);
        const i64 stop = lesser(held.last[1] + 1, level.first[1] + level.extent[1]);
        for (int row = 0; first < stop && row < held.count(0); ++row) {
            const i64 place = level.offset(held.first[0] + row, 0);
            if (place < 0) continue;
            const double* source = level.values + map * level.map_size + place + level.offset(first, 1);
            double* target = corner + row * STRIDE + (first - held.first[1]);
            team_for(0, int(stop - first), [&](int column) { target[column] += source[column]; });
        }
    }

    // Leaves in `pixels` the quarters of all but the outermost of these.
    INLINE void double_pixels(const double* corner, int rows, int columns) {
        for (int row = 0; row < rows; ++row) {
            const double* source = corner + row * STRIDE;
            team_for(0, columns - 2, [&](int column) {
                const double left = source[column], own = source[column + 1], right = source[column + 2];
                widened[row][2 * column] = half_of(left, own, right);
                widened[row][2 * column + 1] = half_of(right, own, left);
            });
        }
        for (int row = 0; row < rows - 2; ++row)
            team_for(0, 2 * (columns - 2), [&](int column) {
                const double above = widened[row][column], own = widened[row + 1][column];
                const double below = widened[row + 2][column];
                pixels[2 * row][column] = half_of(above, own, below);
                pixels[2 * row + 1][column] = half_of(below, own, above);
            });
    }

    INLINE void add_to_image(const Work& work, const double* corner, const Rectangle& shown, const Canvas& image,
                             int map) {
        team_for(0, shown.count(1),
                 [&](int column) { column_offsets[column] = image.offset(shown.first[1] + column, 1); });
        for (int row = 0; row < shown.count(0); ++row) {
            double* target = image.values + map * image.map_size + image.offset(shown.first[0] + row, 0);
            const double* source = corner + row * STRIDE;
            team_for(0, shown.count(1), [&](int column) { work.add(target + column_offsets[column], source[column]); });
        }
    }
};

// Every pixel of `shown` must fold into the patch. An item is a tile.
KERNEL merge_levels(Teams work, Patch patch, Pyramid pyramid, Weights weights, Rectangle shown) {
    TEAM_MEMORY(Tile, tile);
    const Canvas image = Canvas::of_patch(patch, pyramid, weights.map_size);
    const i64 tiles_across = (shown.last[1] - shown.first[1]) / Tile::MOST_COLUMNS + 1;
    for (i64 item : work) {
        const i64 row = shown.first[0] + item / tiles_across * Tile::MOST_ROWS;
        const i64 column = shown.first[1] + item % tiles_across * Tile::MOST_COLUMNS;
        const i64 last_row = lesser(row + Tile::MOST_ROWS - 1, shown.last[0]);
        const i64 last_column = lesser(column + Tile::MOST_COLUMNS - 1, shown.last[1]);
        const Rectangle part{{row, column}, {last_row, last_column}};
        int top = pyramid.top;
        while (top > 0 && !part.sources(top).meets(Canvas::of_level(pyramid, top))) --top;
        for (int map = 0; top > 0 && map < weights.maps; ++map)
            tile.merge(as_work(work), pyramid, top, map, part, image);
    }
}

}  // namespace splat
