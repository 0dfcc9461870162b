// Halves voxels along each axis, and keeps the children that may hold a free pose. In a set of children, bit
// 4 a + 2 x + y stands for the one in half a of the angle or of z. `half` is their size.
#pragma once
#include "jobs/pack/voxels.h"

// Which quarters of a square lie wholly within a reach of a point that is (dx, dy) from its center.
INLINE u32 covered_quarters(double dx, double dy, const VoxelSize& half, double reach2) {
    const double low_x = greater(dx * dx, squared(dx + half.x)), high_x = greater(dx * dx, squared(dx - half.x));
    const double low_y = greater(dy * dy, squared(dy + half.y)), high_y = greater(dy * dy, squared(dy - half.y));
    return u32(low_x + low_y < reach2) | u32(low_x + high_y < reach2) << 1 | u32(high_x + low_y < reach2) << 2 |
           u32(high_x + high_y < reach2) << 3;
}

// The quarters in which a wall cuts a disk that, at the square's center, is somewhere between two places.
INLINE u32 walled_quarters(const Container& box, const Disk& a, const Disk& b, double slack, const VoxelSize& half) {
    const double left = lesser(a.x, b.x) - slack, right = greater(a.x, b.x) + slack;
    const double low = lesser(a.y, b.y) - slack, high = greater(a.y, b.y) + slack;
    return 0x3 * box.cuts_all(left - half.x, right, a.radius, 0) |
           0xc * box.cuts_all(left, right + half.x, a.radius, 0) | 0x5 * box.cuts_all(low - half.y, high, a.radius, 1) |
           0xa * box.cuts_all(low, high + half.y, a.radius, 1);
}

// A disk's bone is a path of touching disks through it, with its ends so many disks away, that stays within a width of
// the line between them. Shapes whose bones cross overlap, however thin they are beside a voxel.
enum BoneColumn { BONE_START, BONE_END, BONE_WIDTH, BONE_COLUMNS };

struct Bone {
    Point start, end;
    double width;

    // Whether the other's ends lie on opposite sides of this one, even if each moves by its slack.
    INLINE bool parts(const Bone& other, double start_slack, double end_slack) const {
        const Point along = end - start;
        const double length = sqrt(norm2(along)), first = cross(along, other.start - start).z,
                     second = cross(along, other.end - start).z;
        return first * second < 0 && fabs(first) > (start_slack + width) * length &&
               fabs(second) > (end_slack + width) * length;
    }
};

// The children, among those `alive`, in which the bone of the shape's disk `number` crosses that of a placed one.
FUNCTION u32 crossed_children(const Shape& shape, const Placed& placed, const double* bones, i64 number, i64 blocker,
                              Point center, const Turn (&turns)[2], const VoxelSize& half, u32 alive) {
    const double *own = bones + BONE_COLUMNS * (shape.first + number),
                 *theirs = bones + BONE_COLUMNS * i64(placed.sources[blocker]);
    const auto middle = [](const Disk& disk) { return Point{disk.x, disk.y, 0}; };
    const Bone other{middle(placed.at<Disk>(blocker + i64(theirs[BONE_START]))),
                     middle(placed.at<Disk>(blocker + i64(theirs[BONE_END]))), theirs[BONE_WIDTH]};
    const i64 start = number + i64(own[BONE_START]), end = number + i64(own[BONE_END]);
    const double shift = sqrt(squared(half.x) + squared(half.y)) * 0.5001, swing = half.angle * 0.5001;
    const double start_slack = shift + (sqrt(norm2(other.start - center)) + 2 * shift) * swing,
                 end_slack = shift + (sqrt(norm2(other.end - center)) + 2 * shift) * swing;
    u32 dead = 0;
    for (; alive; alive &= alive - 1) {
        const int child = lowest_bit(alive);
        const double x = center.x + (child & 2 ? 0.5 : -0.5) * half.x, y = center.y + (child & 1 ? 0.5 : -0.5) * half.y;
        const Turn turn = child & 4 ? turns[1] : turns[0];
        const Bone bone{middle(shape.disk(start, x, y, turn)), middle(shape.disk(end, x, y, turn)), own[BONE_WIDTH]};
        dead |= u32(other.parts(bone, shift + shape.arms[start] * swing, shift + shape.arms[end] * swing) &&
                    bone.parts(other, start_slack, end_slack))
                << child;
    }
    return dead;
}

// `total` counts past `capacity`.
INLINE void append_children(const Work& work, Voxel voxel, u32 alive, i64 capacity, i64* total, u64* children) {
    if (!alive) return;
    i64 place = work.add(total, i64(count_bits(alive)));
    if (place + count_bits(alive) > capacity) return;
    for (; alive; alive &= alive - 1) {
        const u64 child = u64(lowest_bit(alive));
        const Voxel part{2 * voxel.x + (child >> 1 & 1), 2 * voxel.y + (child & 1), 2 * voxel.angle + (child >> 2)};
        part.write(children, place++);
    }
}

// A child is dead if one placed disk or wall blocks one of the shape's disks throughout it. As the shape turns, that
// disk stays within the arc's sagitta of its chord, so the two ends decide. All children share the parent's center, so
// only the disks that block that pose can kill any. `bones` may be null.
template <bool Turns>
INLINE void split_plane(const Work& work, const Shape& shape, const Container& box, const Placed& placed,
                        const u64* voxels, const VoxelSize& half, const double* bones, i64 capacity, i64* total,
                        u64* children) {
    const Turn step = turn_of(half.angle), back{step.cosine, -step.sine}, nudge = turn_of(half.angle / 2);
    const double sagitta = 1 - nudge.cosine;
    for (i64 row : work) {
        prefetch_list(work, placed, voxels, row, {2 * half.x, 2 * half.y, 0});
        const Voxel voxel = Voxel::at(voxels, row);
        const double x = double(i64(2 * voxel.x + 1)) * half.x, y = double(i64(2 * voxel.y + 1)) * half.y;
        const Turn turn = Turns ? turn_of(double(i64(2 * voxel.angle + 1)) * half.angle) : Turn{1, 0};
        u32 alive = Turns ? 0xff : 0xf;
        for (i64 number = 0; number < shape.count && alive; ++number) {
            const Disk middle = shape.disk(number, x, y, turn);
            const double slack = sagitta * shape.arms[number];
            if (box.cuts(middle))
                alive &= ~(walled_quarters(box, middle, shape.disk(number, x, y, turn * back), slack, half) |
                           walled_quarters(box, middle, shape.disk(number, x, y, turn * step), slack, half) << 4);
            placed.for_each_blocker(middle, [&](i32 blocker) {
                const Disk other = placed.at<Disk>(blocker);
                const double reach = middle.radius + other.radius - slack;
                const auto covered = [&](const Disk& own) {
                    return covered_quarters(other.x - own.x, other.y - own.y, half, reach > 0 ? reach * reach : 0);
                };
                u32 dead = covered(middle);
                if (Turns)
                    dead = (dead & covered(shape.disk(number, x, y, turn * back))) |
                           (dead & covered(shape.disk(number, x, y, turn * step))) << 4;
                alive &= ~dead;
                if (Turns && bones && alive)
                    alive &= ~crossed_children(shape, placed, bones, number, blocker, {x, y, 0},
                                               {turn * Turn{nudge.cosine, -nudge.sine}, turn * nudge}, half, alive);
            });
        }
        append_children(work, voxel, alive, capacity, total, children);
    }
}

KERNEL split_shapes(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize half,
                    const double* bones, i64 capacity, i64* total, u64* children) {
    if (shape.turns)
        split_plane<true>(work, shape, box, placed, voxels, half, bones, capacity, total, children);
    else
        split_plane<false>(work, shape, box, placed, voxels, half, bones, capacity, total, children);
}

KERNEL split_spheres(Work work, Shape shape, Container box, Placed placed, const u64* voxels, VoxelSize half,
                     i64 capacity, i64* total, u64* children) {
    for (i64 row : work) {
        prefetch_list(work, placed, voxels, row, {2 * half.x, 2 * half.y, 2 * half.angle});
        const Voxel voxel = Voxel::at(voxels, row);
        const Sphere own{double(i64(2 * voxel.x + 1)) * half.x, double(i64(2 * voxel.y + 1)) * half.y,
                         double(i64(2 * voxel.angle + 1)) * half.angle, shape.disks[2]};
        u32 dead = 0;
        if (box.cuts(own))
            dead = 0x11 * walled_quarters(box, {own.x, own.y, own.radius}, {own.x, own.y, own.radius}, 0, half) |
                   0x0f * box.cuts_all(own.z - half.angle, own.z, own.radius, 2) |
                   0xf0 * box.cuts_all(own.z, own.z + half.angle, own.radius, 2);
        placed.for_each_blocker(own, [&](i32 blocker) {
            const Sphere other = placed.at<Sphere>(blocker);
            const double dz = other.z - own.z, reach2 = squared(own.radius + other.radius);
            for (int side = 0; side < 2; ++side) {
                const double rest2 = reach2 - greater(dz * dz, squared(side ? dz - half.angle : dz + half.angle));
                dead |= covered_quarters(other.x - own.x, other.y - own.y, half, rest2) << 4 * side;
            }
        });
        append_children(work, voxel, ~dead & 0xff, capacity, total, children);
    }
}
