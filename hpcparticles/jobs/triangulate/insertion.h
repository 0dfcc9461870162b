// Inserts points into a mesh.
#pragma once
#include <algorithm>
#include <vector>

#include "jobs/triangulate/spheres.h"

template <int D>
class Inserter {
  public:
    Inserter(const Mesh& target, i64 vertices) : mesh(target), local_numbers(vertices + 1) {}

    // From the first D + 1 points, with one simplex at infinity on each face.
    void start() {
        Simplex first{{0, 1, 2, D == 3 ? 3 : 0}, {}};
        Point corners[D + 1];
        mesh.corners_of<D>(first, corners);
        if (volume<D>(corners) < 0) std::swap(first.vertices[0], first.vertices[1]);
        mesh[0] = first;
        mesh.state[MESH_USED] = 1;
        find_circumspheres<D>(mesh, &first, 1);
        wall.resize(D + 1);
        for (int face = 0; face <= D; ++face) {
            make_cone(wall[face], INFINITE, first.vertices, face, u32(face));
            std::swap(wall[face].vertices[1], wall[face].vertices[2]);
        }
        start_numbering(first, INFINITE);
        cavity_size = 0, wall_size = D + 1;
        fill();
        mesh.state[MESH_INSERTED] = D + 1;
    }

    // False, with nothing changed, if the mesh has no room.
    bool insert(i32 vertex) {
        const Point point = mesh.point(vertex);
        const auto never = [](i64, const Point*, int) { return false; };
        const auto clearly_conflicts = [&](i64 simplex) {
            return power_of(simplex, mesh[simplex].vertices[0], point) < -mesh.sphere(simplex).doubt;
        };
        const i64 start = mesh.walk<D>(mesh.state[MESH_LAST], point, never, clearly_conflicts);
        if (!clearly_conflicts(start) && !conflicts(mesh[start], point)) return true;  // it is a vertex already
        dig(start, vertex);
        if (mesh.state[MESH_USED] + wall_size - cavity_size > mesh.capacity) {
            for (i64 place = 0; place < cavity_size; ++place)
                mesh[cavity[place].link / 4].vertices[0] = cavity[place].first;
            return false;
        }
        fill();
        return true;
    }

  private:
    static constexpr int TABLE_SIDE = 64, FIRST_FREE_NUMBER = D + 2;
    struct Dug {
        u32 link;   // by which the cavity grew into it
        i32 first;  // its vertex that DEAD has replaced
    };
    struct Edge {
        i32 from, to;
        u32 link;
        bool operator<(const Edge& other) const { return from != other.from ? from < other.from : to < other.to; }
    };
    const Mesh mesh;
    std::vector<Dug> cavity = std::vector<Dug>(256);
    std::vector<Simplex> wall;  // the new simplices, as yet with one link
    i64 cavity_size = 0, wall_size = 0;
    std::vector<i32> local_numbers;  // small ones for the wall's vertices; the rest are stale
    u32 links_by_edge[TABLE_SIDE][TABLE_SIDE];

    // Field by field, since a copy of the whole would wait for the stores that made it.
    INLINE static void make_cone(Simplex& cone, i32 apex, const i32* vertices, int face, u32 link) {
        cone.vertices[0] = apex, cone.vertices[3] = 0, cone.links[0] = link;
        for (int place = 0; place < D; ++place) cone.vertices[1 + place] = vertices[other_vertex<D>(face, place)];
    }

    INLINE i32& local_number(i32 vertex) { return local_numbers[vertex + 1]; }
    INLINE void start_numbering(const Simplex& first, i32 apex) {
        for (int corner = 0; corner <= D; ++corner) local_number(first.vertices[corner]) = corner;
        local_number(apex) = FIRST_FREE_NUMBER - 1;
    }

    INLINE double power_of(i64 simplex, i32 first_vertex, Point point) const {
        return mesh.sphere(simplex).power(point - mesh.point(greater(first_vertex, 0)));
    }

    // For the close calls, and the simplices at infinity.
    __attribute__((noinline)) bool conflicts(const Simplex& simplex, Point point) const {
        Point corners[D + 1];
        mesh.corners_of<D>(simplex, corners);
        const int outer = Mesh::infinite_corner<D>(simplex);
        mesh.state[MESH_TIES] += outer < 0 && filtered_sphere_determinant<D>(corners, point) == 0;
        if (outer < 0) return in_sphere<D>(corners, point);
        const double side = volume_with<D>(corners, outer, point);
        if (side != 0) return side > 0;
        // In the plane of a face of the hull, it shares the fate of the simplex within.
        const Simplex& inner = mesh[simplex.links[outer] / 4];
        if (inner.vertices[0] == DEAD) return true;
        mesh.corners_of<D>(inner, corners);
        return in_sphere<D>(corners, point);
    }

    // Each neighbor is written to both lists and counted in one at most, since no processor can predict which.
    INLINE void dig(i64 start, i32 apex) {
        const Point point = mesh.point(apex);
        i64 dug_count = 1, wall_count = 0;
        start_numbering(mesh[start], apex);
        cavity[0] = {4 * u32(start), mesh[start].vertices[0]};
        mesh[start].vertices[0] = DEAD;
        for (i64 next = 0; next < dug_count; ++next) {
            if (dug_count + 5 > i64(cavity.size())) cavity.resize(2 * cavity.size());
            if (wall_count + 5 > i64(wall.size())) wall.resize(2 * wall.size() + 256);
            const Dug entry = cavity[next];
            const Simplex& dug = mesh[entry.link / 4];
            const i32 vertices[] = {entry.first, dug.vertices[1], dug.vertices[2], dug.vertices[3]};
            local_number(vertices[entry.link % 4]) = FIRST_FREE_NUMBER + i32(next);  // the only one that may be new
            UNROLLED for (int face = 0; face <= D; ++face) {
                const u32 neighbor = dug.links[face] / 4;
                const i32 first = mesh[neighbor].vertices[0];
                const double power = power_of(neighbor, first, point);
                const int is_alive = first != DEAD;
                int is_inside = power < 0;
                if (__builtin_expect(!(fabs(power) > mesh.sphere(neighbor).doubt), 0) && is_alive)
                    is_inside = conflicts(mesh[neighbor], point);
                mesh[neighbor].vertices[0] = first + is_inside * (DEAD - first);
                for (const u32 link : mesh[neighbor].links) prefetch(&mesh[link / 4]);
                cavity[dug_count] = {dug.links[face], first};
                make_cone(wall[wall_count], apex, vertices, face, dug.links[face]);
                dug_count += is_alive & is_inside, wall_count += is_alive & !is_inside;
            }
        }
        cavity_size = dug_count, wall_size = wall_count;
    }

    INLINE u32 claim_slot() {
        if (cavity_size > 0) return cavity[--cavity_size].link / 4;
        const i64 slot = mesh.state[MESH_FREE];
        if (slot < 0) return u32(mesh.state[MESH_USED]++);
        mesh.state[MESH_FREE] = mesh[slot].vertices[1];
        return u32(slot);
    }

    // A new simplex's face i holds the apex and one directed edge of the wall, which its neighbor has reversed. In the
    // plane, the apex stands in for one end.
    INLINE static Edge edge_of(const i32* vertices, int face) {
        if (D == 3) return {vertices[face % 3 + 1], vertices[(face + 1) % 3 + 1], 0};
        return face == 1 ? Edge{vertices[2], vertices[0], 0} : Edge{vertices[0], vertices[1], 0};
    }

    INLINE void fill() {
        const bool fits_table = FIRST_FREE_NUMBER + cavity_size <= TABLE_SIDE;
        for (i64 place = 0; place < wall_size; ++place) {
            Simplex& cone = wall[place];
            const u32 slot = claim_slot(), outside = cone.links[0];
            mesh[slot] = cone;
            mesh[outside / 4].links[outside % 4] = 4 * slot;
            mesh.proven[slot] = 0;
            cone.links[0] = slot;
        }
        find_circumspheres<D>(mesh, wall.data(), wall_size);
        mesh.state[MESH_LAST] = wall[wall_size - 1].links[0];
        while (cavity_size > 0) {
            const u32 slot = cavity[--cavity_size].link / 4;
            mesh[slot].vertices[1] = i32(mesh.state[MESH_FREE]);
            mesh.state[MESH_FREE] = slot;
        }
        if (fits_table)
            link_by_table();
        else
            link_by_sorting();
    }

    INLINE void link_by_table() {
        for (i64 place = 0; place < wall_size; ++place) {
            Simplex& cone = wall[place];
            UNROLLED for (int corner = D - 2; corner <= D; ++corner) {
                cone.vertices[corner] = local_number(cone.vertices[corner]);
            }
            UNROLLED for (int face = 1; face <= D; ++face) {
                const Edge edge = edge_of(cone.vertices, face);
                links_by_edge[edge.from][edge.to] = 4 * cone.links[0] + face;
            }
        }
        for (i64 place = 0; place < wall_size; ++place) {
            UNROLLED for (int face = 1; face <= D; ++face) {
                const Edge edge = edge_of(wall[place].vertices, face);
                mesh[wall[place].links[0]].links[face] = links_by_edge[edge.to][edge.from];
            }
        }
    }

    void link_by_sorting() {
        std::vector<Edge> edges;
        for (i64 place = 0; place < wall_size; ++place)
            for (int face = 1; face <= D; ++face) {
                const Edge edge = edge_of(wall[place].vertices, face);
                edges.push_back(
                    {lesser(edge.from, edge.to), greater(edge.from, edge.to), 4 * wall[place].links[0] + face});
            }
        std::sort(edges.begin(), edges.end());
        for (size_t place = 0; place < edges.size(); ++place)
            mesh[edges[place].link / 4].links[edges[place].link % 4] = edges[place ^ 1].link;
    }
};

template <int D>
void insert_up_to(const Mesh& mesh, i64 vertices) {
    Inserter<D> inserter(mesh, vertices);
    if (mesh.state[MESH_INSERTED] == 0) inserter.start();
    i64& next = mesh.state[MESH_INSERTED];
    while (next < vertices && mesh.state[MESH_TIES] <= mesh.most_ties && inserter.insert(i32(next))) ++next;
}

// One item. It stops early if the mesh is full or meets too many ties. Of points that coincide, it takes the first.
KERNEL insert_points(Work work, Mesh mesh, i64 vertices) {
    if (work.worker() == 0) (mesh.dims == 3 ? insert_up_to<3> : insert_up_to<2>)(mesh, vertices);
}

inline bool is_off_the_line(Point a, Point b, Point c) {
    for (int turn = 0; turn < 3; ++turn) {
        const Point shadow[] = {a, b, c};
        if (volume<2>(shadow) != 0) return true;
        a = {a.y, a.z, a.x}, b = {b.y, b.z, b.x}, c = {c.y, c.z, c.x};
    }
    return false;
}

// One item. `picked` gets the first rows that span a line, a plane and space, and keeps its -1 where none does.
KERNEL pick_corners(Work work, const double* points, i64 count, i32 dims, i64* picked) {
    Point corners[4] = {};
    int found = 0;
    for (i64 row = 0; work.worker() == 0 && row < count && found <= dims; ++row) {
        corners[found] = point_at(points, row);
        const bool spans = found == 0   ? true
                           : found == 1 ? !coincide(corners[0], corners[1])
                           : found == 2 ? is_off_the_line(corners[0], corners[1], corners[2])
                                        : volume<3>(corners) != 0;
        if (spans) picked[found++] = row;
    }
}
