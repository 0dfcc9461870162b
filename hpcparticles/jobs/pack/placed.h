// The shapes, their container, and the disks already placed.
#pragma once
#include "spatial/cells.h"

struct Turn {
    double cosine, sine;

    INLINE Turn operator*(Turn other) const {
        return {cosine * other.cosine - sine * other.sine, sine * other.cosine + cosine * other.sine};
    }
};

// For angles from 0 to 2 pi. Math libraries differ in the last bit, and the packing must not.
INLINE Turn turn_of(double angle) {
    const i64 quarter = floor_index(angle * (2 / PI) + 0.5);
    const double x = angle - double(quarter) * (PI / 2), x2 = x * x;
    double cosine = 1, sine = 1;
    for (int order = 16; order > 0; order -= 2) {
        cosine = 1 - cosine * (x2 * (1.0 / (order * (order - 1))));
        sine = 1 - sine * (x2 * (1.0 / (order * (order + 1))));
    }
    sine *= x;
    const double sign = quarter & 2 ? -1 : 1;
    return {sign * (quarter & 1 ? -sine : cosine), sign * (quarter & 1 ? cosine : sine)};
}

struct Disk {
    double x, y, radius;

    INLINE bool overlaps(const Disk& other) const {
        return squared(x - other.x) + squared(y - other.y) < squared(radius + other.radius);
    }
};

struct Sphere {
    double x, y, z, radius;

    INLINE bool overlaps(const Sphere& other) const {
        return squared(x - other.x) + squared(y - other.y) + squared(z - other.z) < squared(radius + other.radius);
    }
};

// A sphere is one disk, and its pose has z in place of the angle.
ARGUMENT struct Shape {
    const double* disks;  // x, y and radius, about the center of the bounding circle
    const double* arms;   // each one's distance from that center
    i64 count;
    i64 first;  // of its disks, among those of all kinds
    i32 kind;
    i32 turns;  // whether the angle matters

    INLINE Disk disk(i64 number, double x, double y, Turn turn) const {
        const double* own = disks + 3 * number;
        return {x + (turn.cosine * own[0] - turn.sine * own[1]), y + (turn.sine * own[0] + turn.cosine * own[1]),
                own[2]};
    }
};

enum PoseColumn { POSE_X, POSE_Y, POSE_ANGLE, POSE_TIME, POSE_COSINE, POSE_SINE, POSE_KIND };
constexpr i64 POSE = 7;

ARGUMENT struct Mixture {
    const double* disks;  // of one kind after another
    const i64* starts;
    const double* radii;  // of the kinds' bounding circles
    double radius;        // the largest of those
    i32 dims;

    INLINE Shape shape_of(const double* pose) const {
        const i32 kind = i32(pose[POSE_KIND]);
        return {disks + 3 * starts[kind], nullptr, starts[kind + 1] - starts[kind], starts[kind], kind, 0};
    }
    INLINE Point center(const double* pose) const {
        return {pose[POSE_X], pose[POSE_Y], dims > 2 ? pose[POSE_ANGLE] : 0};
    }
};

INLINE Disk disk_of_pose(const Shape& shape, i64 number, Point center, const double* pose) {
    return shape.disk(number, center.x, center.y, {pose[POSE_COSINE], pose[POSE_SINE]});
}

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

constexpr int LIST_STEP = 8;

// Each cell lists every placed disk that a new one of some kind, centered in the cell, could touch, so a test reads one
// list. A list is `width` integers: its length, then room for a multiple of LIST_STEP numbers of disks.
ARGUMENT struct Placed {
    CellGrid grid;
    i64 width;
    i32* lists;
    const double* disks;  // or spheres
    const i32* sources;   // which disk of the mixture each one is

    INLINE const i32* list_at(const Disk& disk) const {
        return lists + grid.flat(grid.index(disk.x, 0), grid.index(disk.y, 1), 0) * width;
    }
    INLINE const i32* list_at(const Sphere& ball) const {
        return lists + grid.flat(grid.index(ball.x, 0), grid.index(ball.y, 1), grid.index(ball.z, 2)) * width;
    }
    template <class Ball>
    INLINE const Ball& at(i64 number) const {
        return reinterpret_cast<const Ball*>(disks)[number];
    }
    // Which of LIST_STEP entries overlap a disk. A fixed count spares the processor a branch that it cannot predict.
    // Entries past a list's end are zeros, and a test against placed disk 0 is as true as any other.
    template <class Ball>
    INLINE u32 overlapping(const Ball& fresh, const i32* entries) const {
        u32 found = 0;
        for (int bit = 0; bit < LIST_STEP; ++bit) found |= u32(fresh.overlaps(at<Ball>(entries[bit]))) << bit;
        return found;
    }
    template <class Ball>
    INLINE bool blocks(const Ball& fresh) const {
        const i32* list = list_at(fresh);
        u32 found = 0;
        for (i32 first = 1; first <= list[0] && !found; first += LIST_STEP) found = overlapping(fresh, list + first);
        return found != 0;
    }
    // Calls visit(number) on each placed disk that overlaps this one.
    template <class Ball, class Visit>
    INLINE void for_each_blocker(const Ball& fresh, Visit visit) const {
        const i32* list = list_at(fresh);
        for (i32 first = 1; first <= list[0]; first += LIST_STEP)
            for (u32 blocking = overlapping(fresh, list + first); blocking; blocking &= blocking - 1)
                visit(list[first + lowest_bit(blocking)]);
    }
};

// `largest` is the radius of the largest disk that will be tested against the lists.
KERNEL list_disks(Work work, i32 dims, double largest, i64 first, Placed placed, u8* overflow) {
    const CellGrid& grid = placed.grid;
    const auto rest = [&](double reach2, double center, i64 cell, int axis) {
        const double middle = grid.origin[axis] + (double(cell) + 0.5) * grid.side;
        return greater(reach2 - squared(greater(fabs(middle - center) - grid.side / 2, 0.0)), 0.0);
    };
    const auto enter = [&](i64 cell, i64 disk) {
        i32* list = placed.lists + cell * placed.width;
        const i32 place = work.add(list, 1) + 1;
        if (place < placed.width)
            list[place] = i32(disk);
        else
            *overflow = 1;
    };
    for (i64 item : work) {
        const double* ball = placed.disks + (first + item) * (dims + 1);
        const double reach = (ball[dims] + largest) * (1 + 1e-6);
        for (i64 i = grid.index(ball[0] - reach, 0), last_i = grid.index(ball[0] + reach, 0); i <= last_i; ++i) {
            const double chord2 = rest(reach * reach, ball[0], i, 0), chord = sqrt(chord2);
            for (i64 j = grid.index(ball[1] - chord, 1), last_j = grid.index(ball[1] + chord, 1); j <= last_j; ++j) {
                if (dims == 2) {
                    enter(grid.flat(i, j, 0), first + item);
                    continue;
                }
                const double depth = sqrt(rest(chord2, ball[1], j, 1));
                for (i64 k = grid.index(ball[2] - depth, 2), last_k = grid.index(ball[2] + depth, 2); k <= last_k; ++k)
                    enter(grid.flat(i, j, k), first + item);
            }
        }
    }
}
