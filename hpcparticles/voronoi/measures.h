// What is read off finished cells.
#pragma once
#include "voronoi/cell.h"

// Probes for the particle nearest to each vertex that another block could be nearer to. `total` counts past `capacity`.
KERNEL probe_vertices(Work work, CellBatch batch, const double* known, i64 capacity, i64* total, double* probes) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        for (i32 number = 0; number < cell.count; ++number) {
            const double distance = sqrt(norm2(cell.vertex(number)));
            if (2 * distance <= known[row]) continue;
            const i64 place = work.add(total, 1LL);
            if (place >= capacity) continue;
            set_point(probes + PROBE_COLUMNS * place, 0, batch.tree.points[batch.slots[row]] + cell.vertex(number));
            probes[PROBE_COLUMNS * place + PROBE_REACH] = distance;
            probes[PROBE_COLUMNS * place + PROBE_SPREAD] = double(batch.slots[row]);  // the cell, until it is sent
        }
    });
}

KERNEL cell_bounds(Work work, CellBatch batch, double* bounds) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        Bounds box;
        for (i32 number = 0; number < cell.count; ++number)
            box.include(batch.tree.points[batch.slots[row]] + cell.vertex(number));
        set_bounds(bounds, row, box);
    });
}

enum CellList { FACES, CORNERS, VERTICES };

// Three lists for each cell. `totals` counts past `capacities`.
ARGUMENT struct CellLists {
    i64 capacities[3];
    i64* totals;
    i64* starts;
    i64* counts;
    i64* face_ids;
    double* face_areas;
    i64* face_sizes;  // this and the next two are null unless shapes are wanted
    i64* corners;
    double* vertices;
};

// Orders what would otherwise depend on the order of the cuts. No lattice is level along this direction.
INLINE double height(Point point) { return dot(point, {1, 0.7390851332, 0.5671432904}); }

// Writes the vertices by height, and each face's corners from its lowest. `cell.list` holds an edge of each face.
FUNCTION void write_shape(const Polyhedron& cell, Point center, i64 faces, const i64* starts, const CellLists& lists) {
    const auto place_of = [&](i32 edge) -> i32& { return cell.faces[edge | 3]; };
    for (i32 number = 0; number < cell.count; ++number) {
        const double own = height(cell.vertex(number));
        i32 place = 0;
        for (i32 other = 0; other < cell.count; ++other)
            place += other < number ? height(cell.vertex(other)) <= own : height(cell.vertex(other)) < own;
        place_of(4 * number) = place;
        set_point(lists.vertices, starts[VERTICES] + place, center + cell.vertex(number));
    }
    for (i64 face = 0, corner = starts[CORNERS]; face < faces; ++face) {
        i32 lowest = cell.list[face];
        cell.for_each_corner(lowest, [&](i32 edge) { lowest = place_of(edge) < place_of(lowest) ? edge : lowest; });
        const i64 first_corner = corner;
        cell.for_each_corner(lowest, [&](i32 edge) { lists.corners[corner++] = place_of(edge); });
        lists.face_sizes[starts[FACES] + face] = corner - first_corner;
    }
}

KERNEL measure_cells(Work work, CellBatch batch, double least_width, double* volumes, CellLists lists) {
    for_each_cell(work, batch, [&](i64 row, const Polyhedron& cell) {
        const i64 own = batch.slots[row];
        const auto id_across = [&](i32 edge) {
            const i32 face = cell.faces[edge];
            return face >= 0 ? batch.ids[face] : batch.walls.periodic[(-1 - face) / 2] ? batch.ids[own] : i64(face);
        };
        // Two faces have one id if they lie toward two images of a particle.
        const auto follows = [&](i32 edge, i64 id, Point normal) {
            return id_across(edge) != id ? id_across(edge) > id : height(cell.area_vector(edge)) > height(normal);
        };

        // Faces by id, but for those that only rounding made.
        const double least_area = least_width * sqrt(cell.radius2());
        i64 sizes[3] = {0, 0, lists.vertices ? cell.count : 0};
        double volume = 0;
        cell.for_each_face([&](i32 start) {
            const Point normal = cell.area_vector(start);
            const double area = sqrt(norm2(normal));
            volume += dot(normal, cell.vertex(start / 4));
            if (area <= least_area) return;
            i64 place = sizes[FACES]++;
            for (const i64 id = id_across(start); place > 0 && follows(cell.list[place - 1], id, normal); --place) {
                cell.list[place] = cell.list[place - 1];
                cell.spare[place] = cell.spare[place - 1];
            }
            cell.list[place] = start;
            cell.spare[place] = area;
            if (lists.corners) cell.for_each_corner(start, [&](i32) { ++sizes[CORNERS]; });
        });
        volumes[row] = greater(volume / 3, 0.0);

        i64* starts = lists.starts + 3 * row;
        bool fits = true;
        for (int kind = 0; kind < 3; ++kind) {
            lists.counts[3 * row + kind] = sizes[kind];
            starts[kind] = sizes[kind] ? work.add(lists.totals + kind, sizes[kind]) : 0;
            fits = fits && starts[kind] + sizes[kind] <= lists.capacities[kind];
        }
        if (!fits) return;
        for (i64 face = 0; face < sizes[FACES]; ++face) {
            lists.face_ids[starts[FACES] + face] = id_across(cell.list[face]);
            lists.face_areas[starts[FACES] + face] = cell.spare[face];
        }
        if (lists.corners) write_shape(cell, batch.tree.points[own], sizes[FACES], starts, lists);
    });
}
