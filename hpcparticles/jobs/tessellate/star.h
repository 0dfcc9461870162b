// Reads a cell from a Delaunay triangulation, which finds each vertex once where clipping finds it four times. The
// tetrahedra that meet at a particle are its star. Their circumcenters are the vertices of its cell.
#pragma once
#include "jobs/tessellate/batch.h"

#if !ON_GPU

class StarReader {
  public:
    INLINE StarReader(const CellBatch& cells, i64 row, Polyhedron& polyhedron, i64 worker)
        : batch(cells),
          stars(cells.stars),
          cell(polyhedron),
          slot(cells.slots[row]),
          center(cells.tree.points[slot]),
          face_numbers(stars.face_numbers + worker * (stars.vertices + 1) + 1) {}

    // No particle is unknown within `known`, if that is given.
    FLATTENED CellStatus build(const double* known) {
        const bool is_read = read() && is_undisturbed() && !(known && 2 * sqrt(cell.radius2()) > *known);
        return is_read ? COMPLETE : NEEDS_CLIPPING;
    }

  private:
    static constexpr int MOST_FACES = 48, MOST_VERTICES = 2 * MOST_FACES - 4;
    static constexpr double WORST_CONDITION = 1e3;  // of a tetrahedron whose center keeps thirteen digits
    const CellBatch& batch;
    const Stars& stars;
    Polyhedron& cell;
    const i64 slot;
    const Point center;
    u8* const face_numbers;  // by the mesh's vertex, from the one at infinity on; most are stale
    Point own_point{};
    bool is_sound = true;
    i32 tetrahedra[MOST_VERTICES];  // by the cell's vertex
    i32 neighbors[MOST_FACES]{};    // the mesh's vertex across each face
    u64 rights[MOST_FACES]{};       // a bit for each face that a known half-edge of this one has across it
    unsigned short edges[MOST_FACES][MOST_FACES];  // that half-edge

    INLINE const delaunay::Simplex& tetrahedron(i64 number) const { return delaunay::entry_at(stars.table, number).simplex; }

    INLINE static int corner_of(const delaunay::Simplex& simplex, i32 vertex) {
        const auto found = (load_as<Vector<i32, 4>>(simplex.vertices) == vertex) & Vector<i32, 4>{0, 1, 2, 3};
        return lane_sum<i32, 4>(found);
    }

    INLINE i32 face_toward(i32 neighbor) {
        const i32 noted = face_numbers[neighbor];
        const i32 is_known = (noted < cell.face_count) & (neighbors[noted] == neighbor);
        const i32 face = cell.face_count + ((noted - cell.face_count) & -is_known);  // a branch would be a coin toss
        face_numbers[neighbor] = u8(face), neighbors[face] = neighbor;
        cell.face_count += face == cell.face_count;
        return face;
    }

    // The faces go clockwise, seen from outside.
    INLINE void add_vertex(i32 number, i32 first, i32 second, i32 third) {
        const i32 vertex = cell.count++, faces[] = {first, second, third, first};
        const delaunay::Circumsphere& sphere = delaunay::entry_at(stars.table, tetrahedra[vertex] = number).sphere;
        for (const u32 link : tetrahedron(number).links) prefetch(&tetrahedron(link / 4));
        is_sound &= sphere.has_condition_below(WORST_CONDITION);
        const Point anchor = point_at(stars.points, greater(tetrahedron(number).vertices[0], 0));
        cell.move_vertex(vertex, (anchor - own_point + sphere.center) * stars.unit);
        UNROLLED for (int turn = 0; turn < 3; ++turn) {
            cell.faces[4 * vertex + turn] = faces[turn];
            rights[faces[turn]] |= 1ULL << faces[turn + 1];
            edges[faces[turn]][faces[turn + 1]] = 4 * vertex + turn;
        }
    }

    // Spreads from one tetrahedron, across each edge of the cell whose far end is not yet known.
    INLINE bool read() {
        const i64 row = slot - stars.first_slot, entry = stars.entries[row];
        prefetch(&tetrahedron(greater(stars.entries[lesser(row + 2, stars.vertices - 1)], 0LL) / 4));
        if (entry < 0) return false;
        const i32* corners = tetrahedron(entry / 4).vertices;
        own_point = point_at(stars.points, corners[entry % 4]);
        for (int place = 0; place < 3; ++place) face_toward(corners[delaunay::other_corner<3>(int(entry % 4), place)]);
        add_vertex(i32(entry / 4), 0, 2, 1);
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            if (!is_sound || cell.face_count + 3 > MOST_FACES || cell.count + 3 > MOST_VERTICES) return false;
            const delaunay::Simplex& own = tetrahedron(tetrahedra[vertex]);
            const i32* faces = cell.faces + 4 * vertex;
            UNROLLED for (int turn = 0; turn < 3; ++turn) {
                const i32 left = faces[turn], right = faces[(turn + 1) % 3], behind = neighbors[faces[(turn + 2) % 3]];
                if (!(rights[right] >> left & 1)) {
                    const u32 link = own.links[corner_of(own, behind)];
                    add_vertex(i32(link / 4), right, left, face_toward(tetrahedron(link / 4).vertices[link % 4]));
                }
                cell.twins[4 * vertex + turn] = edges[right][left];
            }
        }
        for (i32 face = 0; face < cell.face_count; ++face)
            cell.labels[face] = i32(stars.first_slot + stars.rows[neighbors[face]]);
        cell.pad();
        return true;
    }

    // Whether neither a wall nor a particle that the mesh lacks could cut the cell.
    INLINE bool is_undisturbed() const {
        const Walls& walls = batch.walls;
        Real excess = as_reals(-FAR);
        cell.for_each_vector(0, cell.count, [&](i32, Real x, Real y, Real z) {
            const Real radius = root_of(x * x + y * y + z * z) * (1 + 1e-9), offsets[] = {x, y, z};
            UNROLLED for (int axis = 0; axis < 3; ++axis) {
                excess = greater(excess, greater((stars.lo[axis] - center[axis]) - offsets[axis],
                                                 offsets[axis] - (stars.hi[axis] - center[axis])) +
                                             radius);
                const Point dual = point_at(walls.duals, axis);
                const bool wraps = walls.periodic[axis];
                const Real from_middle = dual.x * x + dual.y * y + dual.z * z +
                                         (wraps ? 0 : dot(dual, center - point_at(walls.corner, 0)) - 0.5);
                excess = greater(excess, greater(from_middle, -from_middle) - (wraps ? walls.reach[axis] : 0.5) + 1e-9);
            }
        });
        return greatest_lane(excess) < 0;
    }
};

#endif
