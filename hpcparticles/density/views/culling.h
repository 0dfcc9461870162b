// How far particles are from a window.
#pragma once
#include "spatial/geometry.h"

ARGUMENT struct Window {
    double center[3];
    double turn[9];     // the window's axes
    double half[3];     // along those
    double around[3];   // the half sides of the upright box around the window
    double periods[3];  // 0 along an open axis
};

// A lower bound of each particle's distance from the window, in whichever image.
KERNEL gaps_to_window(Work work, const double* points, Window window, float* gaps) {
    double turns[3];
    for (int axis = 0; axis < 3; ++axis) turns[axis] = window.periods[axis] > 0 ? 1 / window.periods[axis] : 0;
    for (i64 row : work) {
        double offset[3], upright = 0, turned = 0, other_images = FAR;
        for (int axis = 0; axis < 3; ++axis) {
            offset[axis] = points[3 * row + axis] - window.center[axis];
            offset[axis] -= window.periods[axis] * double(floor_index(offset[axis] * turns[axis] + 0.5));
            upright = greater(upright, fabs(offset[axis]) - window.around[axis]);
            if (turns[axis] > 0)
                other_images = lesser(other_images, window.periods[axis] - fabs(offset[axis]) - window.around[axis]);
        }
        for (int axis = 0; axis < 3; ++axis)
            turned = greater(turned, fabs(dot(point_at(window.turn, axis), point_at(offset, 0))) - window.half[axis]);
        gaps[row] = float(greater(upright, lesser(turned, other_images)) / largest_entry(point_at(window.half, 0)));
    }
}

ARGUMENT struct Zone {
    double corner[3];
    double scale[3];  // cells to a length
    i64 shape[3];
};

// Counts the particles whose gap is at most `limit` in the cells of an upright box, at most a period wide.
KERNEL count_in_zone(Work work, const double* points, const float* gaps, double limit, Window window, Zone zone,
                     i64* counts) {
    for (i64 row : work) {
        i64 cell = gaps[row] <= limit ? 0 : -1;
        for (int axis = 0; axis < 3 && cell >= 0; ++axis) {
            double offset = points[3 * row + axis] - zone.corner[axis];
            if (window.periods[axis] > 0)
                offset -= window.periods[axis] * double(floor_index(offset / window.periods[axis]));
            const double place = offset * zone.scale[axis];
            cell = place >= 0 && place < double(zone.shape[axis]) ? cell * zone.shape[axis] + i64(place) : -1;
        }
        if (cell >= 0) work.add(counts + cell, 1LL);
    }
}
