// The shapes, their poses and their container.
#pragma once
#include "spatial/geometry.h"

namespace packing {

struct Rotation {
    double cosine, sine;

    INLINE Rotation operator*(Rotation other) const {
        return {cosine * other.cosine - sine * other.sine, sine * other.cosine + cosine * other.sine};
    }
    INLINE Rotation inverse() const { return {cosine, -sine}; }
};

// For angles from 0 to 2 pi. Math libraries differ in the last bit, and the packing must not.
INLINE Rotation rotation_by(double angle) {
    constexpr int TAYLOR_ORDER = 16;  // the next term is 2e-18 at pi / 4
    const i64 quarter = floor_index(angle * (2 / PI) + 0.5);
    const double x = angle - double(quarter) * (PI / 2), x2 = x * x;
    double cosine = 1, sine = 1;
    for (int order = TAYLOR_ORDER; order > 0; order -= 2) {
        cosine = 1 - cosine * (x2 * (1.0 / (order * (order - 1))));
        sine = 1 - sine * (x2 * (1.0 / (order * (order + 1))));
    }
    sine *= x;
    const double sign = quarter & 2 ? -1 : 1;
    return {sign * (quarter & 1 ? -sine : cosine), sign * (quarter & 1 ? cosine : sine)};
}

INLINE Rotation rotation_by_turns(double turns) { return rotation_by(2 * PI * (turns - floor(turns))); }

struct Disk {
    static constexpr bool IS_SOLID = false;
    double x, y, radius;

    INLINE Point center() const { return {x, y, 0}; }
    INLINE bool overlaps(const Disk& other) const {
        return squared(x - other.x) + squared(y - other.y) < squared(radius + other.radius);
    }
};

struct Sphere {
    static constexpr bool IS_SOLID = true;
    double x, y, z, radius;

    INLINE bool overlaps(const Sphere& other) const {
        return squared(x - other.x) + squared(y - other.y) + squared(z - other.z) < squared(radius + other.radius);
    }
};

// A sphere's pose has z in place of the angle. Its run is counted among those that advance together.
enum PoseColumn { POSE_X, POSE_Y, POSE_ANGLE, POSE_TIME, POSE_COSINE, POSE_SINE, POSE_KIND, POSE_RUN, POSE_COLUMNS };
EXPORT(POSE_X, POSE_TIME, POSE_ANGLE, POSE_KIND, POSE_RUN, POSE_COLUMNS);

// A sphere is one disk.
struct Shape {
    const double* disks;  // x, y and radius, about the center of the bounding circle
    const double* arms;   // each one's distance from that center
    i64 count;
    i64 first;  // of its disks, among those of all kinds
    i32 kind;

    INLINE Disk disk(i64 number, double x, double y, Rotation rotation) const {
        const double* own = disks + 3 * number;
        return {x + (rotation.cosine * own[0] - rotation.sine * own[1]),
                y + (rotation.sine * own[0] + rotation.cosine * own[1]), own[2]};
    }
    // With the pose's angle, but about this center.
    INLINE Disk disk(i64 number, Point center, const double* pose) const {
        return disk(number, center.x, center.y, {pose[POSE_COSINE], pose[POSE_SINE]});
    }
    INLINE Sphere sphere(Point center) const { return {center.x, center.y, center.z, disks[2]}; }
};

ARGUMENT struct Mixture {
    const double* disks;  // of one kind after another
    const double* arms;
    const i64* starts;
    const double* radii;  // of the kinds' bounding circles
    double radius;        // the largest of those
    i32 kinds;
    i32 dims;

    INLINE Shape shape(i32 kind) const {
        return {disks + 3 * starts[kind], arms + starts[kind], starts[kind + 1] - starts[kind], starts[kind], kind};
    }
    INLINE Shape shape_of(const double* pose) const { return shape(i32(pose[POSE_KIND])); }
    INLINE Point center(const double* pose) const {
        return {pose[POSE_X], pose[POSE_Y], dims > 2 ? pose[POSE_ANGLE] : 0};
    }
};

ARGUMENT struct Container {
    double size[3];
    i32 hard[3];  // whether an axis has walls

    INLINE bool cuts(double center, double radius, int axis) const {
        return hard[axis] && (center < radius || center > size[axis] - radius);
    }
    INLINE bool cuts(const Disk& disk) const { return cuts(disk.x, disk.radius, 0) || cuts(disk.y, disk.radius, 1); }
    INLINE bool cuts(const Sphere& ball) const {
        return cuts(Disk{ball.x, ball.y, ball.radius}) || cuts(ball.z, ball.radius, 2);
    }
    // Whether it does for every center from `low` to `high`.
    INLINE bool cuts_all(double low, double high, double radius, int axis) const {
        return hard[axis] && (high < radius || low > size[axis] - radius);
    }
};

// The periodic images that a lone block makes for itself. Other blocks get theirs as ghosts, and have no periods.
ARGUMENT struct PeriodicImages {
    double periods[3];

    // Calls visit(shift) for no shift, and for each that brings the point within `reach` of the box.
    template <class Visit>
    INLINE void near(Point point, double reach, Visit visit) const {
        int low[3], high[3];
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const bool wraps = periods[axis] > 0;
            low[axis] = wraps && point[axis] >= periods[axis] - reach ? -1 : 0;
            high[axis] = wraps && point[axis] <= reach ? 1 : 0;
        }
        for (int i = low[0]; i <= high[0]; ++i)
            for (int j = low[1]; j <= high[1]; ++j)
                for (int k = low[2]; k <= high[2]; ++k) visit(Point{i * periods[0], j * periods[1], k * periods[2]});
    }
};

}  // namespace packing
