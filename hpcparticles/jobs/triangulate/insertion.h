// Inserts points into a triangulation. It allocates nothing: where memory runs out, it stops and says which.
#pragma once
#include <algorithm>

#include "jobs/triangulate/spheres.h"

namespace delaunay {

enum InsertionStatus { ALL_INSERTED, NEEDS_ENTRIES, NEEDS_SCRATCH, TOO_MANY_TIES };

// A simplex whose sphere holds the new point.
struct CavitySimplex {
    u32 link;          // by which the cavity grew into it
    i32 first_vertex;  // which DEAD has replaced
};

// An edge of the cavity's wall, and the face of a new simplex that stands on it.
struct WallEdge {
    i32 from, to;
    u32 link;
    bool operator<(const WallEdge& other) const { return from != other.from ? from < other.from : to < other.to; }
};

constexpr int SCRATCH_WORDS_PER_FACE = 19;
static_assert(SCRATCH_WORDS_PER_FACE * sizeof(i32) == sizeof(Simplex) + sizeof(CavitySimplex) + 3 * sizeof(WallEdge));
EXPORT(SCRATCH_WORDS_PER_FACE, ALL_INSERTED, NEEDS_ENTRIES, NEEDS_SCRATCH);

ARGUMENT struct InsertionScratch {
    i32* words;          // SCRATCH_WORDS_PER_FACE for each of the faces
    i64 most_faces;      // of a cavity's wall
    i32* local_numbers;  // one for each vertex, and one more
};

template <int D>
class Inserter {
  public:
    Inserter(const Triangulation& target, const InsertionScratch& scratch)
        : triangulation(target),
          most_faces(scratch.most_faces),
          cones(reinterpret_cast<Simplex*>(scratch.words)),
          cavity(reinterpret_cast<CavitySimplex*>(cones + most_faces)),
          sorted_edges(reinterpret_cast<WallEdge*>(cavity + most_faces)),
          local_numbers(scratch.local_numbers - INFINITE) {}

    // From the first D + 1 points, with one simplex at infinity on each face.
    void start() {
        Simplex first{{0, 1, 2, D == 3 ? 3 : 0}, {}};
        Point corners[D + 1];
        triangulation.corners_of<D>(first, corners);
        if (volume<D>(corners) < 0) std::swap(first.vertices[0], first.vertices[1]);
        triangulation[0] = first;
        triangulation.counters[USED_ENTRIES] = 1;
        triangulation.counters[FIRST_FREE_ENTRY] = -1;
        find_circumspheres<D>(triangulation, &first, 1);
        for (int face = 0; face <= D; ++face) {
            make_cone(cones[face], INFINITE, first.vertices, face, link_to(0, face));
            std::swap(cones[face].vertices[1], cones[face].vertices[2]);
        }
        start_numbering(first, INFINITE);
        cavity_size = 0;
        cone_count = D + 1;
        fill_cavity();
        triangulation.counters[INSERTED_VERTICES] = D + 1;
    }

    // It changes nothing if it needs more memory.
    InsertionStatus insert(i32 vertex) {
        const Point point = triangulation.point(vertex);
        const auto never = [](i64, const Point*, int) { return false; };
        const auto clearly_conflicts = [&](i64 simplex) {
            return power_of(simplex, triangulation[simplex].vertices[0], point) < -triangulation.sphere(simplex).error;
        };
        const i64 start = triangulation.walk<D>(triangulation.counters[LAST_SIMPLEX], point, never, clearly_conflicts);
        const bool is_a_vertex_already = !clearly_conflicts(start) && !conflicts(triangulation[start], point);
        if (is_a_vertex_already) return ALL_INSERTED;
        if (!dig_cavity(start, vertex)) return restore_cavity(NEEDS_SCRATCH);
        if (triangulation.counters[USED_ENTRIES] + cone_count - cavity_size > triangulation.capacity)
            return restore_cavity(NEEDS_ENTRIES);
        fill_cavity();
        return ALL_INSERTED;
    }

  private:
    static constexpr int MOST_LOCAL_NUMBERS = 64;  // a usual cavity takes about 25, and a matrix of these 16 kB
    static constexpr int APEX_NUMBER = D + 1, FIRST_FREE_NUMBER = D + 2;
    const Triangulation triangulation;
    const i64 most_faces;
    Simplex* const cones;  // the new simplices, from the new point to each face of the wall; as yet with one link
    CavitySimplex* const cavity;
    WallEdge* const sorted_edges;
    i32* const local_numbers;  // by vertex: small ones for those of the wall, while the rest are stale
    i64 cavity_size = 0, cone_count = 0;
    u32 links_by_edge[MOST_LOCAL_NUMBERS][MOST_LOCAL_NUMBERS];

    // Field by field, since a copy of the whole would wait for the stores that made it.
    INLINE static void make_cone(Simplex& cone, i32 apex, const i32* vertices, int face, u32 link) {
        cone.vertices[0] = apex;
        cone.vertices[3] = 0;
        cone.links[0] = link;
        for (int place = 0; place < D; ++place) cone.vertices[1 + place] = vertices[other_corner<D>(face, place)];
    }

    INLINE void start_numbering(const Simplex& first, i32 apex) {
        for (int corner = 0; corner <= D; ++corner) local_numbers[first.vertices[corner]] = corner;
        local_numbers[apex] = APEX_NUMBER;
    }

    INLINE double power_of(i64 simplex, i32 first_vertex, Point point) const {
        return triangulation.sphere(simplex).power(point - triangulation.any_point(first_vertex));
    }

    // For the close calls, and the simplices at infinity.
    __attribute__((noinline)) bool conflicts(const Simplex& simplex, Point point) const {
        Point corners[D + 1];
        triangulation.corners_of<D>(simplex, corners);
        const int outer = simplex.infinite_corner();
        if (outer < 0) {
            const double determinant = filtered_sphere_determinant<D>(corners, point);
            if (determinant != 0) return determinant > 0;
            ++triangulation.counters[TIES];
            return exactly_in_sphere<D>(corners, point);
        }
        const double side = volume_with<D>(corners, outer, point);
        if (side != 0) return side > 0;
        // In the plane of a face of the hull, it shares the fate of the simplex within.
        const Simplex& within = triangulation[simplex_of(simplex.links[outer])];
        if (within.vertices[0] == DEAD) return true;
        triangulation.corners_of<D>(within, corners);
        return in_sphere<D>(corners, point);
    }

    // Each neighbor is written to both lists and counted in one at most, since no processor can predict which.
    // Returns false if the lists are full.
    INLINE bool dig_cavity(i64 start, i32 apex) {
        const Point point = triangulation.point(apex);
        i64 dug_count = 1, wall_count = 0, next = 0;
        start_numbering(triangulation[start], apex);
        cavity[0] = {link_to(u32(start), 0), triangulation[start].vertices[0]};
        triangulation[start].vertices[0] = DEAD;
        for (; next < dug_count && greater(dug_count, wall_count) + D + 1 <= most_faces; ++next) {
            const CavitySimplex entered = cavity[next];
            const Simplex& dug = triangulation[simplex_of(entered.link)];
            const i32 vertices[] = {entered.first_vertex, dug.vertices[1], dug.vertices[2], dug.vertices[3]};
            const i32 perhaps_new_vertex = vertices[corner_of(entered.link)];
            local_numbers[perhaps_new_vertex] = FIRST_FREE_NUMBER + i32(next);
            UNROLLED for (int face = 0; face <= D; ++face) {
                const u32 neighbor = simplex_of(dug.links[face]);
                const i32 first_vertex = triangulation[neighbor].vertices[0];
                const double power = power_of(neighbor, first_vertex, point);
                const bool is_alive = first_vertex != DEAD;
                const bool is_close_call = !(fabs(power) > triangulation.sphere(neighbor).error);
                bool is_inside = power < 0;
                if (__builtin_expect(is_close_call, 0) && is_alive)
                    is_inside = conflicts(triangulation[neighbor], point);
                triangulation[neighbor].vertices[0] = without_branch(is_inside, DEAD, first_vertex);
                for (const u32 link : triangulation[neighbor].links) prefetch(&triangulation[simplex_of(link)]);
                cavity[dug_count] = {dug.links[face], first_vertex};
                make_cone(cones[wall_count], apex, vertices, face, dug.links[face]);
                dug_count += is_alive & is_inside;
                wall_count += is_alive & !is_inside;
            }
        }
        cavity_size = dug_count;
        cone_count = wall_count;
        return next == dug_count;
    }

    InsertionStatus restore_cavity(InsertionStatus reason) {
        for (i64 place = 0; place < cavity_size; ++place)
            triangulation[simplex_of(cavity[place].link)].vertices[0] = cavity[place].first_vertex;
        return reason;
    }

    INLINE u32 claim_entry() {
        if (cavity_size > 0) return simplex_of(cavity[--cavity_size].link);
        const i64 entry = triangulation.counters[FIRST_FREE_ENTRY];
        if (entry < 0) return u32(triangulation.counters[USED_ENTRIES]++);
        triangulation.counters[FIRST_FREE_ENTRY] = triangulation[entry].vertices[1];
        return u32(entry);
    }

    INLINE void free_rest_of_cavity() {
        while (cavity_size > 0) {
            const u32 entry = simplex_of(cavity[--cavity_size].link);
            triangulation[entry].vertices[1] = i32(triangulation.counters[FIRST_FREE_ENTRY]);
            triangulation.counters[FIRST_FREE_ENTRY] = entry;
        }
    }

    // From here on, the first link of a cone in the list is the number of its entry.
    INLINE void fill_cavity() {
        const bool has_few_vertices = FIRST_FREE_NUMBER + cavity_size <= MOST_LOCAL_NUMBERS;
        for (i64 place = 0; place < cone_count; ++place) {
            Simplex& cone = cones[place];
            const u32 entry = claim_entry(), outside = cone.links[0];
            triangulation[entry] = cone;
            triangulation[simplex_of(outside)].links[corner_of(outside)] = link_to(entry, 0);
            triangulation.proven[entry] = 0;
            cone.links[0] = entry;
        }
        find_circumspheres<D>(triangulation, cones, cone_count);
        triangulation.counters[LAST_SIMPLEX] = cones[cone_count - 1].links[0];
        free_rest_of_cavity();
        if (has_few_vertices)
            link_by_matrix();
        else
            link_by_sorting();
    }

    // A cone's face holds the apex and one directed edge of the wall, which its neighbor has reversed. In the plane,
    // the apex stands in for one end.
    INLINE static WallEdge edge_of(const Simplex& cone, int face) {
        const i32* vertices = cone.vertices;
        const u32 link = link_to(cone.links[0], face);
        if (D == 3) return {vertices[face % 3 + 1], vertices[(face + 1) % 3 + 1], link};
        return face == 1 ? WallEdge{vertices[2], vertices[0], link} : WallEdge{vertices[0], vertices[1], link};
    }

    INLINE void link_by_matrix() {
        for (i64 place = 0; place < cone_count; ++place) {
            Simplex& cone = cones[place];
            UNROLLED for (int corner = D - 2; corner <= D; ++corner) {
                cone.vertices[corner] = local_numbers[cone.vertices[corner]];
            }
            UNROLLED for (int face = 1; face <= D; ++face) {
                const WallEdge edge = edge_of(cone, face);
                links_by_edge[edge.from][edge.to] = edge.link;
            }
        }
        for (i64 place = 0; place < cone_count; ++place) {
            UNROLLED for (int face = 1; face <= D; ++face) {
                const WallEdge edge = edge_of(cones[place], face);
                triangulation[cones[place].links[0]].links[face] = links_by_edge[edge.to][edge.from];
            }
        }
    }

    // The two faces on one edge end up side by side.
    void link_by_sorting() {
        i64 count = 0;
        for (i64 place = 0; place < cone_count; ++place)
            for (int face = 1; face <= D; ++face) {
                const WallEdge edge = edge_of(cones[place], face);
                sorted_edges[count++] = {lesser(edge.from, edge.to), greater(edge.from, edge.to), edge.link};
            }
        std::sort(sorted_edges, sorted_edges + count);
        for (i64 place = 0; place < count; ++place) {
            const u32 link = sorted_edges[place].link;
            triangulation[simplex_of(link)].links[corner_of(link)] = sorted_edges[place ^ 1].link;
        }
    }
};

template <int D>
InsertionStatus insert_up_to(const Work& work, const Triangulation& triangulation, const InsertionScratch& scratch,
                             i64 vertices, i64 most_ties) {
    Inserter<D> inserter(triangulation, scratch);
    if (triangulation.counters[INSERTED_VERTICES] == 0) inserter.start();
    for (i64& next = triangulation.counters[INSERTED_VERTICES]; next < vertices && !work.interrupted(); ++next) {
        if (triangulation.counters[TIES] > most_ties) return TOO_MANY_TIES;
        if (const InsertionStatus status = inserter.insert(i32(next)); status != ALL_INSERTED) return status;
    }
    return ALL_INSERTED;
}

// One item. It goes on where the last launch stopped. Of points that coincide, it takes the first.
KERNEL insert_points(Work work, Triangulation triangulation, InsertionScratch scratch, i64 vertices, i64 most_ties,
                     i32* status) {
    const auto insert = triangulation.dims == 3 ? insert_up_to<3> : insert_up_to<2>;
    *status = insert(work, triangulation, scratch, vertices, most_ties);
}

inline bool is_off_the_line(const Point* corners) {
    for (int axis = 0; axis < 3; ++axis) {
        const auto shadow_of = [&](int corner) {
            return Point{corners[corner][axis], corners[corner][(axis + 1) % 3], 0};
        };
        const Point shadow[] = {shadow_of(0), shadow_of(1), shadow_of(2)};
        if (volume<2>(shadow) != 0) return true;
    }
    return false;
}

// Whether corner `last` adds a dimension to those before it.
inline bool adds_a_dimension(const Point* corners, int last) {
    if (last == 0) return true;
    if (last == 1) return !coincide(corners[0], corners[1]);
    if (last == 2) return is_off_the_line(corners);
    return volume<3>(corners) != 0;
}

// One worker. `picked` gets the first rows that span a line, a plane and space, and keeps its -1 where none does.
KERNEL pick_corners(Work work, const double* points, i32 dims, i64* picked) {
    Point corners[4] = {};
    int found = 0;
    for (i64 row : work) {
        corners[found] = point_at(points, row);
        if (adds_a_dimension(corners, found)) picked[found++] = row;
        if (found > dims) return;
    }
}

}  // namespace delaunay
