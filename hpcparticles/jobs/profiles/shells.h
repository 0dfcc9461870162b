// Which shell or ring a distance falls in.
#pragma once
#include "backend/portable.h"

// The leading bits of a positive double rise with it, evenly in its logarithm. So a table by those bits knows how many
// edges lie below a squared distance, but for the few that share its bits.
ARGUMENT struct Shells {
    const double* squares;   // of the edges, and then infinity
    const i32* edges_below;  // by key, from the first on
    i64 first_key;
    i64 last_key;
    i32 dropped_bits;
    i32 edge_count;

    INLINE double outermost2() const { return squares[edge_count - 1]; }

    // How many edges are no farther out: 0 within the first, and j + 1 in shell j.
    INLINE i32 edges_within(double distance2) const {
        const i64 key = clamped(i64(bits_of(distance2) >> dropped_bits), first_key, last_key);
        i32 count = edges_below[key - first_key];
        while (squares[count] <= distance2) ++count;
        return count;
    }
};

KERNEL find_shells(Work work, const double* distances2, Shells shells, i32* numbers) {
    for (i64 row : work) numbers[row] = shells.edges_within(distances2[row]) - 1;
}
