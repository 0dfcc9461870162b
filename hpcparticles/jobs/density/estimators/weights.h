// The weights of the particles, for a kernel that fills several maps in one walk.
#pragma once
#include "jobs/density/views/patch.h"

// The maps lie one after another in the patch's values.
ARGUMENT struct Weights {
    const double* values;  // a row for each particle and a column for each map; null for one map of unit masses
    i32 maps;
    i64 map_size;

    INLINE double of(i64 row, int map) const { return values ? values[row * maps + map] : 1; }
    // Adds a share of a particle to the same place of each map. A negative place is out of sight.
    INLINE void add(const Work& work, const Patch& patch, i64 place, i64 row, double share) const {
        if (place < 0) return;
        for (int map = 0; map < maps; ++map) work.add(patch.values + map * map_size + place, share * of(row, map));
    }
};
