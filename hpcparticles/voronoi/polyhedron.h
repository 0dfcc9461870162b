// A convex polyhedron that planes cut down.
//
// Every vertex has three edges, and a new vertex always lies on an old edge. Whichever vertices a cut takes away,
// what is left is again such a graph, so rounding can bend a cell a little but never break it. Degenerate input
// needs no special cases: it gives edges of zero length.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

// Half-edge 4 v + e leaves vertex v. Following `after` goes counterclockwise around a face, seen from outside.
// Faces are numbered as they are made, and `labels` has what each one's maker called it.
struct Polyhedron {
    double *x, *y, *z, *spare;
    i32 *twins, *faces, *labels, *list, *temporary;
    i32 capacity, count = 0, face_count = 0;

    static constexpr int DOUBLES_PER_VERTEX = 8, INTS_PER_VERTEX = 14;

    // `spare` has five doubles for each vertex, and `temporary` four integers. `room` is a multiple of eight.
    INLINE Polyhedron(double* doubles, i32* ints, i64 room)
        : x(doubles),
          y(x + room),
          z(y + room),
          spare(z + room),
          twins(ints),
          faces(ints + 4 * room),
          labels(ints + 8 * room),
          list(ints + 9 * room),
          temporary(ints + 10 * room),
          capacity(i32(room)) {}

    INLINE i32 label(i32 edge) const { return labels[faces[edge]]; }
    INLINE Point vertex(i32 number) const { return {x[number], y[number], z[number]}; }
    INLINE void move_vertex(i32 number, Point to) const {
        x[number] = to.x;
        y[number] = to.y;
        z[number] = to.z;
    }
    INLINE static i32 turned(i32 edge) { return (edge & 3) == 2 ? edge - 2 : edge + 1; }
    INLINE i32 after(i32 edge) const { return turned(twins[edge]); }

    // A parallelepiped with right-handed edges. Its faces are labelled -1 and -2 across the first edge, down to -6.
    FUNCTION void reset(Point corner, const double* edges) {
        count = 8;
        for (face_count = 0; face_count < 6; ++face_count) labels[face_count] = -1 - face_count;
        UNROLLED
        for (int number = 0; number < 8; ++number) {
            Point position = corner;
            for (int axis = 0; axis < 3; ++axis)
                if (number >> axis & 1) position = position + point_at(edges, axis);
            move_vertex(number, position);
            // Mirrored corners list their edges in the opposite order.
            const bool mirrored = count_bits(u32(number)) & 1;
            for (int edge = 0; edge < 3; ++edge) {
                const int axis = mirrored ? 2 - edge : edge, across = (axis + (mirrored ? 2 : 1)) % 3;
                twins[4 * number + edge] = 4 * (number ^ 1 << axis) + 2 - edge;
                faces[4 * number + edge] = 2 * across + (number >> across & 1);
            }
        }
        pad();
    }

    INLINE double radius2() const {
        Real largest{};
        for_each_vector(
            0, count, [&](i32, Real vx, Real vy, Real vz) { largest = greater(largest, vx * vx + vy * vy + vz * vz); });
        return greatest_lane(largest);
    }

    // Calls visit(first, x, y, z) on vectors of vertices. Past the last vertex they hold copies of the first.
    template <class Visit>
    INLINE void for_each_vector(i32 first, i32 last, Visit visit) const {
        for (; first < last; first += REAL_LANES)
            visit(first, load_reals(x + first), load_reals(y + first), load_reals(z + first));
    }

    // Keeps the side where dot(normal, v) <= offset, which may be nothing. Returns false if the vertices no longer fit.
    INLINE bool cut(Point normal, double offset, double tolerance, i32 label) {
        i32 removed = 0;
        for (i32 start = 0; start < count; start += 64) {
            u64 above = 0;
            for_each_vector(start, lesser(start + 64, count), [&](i32 first, Real vx, Real vy, Real vz) {
                const Real heights = normal.x * vx + normal.y * vy + normal.z * vz - offset;
                store_reals(spare + first, heights);
                above |= u64(lanes_above(heights, as_reals(tolerance))) << (first - start);
            });
            above &= ~0ULL >> greater(start + 64 - count, 0);
            for (; above; above &= above - 1) list[removed++] = start + lowest_bit(above);
        }
        return removed == 0 || remove(removed, tolerance, label);
    }

    template <class Visit>
    INLINE void for_each_corner(i32 start, Visit visit) const {
        i32 edge = start;
        do visit(edge);
        while ((edge = after(edge)) != start);
    }

    // Calls visit(edge) with one half-edge of each face.
    template <class Visit>
    INLINE void for_each_face(Visit visit) const {
        for (i32 number = 0; number < count; ++number)
            twins[4 * number + 3] = 0;  // the fourth entry marks walked edges
        for (i32 start = 0; start < 4 * count; ++start) {
            if ((start & 3) == 3 || twins[start | 3] >> (start & 3) & 1) continue;
            for_each_corner(start, [&](i32 edge) { twins[edge | 3] |= 1 << (edge & 3); });
            visit(start);
        }
    }

    // The outward normal of a face, as long as the face is large.
    INLINE Point area_vector(i32 start) const {
        const Point first = vertex(start / 4);
        i32 edge = after(start);
        Point sum{0, 0, 0}, previous = vertex(edge / 4) - first;
        for (edge = after(edge); edge != start; edge = after(edge)) {
            const Point next = vertex(edge / 4) - first;
            sum = sum + cross(previous, next);
            previous = next;
        }
        return sum * 0.5;
    }

  private:
    INLINE void link(i32 edge, i32 twin) const {
        twins[edge] = twin;
        twins[twin] = edge;
    }

    INLINE void pad() const {
        for (int lane = 0; lane < REAL_LANES - 1; ++lane) move_vertex(count + lane, vertex(0));
    }

    // Takes away the vertices in `list`, whose heights are in `spare`. Few branches depend on the data, since the
    // processor could not predict them.
    INLINE bool remove(i32 removed, double tolerance, i32 label) {
        const double* heights = spare;
        i32* __restrict outward = temporary, * __restrict sides = outward + capacity, * __restrict nexts = sides + capacity, * __restrict by_face = nexts + capacity;
        if (removed == count) {
            count = 0;
            return true;
        }
        if (count + 3 * removed + REAL_LANES > capacity || face_count == capacity) return false;

        // A new vertex on each edge that crosses the plane, for now past the last one.
        i32 added = 0;
        for (i32 place = 0; place < removed; ++place)
            for (int turn = 0; turn < 3; ++turn) {
                outward[added] = twins[4 * list[place] + turn];
                added += !(heights[outward[added] >> 2] > tolerance);
            }
        for (i32 fresh = 0; fresh < added; ++fresh) {
            const i32 inward = twins[outward[fresh]], kept = outward[fresh] >> 2, lost = inward >> 2;
            const double share = greater(heights[kept] / (heights[kept] - heights[lost]), 0.0);
            move_vertex(count + fresh, vertex(kept) + (vertex(lost) - vertex(kept)) * share);
            by_face[sides[fresh] = faces[inward]] = fresh;
            list[removed + fresh] = count + fresh;
        }

        // Each face that was cut closes from where it leaves the kept side to where it returns.
        bool once_each = true;
        for (i32 fresh = 0; fresh < added; ++fresh) {
            nexts[fresh] = by_face[faces[outward[fresh]]];
            once_each &= by_face[sides[fresh]] == fresh;
        }
        for (i32 fresh = 0; !once_each && fresh < added; ++fresh) {  // rounding has bent a face across the plane
            i32 edge = after(outward[fresh]);
            while (heights[twins[edge] >> 2] > tolerance) edge = after(edge);
            for (nexts[fresh] = 0; outward[nexts[fresh]] != twins[edge];) ++nexts[fresh];
        }

        // The new vertices take the places of the old ones first.
        for (i32 fresh = 0; fresh < added; ++fresh) {
            const i32 edge = 4 * list[fresh];
            move_vertex(list[fresh], vertex(count + fresh));
            link(edge, outward[fresh]);
            link(edge + 1, 4 * list[nexts[fresh]] + 2);
            faces[edge] = sides[fresh];
            faces[edge + 1] = faces[outward[fresh]];
            faces[edge + 2] = face_count;
        }
        labels[face_count++] = label;
        count += greater(added - removed, 0);
        while (removed > added) {
            const i32 hole = list[--removed], last = --count;
            if (hole == last) continue;
            move_vertex(hole, vertex(last));
            for (int edge = 0; edge < 3; ++edge) {
                faces[4 * hole + edge] = faces[4 * last + edge];
                link(4 * hole + edge, twins[4 * last + edge]);
            }
        }
        pad();
        return true;
    }
};
