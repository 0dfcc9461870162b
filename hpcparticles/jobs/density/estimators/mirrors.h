// The reach of a particle's kernel, where its neighbors' mirror images in the open walls count as neighbors too.
//
// No image is nearer than the particle that it shows. So the k nearest of all are among the k nearest particles and
// their images, and no further search or ghost is needed.
#pragma once
#include "spatial/geometry.h"

namespace mirrors {

ARGUMENT struct Mirrors {
    double normals[9];  // the box's axes, in the frame of the points
    double lower[3];    // the walls along those; -FAR and FAR where there are none
    double upper[3];
};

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
