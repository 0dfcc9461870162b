// Many small TESS stamps in one tree, so that a few launches make them all.
//
// Each stamp has a panel: its window and a border, in its own grid. The panels lie in a row along x, so far apart that
// a panel's grid points are nearer to its own particles than to any others. TESS then counts and deposits as for one
// view. A stamp is right if each cell that shows in its window lies within its panel, and is shaped there only by
// the panel's particles. That is proven afterward, and a stamp that fails is made by itself.
#pragma once
#include "jobs/density/estimators/tess/tile.h"
#include "spatial/periodic.h"

namespace stamps {

using tess::Tile;

// Grid points, along the row. A coordinate is a multiple of the quantum, so its panel's place adds to it exactly, and
// no stamp depends on the others.
constexpr double LONGEST_ROW = 0x1p15;
constexpr double QUANTUM = LONGEST_ROW * 0x1p-52;
EXPORT(LONGEST_ROW);

// Of a stamp's view: its axes as rows, its grid, that grid's index of the panel's corner, and the noise of its frame.
// Then the upright bounds of the panel, in space.
enum ViewColumn { VIEW_AXES, VIEW_ORIGIN = 9, VIEW_SPACING = 12, VIEW_CORNER = 15, VIEW_BOUNDS = 18, VIEW_NOISE = 24 };
constexpr int VIEW_COLUMNS = VIEW_NOISE + 1;
enum PlacedColumn { PLACED_POINT, PLACED_ROW = 3, PLACED_COLUMNS };
EXPORT(VIEW_COLUMNS, PLACED_ROW, PLACED_COLUMNS);

ARGUMENT struct Panels {
    i64 shape[3];
    i64 border[3];
    i64 pitch;          // from one panel to the next
    const i64* in_box;  // for each panel, the tile of its grid points that lie between the walls
    tess::OwnerFrame frame;

    INLINE i64 number_at(double index) const { return floor_index((index + 1) / double(pitch)); }
    INLINE i64 start(i64 number, int axis) const { return axis == 0 ? number * pitch : 0; }
    INLINE Tile counted(i64 number) const { return tess::tile_at(in_box, number); }
    INLINE bool has_wall_below(i64 number, int axis) const { return counted(number).lo[axis] > start(number, axis); }
    INLINE bool has_wall_above(i64 number, int axis) const {
        return counted(number).hi[axis] < start(number, axis) + shape[axis];
    }

    // Whether a place in grid indices is less than `beyond` from the window.
    INLINE bool is_near_window(i64 number, Point index, double beyond) const {
        for (int axis = 0; axis < 3; ++axis) {
            const double from_middle = index[axis] - double(start(number, axis)) - double(shape[axis] - 1) / 2;
            if (fabs(from_middle) > double(shape[axis] - 1) / 2 - double(border[axis]) + beyond) return false;
        }
        return true;
    }

    // The least distance from a tile to the outermost grid points, but for those at a wall.
    INLINE double clearance(i64 number, const Tile& tile) const {
        const Tile all = counted(number);
        double least = FAR;
        for (int axis = 0; axis < 3; ++axis) {
            const double side = frame.aspect[axis];
            if (!has_wall_below(number, axis)) least = lesser(least, double(tile.lo[axis] - all.lo[axis]) * side);
            if (!has_wall_above(number, axis)) least = lesser(least, double(all.hi[axis] - tile.hi[axis]) * side);
        }
        return least;
    }

    // Of the space that a tile's voxels fill. A wall may be up to half a voxel farther out.
    INLINE double radius_of_voxels(i64 number, const Tile& tile) const {
        const Tile all = counted(number);
        double half[3];
        for (int axis = 0; axis < 3; ++axis) {
            const bool is_outermost = tile.lo[axis] == all.lo[axis] || tile.hi[axis] == all.hi[axis];
            const bool has_wall = has_wall_below(number, axis) || has_wall_above(number, axis);
            half[axis] = double(tile.length(axis) + (is_outermost && has_wall ? 1 : 0)) / 2;
        }
        return sqrt(norm2(frame.position(point_at(half, 0))));
    }

    INLINE Point index_of(Point point) const {
        return {point.x / frame.aspect[0], point.y / frame.aspect[1], point.z / frame.aspect[2]};
    }
};

// Lists each periodic image of each particle that lies in its stamp's panel. The stamps' rows begin at their `starts`.
KERNEL place_in_panels(Work work, const double* points, const i64* starts, const double* views, Periods periods,
                       Panels panels, i64 capacity, i64* total, double* placed) {
    i64 number = 0;
    for (i64 row : work) {  // a worker's rows rise
        while (row >= starts[number + 1]) ++number;
        const double* view = views + number * VIEW_COLUMNS;
        const Point point = point_at(points, row);
        tess::OwnerFrame own = panels.frame;
        own.noise = view[VIEW_NOISE];
        periods.for_each_shift_near({point, point}, bounds_at(view + VIEW_BOUNDS, 0), 0, [&](Point shift) {
            double index[3];
            for (int axis = 0; axis < 3; ++axis) {
                const Point direction = point_at(view + VIEW_AXES, axis);
                const double along = dot(direction, point) + dot(direction, shift) - view[VIEW_ORIGIN + axis];
                index[axis] = own.snapped(along / view[VIEW_SPACING + axis] - 0.5) - view[VIEW_CORNER + axis];
                if (index[axis] < -0.5 || index[axis] >= double(panels.shape[axis]) - 0.5) return;
            }
            index[0] = double(floor_index(index[0] / QUANTUM + 0.5)) * QUANTUM + double(panels.start(number, 0));
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) return;
            double* entry = placed + place * PLACED_COLUMNS;
            set_point(entry + PLACED_POINT, 0, panels.frame.position(point_at(index, 0)));
            entry[PLACED_ROW] = double(row);
        });
    }
}

// Marks the slots that own grid points in a window, or whose cloud would reach one. Each item is a node.
//
// A stamp fails if such a particle shares two coordinates with another. Those that coincide must be merged, and on a
// lattice there are ties, which only the rounding of the single view decides as that does.
KERNEL mark_showing(Work work, Tree tree, Panels panels, const i64* counts, u8* marks, i32* failures) {
    for (i64 node : work) {
        if (tree.child(node) != 0) continue;
        for (i32 slot = tree.begin(node); slot < tree.end(node); ++slot) {
            const Point point = tree.points[slot];
            const i64 number = panels.number_at(point.x);
            marks[slot] = counts[slot] > 0 || panels.is_near_window(number, panels.index_of(point), 1);
            if (!marks[slot]) continue;
            int in_line = 0;
            for (i32 other = tree.begin(node); other < tree.end(node); ++other) {
                const Point offset = tree.points[other] - point;
                in_line += int(int(offset.x == 0) + int(offset.y == 0) + int(offset.z == 0) >= 2);
            }
            if (in_line > 1) work.add(failures + number, 1);
        }
    }
}

// Cuts a tile across its longest side, between cubelets if it can, and returns the upper part.
INLINE Tile cut_off_half(Tile& tile) {
    int axis = 0;
    while (tile.length(axis) < tile.longest()) ++axis;
    const i64 step = tile.longest() > tess::CUBELET ? tess::CUBELET : 1;
    Tile upper = tile;
    upper.lo[axis] += greater(tile.longest() / 2 / step, 1LL) * step;
    tile.hi[axis] = upper.lo[axis];
    return upper;
}

// Lists the parts of some tiles, outside the windows, in which a marked slot may own grid points. A stamp fails if it
// has such a part, or one of its window, that a particle beyond the panel may own, or that touches the panel's edge.
KERNEL find_hidden_tiles(Work work, Tree tree, Panels panels, const u8* marks, const i64* roots, i64 longest,
                         i32* failures, i64 capacity, i64* total, i64* found) {
    constexpr int MOST_CUTS = 3 * 17;  // a side is under LONGEST_ROW, and its cuts are nearly in the middle
    constexpr double SLACK = 1e-6;     // in grid spacings, far above the rounding of a coordinate
    for (i64 item : work) {
        Tile stack[MOST_CUTS];
        stack[0] = tess::tile_at(roots, item);
        const i64 number = panels.number_at(double(stack[0].lo[0]));
        const bool is_window = panels.is_near_window(number, stack[0].center(), 0);
        for (int waiting = 1; waiting > 0 && !work.interrupted();) {
            Tile& tile = stack[waiting - 1];
            const Point center = panels.frame.position(tile.center());
            const i32 nearest = tree.nearest(center);
            const double distance = sqrt(norm2(tree.points[nearest] - center));
            const double radius = panels.radius_of_voxels(number, tile) + SLACK;
            const auto is_unmarked = [&](i32 slot) { return !marks[slot]; };
            if (!is_window && !marks[nearest] && tree.candidates(center, distance + 2 * radius, radius, is_unmarked)) {
                --waiting;
                continue;
            }
            const double farthest_owner = distance + sqrt(norm2(panels.frame.position(tile.half()))) + SLACK;
            if (farthest_owner < panels.clearance(number, tile) && (is_window || tile.longest() <= longest)) {
                const i64 place = is_window ? capacity : work.add(total, 1LL);
                for (int axis = 0; axis < 3 && place < capacity; ++axis) {
                    found[6 * place + axis] = tile.lo[axis];
                    found[6 * place + 3 + axis] = tile.hi[axis];
                }
                --waiting;
            } else if (tile.longest() > 1) {
                stack[waiting++] = cut_off_half(tile);
            } else {
                work.add(failures + number, 1);
                break;
            }
        }
    }
}

// A particle that owns no grid point goes to the grid by CIC, and at a wall to the last grid point.
INLINE void deposit_orphan(const Work& work, const Panels& panels, const Patch& patch, Point point, i64 first_entry,
                           double weight) {
    const Tile all = panels.counted(panels.number_at(point.x));
    const Point index = panels.index_of(point);
    for (int corner = 0; corner < 8; ++corner) {
        i64 place = 0;
        double share = weight;
        for (int axis = 0; axis < 3; ++axis) {
            const i64 near = floor_index(index[axis]) + (corner >> axis & 1);
            place += patch.offset(clamped(near, all.lo[axis], all.hi[axis] - 1), axis);
            share *= 1 - fabs(index[axis] - double(near));
        }
        if (place >= 0) patch.add(work, first_entry + place, share);
    }
}

// Gives each slot its share of each weight for one grid point. `weights` has a row of `rows` for each map, or is null
// for one map of ones.
KERNEL share_weights(Work work, Tree tree, Panels panels, const i32* order, const double* placed, const i64* counts,
                     const u8* marks, const double* weights, i64 rows, i32 maps, i64 map_size, Patch patch,
                     double* shares) {
    for (i64 slot : work) {
        const i64 row = i64(placed[i64(order[slot]) * PLACED_COLUMNS + PLACED_ROW]);
        for (i32 map = 0; map < maps; ++map) {
            const double weight = weights ? weights[map * rows + row] : 1;
            shares[map * work.count + slot] = weight / double(greater(counts[slot], 1LL));
            if (marks[slot] && counts[slot] == 0)
                deposit_orphan(work, panels, patch, tree.points[slot], map * map_size, weight);
        }
    }
}

}  // namespace stamps
