// Sums the measures of cells in one pass over the tetrahedra of a triangulation. It runs on the host.
//
// Take a face of a tetrahedron, and an edge of that face. Let L be the edge's length, θ the face's angle opposite it,
// and h the distance of the circumcenter from the face, positive toward the fourth corner. The circumcenter, the face's
// own, and the edge's middle span a triangle of signed area L h cot θ / 4. Those of an edge make up the Voronoi face
// that is dual to it, and each is the base of a pyramid of height L / 2 in the cell at either end. So no star is walked
// and nothing is put in order. summed_cells.h reads the sums.
#pragma once
#include "jobs/tessellate/batch.h"
#include "jobs/tessellate/records.h"

#if !ON_GPU
#include "jobs/triangulate/offsets.h"

namespace voronoi {

// Lengths are in the part's unit.
struct CellSums {
    double volume;   // times 24
    double radius2;  // of the largest sphere in the star; infinite if the cell must be clipped
};

// An edge is kept at its end of lesser x, so that a vertex has about eight.
constexpr int EDGES_PER_VERTEX = 16;

// They start as zeros. A neighbor is its vertex plus one.
struct FaceSums {
    i32 neighbors[EDGES_PER_VERTEX];
    u8 edge_counts[EDGES_PER_VERTEX];
    Point moment;  // times 96
    i32 foreign_count;
    i32 unused[5];
    double areas[EDGES_PER_VERTEX];       // first the sums of h cot θ
    u32 foreign_edges[EDGES_PER_VERTEX];  // those kept at the other end: that vertex × EDGES_PER_VERTEX, plus the place
};
constexpr int CELL_SUM_DOUBLES = sizeof(CellSums) / sizeof(double),
              FACE_SUM_DOUBLES = sizeof(FaceSums) / sizeof(double);
static_assert(sizeof(FaceSums) % 64 == 0, "each starts a line of the cache");
EXPORT(CELL_SUM_DOUBLES, FACE_SUM_DOUBLES);

}  // namespace voronoi
#endif

namespace voronoi {

ARGUMENT struct PartSums {
    double* cells;    // a CellSums for each vertex
    double* faces;    // a FaceSums for each vertex; null if only volumes are wanted
    double* heights;  // scratch memory, with the faces: that of each tetrahedron's circumcenter
};

#if !ON_GPU

template <bool WithFaces>
class TetrahedronPass {
  public:
    TetrahedronPass(const TriangulatedPart& triangulated, const Walls& box, const Thresholds& least,
                    const PartSums& sums)
        : part(triangulated),
          walls(box),
          cells(reinterpret_cast<CellSums*>(sums.cells)),
          faces(reinterpret_cast<FaceSums*>(sums.faces)),
          heights(sums.heights),
          least_edge(least.least_edge / part.unit),
          rounding_edge(2 * least.rounding_edge() / part.unit) {}

    INLINE void add(i64 tetrahedron) {
        const delaunay::Entry& entry = part.entry(tetrahedron);
        const i32* vertices = entry.simplex.vertices;
        if (__builtin_expect(
                !entry.simplex.is_finite() || !entry.sphere.has_condition_below(TriangulatedPart::WORST_CONDITION),
                0)) {
            if (WithFaces) heights[tetrahedron] = FAR;
            for (int corner = 0; corner < 4 && vertices[0] != delaunay::DEAD; ++corner)
                leave_to_clipping(vertices[corner]);
            return;
        }
        UNROLLED for (int corner = 0; corner < 4; ++corner) {
            corners[corner].set(count, point_at(part.points, vertices[corner]));
            prefetch(cells + vertices[corner]);
            if (!WithFaces) continue;
            const FaceSums& sums = faces[vertices[corner]];
            prefetch(sums.neighbors);
            prefetch(sums.edge_counts);
            prefetch(sums.areas);
            prefetch(sums.areas + EDGES_PER_VERTEX / 2);
            prefetch(heights + lesser<i64>(delaunay::simplex_of(entry.simplex.links[corner]), tetrahedron));
        }
        centers.set(count, entry.sphere.center);
        tetrahedra[count] = tetrahedron;
        if (++count == BATCH) flush();
    }

    FLATTENED void flush() {
        for (int place = 0; place < count; place += REAL_LANES) measure(place);
        for (int place = 0; place < count; ++place) add_to_cells(place);
        if constexpr (WithFaces) {
            for (int place = 0; place < count; ++place) add_to_faces(place);
        }
        count = 0;
    }

  private:
    using Vector3 = delaunay::Offset<Real>;
    static constexpr int BATCH = 32, EDGES = 6;
    static constexpr int ENDS[EDGES][2] = {{0, 1}, {0, 2}, {0, 3}, {1, 2}, {1, 3}, {2, 3}};
    static constexpr int EDGE_BETWEEN[4][4] = {{0, 0, 1, 2}, {0, 0, 3, 4}, {1, 3, 0, 5}, {2, 4, 5, 0}};
    // Clockwise from outside. They start at corner 0 where they can, since the condition was measured there.
    static constexpr int FACE_CORNERS[4][3] = {{1, 3, 2}, {0, 2, 3}, {0, 3, 1}, {0, 1, 2}};

    const TriangulatedPart& part;
    const Walls& walls;
    CellSums* const cells;
    FaceSums* const faces;
    double* const heights;
    const double least_edge, rounding_edge;
    int count = 0;
    i64 tetrahedra[BATCH]{};
    delaunay::PointColumns<BATCH> corners[4]{}, centers{}, moments[4]{};
    alignas(64) double volumes[4][BATCH]{}, widths[EDGES][BATCH]{}, radii2[BATCH]{}, center_heights[BATCH]{};

    INLINE void leave_to_clipping(i32 vertex) const {
        if (vertex >= 0) cells[vertex].radius2 = INFINITY;
    }

    // For a vector of tetrahedra.
    INLINE void measure(int place) {
        const Vector3 center = centers.vector_at(place);
        const auto edge = [&](int from, int to) {
            return corners[to].vector_at(place) - corners[from].vector_at(place);
        };
        const auto to_center = [&](int corner) { return corner == 0 ? center : center - edge(0, corner); };
        Real lengths2[EDGES], edge_widths[EDGES] = {};
        Vector3 corner_moments[4] = {};
        UNROLLED for (int number = 0; number < EDGES; ++number) lengths2[number] =
            length2(edge(ENDS[number][0], ENDS[number][1]));
        UNROLLED for (const auto& face : FACE_CORNERS) {
            const Vector3 inward = normal_to(edge(face[0], face[1]), edge(face[0], face[2]));
            const Real lift = inner(to_center(face[0]), inward) / length2(inward);  // h, in normals
            Real pyramids[3];  // on the edge opposite each corner of the face
            UNROLLED for (int opposite = 0; opposite < 3; ++opposite) {
                const int from = face[(opposite + 1) % 3], to = face[(opposite + 2) % 3];
                const Real width = lift * inner(edge(face[opposite], from), edge(face[opposite], to));
                edge_widths[EDGE_BETWEEN[from][to]] += width;
                pyramids[opposite] = width * lengths2[EDGE_BETWEEN[from][to]];
            }
            UNROLLED for (int own = 0; own < 3 && WithFaces; ++own) {
                const Real both = pyramids[(own + 1) % 3] + pyramids[(own + 2) % 3];
                corner_moments[face[own]] = corner_moments[face[own]] - inward * (lift * both);
            }
        }
        // A pyramid's centroid is the mean of the particle, the edge's middle and the two circumcenters.
        UNROLLED for (int own = 0; own < 4; ++own) {
            Real volume{};
            UNROLLED for (int step = 1; step < 4; ++step) {
                const int other = (own + step) % 4;
                const Real pyramids = edge_widths[EDGE_BETWEEN[own][other]] * lengths2[EDGE_BETWEEN[own][other]];
                volume += pyramids;
                corner_moments[own] = corner_moments[own] + edge(own, other) * (pyramids * 0.5);
            }
            store(volumes[own] + place, volume);
            if (WithFaces) moments[own].set_vector(place, corner_moments[own] + to_center(own) * (2 * volume));
        }
        const Vector3 at = corners[0].vector_at(place) + center;
        const Real radius2 = length2(center);
        const Real disturbance =
            part.disturbance(walls, at.x * part.unit, at.y * part.unit, at.z * part.unit, root_of(radius2) * part.unit);
        store(radii2 + place, disturbance < 0 ? radius2 : as_reals(INFINITY));
        if (!WithFaces) return;
        UNROLLED for (int number = 0; number < EDGES; ++number) store(widths[number] + place, edge_widths[number]);
        store(center_heights + place, height(at));
    }

    INLINE void add_to_cells(int place) const {
        const i32* vertices = part.entry(tetrahedra[place]).simplex.vertices;
        UNROLLED for (int corner = 0; corner < 4; ++corner) {
            CellSums& cell = cells[vertices[corner]];
            cell.volume += volumes[corner][place];
            cell.radius2 = greater(cell.radius2, radii2[place]);
        }
    }

    // Calls add(sums, place) where an edge is kept, and first makes that place if need be.
    template <class Add>
    INLINE void with_edge(i32 first, i32 second, bool rises, Add add) const {
        const i32 keeper = delaunay::without_branch(rises, first, second);
        const i32 other = first ^ second ^ keeper;
        FaceSums& sums = faces[keeper];
        u32 usable = 0;
        UNROLLED for (int start = 0; start < EDGES_PER_VERTEX; start += LANES) {
            const Ints neighbors = load(sums.neighbors + start);
            usable |= true_lanes((neighbors == other + 1) | (neighbors == 0)) << start;
        }
        if (__builtin_expect(usable == 0, 0)) {
            leave_to_clipping(first);
            leave_to_clipping(second);
            return;
        }
        const int place = lowest_bit(usable);
        sums.neighbors[place] = other + 1;
        add(sums, place);
    }

    INLINE bool rises(int place, const i32* vertices, int from, int to) const {
        const double start = corners[from].x[place], end = corners[to].x[place];
        return (start < end) | ((start == end) & (vertices[from] < vertices[to]));
    }

    INLINE void add_to_faces(int place) const {
        const i64 own = tetrahedra[place];
        const delaunay::Simplex simplex = part.entry(own).simplex;
        const i32* vertices = simplex.vertices;
        UNROLLED for (int corner = 0; corner < 4; ++corner) {
            faces[vertices[corner]].moment = faces[vertices[corner]].moment + moments[corner][place];
        }
        UNROLLED for (int number = 0; number < EDGES; ++number) {
            const int from = ENDS[number][0], to = ENDS[number][1];
            with_edge(vertices[from], vertices[to], rises(place, vertices, from, to), [&](FaceSums& sums, int edge) {
                sums.areas[edge] += widths[number][place];
                ++sums.edge_counts[edge];
            });
        }
        // An edge of a cell joins the circumcenters of two neighbors. It is short only if their heights are close.
        const double own_height = center_heights[place];
        const double close = STEEPEST_HEIGHT * greater(least_edge, rounding_edge);
        heights[own] = own_height;
        UNROLLED for (int face = 0; face < 4; ++face) {
            const i64 neighbor = delaunay::simplex_of(simplex.links[face]);
            const double rise = fabs(heights[lesser(neighbor, own)] - own_height);
            if (__builtin_expect((neighbor < own) & (rise <= close), 0)) discount_if_short(place, face);
        }
    }

    __attribute__((noinline)) void discount_if_short(int place, int face) const {
        const delaunay::Simplex& simplex = part.entry(tetrahedra[place]).simplex;
        const delaunay::Entry& neighbor = part.entry(delaunay::simplex_of(simplex.links[face]));
        const Point between_anchors = point_at(part.points, neighbor.simplex.vertices[0]) - corners[0][place];
        const double length2 = norm2(between_anchors + neighbor.sphere.center - centers[place]);
        for (int side = 0; side < 3; ++side) {
            const int from = FACE_CORNERS[face][side], to = FACE_CORNERS[face][(side + 1) % 3];
            if (length2 <= squared(rounding_edge)) leave_to_clipping(simplex.vertices[from]);
            if (length2 > squared(least_edge)) continue;
            with_edge(simplex.vertices[from], simplex.vertices[to], rises(place, simplex.vertices, from, to),
                      [](FaceSums& sums, int edge) { --sums.edge_counts[edge]; });
        }
    }
};

template <bool WithFaces>
void sum_each(const Work& work, const TriangulatedPart& part, const Walls& walls, const Thresholds& thresholds,
              const PartSums& sums) {
    TetrahedronPass<WithFaces> pass(part, walls, thresholds, sums);
    for (i64 tetrahedron : work) pass.add(tetrahedron);
    pass.flush();
}

#endif

// One worker. An item is an entry of the triangulation.
KERNEL sum_tetrahedra(Work work, TriangulatedPart part, Walls walls, Thresholds thresholds, PartSums sums) {
#if !ON_GPU
    const auto sum = sums.faces ? sum_each<true> : sum_each<false>;
    sum(work, part, walls, thresholds, sums);
#endif
}

// One worker. An item is a vertex. Finishes the area of each face, and tells the cell on its other side where it is.
KERNEL share_faces(Work work, TriangulatedPart part, PartSums sums) {
#if !ON_GPU
    FaceSums* faces = reinterpret_cast<FaceSums*>(sums.faces);
    for (i64 vertex : work) {
        FaceSums& own = faces[vertex];
        const Point point = point_at(part.points, vertex);
        for (int place = 0; place < EDGES_PER_VERTEX && own.neighbors[place]; ++place) {
            const i32 neighbor = own.neighbors[place] - 1;
            own.areas[place] *= sqrt(norm2(point_at(part.points, neighbor) - point)) * (squared(part.unit) / 4);
            FaceSums& other = faces[neighbor];
            if (other.foreign_count < EDGES_PER_VERTEX)
                other.foreign_edges[other.foreign_count] = u32(vertex * EDGES_PER_VERTEX + place);
            ++other.foreign_count;
        }
    }
#endif
}

}  // namespace voronoi
