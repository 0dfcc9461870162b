// Records the cells whose measures sums.h has found. It runs on the host.
#pragma once
#include "jobs/tessellate/sums.h"

namespace voronoi {

// What the tree and its block say of each vertex of a part.
ARGUMENT struct PartVertices {
    const i32* rows;      // in the block; negative if its cell is not wanted
    const i64* ids;       // null if only volumes are wanted
    const double* known;  // how far the tree has every particle; null if it has all that matter
};

#if !ON_GPU

// The faces of one cell, from both ends of their edges.
class SummedFaces {
  public:
    double surface = 0;

    // False if the cell has too many, or one toward an image of its own particle.
    INLINE bool gather(const FaceSums* faces, const i64* ids, i64 vertex) {
        const FaceSums& own = faces[vertex];
        if (own.foreign_count > EDGES_PER_VERTEX) return false;
        count = 0;
        surface = 0;
        bool meets_itself = false;
        const auto add = [&](const FaceSums& sums, int place, i64 neighbor) {
            meets_itself |= ids[neighbor] == ids[vertex];
            keys[count] = double(ids[neighbor]);
            areas[count] = sums.areas[place];
            edge_counts[count] = sums.edge_counts[place];
            surface += areas[count];
            ++count;
        };
        for (int place = 0; place < EDGES_PER_VERTEX && own.neighbors[place]; ++place)
            add(own, place, own.neighbors[place] - 1);
        for (int number = 0; number < own.foreign_count; ++number) {
            const u32 neighbor = own.foreign_edges[number] / EDGES_PER_VERTEX;
            add(faces[neighbor], int(own.foreign_edges[number] % EDGES_PER_VERTEX), neighbor);
        }
        return !meets_itself;
    }

    // Keeps those above an area, by rising id. False if two lie toward images of one particle, which clipping orders.
    INLINE bool choose(double least) {
        using Ranks = Vector<i64>;
        Ranks ranks[MOST / REAL_LANES] = {};
        for (i32 other = 0; other < count; ++other) {
            UNROLLED for (int part = 0; part < MOST / REAL_LANES; ++part) {
                ranks[part] -= Ranks(load(keys + part * REAL_LANES) > keys[other]);  // true is -1
            }
        }
        i64 places[MOST];
        __builtin_memcpy(places, ranks, sizeof places);
        u64 taken = 0;
        for (i32 face = 0; face < count; ++face) {
            order[places[face]] = face;
            taken |= 1ULL << places[face];
        }
        if (taken != (1ULL << count) - 1) return false;
        i32 kept = 0;
        for (i32 place = 0; place < count; ++place) team_append(order, kept, areas[order[place]] > least, order[place]);
        count = kept;
        return true;
    }

    INLINE void write(const Work& work, i64 row, const CellMeasures& measures, const CellLists& lists) const {
        i32* index = measures.index + row * INDEX_COLUMNS;
        for (int column = 0; column < INDEX_COLUMNS; ++column) index[column] = 0;
        measures.areas[row] = surface;
        const i64 start = lists.claim(work, row, FACES, count);
        if (start < 0) return;
        for (i32 place = 0; place < count; ++place) {
            const i32 face = order[place];
            lists.face_ids[start + place] = i64(keys[face]);
            lists.face_areas[start + place] = areas[face];
            if (edge_counts[face] >= 3) ++index[index_column(edge_counts[face])];
        }
    }

  private:
    static constexpr int MOST = 2 * EDGES_PER_VERTEX;
    i32 count = 0;
    double keys[MOST]{}, areas[MOST]{};
    i32 edge_counts[MOST]{}, order[MOST + 1]{};
};

// A cell's row has nothing to do with its place, so each of these would be a miss of the cache.
INLINE void prefetch_row(i64 row, const CellMeasures& measures, const CellLists& lists) {
    prefetch(measures.volumes + row);
    if (!measures.areas) return;
    prefetch(measures.areas + row);
    prefetch(measures.centroids + 3 * row);
    prefetch(measures.index + INDEX_COLUMNS * row);
    prefetch(lists.starts + CELL_LISTS * row);
    prefetch(lists.counts + CELL_LISTS * row);
}

INLINE void prefetch_foreign_faces(const FaceSums* faces, i64 vertex) {
    const FaceSums& own = faces[vertex];
    for (int number = 0; number < lesser(own.foreign_count, EDGES_PER_VERTEX); ++number) {
        const FaceSums& other = faces[own.foreign_edges[number] / EDGES_PER_VERTEX];
        prefetch(other.edge_counts);
        prefetch(other.areas + own.foreign_edges[number] % EDGES_PER_VERTEX);
    }
}

#endif

// An item is a vertex. It gets a CellStatus.
KERNEL record_summed_cells(Work work, PartSums sums, PartVertices vertices, double unit, Thresholds thresholds,
                           CellMeasures measures, CellLists lists, u8* statuses) {
#if !ON_GPU
    const FaceSums* face_sums = reinterpret_cast<const FaceSums*>(sums.faces);
    SummedFaces faces;
    for (i64 vertex : work) {
        constexpr i64 AHEAD = 4;  // vertices, which take longer than the memory does
        const i64 coming = lesser(vertex + AHEAD, work.count - 1);
        prefetch_row(greater(vertices.rows[coming], 0), measures, lists);
        if (face_sums) prefetch_foreign_faces(face_sums, coming);
        const CellSums& cell = reinterpret_cast<const CellSums*>(sums.cells)[vertex];
        const i64 row = vertices.rows[vertex];
        const double radius = sqrt(cell.radius2) * unit;
        const double known = vertices.known ? vertices.known[vertex] : FAR;
        statuses[vertex] = NEEDS_CLIPPING;
        if (row < 0 || radius == 0 || 2 * radius > known) continue;  // the twin of another point has no radius
        if (face_sums) {
            if (!faces.gather(face_sums, vertices.ids, vertex)) continue;
            if (!faces.choose(thresholds.smallest_face(radius, faces.surface))) continue;
            faces.write(work, row, measures, lists);
            set_point(measures.centroids, row, face_sums[vertex].moment * (unit / (4 * cell.volume)));
        }
        measures.volumes[row] = cell.volume / 24 * unit * unit * unit;
        statuses[vertex] = COMPLETE;
    }
#endif
}

}  // namespace voronoi
