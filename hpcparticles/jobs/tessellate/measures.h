// What is read off finished cells.
#pragma once
#include "jobs/tessellate/cell.h"
#include "jobs/tessellate/records.h"

#if !ON_GPU
#include <algorithm>
#endif

namespace voronoi {

// Fills `order` with the numbers below `count`, by rising key, and among equal keys as `precedes` says. The keys need a
// vector of spare entries. Each counts those before it, which takes no branch and which a team can share.
template <class Precedes>
INLINE void order_by_counting(double* keys, i32 count, i32* order, Precedes precedes) {
    team_once([&] { store_reals(keys + count, as_reals(FAR)); });
    team_for(0, count, [&](i32 own) {
        i64 before = 0, equal = 0;
        for (i32 first = 0; first < count; first += REAL_LANES) {
            const Real others = load_reals(keys + first), own_key = as_reals(keys[own]);
            const int below = count_bits(lanes_above(own_key, others));
            before += below;
            equal += REAL_LANES - below - count_bits(lanes_above(others, own_key));
        }
        for (i32 other = 0; equal > 1 && other < count; ++other)
            if (keys[other] == keys[own] && precedes(other, own)) ++before;
        order[before] = own;
    });
}

#if ON_GPU
template <class Precedes>
INLINE void order_by(double* keys, i32 count, i32* order, Precedes precedes) {
    order_by_counting(keys, count, order, precedes);
}
#else
template <class Precedes>
INLINE void order_by(double* keys, i32 count, i32* order, Precedes precedes) {
    constexpr i32 MOST_COUNTED = 256;  // counting is quadratic
    if (count <= MOST_COUNTED) return order_by_counting(keys, count, order, precedes);
    for (i32 number = 0; number < count; ++number) order[number] = number;
    std::sort(order, order + count,
              [&](i32 a, i32 b) { return keys[a] != keys[b] ? keys[a] < keys[b] : precedes(a, b); });
}
#endif

// The sums over each face of a finished cell, in the cell's own scratch memory.
class Faces {
  public:
    double volume = 0, surface = 0;
    Point moment{0, 0, 0};
    i32 kept = 0;  // of the faces, which `choose` finds

    INLINE Faces(const CellBatch& cells, const Thresholds& least, const Polyhedron& polyhedron, i64 own_slot)
        : batch(cells),
          thresholds(least),
          cell(polyhedron),
          own(own_slot),
          shortest2(squared(thresholds.shortest_edge())),
          normals(cell.spare),
          areas(normals + 3 * i64(cell.capacity)),
          keys(areas + cell.capacity),
          starts(cell.temporary),
          edge_counts(starts + cell.capacity),
          chosen(edge_counts + cell.capacity) {
        add_up();
    }

    // Finds the areas, and the faces to report.
    INLINE void choose() {
        constexpr i32 LOWER_END = -5;  // the label of a prism's, and the upper one follows
        team_for(0, cell.face_count, [&](i32 face) {
            const bool is_end = thresholds.flat && cell.labels[face] <= LOWER_END;
            areas[face] = is_end ? 0 : sqrt(norm2(point_at(normals, face))) / 2;
            surface += areas[face];
        });
        surface = team_sum(surface);
        const double length = thresholds.flat ? point_at(batch.walls.edges, 2).z : sqrt(cell.radius2());
        const double least = thresholds.smallest_face(length, surface);
        team_in_step(cell.face_count,
                     [&](i32 face, bool is_real) { team_append(chosen, kept, is_real && areas[face] > least, face); });
        team_for(0, kept, [&](i32 place) { keys[place] = double(id(chosen[place])); });  // exact up to 2^53
        // Two faces have one id if they lie toward two images of a particle.
        order_by(keys, kept, cell.list, [&](i32 a, i32 b) {
            const double rise = height(point_at(normals, chosen[b])) - height(point_at(normals, chosen[a]));
            return rise > 0 || (rise == 0 && a < b);
        });
    }

    // The faces to report, by rising id.
    INLINE i32 reported(i32 place) const { return chosen[cell.list[place]]; }

    INLINE i64 id(i32 face) const {
        const i32 label = cell.labels[face];
        if (label >= 0) return batch.ids[label];
        const int wall = -1 - label;
        return batch.walls.periodic[wall / 2] ? batch.ids[own] : thresholds.wall_ids[wall];
    }
    INLINE double area(i32 face) const { return areas[face]; }
    INLINE i32 start(i32 face) const { return starts[face]; }
    INLINE i32 edges(i32 face) const { return edge_counts[face]; }

    // Scratch memory for each vertex, which is free once the faces are chosen.
    INLINE double* spare_keys() const { return keys; }
    INLINE i32* spare_order() const { return chosen + cell.capacity; }

  private:
    const CellBatch& batch;
    const Thresholds& thresholds;
    const Polyhedron& cell;
    const i64 own;
    const double shortest2;
    double *normals, *areas, *keys;
    i32 *starts, *edge_counts, *chosen;

    INLINE void clear() {
        volume = 0;
        moment = {0, 0, 0};
        team_for(0, cell.face_count, [&](i32 face) {
            set_point(normals, face, {0, 0, 0});
            edge_counts[face] = 0;
        });
    }

    // Each half-edge spans a triangle with one corner of its face, and that a tetrahedron with the particle.
    INLINE void add_edge(i32 edge, i32 face) {
        const Point from = cell.vertex(edge >> 2), to = cell.vertex(cell.twins[edge] >> 2);
        const Point apex = cell.vertex(starts[face] >> 2);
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
            if (starts[face] < 0) return;
            cell.for_each_corner(starts[face], [&](i32 edge) {
                add_edge(edge, face);
                ++walked;
            });
        });
        return team_sum(walked) == 3 * cell.count;
    }

    INLINE void add_by_vertex() {
        clear();
        team_once([&] {
            for (i32 number = 0; number < cell.count; ++number)
                for (i32 edge = 4 * number; edge < 4 * number + 3; ++edge) add_edge(edge, cell.faces[edge]);
        });
    }

    INLINE void add_up() {
        team_for(0, cell.face_count, [&](i32 face) { starts[face] = -1; });
        team_for(0, cell.count, [&](i32 number) {
            for (i32 edge = 4 * number; edge < 4 * number + 3; ++edge) team_raise(starts[cell.faces[edge]], edge);
        });
        const bool is_added = TEAM_SIZE > 1 && add_by_face();
        if (!is_added) add_by_vertex();
        volume = greater(team_sum(volume) / 6, 0.0);
        moment = Point{team_sum(moment.x), team_sum(moment.y), team_sum(moment.z)} * (1.0 / 24);
    }
};

// Writes the vertices by height, and each face's corners from its lowest. Of a prism, only those of the upper end.
class ShapeWriter {
  public:
    INLINE ShapeWriter(const Polyhedron& polyhedron, const Faces& sums, bool is_prism, const CellLists& target)
        : cell(polyhedron), faces(sums), flat(is_prism), lists(target) {}

    INLINE i64 vertex_count() const { return flat ? cell.count / 2 : cell.count; }

    INLINE i64 corner_count() const {
        if (flat) return 2 * i64(faces.kept);
        i32 count = 0;
        team_for(0, faces.kept,
                 [&](i32 place) { cell.for_each_corner(faces.start(faces.reported(place)), [&](i32) { ++count; }); });
        return team_sum(count);
    }

    INLINE void write(Point particle, const i64* starts) const {
        write_vertices(particle, starts[VERTICES]);
        if (team_member() != 0) return;
        i64 corner = starts[CORNERS];
        for (i32 place = 0; place < faces.kept; ++place) {
            const i32 start = faces.start(faces.reported(place));
            const i64 size =
                flat ? write_upper_edge(start, lists.corners + corner) : write_face(start, lists.corners + corner);
            lists.face_sizes[starts[FACES] + place] = size;
            corner += size;
        }
    }

  private:
    const Polyhedron& cell;
    const Faces& faces;
    const bool flat;
    const CellLists& lists;

    INLINE bool is_written(i32 vertex) const { return !flat || cell.z[vertex] > 0; }
    INLINE i32 place_of(i32 edge) const { return cell.note(edge >> 2); }

    INLINE void write_vertices(Point particle, i64 first) const {
        double* keys = faces.spare_keys();
        i32* order = faces.spare_order();
        team_for(0, cell.count,
                 [&](i32 number) { keys[number] = is_written(number) ? height(cell.vertex(number)) : FAR; });
        order_by(keys, cell.count, order, [](i32 a, i32 b) { return a < b; });
        team_for(0, i32(vertex_count()), [&](i32 place) {
            cell.note(order[place]) = place;
            set_point(lists.vertices, first + place, particle + cell.vertex(order[place]));
        });
    }

    INLINE i64 write_face(i32 start, i64* corners) const {
        i32 lowest = start;
        cell.for_each_corner(start, [&](i32 edge) { lowest = place_of(edge) < place_of(lowest) ? edge : lowest; });
        i64 size = 0;
        cell.for_each_corner(lowest, [&](i32 edge) { corners[size++] = place_of(edge); });
        return size;
    }

    INLINE i64 write_upper_edge(i32 start, i64* corners) const {
        i32 upper = start;
        cell.for_each_corner(start, [&](i32 edge) {
            if (is_written(edge >> 2) && is_written(cell.twins[edge] >> 2)) upper = edge;
        });
        corners[0] = place_of(cell.twins[upper]);
        corners[1] = place_of(upper);
        return 2;
    }
};

INLINE void write_index(const Faces& faces, i32* index) {
    team_for(0, INDEX_COLUMNS, [&](int column) { index[column] = 0; });
    team_for(0, faces.kept, [&](i32 place) {
        const i32 edges = faces.edges(faces.reported(place));
        if (edges >= 3) team_add(index[index_column(edges)], 1);
    });
}

KERNEL measure_cells(Teams work, CellBatch batch, const i32* rows, Thresholds thresholds, CellMeasures measures,
                     CellLists lists) {
    for_each_cell(work, batch, [&](i64 item, const Polyhedron& cell) {
        const i64 own = team_load(batch.slots[item]), row = team_load(rows[item]);
        Faces faces(batch, thresholds, cell, own);
        team_once([&] { measures.volumes[row] = faces.volume; });
        if (!measures.areas) return;
        faces.choose();
        write_index(faces, measures.index + row * INDEX_COLUMNS);
        const ShapeWriter shape(cell, faces, thresholds.flat, lists);
        const bool has_shape = lists.corners != nullptr;
        const i64 sizes[] = {faces.kept, has_shape ? shape.corner_count() : 0, has_shape ? shape.vertex_count() : 0};
        i64 starts[CELL_LISTS] = {};
        team_once([&] {
            measures.areas[row] = faces.surface;
            set_point(measures.centroids, row, faces.moment * (faces.volume > 0 ? 1 / faces.volume : 0));
            UNROLLED for (int kind = 0; kind < CELL_LISTS; ++kind) starts[kind] =
                lists.claim(as_work(work), row, kind, sizes[kind]);
        });
        for (i64& start : starts) start = team_read(start, 0);
        if (starts[FACES] < 0 || starts[CORNERS] < 0 || starts[VERTICES] < 0) return;
        team_for(0, faces.kept, [&](i32 place) {
            lists.face_ids[starts[FACES] + place] = faces.id(faces.reported(place));
            lists.face_areas[starts[FACES] + place] = faces.area(faces.reported(place));
        });
        if (has_shape) shape.write(batch.tree.points[own], starts);
    });
}

}  // namespace voronoi
