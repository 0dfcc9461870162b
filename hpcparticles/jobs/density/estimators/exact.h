// Exact deposition: a Voronoi cell's mass goes to each voxel in proportion to the volume they share.
//
// By the divergence theorem, that volume is a sum over the parts of the cell's faces above and within the voxel.
// Signed terms are summed in a small brick of voxels first, so that what reaches the grid is never negative.
#pragma once
#include "jobs/density/estimators/cell_shadow.h"
#include "jobs/density/views/patch.h"
#include "jobs/tessellate/cell.h"

struct Polygon {
    static constexpr int MOST_UNCUT = ON_GPU ? 4 : 8, MOST = ON_GPU ? 12 : 24;  // six planes add a corner each
    double corners[MOST][3];
    int count;

    INLINE void append(const double* corner) {
        for (int axis = 0; axis < 3; ++axis) corners[count][axis] = corner[axis];
        count += count < MOST - 1;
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
        for (int number = 0, before = count - 1; number < count; before = number++) {
            const double *from = corners[before], *to = corners[number];
            if ((from[axis] < level) != (to[axis] < level)) {
                const double share = (level - from[axis]) / (to[axis] - from[axis]);
                double crossing[3];
                for (int other = 0; other < 3; ++other)
                    crossing[other] = from[other] + share * (to[other] - from[other]);
                crossing[axis] = level;
                below.append(crossing);
                above.append(crossing);
            }
            (to[axis] < level ? below : above).append(to);
        }
    }
    // Adds the signed area of the polygon's shadow, and the volume between it and the height `floor`.
    INLINE void add_prism(double floor, double& area, double& volume) const {
        const double* first = corners[0];
        for (int number = 2; number < count; ++number) {
            const double *a = corners[number - 1], *b = corners[number];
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
        const i64 bottom = floor_index(low) - first, top = floor_index(high) - first;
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

struct VoxelBrick {
    static constexpr int EDGE = ON_GPU ? 6 : 8, FLAT_EDGE = ON_GPU ? 15 : 24, ROOM = EDGE * EDGE * (EDGE + 1);
    using Sums = double[2 * ROOM];  // which a team shares
    double *volumes, *shadows;
    bool flat;  // one layer, endless along the third axis
    i64 first[3];
    int size[3];

    INLINE int layers() const { return flat ? 1 : size[2] + 1; }
    INLINE int column(int i, int j) const { return (i * size[1] + j) * layers(); }

    INLINE void add(const Polygon& face) const {
        face.slice(0, first[0], size[0], false, [&](int i, const Polygon& strip) {
            strip.slice(1, first[1], size[1], false, [&](int j, const Polygon& piece) {
                const int bottom = column(i, j);
                if (flat) return piece.add_prism(0, shadows[bottom], volumes[bottom]);
                piece.slice(2, first[2], size[2], true, [&](int k, const Polygon& part) {
                    part.add_prism(double(first[2] + k), shadows[bottom + k], volumes[bottom + k]);
                });
            });
        });
    }

    // Returns the cell's volume within the brick.
    FUNCTION double measure(const Polyhedron& cell) const {
#if !ON_GPU
        const double by_edges = flat ? CellShadow<FLAT_EDGE>(cell, first, size).measure(volumes) : 0;
        if (by_edges > 0) return by_edges;
#endif
        const i32 faces = cell.list_faces();
        team_for(0, column(size[0], 0), [&](int place) { volumes[place] = shadows[place] = 0; });
        team_for(0, faces, [&](i32 number) {
            const i32 start = cell.list[number];
            Polygon face;
            face.count = 0;
            i32 edge = start;
            do {
                const double corner[3] = {cell.x[edge / 4], cell.y[edge / 4], cell.z[edge / 4]};
                face.append(corner);
                edge = cell.after(edge);
                if (edge != start && face.count < Polygon::MOST_UNCUT) continue;
                add(face);
                face.count = 1;  // a large face goes in pieces that fan out from its first corner
                face.append(corner);
            } while (edge != start);
        });
        double total = 0;
        team_for(0, size[0] * size[1], [&](int number) {
            const int bottom = number * layers();
            double above = 0;
            for (int k = size[2] - 1; k >= 0; --k) {
                if (!flat) above += shadows[bottom + k + 1];
                volumes[bottom + k] = greater(volumes[bottom + k] + above, 0.0);
                total += volumes[bottom + k];
            }
        });
        return team_sum(total);
    }
};

// A cell in units of voxels, relative to the voxel of its particle, with the axes turned so that a projected one is
// last.
struct VoxelCell {
    const Patch& patch;
    const Polyhedron& cell;
    int axes[3];
    i64 home[3], first[3], last[3];
    bool flat = false;

    INLINE VoxelCell(const Patch& target, const Polyhedron& polyhedron, Point particle)
        : patch(target), cell(polyhedron) {
        int depth = 2;
        for (int axis = 0; axis < 3; ++axis)
            if (patch.strides[axis] == 0 && patch.extent[axis] == patch.grid.shape[axis]) {
                depth = axis;
                flat = true;
            }
        double within[3];
        for (int turn = 0; turn < 3; ++turn) {
            axes[turn] = (depth + 1 + turn) % 3;
            const double coordinate = patch.grid.coordinate(particle[axes[turn]], axes[turn]);
            home[turn] = floor_index(coordinate);
            within[turn] = coordinate - double(home[turn]);
        }
        team_for(0, cell.count, [&](i32 number) {
            const Point vertex = cell.vertex(number);
            const auto turned = [&](int turn) {
                return vertex[axes[turn]] / patch.grid.spacing[axes[turn]] + within[turn];
            };
            cell.move_vertex(number, {turned(0), turned(1), turned(2)});
        });
        const Bounds box = cell.bounds([](Point vertex) { return vertex; });
        for (int turn = 0; turn < 3; ++turn) {
            first[turn] = flat && turn == 2 ? 0 : floor_index(box.lo[turn]);
            last[turn] = flat && turn == 2 ? 0 : floor_index(box.hi[turn]);
        }
    }

    INLINE i64 offset(i64 index, int turn) const { return patch.offset(home[turn] + index, axes[turn]); }
    INLINE int edge() const { return flat ? VoxelBrick::FLAT_EDGE : VoxelBrick::EDGE; }

    template <class Visit>
    INLINE void for_each_brick(VoxelBrick& brick, bool hidden_too, Visit visit) const {
        const auto set = [&](int turn, i64 start) {
            brick.first[turn] = start;
            brick.size[turn] = int(lesser<i64>(edge(), last[turn] - start + 1));
            return hidden_too || patch.meets(home[turn] + start, home[turn] + start + brick.size[turn] - 1, axes[turn]);
        };
        for (i64 i = first[0]; i <= last[0]; i += edge())
            for (i64 j = first[1]; set(0, i) && j <= last[1]; j += edge())
                for (i64 k = first[2]; set(1, j) && k <= last[2]; k += edge())
                    if (set(2, k)) visit(brick.measure(cell));
    }

    INLINE void add_brick(const Work& work, const VoxelBrick& brick, double density) const {
        const i64 flat_layer = offset(0, 2);
        constexpr int ACROSS = ON_GPU ? 8 : 1;  // the columns in a row that a team takes at once
        for (int i = team_member() / ACROSS; i < brick.size[0]; i += TEAM_SIZE / ACROSS) {
            const i64 row = offset(brick.first[0] + i, 0);
            for (int j = team_member() % ACROSS; j < brick.size[1]; j += ACROSS) {
                const i64 line = row + offset(brick.first[1] + j, 1);
                const double* volumes = brick.volumes + brick.column(i, j);
                if (flat) patch.add(work, line + flat_layer, density * volumes[0]);
                for (int k = 0; !flat && k < brick.size[2]; ++k)
                    if (volumes[k] != 0) patch.add(work, line + offset(brick.first[2] + k, 2), density * volumes[k]);
            }
        }
        team_sync();
    }

    FUNCTION void deposit(const Work& work, double mass) const {
        if (first[0] == last[0] && first[1] == last[1] && first[2] == last[2])
            return team_once(
                [&] { patch.add(work, offset(first[0], 0) + offset(first[1], 1) + offset(first[2], 2), mass); });
        TEAM_MEMORY(VoxelBrick::Sums, sums);
        VoxelBrick brick{sums, sums + VoxelBrick::ROOM, flat, {}, {}};
        const bool one_brick =
            last[0] - first[0] < edge() && last[1] - first[1] < edge() && last[2] - first[2] < edge();
        double volume = 0;
        if (!one_brick) {
            team_for(0, cell.list_faces(), [&](i32 face) {
                volume += dot(cell.area_vector(cell.list[face]), cell.vertex(cell.list[face] / 4)) / 3;
            });
            volume = team_sum(volume);
            // In a sliver the voxels' shares need not add up to that volume closely enough to conserve mass.
            const double length = sqrt(cell.radius2()), depth = flat ? length : double(last[2] - first[2] + 1);
            if (double(last[0] - first[0] + 1) * double(last[1] - first[1] + 1) * depth > 300 * volume) {
                volume = 0;
                for_each_brick(brick, true, [&](double part) { volume += part; });
            }
        }
        for_each_brick(brick, false, [&](double part) {
            if (one_brick) volume = part;
            if (volume > 0) add_brick(work, brick, mass / volume);
        });
        // A cell too small to measure is a point.
        if (!(volume > 0) && team_member() == 0) patch.add(work, offset(0, 0) + offset(0, 1) + offset(0, 2), mass);
    }
};

KERNEL deposit_cells(Teams work, CellBatch batch, Patch patch, const double* masses) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        VoxelCell(patch, cell, batch.tree.points[batch.slots[row]]).deposit(as_work(work), masses ? masses[row] : 1);
    });
}
