// Counts the grid points in a Voronoi cell without visiting them.
//
// Each plane of the grid cuts the cell in a polygon (section.h). Its points are counted for the cell shrunk and grown
// by more than any rounding. Where the two counts differ, bisection finds the rows that have points between the two,
// and those points are settled one by one, by the definition.
#pragma once
#include "jobs/density/estimators/tess/owners.h"
#include "jobs/density/estimators/tess/section.h"
#include "jobs/tessellate/cell.h"

namespace tess {

// A cell with the volume of more grid points than 4096³ takes that volume as its count. Counting would cost more with
// each plane, without bound, and the two differ by no more than the points within a spacing of the surface.
constexpr double MOST_COUNTED = 4096.0 * 4096 * 4096;
constexpr double NOT_COUNTED = -1;
EXPORT(NOT_COUNTED);

ARGUMENT struct CellPlacement {
    double shift[3];     // of the periodic image
    double wall_margin;  // by which the cells pass the open walls of the box
    i64 shape[3];        // of the grid
    i64 first[3];        // a cell within this range of it is not counted
    i64 stop[3];
};

// In a plane, the cell has a u + b v <= limit - step * plane, give or take the margin.
struct Side {
    double step, a, b, limit, margin;

    INLINE double grown(i64 plane) const { return limit - step * double(plane) + margin; }
    INLINE double shrunk(i64 plane) const { return limit - step * double(plane) - margin; }
};

// Returns how many of the first sides are enough to shrink the section.
#if ON_GPU
// The members of a team share the sides, so those stay in their order.
INLINE int bring_forward_near_sides(const Section&, i64, Side*, int count) { return count; }
#else
// They will mostly be the ones that cut the next plane, too.
INLINE int bring_forward_near_sides(const Section& section, i64 plane, Side* sides, int count) {
    int near = 0;
    for (int number = 0; number < count; ++number) {
        const Side side = sides[number];
        if (!section.passes(side.a, side.b, side.shrunk(plane))) continue;
        sides[number] = sides[near];
        sides[near++] = side;
    }
    return near;
}
#endif

// Indices count from the grid point at the particle, along axes that start with the one in which the cell is thinnest.
class CellPoints {
  public:
    INLINE CellPoints(const CellBatch& cells, const OwnerFrame& owner_frame, const CellPlacement& placement, i64 row,
                      const Polyhedron& polyhedron)
        : batch(cells),
          frame(owner_frame),
          cell(polyhedron),
          own(cells.slots[row]),
          shift(point_at(placement.shift, 0)),
          wall_margin(placement.wall_margin) {
        const Point particle = batch.tree.points[own] + shift;
        const Bounds box = cell.bounds([&](Point vertex) { return particle + vertex; });
        int thinnest = 0;
        i64 low[3], high[3];
        for (int axis = 0; axis < 3; ++axis) {
            low[axis] = greater(floor_index(box.lo[axis] / frame.aspect[axis]), 0LL);
            high[axis] = lesser(floor_index(box.hi[axis] / frame.aspect[axis]) + 1, placement.shape[axis] - 1);
            if (high[axis] - low[axis] < high[thinnest] - low[thinnest]) thinnest = axis;
            crosses |= low[axis] < placement.first[axis] || high[axis] >= placement.stop[axis];
            home[axis] = floor_index(particle[axis] / frame.aspect[axis]);
        }
        for (int number = 0; number < 3; ++number) {
            const int axis = (thinnest + number) % 3;
            axes[number] = axis;
            first[number] = low[axis] - home[axis];
            last[number] = high[axis] - home[axis];
        }
        corner = frame.grid_point(home[0], home[1], home[2]);
        from_particle = corner - particle;
        radius = sqrt(cell.radius2()) + largest_entry(point_at(frame.aspect, 0));
        tie_margin = frame.tie_margin(squared(radius));
        faces = cell.list_faces();
    }

    FUNCTION double count(const Teams& work) const {
        if (!crosses) return NOT_COUNTED;
        if (last[1] < first[1] || last[2] < first[2]) return 0;
        if (const double points = volume_in_points(); points > MOST_COUNTED) return points;
        Side* sides = reinterpret_cast<Side*>(cell.spare);
        int side_count = 0;
        team_once([&] { for_each_side([&](const Side& side) { sides[side_count++] = side; }); });
        side_count = team_read(side_count, 0);
        i64 total = 0;
        for (i64 plane = first[0] + team_member(); plane <= last[0] && !work.interrupted(); plane += TEAM_SIZE)
            total += plane_points(plane, sides, side_count);
        return double(team_sum(total));
    }

  private:
    // Bounds the rounding of a side's limit and of a section's corners, relative to the terms that make them.
    static constexpr double SIDE_ROUNDING = 1e-13;
    static constexpr i64 FEW_ROWS = 64;  // are counted one by one, and not halved again
    static constexpr i64 AMBIGUOUS = -1;
    const CellBatch& batch;
    const OwnerFrame& frame;
    const Polyhedron& cell;
    const i64 own;
    const Point shift;
    const double wall_margin;
    Point corner, from_particle;
    double radius, tie_margin;
    i64 home[3], first[3], last[3];
    int axes[3];
    int faces = 0;
    bool crosses = false;

    // A face's label is its neighbor's slot, or else -1 - (2 axis + whether it is the upper wall).
    INLINE static int axis_of_wall(i32 label) { return (-1 - label) / 2; }
    INLINE bool is_open_wall(i32 label) const { return label < 0 && !batch.walls.periodic[axis_of_wall(label)]; }

    INLINE double volume_in_points() const {
        double volume = 0;
        team_for(0, faces, [&](i32 number) {
            const i32 start = cell.list[number];
            const Point area = cell.area_vector(start);
            volume += dot(area, cell.vertex(start / 4)) / 3;
            if (is_open_wall(cell.label(start))) volume -= wall_margin * sqrt(norm2(area));
        });
        return team_sum(volume) / (frame.aspect[0] * frame.aspect[1] * frame.aspect[2]);
    }

    // A face does not say which image of its neighbor made it. That is the one nearest to the face's middle.
    INLINE Point toward_neighbor(i32 start) const {
        const Point base = batch.tree.points[cell.label(start)];
        Point nearest = base - batch.tree.points[own];
        if (batch.images == 1) return nearest;
        Point sum{0, 0, 0};
        int corners = 0;
        cell.for_each_corner(start, [&](i32 edge) {
            sum = sum + cell.vertex(edge / 4);
            ++corners;
        });
        const Point middle = sum * (1.0 / corners);
        for (i64 image = 1; image < batch.images; ++image) {
            const Point other = base + point_at(batch.shifts, image) - batch.tree.points[own];
            if (norm2(other - middle) < norm2(nearest - middle)) nearest = other;
        }
        return nearest;
    }

    // To the particle on the other side of a face: a neighbor, or an image of the particle itself.
    INLINE Point across_face(i32 start) const {
        const i32 label = cell.label(start);
        if (label >= 0) return toward_neighbor(start);
        const Point period = point_at(batch.walls.edges, axis_of_wall(label));
        const bool is_lower_wall = (label & 1) != 0;
        return is_lower_wall ? period * -1 : period;
    }

    template <class Visit>
    INLINE void for_each_side(Visit visit) const {
        const auto side = [&](Point normal, double limit, double margin) {
            const auto step = [&](int number) { return normal[axes[number]] * frame.aspect[axes[number]]; };
            visit(Side{step(0), step(1), step(2), limit, margin + SIDE_ROUNDING * radius * largest_entry(normal)});
        };
        for (int number = 0; number < faces; ++number) {
            if (is_open_wall(cell.label(cell.list[number]))) continue;
            const Point across = across_face(cell.list[number]);
            side(across, norm2(across) / 2 - dot(across, from_particle), tie_margin);
        }
        if (!frame.walled) return;
        for (int axis = 0; axis < 3; ++axis) {
            if (batch.walls.periodic[axis]) continue;
            const Point normal = point_at(frame.normals, axis);
            const double margin = SIDE_ROUNDING * (fabs(frame.low[axis]) + fabs(frame.high[axis]));
            side(normal, frame.high[axis] - dot(normal, corner), margin);
            side(normal * -1, dot(normal, corner) - frame.low[axis], margin);
        }
    }

    // Goes in strips of rows, which are halved where a point is ambiguous.
    FUNCTION i64 plane_points(i64 plane, Side* sides, int count) const {
        i64 total = 0;
        i64 rows = last[1] - first[1] + 1;
        for (i64 first_row = first[1]; first_row <= last[1];) {
            rows = lesser(rows, last[1] - first_row + 1);
            const i64 last_row = first_row + rows - 1;
            int near = count;
            const i64 points = strip_points(plane, first_row, last_row, sides, near);
            if (points != AMBIGUOUS) {
                total += points;
                rows *= 2;
            } else if (rows > FEW_ROWS) {
                rows /= 2;
                continue;
            } else {
                for (i64 row = first_row; row <= last_row; ++row) total += row_points(plane, row, sides, near);
            }
            first_row = last_row + 1;
        }
        return total;
    }

    // Lowers `count` to that of the first sides that matter in the strip.
    INLINE i64 strip_points(i64 plane, i64 first_row, i64 last_row, Side* sides, int& count) const {
        Section section(first_row, last_row, first[2], last[2]);
        for (int number = 0; number < count; ++number)
            section.clip(sides[number].a, sides[number].b, sides[number].grown(plane));
        const i64 grown = section.points();
        const int near = bring_forward_near_sides(section, plane, sides, count);
        for (int number = 0; number < near; ++number)
            section.clip(sides[number].a, sides[number].b, sides[number].shrunk(plane));
        if (section.overflowed) return AMBIGUOUS;
        count = near;
        return section.points() == grown ? grown : AMBIGUOUS;
    }

    // The values of v in a row that lie within some sides.
    struct Interval {
        double low, high;

        // Keeps those with b v <= limit. It ends no more than 1 past its other end, so that both fit an integer.
        INLINE void keep(double b, double limit) {
            if (b > 0) high = clamped(limit / b, low - 1, high);
            if (b < 0) low = clamped(limit / b, low, high + 1);
            if (b == 0 && limit < 0) high = low - 1;
        }
        INLINE i64 first() const { return -floor_index(-low); }
        INLINE i64 last() const { return floor_index(high); }
    };

    FUNCTION i64 row_points(i64 plane, i64 u, const Side* sides, int count) const {
        Interval shrunk{double(first[2]), double(last[2])};
        Interval grown = shrunk;
        for (int number = 0; number < count; ++number) {
            const Side& side = sides[number];
            shrunk.keep(side.b, side.shrunk(plane) - side.a * double(u));
            grown.keep(side.b, side.grown(plane) - side.a * double(u));
        }
        i64 total = 0;
        for (i64 v = grown.first(); v <= grown.last(); ++v) {
            if (v == shrunk.first() && v <= shrunk.last()) {
                total += shrunk.last() - v + 1;
                v = shrunk.last();
            } else if (owns(plane, u, v)) {
                ++total;
            }
        }
        return total;
    }

    FUNCTION bool owns(i64 plane, i64 u, i64 v) const {
        i64 index[3];
        index[axes[0]] = plane;
        index[axes[1]] = u;
        index[axes[2]] = v;
        const i64 i = home[0] + index[0];
        const i64 j = home[1] + index[1];
        const i64 k = home[2] + index[2];
        if (!frame.is_in_box(i, j, k) || owner_of(batch.tree, frame, i, j, k, shift) != own) return false;
        const Point point = frame.grid_point(i, j, k);
        const Point particle = batch.tree.points[own] + shift;
        for (i64 image = 1; image < batch.images; ++image) {
            const Point moved = shift + point_at(batch.shifts, image);
            if (norm2(batch.tree.box(0).gap(point - moved)) > norm2(particle - point) + 2 * tie_margin) continue;
            const i32 rival = owner_of(batch.tree, frame, i, j, k, moved);
            if (frame.beats(batch.tree.points[rival] + moved, particle, i, j, k)) return false;
        }
        return true;
    }
};

KERNEL count_in_cells(Teams work, CellBatch batch, OwnerFrame frame, CellPlacement placement, double* counts) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const double count = CellPoints(batch, frame, placement, row, cell).count(work);
        team_once([&] { counts[row] = count; });
    });
}

}  // namespace tess
