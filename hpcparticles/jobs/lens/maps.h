// Passes over the maps of a batch of images, of which this rank has some rows.
#pragma once
#include "backend/portable.h"

namespace lens {

// Each goes by image, row and column.
ARGUMENT struct Maps {
    const double* convergence;
    double* deflection_x;
    double* deflection_y;
    double* shear_1;
    double* shear_2;
    i64 rows;
    i64 columns;

    INLINE i64 first_of(i64 image, i64 row) const { return (image * rows + row) * columns; }
};

enum RingSum { RING_CONVERGENCE, RING_TANGENTIAL, RING_SUMS };
EXPORT(RING_CONVERGENCE, RING_TANGENTIAL, RING_SUMS);

// Each item is an image. `x` and `y` are the coordinates of the rows and of the columns, about the middle. A pixel
// beyond the last ring has the number `ring_count`.
KERNEL sum_rings(Work work, Maps maps, const double* x, const double* y, const i32* rings, i64 ring_count,
                 double* sums) {
    for (i64 image : work)
        for (i64 row = 0; row < maps.rows && !work.interrupted(); ++row)
            for (i64 column = 0; column < maps.columns; ++column) {
                const i64 ring = rings[row * maps.columns + column];
                if (ring == ring_count) continue;
                const i64 pixel = maps.first_of(image, row) + column;
                double* sum = sums + (image * ring_count + ring) * RING_SUMS;
                sum[RING_CONVERGENCE] += maps.convergence[pixel];
                const double radius2 = squared(x[row]) + squared(y[column]);
                if (radius2 == 0) continue;
                const double cosine = squared(x[row]) - squared(y[column]);  // of 2 phi, times radius2
                const double sine = 2 * x[row] * y[column];
                sum[RING_TANGENTIAL] -= (maps.shear_1[pixel] * cosine + maps.shear_2[pixel] * sine) / radius2;
            }
}

// Values for tiles of pixels go by image, by TileField and by tile. A tile's number is its row's plus its column's.
enum TileField { TILE_DEFLECTION, TILE_SHEAR, TILE_FIELDS };
EXPORT(TILE_DEFLECTION, TILE_SHEAR, TILE_FIELDS);

ARGUMENT struct Tiles {
    const i64* of_rows;
    const i64* of_columns;
    i64 count;

    INLINE i64 place(i64 image, TileField field, i64 row, i64 column) const {
        return (image * TILE_FIELDS + field) * count + of_rows[row] + of_columns[column];
    }
};

// Adds the squared lengths of the fields to their tiles. Each item is an image.
KERNEL sum_squares_by_tile(Work work, Maps maps, Tiles tiles, double* sums) {
    for (i64 image : work)
        for (i64 row = 0; row < maps.rows && !work.interrupted(); ++row)
            for (i64 column = 0; column < maps.columns; ++column) {
                const i64 pixel = maps.first_of(image, row) + column;
                sums[tiles.place(image, TILE_DEFLECTION, row, column)] +=
                    squared(maps.deflection_x[pixel]) + squared(maps.deflection_y[pixel]);
                sums[tiles.place(image, TILE_SHEAR, row, column)] +=
                    squared(maps.shear_1[pixel]) + squared(maps.shear_2[pixel]);
            }
}

// Multiplies the fields by their tiles' factors. Each item is a row of an image.
KERNEL scale_by_tile(Work work, Maps maps, Tiles tiles, const double* factors) {
    for (i64 line : work) {
        const i64 image = line / maps.rows, row = line % maps.rows;
        for (i64 column = 0; column < maps.columns; ++column) {
            const i64 pixel = maps.first_of(image, row) + column;
            const double of_deflection = factors[tiles.place(image, TILE_DEFLECTION, row, column)];
            const double of_shear = factors[tiles.place(image, TILE_SHEAR, row, column)];
            maps.deflection_x[pixel] *= of_deflection;
            maps.deflection_y[pixel] *= of_deflection;
            maps.shear_1[pixel] *= of_shear;
            maps.shear_2[pixel] *= of_shear;
        }
    }
}

// Takes the deflections from pixels to lengths, and finds the magnification. Each item is a row of an image.
// `inert` has the part of each image's convergence that deflects nothing.
KERNEL finish_maps(Work work, Maps maps, const double* pixel_widths, const double* inert, double* magnification) {
    for (i64 line : work) {
        const double width = pixel_widths[line / maps.rows], diagonal = 1 + inert[line / maps.rows];
        const i64 first = line * maps.columns, stop = first + maps.columns;
        for (i64 pixel = first; pixel < stop; ++pixel) maps.deflection_x[pixel] *= width;
        for (i64 pixel = first; pixel < stop; ++pixel) maps.deflection_y[pixel] *= width;
        for (i64 pixel = first; pixel < stop; ++pixel)
            magnification[pixel] = 1 / (squared(diagonal - maps.convergence[pixel]) - squared(maps.shear_1[pixel]) -
                                        squared(maps.shear_2[pixel]));
    }
}

}  // namespace lens
