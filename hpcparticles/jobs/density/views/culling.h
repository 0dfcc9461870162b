// How far particles are from a window, and whether every place near it has enough of them.
#pragma once
#include "spatial/geometry.h"

namespace culling {

ARGUMENT struct Window {
    double center[3];
    double axes[9];
    double half[3];     // along those
    double around[3];   // the half sides of the upright box around the window
    double periods[3];  // 0 along an open axis
};

// A lower bound of each particle's distance from the window, in whichever image, over the longest half side.
KERNEL gaps_to_window(Work work, const double* points, Window window, float* gaps) {
    const double scale = 1 / largest_entry(point_at(window.half, 0));
    double inverses[3];
    for (int axis = 0; axis < 3; ++axis) inverses[axis] = inverse_period(window.periods[axis]);
    const bool is_upright = fabs(window.axes[0]) == 1 && fabs(window.axes[4]) == 1;
    for (i64 row : work) {
        if (is_upright) {
            const auto gap = [&](int axis) {
                const double offset = points[3 * row + axis] - window.center[axis], period = window.periods[axis];
                return fabs(period > 0 ? nearest_image(offset, period, inverses[axis]) : offset) - window.around[axis];
            };
            gaps[row] = float(greater(greater(gap(0), gap(1)), greater(gap(2), 0.0)) * scale);
            continue;
        }
        double offset[3];
        double upright = 0;
        double other_images = FAR;
        for (int axis = 0; axis < 3; ++axis) {
            const double period = window.periods[axis];
            offset[axis] = nearest_image(points[3 * row + axis] - window.center[axis], period, inverses[axis]);
            upright = greater(upright, fabs(offset[axis]) - window.around[axis]);
            if (period > 0) other_images = lesser(other_images, period - fabs(offset[axis]) - window.around[axis]);
        }
        double along_axes = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const double distance = fabs(dot(point_at(window.axes, axis), point_at(offset, 0)));
            along_axes = greater(along_axes, distance - window.half[axis]);
        }
        gaps[row] = float(greater(upright, lesser(along_axes, other_images)) * scale);
    }
}

// Whether each gap is within a distance, plus the particle's radius if there are `radii`. `scale` is that of the gaps.
KERNEL mark_within(Work work, const float* gaps, const double* radii, double distance, double scale, u8* marks) {
    for (i64 row : work) marks[row] = gaps[row] <= (distance + (radii ? radii[row] : 0)) * scale;
}

// An upright box of bins, at most a period wide.
ARGUMENT struct Zone {
    double corner[3];
    double scale[3];  // bins to a length
    i64 shape[3];
};

// Along one axis, the bins that lie wholly within the root of `reach2` of a place.
struct BinRun {
    i64 first, stop;
    double middle, side, reach2;

    INLINE BinRun(const Zone& zone, const double* place, int axis, double squared_reach)
        : middle(place[axis] - 0.5), side(1 / zone.scale[axis]), reach2(squared_reach) {
        const double half = sqrt(reach2) * zone.scale[axis];
        first = greater(-floor_index(half - place[axis]), 0LL);
        stop = greater(lesser(floor_index(place[axis] + half), zone.shape[axis]), first);
    }
    // What is left of it for the other axes.
    INLINE double reach2_in(i64 bin) const {
        return greater(reach2 - squared((fabs(double(bin) - middle) + 0.5) * side), 0.0);
    }
};

// Marks where each line of bins enters and leaves those that lie wholly within `reach` of a place, which is in bins
// from the zone's corner. The running sum of the `steps` then counts such places.
INLINE void cover_bins(const Work& work, const Zone& zone, const double* place, double reach, i32* steps) {
    const BinRun planes(zone, place, 0, squared(reach));
    for (i64 i = planes.first; i < planes.stop; ++i) {
        const BinRun lines(zone, place, 1, planes.reach2_in(i));
        for (i64 j = lines.first; j < lines.stop; ++j) {
            const BinRun bins(zone, place, 2, lines.reach2_in(j));
            i32* line = steps + (i * zone.shape[1] + j) * zone.shape[2];
            work.add(line + bins.first, 1);
            work.add(line + bins.stop, -1);
        }
    }
}

// A point's bin, or -1 if it lies outside the zone. Sets its `place`.
INLINE i64 bin_of(const double* point, const Window& window, const Zone& zone, double* place) {
    i64 bin = 0;
    for (int axis = 0; axis < 3; ++axis) {
        const double period = window.periods[axis];
        double offset = point[axis] - zone.corner[axis];
        if (period > 0 && (offset < 0 || offset >= period)) offset -= period * double(floor_index(offset / period));
        place[axis] = offset * zone.scale[axis];
        if (!(place[axis] >= 0 && place[axis] < double(zone.shape[axis]))) return -1;
        bin = bin * zone.shape[axis] + i64(place[axis]);
    }
    return bin;
}

// For each bin, counts particles that are within `reach` of all of it. Only those whose gap is at most `limit` count,
// and of those in one bin only the first `enough`, by its `occupancy`.
KERNEL count_covering(Work work, const double* points, const float* gaps, double limit, Window window, Zone zone,
                      double reach, i32 enough, i32* occupancy, i32* steps) {
    for (i64 row : work) {
        if (gaps[row] > limit) continue;
        double place[3];
        const i64 bin = bin_of(points + 3 * row, window, zone, place);
        if (bin >= 0 && work.add(occupancy + bin, 1) < enough) cover_bins(work, zone, place, reach, steps);
    }
}

}  // namespace culling
