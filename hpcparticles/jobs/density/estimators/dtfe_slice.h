// Samples fields that are linear in each tetrahedron, at the centers of the pixels of one plane.
//
// The plane cuts a triangle or a quadrilateral from a tetrahedron, and each row of pixels cuts a stretch from that. The
// caller has moved the grid a little aside, so that no center is within rounding of a face and each is taken once.
#pragma once
#include "jobs/density/estimators/dtfe.h"

namespace dtfe {

// Its values are barycentric coordinates, and pixels have their centers at whole numbers.
using Place = Corner<4>;

// The corners, in order, of what lies at depth 0. Gives their number.
INLINE int section_of(const Place* corners, Place* section) {
    int below[4], above[4], below_count = 0, above_count = 0;
    for (int corner = 0; corner < 4; ++corner) {
        if (corners[corner].at[2] < 0)
            below[below_count++] = corner;
        else
            above[above_count++] = corner;
    }
    int count = 0;
    for (int low = 0; low < below_count; ++low) {
        for (int step = 0; step < above_count; ++step) {
            const int high = low == 0 ? step : above_count - 1 - step;  // back again, to go around a quadrilateral
            const Place &from = corners[below[low]], &to = corners[above[high]];
            section[count++] = from.toward(to, from.at[2] / (from.at[2] - to.at[2]));
        }
    }
    return count;
}

// The first and the last place of a section on one row.
INLINE void ends_on_row(const Place* section, int count, double row, Place& first, Place& last) {
    first.at[1] = FAR;
    last.at[1] = -FAR;
    for (int corner = 0; corner < count; ++corner) {
        const Place &from = section[corner], &to = section[corner + 1 < count ? corner + 1 : 0];
        if ((from.at[0] < row) == (to.at[0] < row)) continue;
        const Place crossing = from.toward(to, (row - from.at[0]) / (to.at[0] - from.at[0]));
        if (crossing.at[1] < first.at[1]) first = crossing;
        if (crossing.at[1] > last.at[1]) last = crossing;
    }
}

// The pixels of the patch, along one axis, that are above `low` and up to `high`.
struct PixelRange {
    i64 first, stop;

    INLINE PixelRange(double low, double high, i64 extent)
        : first(greater(floor_index(low) + 1, 0LL)), stop(lesser(floor_index(high) + 1, extent)) {}
};

INLINE void sample_section(const Work& work, const Patch& patch, const Weights& densities, ViewAxes axes,
                           const i32* vertices, const Place* section, int count) {
    double top = FAR, bottom = -FAR;
    for (int corner = 0; corner < count; ++corner) {
        top = lesser(top, section[corner].at[0]);
        bottom = greater(bottom, section[corner].at[0]);
    }
    const PixelRange rows(top, bottom, patch.extent[axes[0]]);
    for (i64 row = rows.first; row < rows.stop; ++row) {
        Place first{}, last{};
        ends_on_row(section, count, double(row), first, last);
        const PixelRange columns(first.at[1], last.at[1], patch.extent[axes[1]]);
        if (columns.first >= columns.stop) continue;
        for (int map = 0; map < densities.maps; ++map) {
            double start = 0, end = 0;
            for (int corner = 0; corner < 4; ++corner) {
                start += first.values[corner] * densities.of(vertices[corner], map);
                end += last.values[corner] * densities.of(vertices[corner], map);
            }
            const double slope = (end - start) / (last.at[1] - first.at[1]);
            double* line = patch.values + map * densities.map_size + row * patch.strides[axes[0]];
            for (i64 column = columns.first; column < columns.stop; ++column)
                work.add(line + column * patch.strides[axes[1]], start + slope * (double(column) - first.at[1]));
        }
    }
}

// The grid does not wrap.
KERNEL slice_tetrahedra(Work work, Patch patch, Weights densities, i32 depth, const double* points,
                        const i32* tetrahedra) {
    const ViewAxes axes(depth);
    double centers[3];  // of the patch's first pixel
    for (int side = 0; side < 3; ++side) {
        const int axis = axes[side];
        centers[side] = patch.grid.origin[axis] + (double(patch.start[axis]) + 0.5) * patch.grid.spacing[axis];
    }
    for (i64 row : work) {
        const i32* vertices = tetrahedra + 4 * row;
        const auto offset = [&](int corner, int side) {
            return points[3 * i64(vertices[corner]) + axes[side]] - centers[side];
        };
        int below = 0;
        for (int corner = 0; corner < 4; ++corner) below += offset(corner, 2) < 0;
        if (below == 0 || below == 4) continue;
        Place corners[4] = {}, section[4];
        for (int corner = 0; corner < 4; ++corner) {
            for (int side = 0; side < 2; ++side)
                corners[corner].at[side] = offset(corner, side) / patch.grid.spacing[axes[side]];
            corners[corner].at[2] = offset(corner, 2);
            corners[corner].values[corner] = 1;
        }
        sample_section(work, patch, densities, axes, vertices, section, section_of(corners, section));
    }
}

}  // namespace dtfe
