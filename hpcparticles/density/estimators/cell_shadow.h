// The CPU's fast path to the volume of a cell over each pixel, from the cell's edges alone.
//
// Along a line of constant x, the cell's thickness is linear but for a kink under each edge, as large as the difference
// between the slopes of the two faces there. So the volume below a level y = Y is a sum over the edges of the kink
// times the integral of (Y - y)² / 2, and one vector takes several levels. A face that is seen edge-on has no slope,
// so the result is used only if a bound of its rounding is small.
#pragma once
#include "voronoi/polyhedron.h"

#if !ON_GPU

template <int Edge>
class CellShadow {
  public:
    // The cell is in units of pixels, and those wanted are `size` from `first` on.
    INLINE CellShadow(const Polyhedron& polyhedron, const i64* first, const int* size)
        : cell(polyhedron), left(double(first[0])), bottom(double(first[1])), columns(size[0]), rows(size[1]) {}

    // Writes the volumes column by column, and returns their sum. That is 0 if they cannot be trusted.
    FLATTENED double measure(double* volumes) {
        for (int column = 0; column < columns; ++column)
            for (int level = 0; level <= rows; level += REAL_LANES) store(below[column] + level, Real{});
        top = -FAR;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) top = greater(top, cell.y[vertex] - bottom);
        const double* slopes = face_slopes();
        i32 *edges = cell.temporary, count = 0;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            UNROLLED for (i32 edge = 4 * vertex; edge < 4 * vertex + 3; ++edge) {
                team_append(edges, count, cell.x[vertex] < cell.x[cell.twins[edge] >> 2], edge);
            }
        }
        for (i32 number = 0; number < count; ++number) {
            const i32 edge = edges[number], twin = cell.twins[edge];
            add_edge(edge >> 2, twin >> 2, slopes[cell.faces[edge]], slopes[cell.faces[twin]]);
        }
        const double rounding = 1e-15 * terms;
        double total = 0;
        for (int column = 0; column < columns; ++column)
            for (int row = 0; row < rows; ++row) {
                const double volume = below[column][row + 1] - below[column][row];
                total += volumes[column * rows + row] = volume > rounding ? volume : 0;
            }
        return rounding < WORST_ROUNDING * total ? total : 0;
    }

  private:
    static constexpr double WORST_ROUNDING = 1e-11;
    const Polyhedron& cell;
    const double left, bottom;
    const int columns, rows;
    double top = 0;    // of the cell; higher levels have the same volume below them, and more rounding
    double terms = 0;  // the sum of their sizes
    alignas(64) double below[Edge][(Edge / REAL_LANES + 1) * REAL_LANES];

    // Of each face's height against y.
    INLINE const double* face_slopes() const {
        double *normals_y = cell.spare, *normals_z = normals_y + cell.capacity;
        for (i32 face = 0; face < cell.face_count; ++face) normals_y[face] = normals_z[face] = 0;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            UNROLLED for (i32 edge = 4 * vertex; edge < 4 * vertex + 3; ++edge) {
                const Point normal = cross(cell.vertex(vertex), cell.vertex(cell.twins[edge] >> 2));
                normals_y[cell.faces[edge]] += normal.y, normals_z[cell.faces[edge]] += normal.z;
            }
        }
        for (i32 face = 0; face < cell.face_count; ++face) normals_y[face] /= -normals_z[face];
        return normals_y;
    }

    // The edge runs toward greater x, with a face on its left and on its right as seen from outside.
    INLINE void add_edge(i32 from, i32 to, double left_slope, double right_slope) {
        const double start = cell.x[from] - left, stop = cell.x[to] - left;
        const double first_y = cell.y[from] - bottom, last_y = cell.y[to] - bottom;
        const double rise = (last_y - first_y) / greater(stop - start, 1e-100), kink = (left_slope - right_slope) / 6;
        terms += (fabs(left_slope) + fabs(right_slope)) * lesser(stop - start, 1.0) *
                 squared(top - lesser(first_y, last_y)) / 2;
        const int last = int(lesser<i64>(floor_index(stop), columns - 1));
        for (int column = int(clamped<i64>(floor_index(start), 0, columns)); column <= last; ++column) {
            const double enters = greater(start, double(column)), leaves = lesser(stop, double(column + 1));
            const double y_in = first_y + (enters - start) * rise, y_out = first_y + (leaves - start) * rise;
            const double low = lesser(y_in, y_out), high = greater(y_in, y_out),
                         per_y = 1 / greater(high - low, 1e-100);
            for (int level = 0; level <= rows; level += REAL_LANES) {
                const Real levels = lesser(real_lane_numbers() + double(level), as_reals(top));
                const Real most = greater(levels - low, Real{}), least = greater(levels - high, Real{});
                const Real share_below = lesser(most * per_y, as_reals(1));
                const Real integral = share_below * multiply_add(most, most + least, least * least);
                store(below[column] + level,
                      multiply_add(integral, as_reals(kink * (leaves - enters)), load(below[column] + level)));
            }
        }
    }
};

#endif
