// Where the measures of cells go, and which faces and edges count.
#pragma once
#include "spatial/geometry.h"

namespace voronoi {

enum CellList { FACES, CORNERS, VERTICES, CELL_LISTS };

constexpr int INDEX_COLUMNS = 8;  // faces of 3 to 9 edges, and of more
EXPORT(INDEX_COLUMNS, FACES, CORNERS, VERTICES);

INLINE int index_column(i32 edges) { return clamped(edges - 3, 0, INDEX_COLUMNS - 1); }

// Orders what would otherwise depend on the order of the cuts. No lattice is level along this direction.
template <class Place>
INLINE auto height(const Place& point) {
    return point.x + point.y * 0.7390851332 + point.z * 0.5671432904;
}
constexpr double STEEPEST_HEIGHT = 1.37;  // the length of that direction, rounded up

ARGUMENT struct Thresholds {
    double least_width;  // of a face that is more than rounding
    double least_area;
    double least_share;  // of the cell's surface
    double least_edge;
    i32 flat;  // the cell is a prism over a polygon, whose ends do not count
    i32 wall_ids[6];

    // Where planes meet at a small angle, rounding moves their vertex by many widths.
    INLINE double rounding_edge() const { return 64 * least_width; }
    INLINE double shortest_edge() const { return greater(least_edge, rounding_edge()); }
    // `length` bounds that of any face.
    INLINE double smallest_face(double length, double surface) const {
        return greater(least_width * length, greater(least_area, least_share * surface));
    }
};

// By row. All but the volumes are null unless faces are wanted.
ARGUMENT struct CellMeasures {
    double* volumes;
    double* areas;
    double* centroids;  // from the particle
    i32* index;
};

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

    // Returns where the list starts, or -1 if it does not fit.
    INLINE i64 claim(const Work& work, i64 row, int kind, i64 size) const {
        const i64 start = size ? work.add(totals + kind, size) : 0;
        counts[CELL_LISTS * row + kind] = size;
        starts[CELL_LISTS * row + kind] = start;
        return start + size <= capacities[kind] ? start : -1;
    }
};

}  // namespace voronoi
