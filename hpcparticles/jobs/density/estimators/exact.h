// Exact deposition: a Voronoi cell's mass goes to each voxel in proportion to the volume they share.
//
// By the divergence theorem, that volume is a sum over the parts of the cell's faces above and within the voxel.
// Signed terms are summed in a small tile of voxels first, so that what reaches the grid is never negative.
#pragma once
#include "jobs/density/estimators/cell_shadow.h"
#include "jobs/density/estimators/weights.h"
#include "jobs/density/views/shear.h"
#include "jobs/tessellate/cell.h"

namespace exact {

#if ON_GPU
// Each member of a team has its own polygons on its stack, and the team has one tile in shared memory.
constexpr int MOST_UNCUT_CORNERS = 4, MOST_CORNERS = 12;
constexpr int TILE_EDGE = 6, FLAT_TILE_EDGE = 15;
constexpr int COLUMNS_AT_ONCE = 8;  // of a row of the tile, that a team adds to the grid
#else
constexpr int MOST_UNCUT_CORNERS = 8, MOST_CORNERS = 24;
constexpr int TILE_EDGE = 8, FLAT_TILE_EDGE = 24;
constexpr int COLUMNS_AT_ONCE = 1;
#endif
static_assert(MOST_UNCUT_CORNERS + 6 < MOST_CORNERS, "each of a voxel's six planes adds a corner");

struct Polygon {
    double corners[MOST_CORNERS][3];
    int count;

    // Only rounding, which can make a polygon concave, brings it to the limit.
    INLINE void append(const double* corner) {
        for (int axis = 0; axis < 3; ++axis) corners[count][axis] = corner[axis];
        count = lesser(count + 1, MOST_CORNERS - 1);
    }

    INLINE void range(int axis, double& low, double& high) const {
        low = high = corners[0][axis];
        for (int number = 1; number < count; ++number) {
            low = lesser(low, corners[number][axis]);
            high = greater(high, corners[number][axis]);
        }
    }

    INLINE void split(int axis, double level, Polygon& below, Polygon& above) const {
        below.count = above.count = 0;
        const double* from = corners[count - 1];
        for (int number = 0; number < count; ++number) {
            const double* to = corners[number];
            if ((from[axis] < level) != (to[axis] < level)) {
                const double share = (level - from[axis]) / (to[axis] - from[axis]);
                double crossing[3];
                for (int other = 0; other < 3; ++other)
                    crossing[other] = from[other] + share * (to[other] - from[other]);
                crossing[axis] = level;
                below.append(crossing);
                above.append(crossing);
            }
            Polygon& side = to[axis] < level ? below : above;
            side.append(to);
            from = to;
        }
    }

    // Adds the signed area of the polygon's shadow, and the volume between it and the height `floor`.
    INLINE void add_prism(double floor, double& area, double& volume) const {
        const double* first = corners[0];
        for (int number = 2; number < count; ++number) {
            const double* a = corners[number - 1];
            const double* b = corners[number];
            const double shadow = 0.5 * ((a[0] - first[0]) * (b[1] - first[1]) - (a[1] - first[1]) * (b[0] - first[0]));
            team_add(area, shadow);
            team_add(volume, shadow * ((first[2] + a[2] + b[2]) * (1.0 / 3) - floor));
        }
    }

    // Calls visit(n, part) on the part between first + n and first + n + 1, for n below `slices`. With `overflow`,
    // all that lies above them is slice number `slices`.
    template <class Visit>
    INLINE void slice(int axis, i64 first, int slices, bool overflow, Visit visit) const {
        if (count < 3) return;
        double low, high;
        range(axis, low, high);
        const i64 bottom = floor_index(low) - first;
        const i64 top = floor_index(high) - first;
        if (top < 0 || (bottom >= slices && !overflow)) return;
        Polygon part, rests[2];
        const Polygon* rest = this;
        i64 number = clamped<i64>(bottom, -1, slices);
        for (; number < lesser<i64>(top, slices); ++number) {
            rest->split(axis, double(first + number + 1), part, rests[number & 1]);
            rest = rests + (number & 1);
            if (number >= 0) visit(int(number), part);
        }
        if (number < slices || overflow) visit(int(number), *rest);
    }
};

struct VoxelTile {
    static constexpr int CAPACITY = TILE_EDGE * TILE_EDGE * (TILE_EDGE + 1);
    static_assert(FLAT_TILE_EDGE * FLAT_TILE_EDGE <= CAPACITY, "a flat tile has the same memory");
    using Sums = double[2 * CAPACITY];  // which a team shares
    double* volumes;
    double* shadows;
    bool flat;  // one layer, endless along the third axis
    i64 first[3];
    int size[3];

    INLINE int layers() const { return flat ? 1 : size[2] + 1; }
    INLINE int column(int i, int j) const { return (i * size[1] + j) * layers(); }

    // Finds the cell's volume in each voxel, and returns their sum.
    FUNCTION double measure(const Polyhedron& cell) const {
        const double by_edges = flat ? shadow_volumes<FLAT_TILE_EDGE>(cell, first, size, volumes) : 0;
        if (by_edges > 0) return by_edges;
        const i32 faces = cell.list_faces();
        team_for(0, column(size[0], 0), [&](int place) { volumes[place] = shadows[place] = 0; });
        team_for(0, faces, [&](i32 number) { add_face(cell, cell.list[number]); });
        double total = 0;
        team_for(0, size[0] * size[1], [&](int number) { total += finish_column(number * layers()); });
        return team_sum(total);
    }

  private:
    // A large face goes in parts that fan out from its first corner.
    INLINE void add_face(const Polyhedron& cell, i32 start) const {
        Polygon part;
        part.count = 0;
        i32 edge = start;
        do {
            const double corner[3] = {cell.x[edge / 4], cell.y[edge / 4], cell.z[edge / 4]};
            part.append(corner);
            edge = cell.after(edge);
            if (edge != start && part.count < MOST_UNCUT_CORNERS) continue;
            add(part);
            part.count = 1;
            part.append(corner);
        } while (edge != start);
    }

    INLINE void add(const Polygon& face) const {
        face.slice(0, first[0], size[0], false, [&](int i, const Polygon& strip) {
            strip.slice(1, first[1], size[1], false, [&](int j, const Polygon& over_pixel) {
                const int bottom = column(i, j);
                if (flat) return over_pixel.add_prism(0, shadows[bottom], volumes[bottom]);
                over_pixel.slice(2, first[2], size[2], true, [&](int k, const Polygon& part) {
                    part.add_prism(double(first[2] + k), shadows[bottom + k], volumes[bottom + k]);
                });
            });
        });
    }

    // Each voxel gets the shadows of all that lies above it. Returns the column's volume.
    INLINE double finish_column(int bottom) const {
        double above = 0;
        double total = 0;
        for (int k = size[2] - 1; k >= 0; --k) {
            if (!flat) above += shadows[bottom + k + 1];
            volumes[bottom + k] = greater(volumes[bottom + k] + above, 0.0);
            total += volumes[bottom + k];
        }
        return total;
    }
};

// A cell in units of voxels, relative to the voxel of its particle. Its axes are the grid's, in an order that ends
// with a projected one.
class VoxelCell {
  public:
    INLINE VoxelCell(const Patch& target, const Shear& shear, const Polyhedron& polyhedron, Point particle)
        : patch(target), cell(polyhedron) {
        int depth = 2;
        for (int axis = 0; axis < 3; ++axis)
            if (patch.strides[axis] == 0 && patch.extent[axis] == patch.grid.shape[axis]) {
                depth = axis;
                flat = true;
            }
        const Point position = shear.along_grid(particle);
        double within[3];
        for (int own = 0; own < 3; ++own) {
            axes[own] = (depth + 1 + own) % 3;
            const double coordinate = patch.grid.coordinate(position[axes[own]], axes[own]);
            home[own] = floor_index(coordinate);
            within[own] = coordinate - double(home[own]);
        }
        team_for(0, cell.count, [&](i32 number) {
            const Point vertex = shear.along_grid(cell.vertex(number));
            const auto along = [&](int own) { return vertex[axes[own]] / patch.grid.spacing[axes[own]] + within[own]; };
            cell.move_vertex(number, {along(0), along(1), along(2)});
        });
        const Bounds box = cell.bounds([](Point vertex) { return vertex; });
        for (int own = 0; own < 3; ++own) {
            first[own] = floor_index(box.lo[own]);
            last[own] = floor_index(box.hi[own]);
        }
        if (flat) first[2] = last[2] = 0;
    }

    // Calls add(place in the patch, share of the cell's volume).
    template <class Add>
    FUNCTION void deposit(const Work& work, Add add) const {
        if (longest() == 1)
            return team_once([&] { add(offset(first[0], 0) + offset(first[1], 1) + offset(first[2], 2), 1.0); });
        TEAM_MEMORY(VoxelTile::Sums, sums);
        VoxelTile tile{sums, sums + VoxelTile::CAPACITY, flat, {}, {}};
        const bool fits_one_tile = longest() <= edge();
        double volume = fits_one_tile ? 0 : whole_volume(work, tile);
        for_each_tile(work, tile, false, [&](double part) {
            if (fits_one_tile) volume = part;
            if (volume > 0) add_tile(tile, 1 / volume, add);
        });
        // A cell too small to measure is a point.
        if (!(volume > 0) && team_member() == 0) add(offset(0, 0) + offset(0, 1) + offset(0, 2), 1.0);
    }

  private:
    const Patch& patch;
    const Polyhedron& cell;
    int axes[3];
    i64 home[3], first[3], last[3];
    bool flat = false;

    INLINE i64 offset(i64 index, int own) const { return patch.offset(home[own] + index, axes[own]); }
    INLINE i64 length(int own) const { return last[own] - first[own] + 1; }
    INLINE i64 longest() const { return greater(length(0), greater(length(1), length(2))); }
    INLINE int edge() const { return flat ? FLAT_TILE_EDGE : TILE_EDGE; }

    // Measures the cell in each tile, and calls visit(its volume there).
    template <class Visit>
    INLINE void for_each_tile(const Work& work, VoxelTile& tile, bool hidden_too, Visit visit) const {
        // False if the tile is then out of sight.
        const auto move_tile = [&](int own, i64 start) {
            tile.first[own] = start;
            tile.size[own] = int(lesser<i64>(edge(), last[own] - start + 1));
            return hidden_too || patch.meets(home[own] + start, home[own] + start + tile.size[own] - 1, axes[own]);
        };
        for (i64 i = first[0]; i <= last[0]; i += edge()) {
            if (!move_tile(0, i)) continue;
            for (i64 j = first[1]; j <= last[1]; j += edge()) {
                if (!move_tile(1, j)) continue;
                if (j != first[1] && work.interrupted()) return;
                for (i64 k = first[2]; k <= last[2]; k += edge())
                    if (move_tile(2, k)) visit(tile.measure(cell));
            }
        }
    }

    // In a sliver, the voxels' volumes need not add up to that of the faces' pyramids closely enough to conserve mass.
    // So they are summed instead, unless they are very many and a window shows only some of them.
    INLINE double whole_volume(const Work& work, VoxelTile& tile) const {
        constexpr double SLIVER = 300;  // the voxels around a cell over its volume, by which its rounding grows
        constexpr double MOST_HIDDEN_VOXELS = 1 << 24;
        double volume = 0;
        team_for(0, cell.list_faces(), [&](i32 face) {
            volume += dot(cell.area_vector(cell.list[face]), cell.vertex(cell.list[face] / 4)) / 3;
        });
        volume = team_sum(volume);
        const double columns = double(length(0)) * double(length(1));
        const double depth = flat ? sqrt(cell.radius2()) : double(length(2));
        if (columns * depth <= SLIVER * volume) return volume;
        if (patch.zoomed && columns * double(length(2)) > MOST_HIDDEN_VOXELS) return volume;
        double sum = 0;
        for_each_tile(work, tile, true, [&](double part) { sum += part; });
        return sum;
    }

    template <class Add>
    INLINE void add_tile(const VoxelTile& tile, double scale, Add add) const {
        const i64 flat_layer = offset(0, 2);
        for (int i = team_member() / COLUMNS_AT_ONCE; i < tile.size[0]; i += TEAM_SIZE / COLUMNS_AT_ONCE) {
            const i64 row = offset(tile.first[0] + i, 0);
            for (int j = team_member() % COLUMNS_AT_ONCE; j < tile.size[1]; j += COLUMNS_AT_ONCE) {
                const i64 line = row + offset(tile.first[1] + j, 1);
                const double* volumes = tile.volumes + tile.column(i, j);
                if (flat) {
                    add(line + flat_layer, scale * volumes[0]);
                    continue;
                }
                for (int k = 0; k < tile.size[2]; ++k)
                    if (volumes[k] != 0) add(line + offset(tile.first[2] + k, 2), scale * volumes[k]);
            }
        }
        team_sync();
    }
};

KERNEL deposit_cells(Teams work, CellBatch batch, Patch patch, Shear shear, Weights weights) {
    const Work adder = as_work(work);
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const VoxelCell voxels(patch, shear, cell, batch.tree.points[batch.slots[row]]);
        voxels.deposit(adder, [&](i64 place, double share) { weights.add(adder, patch, place, row, share); });
    });
}

}  // namespace exact
