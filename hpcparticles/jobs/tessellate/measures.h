// What is read off finished cells.
#pragma once
#include "jobs/tessellate/cell.h"

enum CellList { FACES, CORNERS, VERTICES };

constexpr int INDEX_COLUMNS = 8;  // faces of 3 to 9 edges, and of more

// Three lists for each cell. `totals` counts past `capacities`. Cells are by row.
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

ARGUMENT struct CellMeasures {
    double least_width;  // of a face that is more than rounding
    double least_area;
    double least_share;  // of the cell's surface
    double least_edge;
    i32 flat;  // the cell is a prism over a polygon, whose ends do not count
    i32 wall_ids[6];
    double* volumes;
    double* areas;
    double* centroids;  // from the particle
    i32* index;
};

// Orders what would otherwise depend on the order of the cuts. No lattice is level along this direction.
INLINE double height(Point point) { return dot(point, {1, 0.7390851332, 0.5671432904}); }

// The sums over each face of a finished cell, in the cell's own scratch memory.
class Faces {
  public:
    double volume = 0, surface = 0;
    Point moment{0, 0, 0};
    i32 kept = 0;  // `cell.list` has the faces to report, by id

    INLINE Faces(const CellBatch& cells, const CellMeasures& settings, const Polyhedron& polyhedron, i64 own_slot)
        : batch(cells),
          measures(settings),
          cell(polyhedron),
          own(own_slot),
          shortest2(squared(greater(measures.least_edge, 64 * measures.least_width))),
          normals(cell.spare),
          areas(normals + 3 * i64(cell.capacity)),
          ids(areas + cell.capacity),
          starts(cell.temporary),
          edge_counts(starts + cell.capacity),
          chosen(edge_counts + cell.capacity) {
        add_up();
        choose();
    }

    INLINE i64 id(i32 face) const {
        const i32 label = cell.labels[face];
        return label >= 0                               ? batch.ids[label]
               : batch.walls.periodic[(-1 - label) / 2] ? batch.ids[own]
                                                        : measures.wall_ids[-1 - label];
    }
    INLINE double area(i32 face) const { return areas[face]; }
    INLINE i32 start(i32 face) const { return starts[face]; }
    INLINE i32 edges(i32 face) const { return edge_counts[face]; }

  private:
    const CellBatch& batch;
    const CellMeasures& measures;
    const Polyhedron& cell;
    const i64 own;
    const double shortest2;
    double *normals, *areas, *ids;  // ids are exact as doubles up to 2^53
    i32 *starts, *edge_counts, *chosen;

    INLINE void clear() {
        volume = 0, moment = {0, 0, 0};
        team_for(0, cell.face_count, [&](i32 face) {
            set_point(normals, face, {0, 0, 0});
            edge_counts[face] = 0;
        });
    }

    // Each half-edge spans a triangle with one corner of its face, and that a tetrahedron with the particle.
    INLINE void add_edge(i32 edge, i32 face) {
        const Point from = cell.vertex(edge >> 2), to = cell.vertex(cell.twins[edge] >> 2),
                    apex = cell.vertex(starts[face] >> 2);
        const Point normal = cross(from - apex, to - apex);
        const double six_volumes = dot(normal, apex);
        set_point(normals, face, point_at(normals, face) + normal);
        edge_counts[face] += norm2(to - from) > shortest2;
        volume += six_volumes;
        moment = moment + (apex + from + to) * six_volumes;
    }

    // A face for each member. Returns false if rounding has left a face in two pieces.
    INLINE bool add_by_face() {
        i32 walked = 0;
        clear();
        team_for(0, cell.face_count, [&](i32 face) {
            if (starts[face] >= 0)
                cell.for_each_corner(starts[face], [&](i32 edge) { add_edge(edge, face), ++walked; });
        });
        return team_sum(walked) == 3 * cell.count;
    }

    INLINE void add_up() {
        team_for(0, cell.face_count, [&](i32 face) { starts[face] = -1; });
        team_for(0, cell.count, [&](i32 number) {
            for (i32 edge = 4 * number; edge < 4 * number + 3; ++edge) team_raise(starts[cell.faces[edge]], edge);
        });
        if (!ON_GPU || !add_by_face()) {
            clear();
            team_once([&] {
                for (i32 number = 0; number < cell.count; ++number)
                    for (i32 edge = 4 * number; edge < 4 * number + 3; ++edge) add_edge(edge, cell.faces[edge]);
            });
        }
        volume = greater(team_sum(volume) / 6, 0.0);
        moment = Point{team_sum(moment.x), team_sum(moment.y), team_sum(moment.z)} * (1.0 / 24);
    }

    INLINE void choose() {
        team_for(0, cell.face_count, [&](i32 face) {
            const bool is_end = measures.flat && cell.labels[face] <= -5;
            surface += areas[face] = is_end ? 0 : sqrt(norm2(point_at(normals, face))) / 2;
        });
        surface = team_sum(surface);
        const double depth = measures.flat ? batch.walls.edges[8] : sqrt(cell.radius2());
        const double least =
            greater(measures.least_width * depth, greater(measures.least_area, measures.least_share * surface));
        team_in_step(cell.face_count,
                     [&](i32 face, bool is_real) { team_append(chosen, kept, is_real && areas[face] > least, face); });
        team_for(0, kept, [&](i32 place) { ids[place] = double(id(chosen[place])); });
        if (!ON_GPU) store_reals(ids + kept, as_reals(FAR));
        team_for(0, kept, [&](i32 place) {
            i64 before = 0, equal = 0;
            for (i32 first = 0; first < kept; first += REAL_LANES) {
                const Real others = load_reals(ids + first), own_id = as_reals(ids[place]);
                const int below = count_bits(lanes_above(own_id, others));
                before += below, equal += REAL_LANES - below - count_bits(lanes_above(others, own_id));
            }
            // Two faces have one id if they lie toward two images of a particle.
            for (i32 other = 0; equal > 1 && other < kept; ++other) {
                const double ahead =
                    height(point_at(normals, chosen[place])) - height(point_at(normals, chosen[other]));
                before += ids[other] == ids[place] && (ahead > 0 || (ahead == 0 && other < place));
            }
            cell.list[before] = chosen[place];
        });
    }
};

// Writes the vertices by height, and each face's corners from its lowest. Of a prism, only those of the upper end.
INLINE void write_shape(const Polyhedron& cell, const Faces& faces, bool flat, Point center, const i64* starts,
                        const CellLists& lists) {
    const auto place_of = [&](i32 edge) -> i32& { return cell.faces[edge | 3]; };
    const auto counts = [&](i32 number) { return !flat || cell.z[number] > 0; };
    team_for(0, cell.count, [&](i32 number) {
        const double own = height(cell.vertex(number));
        i32 place = 0;
        for (i32 other = 0; other < cell.count; ++other)
            place += counts(other) &&
                     (other < number ? height(cell.vertex(other)) <= own : height(cell.vertex(other)) < own);
        place_of(4 * number) = place;
        if (counts(number)) set_point(lists.vertices, starts[VERTICES] + place, center + cell.vertex(number));
    });
    if (team_member() != 0) return;
    for (i64 face = 0, corner = starts[CORNERS]; face < faces.kept; ++face) {
        i32 lowest = faces.start(cell.list[face]);
        cell.for_each_corner(lowest, [&](i32 edge) {
            const bool first =
                flat ? counts(edge >> 2) && counts(cell.twins[edge] >> 2) : place_of(edge) < place_of(lowest);
            lowest = first ? edge : lowest;
        });
        const i64 first_corner = corner;
        if (flat) {
            lists.corners[corner++] = place_of(cell.twins[lowest]);
            lists.corners[corner++] = place_of(lowest);
        } else {
            cell.for_each_corner(lowest, [&](i32 edge) { lists.corners[corner++] = place_of(edge); });
        }
        lists.face_sizes[starts[FACES] + face] = corner - first_corner;
    }
}

KERNEL measure_cells(Teams work, CellBatch batch, const i32* rows, CellMeasures measures, CellLists lists) {
    for_each_cell(work, batch, [&](i64 item, const Polyhedron& cell) {
        const i64 own = team_load(batch.slots[item]), row = team_load(rows[item]);
        const Faces faces(batch, measures, cell, own);
        i32 *index = measures.index + row * INDEX_COLUMNS, corners = 0;
        team_for(0, INDEX_COLUMNS, [&](int column) { index[column] = 0; });
        team_for(0, faces.kept, [&](i32 place) {
            const i32 edges = faces.edges(cell.list[place]);
            team_add(index[clamped(edges - 3, 0, INDEX_COLUMNS - 1)], i32(edges >= 3));
            if (lists.corners) cell.for_each_corner(faces.start(cell.list[place]), [&](i32) { ++corners; });
        });
        i64 sizes[3] = {faces.kept, 0, lists.vertices ? cell.count >> measures.flat : 0}, starts[3] = {};
        if (lists.corners) sizes[CORNERS] = measures.flat ? 2 * faces.kept : team_sum(corners);

        bool fits = true;
        team_once([&] {
            measures.volumes[row] = faces.volume;
            measures.areas[row] = faces.surface;
            set_point(measures.centroids, row, faces.moment * (faces.volume > 0 ? 1 / faces.volume : 0));
            UNROLLED
            for (int kind = 0; kind < 3; ++kind) {
                if (sizes[kind]) starts[kind] = as_work(work).add(lists.totals + kind, sizes[kind]);
                lists.counts[3 * row + kind] = sizes[kind], lists.starts[3 * row + kind] = starts[kind];
                fits = fits && starts[kind] + sizes[kind] <= lists.capacities[kind];
            }
        });
        if (team_vote(!fits)) return;
        for (i64& start : starts) start = team_read(start, 0);
        team_for(0, faces.kept, [&](i32 place) {
            lists.face_ids[starts[FACES] + place] = faces.id(cell.list[place]);
            lists.face_areas[starts[FACES] + place] = faces.area(cell.list[place]);
        });
        if (lists.corners) write_shape(cell, faces, measures.flat, batch.tree.points[own], starts, lists);
    });
}
