// Moves dots onto pixels, one dot at most to each. Both kernels take a single item: the work is sequential.
#pragma once
#include "backend/portable.h"

ARGUMENT struct Bitmap {
    u8* dots;
    i64 rows;
    i64 columns;

    INLINE bool is_free(i64 row, i64 column) const {
        return u64(row) < u64(rows) && u64(column) < u64(columns) && !dots[row * columns + column];
    }
};

// Each dot takes the nearest free pixel of the first ring around it that has one. There are no more dots than pixels.
KERNEL seat_dots(Work work, const double* points, i64 count, Bitmap bitmap) {
    for ([[maybe_unused]] i64 item : work)
        for (i64 dot = 0; dot < count; ++dot) {
            const double x = points[2 * dot], y = points[2 * dot + 1];
            const i64 home_row = i64(y), home_column = i64(x);
            double least = FAR;
            i64 seat = -1;
            for (i64 ring = 0; seat < 0; ++ring)
                for (i64 row = home_row - ring; row <= home_row + ring; ++row) {
                    const i64 stride = row == home_row - ring || row == home_row + ring ? 1 : 2 * ring;
                    for (i64 column = home_column - ring; column <= home_column + ring; column += stride) {
                        const double distance2 = squared(double(column) + 0.5 - x) + squared(double(row) + 0.5 - y);
                        if (distance2 >= least || !bitmap.is_free(row, column)) continue;
                        least = distance2;
                        seat = row * bitmap.columns + column;
                    }
                }
            bitmap.dots[seat] = 1;
        }
}

// Dots hop to a neighboring pixel while that lowers the blurred error. `potential` is the error convolved with
// `overlap`, a square of side 2 reach + 1, and is kept so.
KERNEL hop_dots(Work work, Bitmap bitmap, const double* overlap, i64 reach, i32 sweeps, double* potential) {
    const i64 side = 2 * reach + 1, columns = bitmap.columns;
    const double* middle = overlap + reach * side + reach;
    const auto add_dot = [&](i64 row, i64 column, int sign) {
        bitmap.dots[row * columns + column] = sign > 0;
        for (i64 i = greater(-reach, -row); i <= lesser(reach, bitmap.rows - 1 - row); ++i)
            for (i64 j = greater(-reach, -column); j <= lesser(reach, columns - 1 - column); ++j)
                potential[(row + i) * columns + column + j] += sign * middle[i * side + j];
    };
    for ([[maybe_unused]] i64 item : work)
        for (i64 sweep = 0, hops = 1; sweep < sweeps && hops > 0; ++sweep) {
            hops = 0;
            for (i64 pixel = 0; pixel < bitmap.rows * columns; ++pixel) {
                if (!bitmap.dots[pixel]) continue;
                const i64 row = pixel / columns, column = pixel % columns;
                double best = -1e-9;
                i64 down = 0, across = 0;
                for (i64 i = -1; i <= 1; ++i)
                    for (i64 j = -1; j <= 1; ++j) {
                        if (!bitmap.is_free(row + i, column + j)) continue;
                        const double change =
                            potential[pixel + i * columns + j] - potential[pixel] + middle[0] - middle[i * side + j];
                        if (change >= best) continue;
                        best = change;
                        down = i;
                        across = j;
                    }
                if (down == 0 && across == 0) continue;
                add_dot(row, column, -1);
                add_dot(row + down, column + across, 1);
                ++hops;
            }
        }
}
