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
    constexpr int MOST_DIVISIONS = 17, MOST_SEARCHED = 512, BATCH = 32;
    struct Square {
        i32 latest, dots, owned_dots;  // the first is a slot; if it is not of this bin, the square is empty
    };
    const int side = lesser(divisions, MOST_DIVISIONS);
    const double scale = side / bins.grid.side, *x = bins.points.x, *y = bins.points.y;
    double squares_sum = 0, close_pairs = 0;
    Square squares[MOST_DIVISIONS * MOST_DIVISIONS];
    for (int number = 0; number < side * side; ++number) squares[number].latest = -1;
    short earlier[MOST_SEARCHED] = {};  // the place in the bin of the dot that came before in the same square
    i32 numbers[BATCH];                 // of the next dots' squares, which are found in vectors
    for (i64 bin : work) {
        const i64 row = bin / bins.grid.shape[1], column = bin % bins.grid.shape[1];
        const double left = bins.grid.origin[0] + double(row) * bins.grid.side;
        const double top = bins.grid.origin[1] + double(column) * bins.grid.side;
        const i32 first = bins.starts[bin], last = bins.starts[bin + 1];
        const bool is_searched = close > 0 && last - first <= MOST_SEARCHED;
        if (!is_searched) ++close_pairs;
        i32 owned_firsts = 0;
        for (i32 start = first; start < last; start += BATCH) {
            const int count = lesser(last - start, BATCH);
            for (i64 dot = 0; dot < count; ++dot)
                numbers[dot] = clamped(int((x[start + dot] - left) * scale), 0, side - 1) * side +
                               clamped(int((y[start + dot] - top) * scale), 0, side - 1);
            for (int dot = 0; dot < count; ++dot) {
                const i32 slot = start + dot, owned_dots = order[slot] < owned ? 1 : 0;
                Square& square = squares[numbers[dot]];
                if (u32(square.latest - first) >= u32(last - first)) {
                    square = {slot, 1, owned_dots};
                    owned_firsts += owned_dots;
                    continue;
                }
                if (is_searched) {
                    i32 other = square.latest;
                    for (i32 left_to_see = square.dots; left_to_see > 0; --left_to_see) {
                        if (fabs(x[other] - x[slot]) + fabs(y[other] - y[slot]) < close) ++close_pairs;
                        other = first + earlier[other - first];
                    }
                    earlier[slot - first] = short(square.latest - first);
                }
                squares_sum -= square.owned_dots * squared(double(square.dots));
                square = {slot, square.dots + 1, square.owned_dots + owned_dots};
                squares_sum += square.owned_dots * squared(double(square.dots));
            }
        }
        squares_sum += owned_firsts;
    }
    if (squares_sum > 0) work.add(sums + CROWDING_SQUARES, squares_sum);
    if (close_pairs > 0) work.add(sums + CROWDING_CLOSE_PAIRS, close_pairs);
}

}  // namespace halftone
