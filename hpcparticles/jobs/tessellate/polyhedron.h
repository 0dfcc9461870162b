// A convex polyhedron that planes cut down.
//
// Every vertex has three edges, and a new vertex always lies on an old edge. Whichever vertices a cut takes away,
// what is left is again such a graph, so rounding can bend a cell a little but never break it. Degenerate input
// needs no special cases: it gives edges of zero length. A team shares one polyhedron, and all members make each call
// that changes it.
#pragma once
#include "backend/reals.h"
#include "spatial/geometry.h"

// Half-edge 4 v + e leaves vertex v. Following `after` goes counterclockwise around a face, seen from outside.
// Faces are numbered as they are made, and `labels` has what each one's maker called it.
struct Polyhedron {
    double *x, *y, *z, *spare;
    i32 *twins, *faces, *labels, *list, *temporary;
    i32 capacity, count = 0, face_count = 0;

    static constexpr int DOUBLES_PER_VERTEX = 15;  // eight, and 14 integers

    // `spare` has five doubles for each vertex, and `temporary` four integers. `most` is a multiple of eight.
    INLINE Polyhedron(double* memory, i64 most)
        : x(memory),
          y(x + most),
          z(y + most),
          spare(z + most),
          twins(reinterpret_cast<i32*>(spare + 5 * most)),
          faces(twins + 4 * most),
          labels(faces + 4 * most),
          list(labels + most),
          temporary(list + most),
          capacity(i32(most)) {}

    INLINE i32 label(i32 edge) const { return labels[faces[edge]]; }
    // A number for each vertex that its user may keep there. It does not move with the vertex.
    INLINE i32& note(i32 number) const { return twins[4 * number + 3]; }
    INLINE Point vertex(i32 number) const { return {x[number], y[number], z[number]}; }
    INLINE void move_vertex(i32 number, Point to) const {
        x[number] = to.x;
        y[number] = to.y;
        z[number] = to.z;
    }
    INLINE static i32 next_at_vertex(i32 edge) { return (edge & 3) == 2 ? edge - 2 : edge + 1; }
    INLINE i32 after(i32 edge) const { return next_at_vertex(twins[edge]); }

    // A parallelepiped with right-handed edges. Its faces are labelled -1 and -2 across the first edge, down to -6.
    INLINE void reset(Point corner, const double* edges) {
        count = 8;
        face_count = 6;
        team_sync();
        UNROLLED
        for (int number = team_member(); number < 8; number += TEAM_SIZE) {
            labels[number] = -1 - number;
            Point position = corner;
            for (int axis = 0; axis < 3; ++axis)
                if (number >> axis & 1) position = position + point_at(edges, axis);
            move_vertex(number, position);
            // Mirrored corners list their edges in the opposite order.
            const bool mirrored = count_bits(u32(number)) & 1;
            for (int edge = 0; edge < 3; ++edge) {
                const int axis = mirrored ? 2 - edge : edge;
                const int across = (axis + (mirrored ? 2 : 1)) % 3;
                twins[4 * number + edge] = 4 * (number ^ 1 << axis) + 2 - edge;
                faces[4 * number + edge] = 2 * across + (number >> across & 1);
            }
        }
        team_sync();
        pad();
    }

    // Makes the last vector of vertices whole.
    INLINE void pad() const {
        for (int lane = 0; lane < REAL_LANES - 1; ++lane) move_vertex(count + lane, vertex(0));
    }

    INLINE double radius2() const {
        Real largest{};
        for_each_vector(
            0, count, [&](i32, Real vx, Real vy, Real vz) { largest = greater(largest, vx * vx + vy * vy + vz * vz); });
        return team_greatest_lane(largest);
    }

    // Calls visit(first, x, y, z) on vectors of vertices. Past the last vertex they hold copies of the first.
    template <class Visit>
    INLINE void for_each_vector(i32 first, i32 last, Visit visit) const {
        ROLLED
        for (; first < last; first += TEAM_LANES) {
            const i32 own = own_vertex(first);
            visit(first, load_reals(x + own), load_reals(y + own), load_reals(z + own));
        }
    }

    // Keeps the side where dot(normal, v) <= offset, which may be nothing. Returns false if the vertices no longer fit.
    INLINE bool cut(Point normal, double offset, double tolerance, i32 label) {
        const i32 removed = list_above(normal, offset, tolerance);
        return removed == 0 || remove(removed, tolerance, label);
    }

    template <class Visit>
    INLINE void for_each_corner(i32 start, Visit visit) const {
        i32 edge = start;
        do visit(edge);
        while ((edge = after(edge)) != start);
    }

    // Fills `list` with one half-edge of each face, and returns their number.
    INLINE i32 list_faces() const {
        i32 found = 0;
        team_for(0, count, [&](i32 number) { note(number) = 0; });  // a bit for each edge that is walked
        team_once([&] {
            for (i32 start = 0; start < 4 * count; ++start) {
                if ((start & 3) == 3 || note(start >> 2) >> (start & 3) & 1) continue;
                for_each_corner(start, [&](i32 edge) { note(edge >> 2) |= 1 << (edge & 3); });
                list[found++] = start;
            }
        });
        return team_read(found, 0);
    }

    // Of the vertices, as `placed` moves them.
    template <class Place>
    INLINE Bounds bounds(Place placed) const {
        Bounds box;
        team_for(0, count, [&](i32 number) { box.include(placed(vertex(number))); });
        return team_bounds(box);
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

    // Takes away the vertices in `list`, which ascend. Their heights, and their neighbors', are in `spare`. Few
    // branches depend on the data, since the processor could not predict them.
    INLINE bool remove(i32 removed, double tolerance, i32 label) {
        const double* heights = spare;
        i32* __restrict outward =
            temporary;  // for each new vertex, the half-edge toward it from the vertex that is kept
        i32* __restrict sides = outward + capacity;  // and the face across that half-edge
        i32* __restrict nexts = sides + capacity;    // and the next new vertex around the new face
        i32* __restrict by_face = nexts + capacity;
        if (removed == count) {
            count = 0;
            return true;
        }

        // A new vertex on each edge that crosses the plane, for now past the last one.
        i32 added = 0;
        constexpr int SHARERS = TEAM_SIZE > 1 ? 3 : 1;  // the members that share a vertex's edges
        team_in_step(SHARERS * removed, [&](u32 place, bool is_real) {
            UNROLLED
            for (u32 side = place % SHARERS; side < place % SHARERS + 3 / SHARERS; ++side) {
                const i32 edge = twins[4 * list[place / SHARERS] + side];
                team_append(outward, added, is_real && !(heights[edge >> 2] > tolerance), edge);
            }
        });
        if (count + added + REAL_LANES > capacity || face_count == capacity) return false;
        team_for(0, added, [&](i32 fresh) {
            const i32 inward = twins[outward[fresh]], kept = outward[fresh] >> 2, lost = inward >> 2;
            const double share = greater(heights[kept] / (heights[kept] - heights[lost]), 0.0);
            move_vertex(count + fresh, vertex(kept) + (vertex(lost) - vertex(kept)) * share);
            sides[fresh] = faces[inward];
            by_face[sides[fresh]] = fresh;
            list[removed + fresh] = count + fresh;
        });

        // Each face that was cut closes from where it leaves the kept side to where it returns.
        bool once_each = true;
        team_for(0, added, [&](i32 fresh) {
            nexts[fresh] = by_face[faces[outward[fresh]]];
            once_each &= by_face[sides[fresh]] == fresh;
        });
        if (team_vote(!once_each))  // rounding has bent a face across the plane
            team_for(0, added, [&](i32 fresh) {
                i32 edge = after(outward[fresh]);
                while (heights[twins[edge] >> 2] > tolerance) edge = after(edge);
                for (nexts[fresh] = 0; outward[nexts[fresh]] != twins[edge];) ++nexts[fresh];
            });

        // The new vertices take the places of the old ones first.
        team_in_step(added, [&](i32 fresh, bool is_real) {
            const Point position = vertex(count + fresh);
            team_sync();
            if (!is_real) return;
            const i32 edge = 4 * list[fresh], across = outward[fresh], next = list[nexts[fresh]];
            move_vertex(edge / 4, position);
            link(edge, across);
            link(edge + 1, 4 * next + 2);
            faces[edge] = sides[fresh];
            faces[edge + 1] = faces[across];
            faces[edge + 2] = face_count;
        });
        if (team_member() == 0) labels[face_count] = label;
        ++face_count;
        count += added - removed;
        if (removed > added) team_once([&] { fill_holes(list + added, removed - added); });
        pad();
        return true;
    }

  private:
    INLINE void link(i32 edge, i32 twin) const {
        twins[edge] = twin;
        twins[twin] = edge;
    }

    // Also stores them in `spare`.
    INLINE Real heights_of(Point normal, double offset, i32 first, Real vx, Real vy, Real vz) const {
        const Real heights = normal.x * vx + normal.y * vy + normal.z * vz - offset;
        team_store_reals(spare + first, heights);
        return heights;
    }

    // own_vertex gives where a member starts in the vector of vertices from `first` on. list_above fills `list` with
    // the vertices that are above a plane by more than the tolerance, and returns their number.
#if ON_GPU
    INLINE i32 own_vertex(i32 first) const { return first + team_member() < count ? first + team_member() : 0; }

    INLINE i32 list_above(Point normal, double offset, double tolerance) const {
        i32 found = 0;
        for_each_vector(0, count, [&](i32 first, Real vx, Real vy, Real vz) {
            const i32 own = first + team_member();
            team_append(list, found, heights_of(normal, offset, first, vx, vy, vz) > tolerance && own < count, own);
        });
        team_sync();
        return found;
    }
#else
    INLINE i32 own_vertex(i32 first) const { return first; }

    INLINE i32 list_above(Point normal, double offset, double tolerance) const {
        i32 found = 0;
        for (i32 start = 0; start < count; start += 64) {
            u64 above = 0;
            for_each_vector(start, lesser(start + 64, count), [&](i32 first, Real vx, Real vy, Real vz) {
                const Real heights = heights_of(normal, offset, first, vx, vy, vz);
                above |= u64(lanes_above(heights, as_reals(tolerance))) << (first - start);
            });
            above &= ~0ULL >> greater(start + 64 - count, 0);
            for (; above; above &= above - 1) list[found++] = start + lowest_bit(above);
        }
        return found;
    }
#endif

    // Moves the vertices past `count` into the holes, which ascend.
    INLINE void fill_holes(const i32* holes, i32 left) const {
        while (left-- > 0) {
            const i32 hole = holes[left], last = count + left;
            if (hole == last) continue;
            move_vertex(hole, vertex(last));
            for (int edge = 0; edge < 3; ++edge) {
                faces[4 * hole + edge] = faces[4 * last + edge];
                link(4 * hole + edge, twins[4 * last + edge]);
            }
        }
    }
};
