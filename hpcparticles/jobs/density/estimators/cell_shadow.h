// The CPU's fast path to the volume of a cell over each pixel, from the cell's edges alone.
//
// Along a line of constant x, the cell's thickness is linear but for a kink under each edge, as large as the difference
// between the slopes of the two faces there. So the volume below a level y = Y is a sum over the edges of the kink
// times the integral of (Y - y)² / 2, and one vector takes several levels. A face that is seen edge-on has no slope,
// so the result is used only if a bound of its rounding is small.
#pragma once
#include "jobs/tessellate/polyhedron.h"

namespace exact {

#if ON_GPU

// A team cuts the cell's faces instead.
template <int Edge>
INLINE double shadow_volumes(const Polyhedron&, const i64*, const int*, double*) {
    return 0;
}

#else

template <int Edge>
class CellShadow {
  public:
    // The cell is in units of pixels, and those wanted are `size` from `first` on.
    INLINE CellShadow(const Polyhedron& polyhedron, const i64* first, const int* size)
        : cell(polyhedron), left(double(first[0])), bottom(double(first[1])), columns(size[0]), rows(size[1]) {}

    // Writes the volumes column by column, and returns their sum. That is 0 if they cannot be trusted.
    FLATTENED double measure(double* volumes) {
        if (3 * cell.count > 2 * MOST_EDGES) return 0;
        for (int column = 0; column < columns; ++column)
            for (int level = 0; level <= rows; level += REAL_LANES) store(below[column] + level, Real{});
        for (i32 vertex = 0; vertex < cell.count; ++vertex) top = greater(top, cell.y[vertex] - bottom);
        list_segments();
        for (int level = 0; level <= rows; level += REAL_LANES)
            for (int segment = 0; segment < segment_count; ++segment) add_segment(segments[segment], level);
        const double rounding = TERM_ROUNDING * terms;
        double total = 0;
        for (int column = 0; column < columns; ++column)
            for (int row = 0; row < rows; ++row) {
                const double volume = below[column][row + 1] - below[column][row];
                volumes[column * rows + row] = volume > rounding ? volume : 0;
                total += volumes[column * rows + row];
            }
        return rounding < WORST_ROUNDING * total ? total : 0;
    }

  private:
    static constexpr double TERM_ROUNDING = 1e-15;   // relative; a term takes about ten operations
    static constexpr double WORST_ROUNDING = 1e-11;  // that is accepted, relative to the cell's volume
    static constexpr double LEAST_LENGTH = 1e-100;   // of an edge along an axis, so that it can divide
    static constexpr int MOST_EDGES = 128;           // a cell of random points has about 40
    static constexpr int USUAL_SEGMENTS = 4;         // of an edge; so many are written at once
    // It runs toward greater x. `rise` is y for each x, and `run` the size of its inverse.
    struct Line {
        double start, stop, first_y, rise, run, kink;
    };
    // The part of an edge in one column.
    struct Segment {
        short line, column;
    };
    Line lines[MOST_EDGES];
    Segment segments[MOST_EDGES * Edge + USUAL_SEGMENTS];
    int segment_count = 0;
    const Polyhedron& cell;
    const double left, bottom;
    const int columns, rows;
    double top = -FAR;  // of the cell; higher levels have the same volume below them, and more rounding
    double terms = 0;   // the sum of their sizes
    alignas(64) double below[Edge][(Edge / REAL_LANES + 1) * REAL_LANES];

    // Of each face's height against y.
    INLINE const double* face_slopes() const {
        double* normals_y = cell.spare;
        double* normals_z = normals_y + cell.capacity;
        for (i32 face = 0; face < cell.face_count; ++face) normals_y[face] = normals_z[face] = 0;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            UNROLLED for (i32 edge = 4 * vertex; edge < 4 * vertex + 3; ++edge) {
                const Point normal = cross(cell.vertex(vertex), cell.vertex(cell.twins[edge] >> 2));
                normals_y[cell.faces[edge]] += normal.y;
                normals_z[cell.faces[edge]] += normal.z;
            }
        }
        for (i32 face = 0; face < cell.face_count; ++face) normals_y[face] /= -normals_z[face];
        return normals_y;
    }

    // Lists spare the loops over each edge's columns, whose lengths no processor can predict.
    INLINE void list_segments() {
        const double* slopes = face_slopes();
        i32* edges = cell.temporary;
        i32 count = 0;
        for (i32 vertex = 0; vertex < cell.count; ++vertex) {
            UNROLLED for (i32 edge = 4 * vertex; edge < 4 * vertex + 3; ++edge) {
                team_append(edges, count, cell.x[vertex] < cell.x[cell.twins[edge] >> 2], edge);
            }
        }
        int total = 0;
        double sizes = 0;
        for (i32 number = 0; number < count; ++number) {
            const i32 edge = edges[number];
            const i32 twin = cell.twins[edge];
            const i32 from = edge >> 2;
            const i32 to = twin >> 2;
            const double left_slope = slopes[cell.faces[edge]];
            const double right_slope = slopes[cell.faces[twin]];
            const double start = cell.x[from] - left;
            const double stop = cell.x[to] - left;
            const double first_y = cell.y[from] - bottom;
            const double width = stop - start + LEAST_LENGTH;
            const double height = cell.y[to] - cell.y[from];
            lines[number] = {start,
                             stop,
                             first_y,
                             height / width,
                             width / (fabs(height) + LEAST_LENGTH),
                             (left_slope - right_slope) / 6};
            sizes +=
                (fabs(left_slope) + fabs(right_slope)) * width / (1 + width) * squared(top - first_y + fabs(height));
            const int first = int(clamped<i64>(floor_index(start), 0, columns));
            const int length = int(clamped<i64>(floor_index(stop) + 1, 0, columns)) - first;
            for (int done = 0; done < length; done += USUAL_SEGMENTS) {
                UNROLLED for (int next = done; next < done + USUAL_SEGMENTS; ++next) {
                    segments[total + next] = {short(number), short(first + next)};
                }
            }
            total += length;
        }
        segment_count = total;
        terms = sizes / 2;
    }

    INLINE void add_segment(Segment segment, int first_level) {
        const Line& line = lines[segment.line];
        const double enters = greater(line.start, double(segment.column));
        const double width = lesser(line.stop, double(segment.column + 1)) - enters;
        const double middle = line.first_y + (enters + width / 2 - line.start) * line.rise;
        const double half = fabs(line.rise) * width / 2;
        const Real levels = lesser(real_lane_numbers() + double(first_level), as_reals(top)) - middle;
        const Real most = greater(levels + half, Real{});
        const Real least = greater(levels - half, Real{});
        const Real width_below = lesser(most * line.run, as_reals(width));
        double* sums = below[segment.column] + first_level;
        store(sums, multiply_add(width_below * line.kink, multiply_add(most, most + least, least * least), load(sums)));
    }
};

// For the pixels that are `size` from `first` on, as CellShadow::measure.
template <int Edge>
INLINE double shadow_volumes(const Polyhedron& cell, const i64* first, const int* size, double* volumes) {
    return CellShadow<Edge>(cell, first, size).measure(volumes);
}

#endif

}  // namespace exact
