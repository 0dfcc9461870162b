// Reads a cell from a Delaunay triangulation, which finds each vertex once where clipping finds it four times. The
// tetrahedra that meet at a particle are its star. Their circumcenters are the vertices of its cell.
#pragma once
#include "jobs/tessellate/batch.h"

#if !ON_GPU

namespace voronoi {

class StarReader {
  public:
    INLINE StarReader(const CellBatch& cells, i64 row, Polyhedron& polyhedron, i64 worker)
        : batch(cells),
          part(cells.stars.part),
          cell(polyhedron),
          slot(cells.slots[row]),
          center(cells.tree.points[slot]),
          face_numbers(cells.stars.face_numbers + worker * (part.vertices + 1) - delaunay::INFINITE) {}

    // No particle is unknown within `known`, if that is given.
    FLATTENED CellStatus build(const double* known) {
        const bool is_read = read() && is_undisturbed() && !(known && 2 * sqrt(cell.radius2()) > *known);
        return is_read ? COMPLETE : NEEDS_CLIPPING;
    }

  private:
    using Simplex = delaunay::Simplex;
    static constexpr int MOST_FACES = 48, MOST_VERTICES = 2 * MOST_FACES - 4;  // three times a usual cell's
    const CellBatch& batch;
    const TriangulatedPart& part;
    Polyhedron& cell;
    const i64 slot;
    const Point center;
    u8* const face_numbers;  // by the triangulation's vertex; most are stale
    Point own_point{};
    bool is_accurate = true;
    u32 tetrahedra[MOST_VERTICES];  // by the cell's vertex
    i32 neighbors[MOST_FACES]{};    // the triangulation's vertex across each face
    u64 rights[MOST_FACES]{};       // a bit for each face that a known half-edge of this one has across it
    unsigned short edges[MOST_FACES][MOST_FACES];  // that half-edge

    INLINE const Simplex& tetrahedron_of(u32 link) const { return part.entry(delaunay::simplex_of(link)).simplex; }

    INLINE static int corner_with(const Simplex& simplex, i32 vertex) {
        const auto found = (load_as<Vector<i32, 4>>(simplex.vertices) == vertex) & Vector<i32, 4>{0, 1, 2, 3};
        return lane_sum<i32, 4>(found);
    }

    INLINE i32 face_toward(i32 neighbor) {
        const i32 noted = face_numbers[neighbor];
        const bool is_known = (noted < cell.face_count) & (neighbors[noted] == neighbor);
        const i32 face = delaunay::without_branch(is_known, noted, cell.face_count);
        face_numbers[neighbor] = u8(face);
        neighbors[face] = neighbor;
        cell.face_count += !is_known;
        return face;
    }

    // For the tetrahedron of a link. The faces go clockwise, seen from outside.
    INLINE void add_vertex(u32 link, i32 first, i32 second, i32 third) {
        const i32 vertex = cell.count++;
        const i32 faces[] = {first, second, third, first};
        const delaunay::Entry& entry = part.entry(delaunay::simplex_of(link));
        tetrahedra[vertex] = link;
        for (const u32 next : entry.simplex.links) prefetch(&tetrahedron_of(next));
        is_accurate &= entry.sphere.has_condition_below(TriangulatedPart::WORST_CONDITION);
        const Point anchor = point_at(part.points, greater(entry.simplex.vertices[0], 0));
        cell.move_vertex(vertex, (anchor - own_point + entry.sphere.center) * part.unit);
        UNROLLED for (int side = 0; side < 3; ++side) {
            cell.faces[4 * vertex + side] = faces[side];
            rights[faces[side]] |= 1ULL << faces[side + 1];
            edges[faces[side]][faces[side + 1]] = 4 * vertex + side;
        }
    }

    INLINE bool add_first_vertex() {
        const i64* links = batch.stars.links;
        const i64 row = slot - part.first_slot;
        const i64 coming_link = links[lesser(row + 2, part.vertices - 1)];
        prefetch(&tetrahedron_of(u32(greater(coming_link, 0LL))));
        if (links[row] < 0) return false;
        const u32 link = u32(links[row]);
        const i32* corners = tetrahedron_of(link).vertices;
        const int own_corner = delaunay::corner_of(link);
        own_point = point_at(part.points, corners[own_corner]);
        for (int place = 0; place < 3; ++place) face_toward(corners[delaunay::other_corner<3>(own_corner, place)]);
        add_vertex(link, 0, 2, 1);
        return true;
    }

    // Spreads from one tetrahedron, across each edge of the cell whose far end is not yet known.
    INLINE bool read() {
        if (!add_first_vertex()) return false;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            if (!is_accurate || cell.face_count + 3 > MOST_FACES || cell.count + 3 > MOST_VERTICES) return false;
            const Simplex& own = tetrahedron_of(tetrahedra[vertex]);
            const i32* faces = cell.faces + 4 * vertex;
            UNROLLED for (int side = 0; side < 3; ++side) {
                const i32 left = faces[side], right = faces[(side + 1) % 3], behind = faces[(side + 2) % 3];
                if (!(rights[right] >> left & 1)) {
                    const u32 link = own.links[corner_with(own, neighbors[behind])];
                    const i32 ahead = face_toward(tetrahedron_of(link).vertices[delaunay::corner_of(link)]);
                    add_vertex(link, right, left, ahead);
                }
                cell.twins[4 * vertex + side] = edges[right][left];
            }
        }
        for (i32 face = 0; face < cell.face_count; ++face) cell.labels[face] = i32(part.slot_of(neighbors[face]));
        cell.pad();
        return true;
    }

    INLINE bool is_undisturbed() const {
        Real worst = as_reals(-FAR);
        cell.for_each_vector(0, cell.count, [&](i32, Real x, Real y, Real z) {
            const Real radius = root_of(x * x + y * y + z * z);
            worst = greater(worst, part.disturbance(batch.walls, x + center.x, y + center.y, z + center.z, radius));
        });
        return greatest_lane(worst) < 0;
    }
};

}  // namespace voronoi

#endif
