// Moves dots onto pixels, one dot at most to each. Both kernels take a single item: the work is sequential.
#pragma once
#include "backend/portable.h"

namespace halftone {

// Only gray pixels take or give up a dot.
ARGUMENT struct Bitmap {
    u8* dots;
    const u8* is_gray;
    i64 rows;
    i64 columns;

    INLINE bool is_free(i64 row, i64 column) const {
        const i64 pixel = row * columns + column;
        return u64(row) < u64(rows) && u64(column) < u64(columns) && is_gray[pixel] && !dots[pixel];
    }

    // The nearest free pixel in the first square ring around a dot that has one.
    INLINE i64 free_pixel_near(double x, double y) const {
        const i64 home_row = i64(y), home_column = i64(x);
        double least = FAR;
        i64 seat = -1;
        for (i64 ring = 0; seat < 0; ++ring)
            for (i64 row = greater(home_row - ring, 0LL); row <= lesser(home_row + ring, rows - 1); ++row) {
                const bool is_whole_row = row == home_row - ring || row == home_row + ring;
                const i64 stride = is_whole_row ? 1 : 2 * ring;
                for (i64 column = home_column - ring; column <= home_column + ring; column += stride) {
                    const double distance2 = squared(double(column) + 0.5 - x) + squared(double(row) + 0.5 - y);
                    if (distance2 >= least || !is_free(row, column)) continue;
                    least = distance2;
                    seat = row * columns + column;
                }
            }
        return seat;
    }
};

// There are no more dots than gray pixels.
KERNEL seat_dots(Work work, const double* points, i64 count, Bitmap bitmap) {
    for ([[maybe_unused]] i64 item : work)
        for (i64 dot = 0; dot < count && !work.interrupted(); ++dot)
            bitmap.dots[bitmap.free_pixel_near(points[2 * dot], points[2 * dot + 1])] = 1;
}

// `potential` is the error of the bitmap, convolved with a square of side 2 reach + 1 about `overlap`, and is kept so.
struct BlurredError {
    Bitmap bitmap;
    const double* overlap;
    i64 reach;
    double* potential;

    // Moves a dot to the neighboring pixel that lowers the error most, if any does.
    INLINE bool hop(i64 row, i64 column) const {
        constexpr double LEAST_GAIN = 1e-9;  // above the rounding of the potential, so that no dot hops to and fro
        const double* own = potential + row * bitmap.columns + column;
        double best = -LEAST_GAIN;
        i64 down = 0, across = 0;
        for (i64 i = -1; i <= 1; ++i)
            for (i64 j = -1; j <= 1; ++j) {
                if (!bitmap.is_free(row + i, column + j)) continue;
                const double change = own[i * bitmap.columns + j] - *own + overlap_at(0, 0) - overlap_at(i, j);
                if (change >= best) continue;
                best = change;
                down = i;
                across = j;
            }
        if (down == 0 && across == 0) return false;
        set(row, column, false);
        set(row + down, column + across, true);
        return true;
    }

  private:
    INLINE double overlap_at(i64 down, i64 across) const { return overlap[down * (2 * reach + 1) + across]; }

    INLINE void set(i64 row, i64 column, bool has_dot) const {
        const i64 columns = bitmap.columns;
        const double sign = has_dot ? 1 : -1;
        bitmap.dots[row * columns + column] = has_dot;
        for (i64 i = greater(-reach, -row); i <= lesser(reach, bitmap.rows - 1 - row); ++i)
            for (i64 j = greater(-reach, -column); j <= lesser(reach, columns - 1 - column); ++j)
                potential[(row + i) * columns + column + j] += sign * overlap_at(i, j);
    }
};

// Dots hop while that lowers the blurred error.
KERNEL hop_dots(Work work, Bitmap bitmap, const double* overlap, i64 reach, i32 sweeps, double* potential) {
    const BlurredError error{bitmap, overlap + reach * (2 * reach + 1) + reach, reach, potential};
    for ([[maybe_unused]] i64 item : work) {
        bool has_changed = true;
        for (int sweep = 0; sweep < sweeps && has_changed; ++sweep) {
            has_changed = false;
            for (i64 row = 0; row < bitmap.rows && !work.interrupted(); ++row)
                for (i64 column = 0; column < bitmap.columns; ++column)
                    if (bitmap.dots[row * bitmap.columns + column] && error.hop(row, column)) has_changed = true;
        }
    }
}

}  // namespace halftone
