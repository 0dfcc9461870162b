// The shape, and the disks already placed.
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

ARGUMENT struct Shape {
    const double* disks;  // x, y and radius, about the center of the bounding circle
    const double* arms;   // each one's distance from that center
    i64 count;
    double radius;
    double largest_disk;
    i32 turns;  // whether the angle matters

    INLINE Disk disk(i64 number, double x, double y, Turn turn) const {
        const double* own = disks + 3 * number;
        return {x + (turn.cosine * own[0] - turn.sine * own[1]), y + (turn.sine * own[0] + turn.cosine * own[1]),
                own[2]};
    }
};

enum PoseColumn { POSE_X, POSE_Y, POSE_ANGLE, POSE_TIME, POSE_COSINE, POSE_SINE };
constexpr i64 POSE = 6;

INLINE Disk disk_of_pose(const Shape& shape, i64 number, const double* pose) {
    return shape.disk(number, pose[POSE_X], pose[POSE_Y], {pose[POSE_COSINE], pose[POSE_SINE]});
}

constexpr int LIST_STEP = 8;

// Each cell lists every placed disk that a new disk centered in the cell could touch, so a test reads one list.
// A list is `width` integers: its length, then room for a multiple of LIST_STEP numbers of disks.
ARGUMENT struct Placed {
    CellGrid grid;
    i64 width;
    i32* lists;
    double* disks;

    INLINE const i32* list_at(double x, double y) const {
        return lists + grid.flat(grid.index(x, 0), grid.index(y, 1), 0) * width;
    }
    INLINE Disk disk(i64 number) const { return {disks[3 * number], disks[3 * number + 1], disks[3 * number + 2]}; }
    // Which of LIST_STEP entries overlap a disk. A fixed count spares the processor a branch that it cannot predict.
    // Entries past a list's end are zeros, and a test against placed disk 0 is as true as any other.
    INLINE u32 overlapping(const Disk& fresh, const i32* entries) const {
        u32 found = 0;
        for (int bit = 0; bit < LIST_STEP; ++bit) found |= u32(fresh.overlaps(disk(entries[bit]))) << bit;
        return found;
    }
    INLINE bool blocks(const Disk& fresh) const {
        const i32* list = list_at(fresh.x, fresh.y);
        u32 found = 0;
        for (i32 first = 1; first <= list[0]; first += LIST_STEP) found |= overlapping(fresh, list + first);
        return found != 0;
    }
};

KERNEL store_disks(Work work, Shape shape, const double* poses, i64 first, Placed placed) {
    for (i64 item : work) {
        const Disk disk = disk_of_pose(shape, item % shape.count, poses + item / shape.count * POSE);
        set_point(placed.disks, first + item, {disk.x, disk.y, disk.radius});
    }
}

KERNEL list_disks(Work work, Shape shape, i64 first, Placed placed, u8* overflow) {
    const CellGrid& grid = placed.grid;
    for (i64 item : work) {
        const Disk disk = placed.disk(first + item);
        const double reach = (disk.radius + shape.largest_disk) * (1 + 1e-6);
        for (i64 i = grid.index(disk.x - reach, 0), last_i = grid.index(disk.x + reach, 0); i <= last_i; ++i) {
            const double gap =
                greater(fabs(grid.origin[0] + (double(i) + 0.5) * grid.side - disk.x) - grid.side / 2, 0.0);
            const double chord = sqrt(greater(reach * reach - gap * gap, 0.0));
            for (i64 j = grid.index(disk.y - chord, 1), last_j = grid.index(disk.y + chord, 1); j <= last_j; ++j) {
                i32* list = placed.lists + grid.flat(i, j, 0) * placed.width;
                const i32 place = work.add(list, 1) + 1;
                if (place < placed.width)
                    list[place] = i32(first + item);
                else
                    *overflow = 1;
            }
        }
    }
}
