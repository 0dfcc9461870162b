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

// Along one axis, the cells that lie wholly within the root of `room2` of a place.
struct CellRun {
    i64 first, stop;
    double middle, side, room2;

    INLINE CellRun(const Zone& zone, const double* place, int axis, double reach2)
        : middle(place[axis] - 0.5), side(1 / zone.scale[axis]), room2(reach2) {
        const double half = sqrt(room2) * zone.scale[axis];
        first = greater(-floor_index(half - place[axis]), 0LL);
        stop = greater(lesser(floor_index(place[axis] + half), zone.shape[axis]), first);
    }
    INLINE double room2_left(i64 cell) const {
        return greater(room2 - squared((fabs(double(cell) - middle) + 0.5) * side), 0.0);
    }
};

// Marks where each line of cells enters and leaves those that lie wholly within `reach` of a place, which is in cells
// from the zone's corner. The running sum of the `steps` then counts such places.
INLINE void cover_cells(const Work& work, const Zone& zone, const double* place, double reach, i32* steps) {
    const CellRun planes(zone, place, 0, squared(reach));
    for (i64 i = planes.first; i < planes.stop; ++i) {
        const CellRun lines(zone, place, 1, planes.room2_left(i));
        for (i64 j = lines.first; j < lines.stop; ++j) {
            const CellRun cells(zone, place, 2, lines.room2_left(j));
            i32* line = steps + (i * zone.shape[1] + j) * zone.shape[2];
            work.add(line + cells.first, 1), work.add(line + cells.stop, -1);
        }
    }
}

// For each cell of an upright box, at most a period wide, counts particles that are within `reach` of all of it. Only
// those whose gap is at most `limit` count, and of those in one cell only the first `enough`, by its `residents`.
KERNEL count_covering(Work work, const double* points, const float* gaps, double limit, Window window, Zone zone,
                      double reach, i32 enough, i32* residents, i32* steps) {
    for (i64 row : work) {
        double place[3];
        i64 cell = gaps[row] <= limit ? 0 : -1;
        for (int axis = 0; axis < 3 && cell >= 0; ++axis) {
            double offset = points[3 * row + axis] - zone.corner[axis];
            if (window.periods[axis] > 0 && (offset < 0 || offset >= window.periods[axis]))
                offset -= window.periods[axis] * double(floor_index(offset / window.periods[axis]));
            place[axis] = offset * zone.scale[axis];
            const bool is_inside = place[axis] >= 0 && place[axis] < double(zone.shape[axis]);
            cell = is_inside ? cell * zone.shape[axis] + i64(place[axis]) : -1;
        }
        if (cell >= 0 && work.add(residents + cell, 1) < enough) cover_cells(work, zone, place, reach, steps);
    }
}
