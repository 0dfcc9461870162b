// Counts the grid points in a Voronoi cell without visiting them.
//
// Each plane of the grid cuts the cell in a polygon, and the points under each of its edges add up by Euclid's
// algorithm. That is done for the cell shrunk and grown by more than any rounding. Where the two counts differ, the
// points between them are settled one by one, by the definition.
#pragma once
#include "jobs/density/estimators/tess/owners.h"
#include "jobs/tessellate/cell.h"

// In each lane, the sum of floor(start + slope * i) for i from 0 below `count`. The lanes share the wait for divisions.
INLINE Real floor_sums(Real count, Real slope, Real start) {
    Real sum{};
    while (lanes_above(count, Real{})) {
        slope = count > 1 ? slope : Real{};
        const Real whole_slope = floor_of(slope), whole_start = floor_of(start);
        sum += count * ((count - 1) * 0.5 * whole_slope + whole_start);
        slope -= whole_slope;
        const Real top = start - whole_start + slope * count;
        // The same points, counted along the other axis from the far end.
        count = slope < 1e-15 ? Real{} : floor_of(top);
        slope = 1 / greater(slope, as_reals(1e-15));
        start = count > 0 ? (top - count) * slope : Real{};
    }
    return sum;
}

struct Section {
    static constexpr int MOST = 48;
    double u[MOST + REAL_LANES], v[MOST + REAL_LANES];
    int count;
    bool overflowed = false;

    // Copies of the first corner close the polygon, and make its last vector whole.
    INLINE void close() {
        store_reals(u + count, as_reals(u[0]));
        store_reals(v + count, as_reals(v[0]));
    }

    INLINE bool passes(double a, double b, double c) const {
        u32 passed = 0;
        for (int first = 0; first < count; first += REAL_LANES)
            passed |= lanes_above(a * load_reals(u + first) + b * load_reals(v + first) - c, Real{});
        return passed != 0;
    }

    // Keeps the part where a u + b v <= c.
    INLINE void clip(double a, double b, double c) {
        if (!passes(a, b, c)) return;
        double heights[MOST], old_u[MOST], old_v[MOST];
        const int old_count = count;
        for (int corner = 0; corner < old_count; ++corner) {
            heights[corner] = a * u[corner] + b * v[corner] - c;
            old_u[corner] = u[corner];
            old_v[corner] = v[corner];
        }
        count = 0;
        for (int to = 0, from = old_count - 1; to < old_count; from = to++) {
            overflowed |= count + 2 > MOST;
            if (overflowed) break;
            if ((heights[from] > 0) != (heights[to] > 0)) {
                const double share = heights[from] / (heights[from] - heights[to]);
                u[count] = old_u[from] + share * (old_u[to] - old_u[from]);
                v[count++] = old_v[from] + share * (old_v[to] - old_v[from]);
            }
            if (heights[to] <= 0) u[count] = old_u[to], v[count++] = old_v[to];
        }
        close();
    }

    // Counterclockwise, the upper edges run backward and add, and the lower ones subtract.
    INLINE i64 points() const {
        i64 sum = 0;
        for (int first_edge = 0; first_edge < count; first_edge += REAL_LANES) {
            const Real from_u = load_reals(u + first_edge), from_v = load_reals(v + first_edge),
                       to_u = load_reals(u + first_edge + 1), to_v = load_reals(v + first_edge + 1);
            const Real left = lesser(from_u, to_u), first = floor_of(left) + 1;
            const Real rows = floor_of(greater(from_u, to_u)) + 1 - first;
            const Real slope = (to_v - from_v) / (rows > 0 ? to_u - from_u : as_reals(1));
            Real under = floor_sums(rows, slope, (from_u < to_u ? from_v : to_v) + (first - left) * slope);
            under = from_u < to_u ? -under : under;
            for (int lane = 0; lane < REAL_LANES; ++lane) sum += i64(lane_of(under, lane));
        }
        return sum;
    }
};

ARGUMENT struct Placing {
    double shift[3];  // of the periodic image
    i64 shape[3];     // of the grid
    i64 first[3];     // a cell within this range of it is not counted
    i64 stop[3];
};

// Indices count from the grid point at the particle, along axes that are turned so that the cell is thinnest along the
// first.
class CellPoints {
  public:
    INLINE CellPoints(const CellBatch& cells, const OwnerFrame& owner_frame, const Placing& placing, i64 row,
                      const Polyhedron& polyhedron)
        : batch(cells), frame(owner_frame), cell(polyhedron), own(cells.slots[row]), shift(point_at(placing.shift, 0)) {
        const Point particle = batch.tree.points[own] + shift;
        const Bounds box = cell.bounds([&](Point vertex) { return particle + vertex; });
        int thinnest = 0;
        i64 low[3], high[3];
        for (int axis = 0; axis < 3; ++axis) {
            low[axis] = greater(floor_index(box.lo[axis] / frame.aspect[axis]), 0LL);
            high[axis] = lesser(floor_index(box.hi[axis] / frame.aspect[axis]) + 1, placing.shape[axis] - 1);
            if (high[axis] - low[axis] < high[thinnest] - low[thinnest]) thinnest = axis;
            crosses |= low[axis] < placing.first[axis] || high[axis] >= placing.stop[axis];
            home[axis] = floor_index(particle[axis] / frame.aspect[axis]);
        }
        for (int turn = 0; turn < 3; ++turn) {
            axes[turn] = (thinnest + turn) % 3;
            first[turn] = low[axes[turn]] - home[axes[turn]];
            last[turn] = high[axes[turn]] - home[axes[turn]];
        }
        corner = frame.position(double(home[0]), double(home[1]), double(home[2]));
        from_particle = corner - particle;
        radius = sqrt(cell.radius2()) + largest_entry(point_at(frame.aspect, 0));
        doubt = frame.doubt(squared(radius));
        faces = cell.list_faces();
    }

    FUNCTION i64 count() const {
        if (!crosses) return -1;
        Side* sides = reinterpret_cast<Side*>(cell.spare);
        int count = 0;
        team_once([&] { for_each_side([&](const Side& side) { sides[count++] = side; }); });
        count = team_read(count, 0);
        i64 total = 0;
        for (i64 plane = first[0] + team_member(); plane <= last[0] && first[1] <= last[1] && first[2] <= last[2];
             plane += TEAM_SIZE)
            total += section_points(plane, sides, count);
        return team_sum(total);
    }

  private:
    const CellBatch& batch;
    const OwnerFrame& frame;
    const Polyhedron& cell;
    const i64 own;
    const Point shift;
    Point corner, from_particle;
    double radius, doubt;
    i64 home[3], first[3], last[3];
    int axes[3], faces = 0;
    bool crosses = false;

    // The cell has a u + b v <= limit - step * plane, give or take the margin.
    struct Side {
        double step, a, b, limit, margin;
    };

    // A face does not say which image of its neighbor made it. That is the one nearest to the face's middle.
    INLINE Point toward_neighbor(i32 start) const {
        const Point base = batch.tree.points[cell.label(start)];
        Point sum{0, 0, 0}, nearest = base - batch.tree.points[own];
        int corners = 0;
        if (batch.images > 1)
            cell.for_each_corner(start, [&](i32 edge) { sum = sum + cell.vertex(edge / 4), ++corners; });
        for (i64 image = 1; image < batch.images; ++image) {
            const Point middle = sum * (1.0 / corners),
                        other = base + point_at(batch.shifts, image) - batch.tree.points[own];
            if (norm2(other - middle) < norm2(nearest - middle)) nearest = other;
        }
        return nearest;
    }

    template <class Visit>
    INLINE void for_each_side(Visit visit) const {
        const auto side = [&](Point normal, double limit, double margin) {
            const auto step = [&](int turn) { return normal[axes[turn]] * frame.aspect[axes[turn]]; };
            visit(Side{step(0), step(1), step(2), limit, margin + 1e-13 * radius * largest_entry(normal)});
        };
        for (int number = 0; number < faces; ++number) {
            const i32 face = cell.label(cell.list[number]), axis = (-1 - face) / 2;
            if (face < 0 && !batch.walls.periodic[axis]) continue;
            const Point across = face >= 0 ? toward_neighbor(cell.list[number])
                                           : point_at(batch.walls.edges, axis) * (face & 1 ? -1 : 1);
            side(across, norm2(across) / 2 - dot(across, from_particle), doubt);
        }
        for (int axis = 0; frame.turned && axis < 3; ++axis) {
            if (batch.walls.periodic[axis]) continue;
            const Point normal = point_at(frame.normals, axis);
            const double margin = 1e-13 * (fabs(frame.low[axis]) + fabs(frame.high[axis]));
            side(normal, frame.high[axis] - dot(normal, corner), margin);
            side(normal * -1, dot(normal, corner) - frame.low[axis], margin);
        }
    }

    // A lone thread moves the sides that cut to the front, for the next plane.
    FUNCTION i64 section_points(i64 plane, Side* sides, int count) const {
        Section section;
        section.count = 4;
        for (int number = 0; number < 4; ++number) {
            section.u[number] = number == 1 || number == 2 ? double(last[1]) + 0.5 : double(first[1]) - 0.5;
            section.v[number] = number >= 2 ? double(last[2]) + 0.5 : double(first[2]) - 0.5;
        }
        section.close();
        const auto clip = [&](const Side& side, double outward) {
            section.clip(side.a, side.b, side.limit - side.step * double(plane) + outward * side.margin);
        };
        for (int number = 0; number < count; ++number) clip(sides[number], 1);
        const i64 grown = section.points();
        int near = ON_GPU ? count : 0;
        for (int number = near; number < count; ++number) {
            const Side side = sides[number];
            if (!section.passes(side.a, side.b, side.limit - side.step * double(plane) - side.margin)) continue;
            sides[number] = sides[near];
            sides[near++] = side;
        }
        for (int number = 0; number < near; ++number) clip(sides[number], -1);
        if (section.overflowed) return points_by_rows(plane, sides, count);
        return section.points() == grown ? grown : points_by_rows(plane, sides, near);
    }

    FUNCTION bool owns(i64 plane, i64 u, i64 v) const {
        i64 index[3];
        index[axes[0]] = plane, index[axes[1]] = u, index[axes[2]] = v;
        const i64 i = home[0] + index[0], j = home[1] + index[1], k = home[2] + index[2];
        const Point point = frame.position(double(i), double(j), double(k)), particle = batch.tree.points[own] + shift;
        if (frame.inside(point, {0, 0, 0}) <= 0 || owner_of(batch.tree, frame, i, j, k, shift) != own) return false;
        for (i64 image = 1; image < batch.images; ++image) {
            const Point moved = shift + point_at(batch.shifts, image);
            if (norm2(batch.tree.box(0).gap(point - moved)) > norm2(particle - point) + 2 * doubt) continue;
            const i32 rival = owner_of(batch.tree, frame, i, j, k, moved);
            if (frame.beats(batch.tree.points[rival] + moved, particle, i, j, k)) return false;
        }
        return true;
    }

    // Where the margins leave a point in doubt.
    FUNCTION i64 points_by_rows(i64 plane, const Side* sides, int count) const {
        i64 total = 0;
        for (i64 u = first[1]; u <= last[1]; ++u) {
            double low[2] = {double(first[2]), double(first[2])},
                   high[2] = {double(last[2]), double(last[2])};  // shrunk, grown
            for (int number = 0; number < count; ++number) {
                const Side& side = sides[number];
                const double a = side.a, b = side.b, c = side.limit - side.step * double(plane), margin = side.margin;
                for (int grown = 0; grown < 2; ++grown) {
                    const double room = c + (grown ? margin : -margin) - a * double(u);
                    if (b > 0) high[grown] = clamped(room / b, double(first[2] - 1), high[grown]);
                    if (b < 0) low[grown] = clamped(room / b, low[grown], double(last[2] + 1));
                    if (b == 0 && room < 0) high[grown] = double(first[2] - 1);
                }
            }
            const i64 sure_first = -floor_index(-low[0]), sure_last = floor_index(high[0]);
            for (i64 v = -floor_index(-low[1]); v <= floor_index(high[1]); ++v) {
                const bool sure = v == sure_first && sure_first <= sure_last;
                total += sure ? sure_last - sure_first + 1 : i64(owns(plane, u, v));
                if (sure) v = sure_last;
            }
        }
        return total;
    }
};

KERNEL count_in_cells(Teams work, CellBatch batch, OwnerFrame frame, Placing placing, i64* counts) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const i64 count = CellPoints(batch, frame, placing, row, cell).count();
        team_once([&] { counts[row] = count; });
    });
}
