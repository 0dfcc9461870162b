// TESS and SPH on a grid that follows the edges of a tilted box. Cells and spheres stay those of real space.
#pragma once
#include "jobs/density/estimators/adaptive.h"
#include "jobs/density/views/shear.h"
#include "jobs/tessellate/cell.h"

namespace sheared {

using adaptive::Range;

// The whole numbers strictly between two places.
INLINE Range between(double low, double high) { return {floor_index(low) + 1, -floor_index(-high) - 1}; }

template <class Add>
INLINE void add_by_cic(const Patch& patch, Point position, Add add) {
    splines::for_each_share<2>(patch, splines::cloud_start<2>(patch.grid, position), add);
}

// The grid points in a Voronoi cell. Places are in grid spacings, from a grid point beside the cell's particle.
class CellPoints {
  public:
    // `position` is along the grid's axes.
    INLINE CellPoints(const Patch& target, const Shear& shear, const Polyhedron& polyhedron, Point position)
        : patch(target), axes(target), cell(polyhedron), sides(reinterpret_cast<Side*>(polyhedron.spare)) {
        // All cells move by this, far beyond their rounding and along no plane of a lattice. So a grid point on a face
        // falls in one cell, by a rule that translation leaves alone.
        constexpr double ASIDE[3] = {3.1415927e-9, 1.7320508e-9, 0.7071068e-9};
        double within[3];
        for (int axis = 0; axis < 3; ++axis) {
            const double index = patch.grid.coordinate(position[axis], axis) - 0.5;
            home[axis] = floor_index(index);
            within[axis] = index - double(home[axis]) + ASIDE[axis];
        }
        team_for(0, cell.count, [&](i32 number) {
            const Point vertex = shear.along_grid(cell.vertex(number));
            const auto along = [&](int axis) { return vertex[axis] / patch.grid.spacing[axis] + within[axis]; };
            cell.move_vertex(number, {along(0), along(1), along(2)});
        });
        box = cell.bounds([](Point vertex) { return vertex; });
        const i32 faces = cell.list_faces();
        team_once([&] {
            for (i32 face = 0; face < faces; ++face) add_side(cell.list[face]);
        });
        side_count = team_read(side_count, 0);
    }

    FUNCTION double count(const Work& work) const {
        double sum = 0;
        for_each_line(work, [&](i64, Range run) { sum += double(run.last - run.first + 1); });
        return team_sum(sum);
    }

    // Calls add(place in the patch, how many of the points fall on it).
    template <class Add>
    INLINE void for_each_place(const Work& work, Add add) const {
        for_each_line(work, [&](i64 place, Range run) {
            if (patch.strides[axes.inner] == 0) return add(place, double(run.last - run.first + 1));
            for (i64 index = run.first; index <= run.last; ++index) add(place + offset(index, axes.inner), 1.0);
        });
    }

  private:
    // The cell is where the product with the normal is below the level. The normal is in the order of the loops.
    struct Side {
        double outer, middle, inner, level;
    };
    const Patch& patch;
    const adaptive::LoopOrder axes;
    const Polyhedron& cell;
    Side* sides;  // a cell has fewer faces than vertices, each of which has five spare doubles
    int side_count = 0;
    i64 home[3];
    Bounds box;

    INLINE i64 offset(i64 index, int axis) const { return patch.offset(home[axis] + index, axis); }
    INLINE Range span(int axis) const { return between(box.lo[axis], box.hi[axis]); }

    INLINE void add_side(i32 start) {
        // Over the cell's size. Rounding tilts a narrower face by more than leaving it out adds to the cell.
        constexpr double LEAST_WIDTH = 1e-8;
        const Point normal = cell.area_vector(start), corner = cell.vertex(start / 4);
        double length2 = 0;
        cell.for_each_corner(start,
                             [&](i32 edge) { length2 = greater(length2, norm2(cell.vertex(edge / 4) - corner)); });
        if (norm2(normal) <= squared(LEAST_WIDTH) * norm2(box.hi - box.lo) * length2) return;
        sides[side_count++] = {normal[axes.outer], normal[axes.middle], normal[axes.inner], dot(normal, corner)};
    }

    INLINE Range run_on(i64 i, i64 j) const {
        double low = box.lo[axes.inner], high = box.hi[axes.inner];
        for (int number = 0; number < side_count && low < high; ++number) {
            const Side& side = sides[number];
            const double room = side.level - side.outer * double(i) - side.middle * double(j);
            if (side.inner > 0)
                high = lesser(high, room / side.inner);
            else if (side.inner < 0)
                low = greater(low, room / side.inner);
            else if (room < 0)
                high = low;
        }
        return low < high ? between(low, high) : Range{0, -1};
    }

    // Calls visit(place in the patch, run along the inner axis). The members of a team share the lines.
    template <class Visit>
    INLINE void for_each_line(const Work& work, Visit visit) const {
        const Range planes = span(axes.outer), lines = span(axes.middle);
        for (i64 i = planes.first; i <= planes.last && !work.interrupted(); ++i)
            for (i64 j = lines.first + team_member(); j <= lines.last; j += TEAM_SIZE)
                if (const Range run = run_on(i, j); !run.is_empty())
                    visit(offset(i, axes.outer) + offset(j, axes.middle), run);
    }
};

// TESS. The patch has the whole depth of a projection.
KERNEL share_cells(Teams work, CellBatch batch, Patch patch, Shear shear, Weights weights) {
    const Work adder = as_work(work);
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const Point position = shear.along_grid(batch.tree.points[batch.slots[row]]);
        const CellPoints points(patch, shear, cell, position);
        const double count = points.count(adder);
        const double scale = 1 / greater(count, 1.0);
        const auto add = [&](i64 place, double share) { weights.add(adder, patch, place, row, scale * share); };
        if (count > 0)
            points.for_each_place(adder, add);
        else if (team_member() == 0)
            add_by_cic(patch, position, add);
        team_sync();
    });
}

// A lower triangular matrix. Its product with an offset in grid spacings is as long as that offset is in space.
ARGUMENT struct Metric {
    double rows[9];
};

// Calls visit(place in the patch, squared distance in radii) for the grid points inside a sphere.
template <class Visit>
INLINE void for_each_in_ball(const Work& work, const Patch& patch, const Metric& metric, Point position, double radius,
                             Visit visit) {
    const Point center = splines::cloud_start<2>(patch.grid, position);
    const double* rows = metric.rows;
    const double scale = 1 / greater(radius, adaptive::LEAST_RADIUS);
    // Calls next(offset in the patch, offset from the center, squared distance so far) along one axis.
    const auto along = [&](int axis, double from_earlier_axes, double distance2, auto next) {
        const double step = rows[4 * axis], middle = center[axis] - from_earlier_axes / step;
        const double half = sqrt(greater(1 - distance2, 0.0)) * radius / step;
        const Range chord = between(middle - half, middle + half);
        for (i64 index = chord.first; index <= chord.last; ++index)
            next(patch.offset(index, axis), double(index) - center[axis],
                 distance2 + squared((double(index) - middle) * step * scale));
    };
    along(0, 0, 0, [&](i64 plane, double x, double plane2) {
        if (work.interrupted()) return;
        along(1, rows[3] * x, plane2, [&](i64 line, double y, double line2) {
            along(2, rows[6] * x + rows[7] * y, line2,
                  [&](i64 place, double, double distance2) { visit(plane + line + place, distance2); });
        });
    });
}

// SPH. The points are along the grid's axes.
KERNEL deposit_sheared_balls(Work work, Patch patch, sph::Shape shape, const double* points, Weights weights,
                             const double* radii, Metric metric) {
    for (i64 row : work) {
        const Point position = point_at(points, row);
        double total = 0;
        for_each_in_ball(work, patch, metric, position, radii[row],
                         [&](i64, double distance2) { total += shape.at(distance2); });
        const double scale = total > 0 ? 1 / total : 1;
        const auto add = [&](i64 place, double value) { weights.add(work, patch, place, row, scale * value); };
        if (total > 0)
            for_each_in_ball(work, patch, metric, position, radii[row],
                             [&](i64 place, double distance2) { add(place, shape.at(distance2)); });
        else
            add_by_cic(patch, position, add);
    }
}

}  // namespace sheared
