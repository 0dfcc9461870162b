// Open walls as mirrors, and the reach of a particle's kernel where its neighbors' images count as neighbors too.
//
// No image is nearer than the particle that it shows. So the k nearest of all are among the k nearest particles and
// their images, and no further search or ghost is needed.
#pragma once
#include "spatial/geometry.h"

namespace mirrors {

struct Interval {
    double low, high;
};

ARGUMENT struct Mirrors {
    double normals[9];  // the box's axes, in the frame of the points
    double lower[3];    // the walls along those; infinite where there are none
    double upper[3];

    INLINE static Mirrors none() { return {{1, 0, 0, 0, 1, 0, 0, 0, 1}, {-FAR, -FAR, -FAR}, {FAR, FAR, FAR}}; }

    INLINE bool are_crossed(Point center, double radius) const {
        for (int axis = 0; axis < 3; ++axis) {
            const double height = dot(point_at(normals, axis), center);
            if (height - radius < lower[axis] || height + radius > upper[axis]) return true;
        }
        return false;
    }

    // The same walls, measured from a particle in units of its radius.
    INLINE Mirrors seen_from(Point center, double radius) const {
        Mirrors seen = *this;
        for (int axis = 0; axis < 3; ++axis) {
            const double height = dot(point_at(normals, axis), center);
            seen.lower[axis] = (lower[axis] - height) / radius;
            seen.upper[axis] = (upper[axis] - height) / radius;
        }
        return seen;
    }

    // The steps along an axis of the frame, from `start`, that end inside the box.
    INLINE Interval inside_along(Point start, int direction, double step) const {
        constexpr double ON_THE_WALL = 1e-7;  // steps past it, to which rounding may put a pixel's center
        Interval inside{-FAR, FAR};
        for (int axis = 0; axis < 3; ++axis) {
            const double height = dot(point_at(normals, axis), start), rate = normals[3 * axis + direction] * step;
            const double below = lower[axis] - height - ON_THE_WALL * step;
            const double above = upper[axis] - height + ON_THE_WALL * step;
            if (rate == 0 && (below > 0 || above < 0)) return {FAR, -FAR};
            if (rate == 0 || below < -FAR) continue;
            const double inverse = 1 / rate;
            inside.low = greater(inside.low, lesser(below * inverse, above * inverse));
            inside.high = lesser(inside.high, greater(below * inverse, above * inverse));
        }
        return inside;
    }

    // Calls visit(place) for a particle, and for each of its images whose sphere meets the box and which takes no
    // more than `most` reflections along any axis.
    template <class Visit>
    INLINE void for_each_image(Point center, double radius, double most, Visit visit) const {
        double heights[3];
        i64 first[3] = {}, last[3] = {};
        for (int axis = 0; axis < 3; ++axis) {
            heights[axis] = dot(point_at(normals, axis), center) - lower[axis];
            const double side = upper[axis] - lower[axis];
            if (!(side < FAR) || (heights[axis] >= radius && heights[axis] + radius <= side)) continue;
            first[axis] = floor_index(clamped((heights[axis] - radius) / side, -most, 0.0));
            last[axis] = floor_index(clamped((heights[axis] + radius) / side, 0.0, most));
        }
        // To where the particle lies for that copy of the box, once the copy is folded back.
        const auto shift = [&](int axis, i64 copy) {
            if (copy == 0) return Point{0, 0, 0};
            const double side = upper[axis] - lower[axis];
            const double length = copy % 2 ? double(copy + 1) * side - 2 * heights[axis] : double(-copy) * side;
            return point_at(normals, axis) * length;
        };
        for (i64 i = first[0]; i <= last[0]; ++i)
            for (i64 j = first[1]; j <= last[1]; ++j)
                for (i64 k = first[2]; k <= last[2]; ++k) visit(center + shift(0, i) + shift(1, j) + shift(2, k));
    }
};

KERNEL mark_crossing(Work work, Mirrors mirrors, const double* points, const double* radii, u8* crosses) {
    for (i64 row : work) crosses[row] = mirrors.are_crossed(point_at(points, row), radii[row]);
}

// The k least of the distances that it is offered. It starts from k in rising order, which from the end are a heap.
struct LeastDistances {
    double* distances;
    int k;

    INLINE double& entry(int place) const { return distances[k - 1 - place]; }
    INLINE double greatest() const { return entry(0); }
    INLINE void offer(double distance) const {
        if (distance >= greatest()) return;
        int place = 0;
        for (int child = 1; child < k; child = 2 * place + 1) {
            if (child + 1 < k && entry(child + 1) > entry(child)) ++child;
            if (entry(child) <= distance) break;
            entry(place) = entry(child);
            place = child;
        }
        entry(place) = distance;
    }
};

// Along one axis of the box, the walls that are near a particle.
struct NearWalls {
    Point normal;
    int count = 0;
    double heights[2];  // over the particle

    INLINE NearWalls(const Mirrors& mirrors, int axis, Point center, double reach)
        : normal(point_at(mirrors.normals, axis)) {
        const double own = dot(normal, center);
        if (own - mirrors.lower[axis] < reach) heights[count++] = mirrors.lower[axis] - own;
        if (mirrors.upper[axis] - own < reach) heights[count++] = mirrors.upper[axis] - own;
    }
    // Image 0 is the offset itself, and the others are its reflections.
    INLINE Point image(Point offset, int number) const {
        if (number == 0) return offset;
        return offset + normal * (2 * (heights[number - 1] - dot(normal, offset)));
    }
};

// `found` and `distances` are those of a neighbor search about the `slots`. The distances are spoilt.
KERNEL radii_with_mirrors(Work work, SortedPoints points, Mirrors mirrors, i32 k, i32 in_cubes, const i64* slots,
                          const i64* found, double* distances, double* radii) {
    const double farthest_corner = in_cubes ? sqrt(3.0) : 1;
    for (i64 row : work) {
        const LeastDistances least{distances + row * k, k};
        const Point center = points[slots[row]];
        const double reach = farthest_corner * least.greatest();
        const NearWalls x(mirrors, 0, center, reach), y(mirrors, 1, center, reach), z(mirrors, 2, center, reach);
        const int images = (x.count + 1) * (y.count + 1) * (z.count + 1);
        for (int image = 1; image < images; ++image) {
            const int along_x = image % (x.count + 1);
            const int along_y = image / (x.count + 1) % (y.count + 1);
            const int along_z = image / (x.count + 1) / (y.count + 1);
            for (int neighbor = 0; neighbor < k; ++neighbor) {
                const Point direct = points[found[row * k + neighbor]] - center;
                const Point offset = z.image(y.image(x.image(direct, along_x), along_y), along_z);
                least.offer(in_cubes ? largest_entry(offset) : sqrt(norm2(offset)));
            }
        }
        radii[row] = least.greatest();
    }
}

}  // namespace mirrors
