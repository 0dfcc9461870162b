// A grid that follows the edges of a tilted box.
#pragma once
#include "spatial/geometry.h"

// Takes a vector in space to its coordinates along the grid's axes. It keeps handedness.
ARGUMENT struct Shear {
    double rows[9];

    INLINE Point along_grid(Point vector) const {
        return {dot(point_at(rows, 0), vector), dot(point_at(rows, 1), vector), dot(point_at(rows, 2), vector)};
    }
};
