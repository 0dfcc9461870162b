// Measures how crowded the dots are, from which the errors of the mesh and of single precision are estimated.
#pragma once
#include "spatial/bins.h"

namespace halftone {

enum CrowdingSum { CROWDING_SQUARES, CROWDING_CLOSE_PAIRS, CROWDING_SUMS };
EXPORT(CROWDING_SQUARES, CROWDING_CLOSE_PAIRS, CROWDING_SUMS);

// Each item is a bin, which is cut into `divisions` squares a side. The sums are of the squared count in each owned
// dot's square, and of the pairs in one square that are closer than `close`. A bin too full to search counts as one.
KERNEL sum_crowding(Work work, BinnedPoints bins, const i32* order, i64 owned, i32 divisions, double close,
                    double* sums) {
    constexpr int MOST_DIVISIONS = 17, MOST_SEARCHED = 512;
    struct Square {
        i32 dots, owned_dots, latest;  // the last is a place in the bin
    };
    const int side = lesser(divisions, MOST_DIVISIONS);
    const double scale = side / bins.grid.side, *x = bins.points.x, *y = bins.points.y;
    double squares_sum = 0, close_pairs = 0;
    Square squares[MOST_DIVISIONS * MOST_DIVISIONS];
    short earlier[MOST_SEARCHED];  // the place of the dot that came before in the same square
    for (i64 bin : work) {
        const i64 row = bin / bins.grid.shape[1], column = bin % bins.grid.shape[1];
        const double left = bins.grid.origin[0] + double(row) * bins.grid.side;
        const double top = bins.grid.origin[1] + double(column) * bins.grid.side;
        const i32 first = bins.starts[bin], last = bins.starts[bin + 1];
        const bool is_searched = close > 0 && last - first <= MOST_SEARCHED;
        if (!is_searched) ++close_pairs;
        for (int number = 0; number < side * side; ++number) squares[number] = {};
        for (i32 slot = first; slot < last; ++slot) {
            Square& square = squares[clamped(int((x[slot] - left) * scale), 0, side - 1) * side +
                                     clamped(int((y[slot] - top) * scale), 0, side - 1)];
            if (is_searched) {
                i32 place = square.latest;
                for (i32 left_to_see = square.dots; left_to_see > 0; --left_to_see) {
                    if (fabs(x[first + place] - x[slot]) + fabs(y[first + place] - y[slot]) < close) ++close_pairs;
                    place = earlier[place];
                }
                earlier[slot - first] = short(square.latest);
                square.latest = slot - first;
            }
            const double before = square.owned_dots * squared(double(square.dots));
            ++square.dots;
            if (order[slot] < owned) ++square.owned_dots;
            squares_sum += square.owned_dots * squared(double(square.dots)) - before;
        }
    }
    if (squares_sum > 0) work.add(sums + CROWDING_SQUARES, squares_sum);
    if (close_pairs > 0) work.add(sums + CROWDING_CLOSE_PAIRS, close_pairs);
}

}  // namespace halftone
