// A convex polyhedron that planes cut down.
//
// Every vertex has three edges, and a new vertex always lies on an old edge. Whichever vertices a cut takes away,
// what is left is again such a graph, so rounding can bend a cell a little but never break it. Degenerate input
// needs no special cases: it gives edges of zero length.
#pragma once
#include "spatial/geometry.h"

// Half-edge 4 v + e leaves vertex v. Following `after` goes counterclockwise around a face, seen from outside.
struct Polyhedron {
    double *x, *y, *z, *spare;
    i32 *twins, *faces, *list;
    i32 capacity, count = 0;

    static constexpr int DOUBLES_PER_VERTEX = 4, INTS_PER_VERTEX = 9;

    INLINE Polyhedron(double* doubles, i32* ints, i64 room)
        : x(doubles),
          y(x + room),
          z(y + room),
          spare(z + room),
          twins(ints),
          faces(ints + 4 * room),
          list(ints + 8 * room),
          capacity(i32(room)) {}

    INLINE Point vertex(i32 number) const { return {x[number], y[number], z[number]}; }
    INLINE void move_vertex(i32 number, Point to) const {
        x[number] = to.x;
        y[number] = to.y;
        z[number] = to.z;
    }
    INLINE static i32 turned(i32 edge) { return (edge & 3) == 2 ? edge - 2 : edge + 1; }
    INLINE i32 after(i32 edge) const { return turned(twins[edge]); }

    // A parallelepiped with right-handed edges. Its faces are -1 and -2 across the first edge, down to -6.
    FUNCTION void reset(Point corner, const double* edges) {
        count = 8;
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
                faces[4 * number + edge] = -1 - 2 * across - (number >> across & 1);
            }
        }
    }

    INLINE double radius2() const {
        double largest = 0;
        for (i32 number = 0; number < count; ++number) largest = greater(largest, norm2(vertex(number)));
        return largest;
    }

    // Keeps the side where dot(normal, v) <= offset. Returns false if the vertices no longer fit.
    INLINE bool cut(Point normal, double offset, double tolerance, i32 face) {
        double* __restrict heights = spare;
        const i32 old_count = count;
        i64 any_above = 0;
        for (i32 number = 0; number < old_count; ++number) {
            heights[number] = dot(normal, vertex(number)) - offset;
            any_above |= heights[number] > tolerance;
        }
        return !any_above || remove_above(tolerance, face);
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

    FUNCTION bool remove_above(double tolerance, i32 face) {
        const double* heights = spare;
        const i32 old_count = count;
        i32 removed = 0;
        for (i32 number = 0; number < old_count; ++number) {
            list[removed] = number;
            removed += heights[number] > tolerance;
        }
        if (removed == old_count) return true;  // only rounding can ask for this

        // A new vertex on each edge that crosses the plane. Its second edge remembers where that edge led.
        for (i32 place = 0; place < removed; ++place)
            for (i32 edge = 4 * list[place]; edge < 4 * list[place] + 3; ++edge) {
                const i32 outward = twins[edge], kept = outward / 4;
                if (heights[kept] > tolerance) continue;
                if (count == capacity) return false;
                const double share = greater(heights[kept] / (heights[kept] - heights[edge / 4]), 0.0);
                const i32 fresh = 4 * count;
                move_vertex(count++, vertex(kept) + (vertex(edge / 4) - vertex(kept)) * share);
                link(fresh, outward);
                twins[fresh + 1] = edge;
                twins[edge] = fresh;
                faces[fresh] = faces[edge];
                faces[fresh + 1] = faces[outward];
                faces[fresh + 2] = face;
            }

        // Each face that was cut closes from where it leaves the kept side to where it returns.
        for (i32 fresh = 4 * old_count; fresh < 4 * count; fresh += 4) {
            i32 edge = twins[fresh + 1];
            do edge = twins[turned(edge)];
            while (edge < 4 * old_count);
            link(fresh + 1, edge + 2);
        }

        // The last vertices fill the holes.
        while (removed > 0) {
            const i32 hole = list[--removed], last = --count;
            if (hole == last) continue;
            move_vertex(hole, vertex(last));
            for (int edge = 0; edge < 3; ++edge) {
                faces[4 * hole + edge] = faces[4 * last + edge];
                link(4 * hole + edge, twins[4 * last + edge]);
            }
        }
        return true;
    }
};
