// Passes over the maps of one image. Each item is a row, and a launch takes one worker.
#pragma once
#include "backend/portable.h"

namespace lens {

enum RingColumn { RING_PIXELS, RING_RADII, RING_CONVERGENCE, RING_TANGENTIAL, RING_COLUMNS };
EXPORT(RING_PIXELS, RING_RADII, RING_CONVERGENCE, RING_TANGENTIAL, RING_COLUMNS);

// Sums over thin rings about the middle. `x` and `y` are the coordinates of the rows and of the columns.
KERNEL sum_rings(Work work, const double* x, const double* y, i64 columns, const double* convergence,
                 const double* shear_1, const double* shear_2, double ring_width, i64 rings, double* sums) {
    for (i64 row : work)
        for (i64 column = 0; column < columns; ++column) {
            const double radius2 = squared(x[row]) + squared(y[column]), radius = sqrt(radius2);
            const i64 ring = i64(radius / ring_width), pixel = row * columns + column;
            if (ring >= rings) continue;
            double* sum = sums + ring * RING_COLUMNS;
            sum[RING_PIXELS] += 1;
            sum[RING_RADII] += radius;
            sum[RING_CONVERGENCE] += convergence[pixel];
            if (radius2 == 0) continue;
            const double cosine = squared(x[row]) - squared(y[column]), sine = 2 * x[row] * y[column];  // of 2 phi
            sum[RING_TANGENTIAL] -= (shear_1[pixel] * cosine + shear_2[pixel] * sine) / radius2;
        }
}

// Each item is a pixel here, and any workers may share them.
KERNEL magnify(Work work, const double* convergence, const double* shear_1, const double* shear_2,
               double* magnification) {
    for (i64 pixel : work)
        magnification[pixel] =
            1 / (squared(1 - convergence[pixel]) - squared(shear_1[pixel]) - squared(shear_2[pixel]));
}

// Adds the squared length of a field to the tile of each pixel. A tile's number is its row's plus its column's.
KERNEL sum_squares_by_tile(Work work, const i64* row_tiles, const i64* column_tiles, i64 columns, const double* first,
                           const double* second, double* sums) {
    for (i64 row : work)
        for (i64 column = 0; column < columns; ++column) {
            const i64 pixel = row * columns + column;
            sums[row_tiles[row] + column_tiles[column]] += squared(first[pixel]) + squared(second[pixel]);
        }
}

}  // namespace lens
