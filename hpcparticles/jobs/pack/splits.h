// Halves voxels along each axis, and keeps the children that may hold a free pose. `half` is their size.
#pragma once
#include "jobs/pack/voxels.h"

namespace packing {

// In a set of children, bit 4 a + 2 x + y stands for the one in half a of the angle or of z. The first four are the
// quarters of a square.
constexpr u32 LOW_X = 0x3, HIGH_X = 0xc, LOW_Y = 0x5, HIGH_Y = 0xa, LOW_HALF = 0x0f, HIGH_HALF = 0xf0;
constexpr u32 ALL_CHILDREN = LOW_HALF | HIGH_HALF;

INLINE u32 in_halves(u32 low_quarters, u32 high_quarters) { return low_quarters | high_quarters << 4; }

// Which quarters of a square lie wholly within a reach of a point that is (dx, dy) from its center.
template <class Real>
INLINE auto covered_quarters(Real dx, Real dy, const VoxelSize& half, Real reach2) {
    const Real low_x = greater(dx * dx, squared(dx + half.x)), high_x = greater(dx * dx, squared(dx - half.x));
    const Real low_y = greater(dy * dy, squared(dy + half.y)), high_y = greater(dy * dy, squared(dy - half.y));
    return marks_where(low_x + low_y < reach2, LOW_X & LOW_Y) | marks_where(low_x + high_y < reach2, LOW_X & HIGH_Y) |
           marks_where(high_x + low_y < reach2, HIGH_X & LOW_Y) |
           marks_where(high_x + high_y < reach2, HIGH_X & HIGH_Y);
}

// The quarters in which a wall cuts a disk that, at the square's center, is somewhere between two places.
INLINE u32 walled_quarters(const Container& box, const Disk& a, const Disk& b, double slack, const VoxelSize& half) {
    const double left = lesser(a.x, b.x) - slack, right = greater(a.x, b.x) + slack;
    const double low = lesser(a.y, b.y) - slack, high = greater(a.y, b.y) + slack;
    u32 quarters = 0;
    if (box.cuts_all(left - half.x, right, a.radius, 0)) quarters |= LOW_X;
    if (box.cuts_all(left, right + half.x, a.radius, 0)) quarters |= HIGH_X;
    if (box.cuts_all(low - half.y, high, a.radius, 1)) quarters |= LOW_Y;
    if (box.cuts_all(low, high + half.y, a.radius, 1)) quarters |= HIGH_Y;
    return quarters;
}

// A disk's bone is a path of touching disks through it, with its ends so many disks away, that stays within a width of
// the line between them. Shapes whose bones cross overlap, however thin they are beside a voxel.
enum BoneColumn { BONE_START, BONE_END, BONE_WIDTH, BONE_COLUMNS };
EXPORT(BONE_START, BONE_END, BONE_WIDTH, BONE_COLUMNS);

struct Bone {
    Point start, end;
    double width;

    // Whether the other's ends lie on opposite sides of this one, even if each moves by its slack.
    INLINE bool parts(const Bone& other, double start_slack, double end_slack) const {
        const Point along = end - start;
        const double length = sqrt(norm2(along));
        const double first = cross(along, other.start - start).z;
        const double second = cross(along, other.end - start).z;
        return first * second < 0 && fabs(first) > (start_slack + width) * length &&
               fabs(second) > (end_slack + width) * length;
    }
};

// The children, among those `alive`, in which the bone of the shape's disk `number` crosses that of a placed one.
// `rotations` are those at the middles of the two halves of the angle.
FUNCTION u32 crossed_children(const Shape& shape, const Placed& placed, const double* bones, i64 number, i64 blocker,
                              Point center, const Rotation (&rotations)[2], const VoxelSize& half, u32 alive) {
    constexpr double HALF_AND_ROUNDING = 0.5001;  // of a child, from its middle to its sides
    const double* own = bones + BONE_COLUMNS * (shape.first + number);
    const double* theirs = bones + BONE_COLUMNS * i64(placed.sources[blocker] % placed.sources_per_run);
    const Bone other{placed.at<Disk>(blocker + i64(theirs[BONE_START])).center(),
                     placed.at<Disk>(blocker + i64(theirs[BONE_END])).center(), theirs[BONE_WIDTH]};
    const i64 start = number + i64(own[BONE_START]), end = number + i64(own[BONE_END]);
    const double shift = sqrt(squared(half.x) + squared(half.y)) * HALF_AND_ROUNDING;
    const double swing = half.angle * HALF_AND_ROUNDING;
    const double start_slack = shift + (sqrt(norm2(other.start - center)) + 2 * shift) * swing;
    const double end_slack = shift + (sqrt(norm2(other.end - center)) + 2 * shift) * swing;
    u32 dead = 0;
    for (; alive; alive &= alive - 1) {
        const int child = lowest_bit(alive);
        const double x = center.x + (child & 2 ? 0.5 : -0.5) * half.x;
        const double y = center.y + (child & 1 ? 0.5 : -0.5) * half.y;
        const Rotation rotation = child & 4 ? rotations[1] : rotations[0];
        const Bone bone{shape.disk(start, x, y, rotation).center(), shape.disk(end, x, y, rotation).center(),
                        own[BONE_WIDTH]};
        if (other.parts(bone, shift + shape.arms[start] * swing, shift + shape.arms[end] * swing) &&
            bone.parts(other, start_slack, end_slack))
            dead |= 1U << child;
    }
    return dead;
}

// Asks for the list of a voxel that comes a little later.
template <bool IsSolid>
INLINE void prefetch_list(const Placed& placed, const Voxels& voxels, const Stretch& stretch, i64 row,
                          const VoxelSize& size) {
    constexpr int VOXELS_AHEAD = 8;
    const Point later = Voxel::at(voxels.words, lesser(row + VOXELS_AHEAD, stretch.last - 1)).center(size);
    const i32* list =
        IsSolid ? placed.list_at(Sphere{later.x, later.y, later.z, 0}) : placed.list_at(Disk{later.x, later.y, 0});
    prefetch(list);
    prefetch(list + LIST_STEP);
}

// A child is dead if one placed disk or wall blocks one of the shape's disks throughout it. As the shape rotates, that
// disk stays within the arc's sagitta of its chord, so the two ends decide. All children share the parent's center, so
// only the disks that block that pose can kill any. `bones` may be null.
FLATTENED void judge_rotating(const Shape shape, const Container box, const Placed placed, const Voxels voxels,
                              const Stretch stretch, const VoxelSize half, const double* bones, u8* children) {
    const Rotation step = rotation_by(half.angle), half_step = rotation_by(half.angle / 2);
    const double sagitta = 1 - half_step.cosine;
    const VoxelSize size = half.times(2);
    for (i64 row = stretch.first; row < stretch.last; ++row) {
        prefetch_list<false>(placed, voxels, stretch, row, size);
        const Point center = Voxel::at(voxels.words, row).center(size);
        const Rotation rotation = rotation_by(center.z);
        u32 alive = ALL_CHILDREN;
        for (i64 number = 0; number < shape.count && alive; ++number) {
            const auto disk_after = [&](Rotation more) {
                return shape.disk(number, center.x, center.y, rotation * more);
            };
            const Disk middle = shape.disk(number, center.x, center.y, rotation);
            const double slack = sagitta * shape.arms[number];
            if (box.cuts(middle))
                alive &= ~in_halves(walled_quarters(box, middle, disk_after(step.inverse()), slack, half),
                                    walled_quarters(box, middle, disk_after(step), slack, half));
            placed.for_each_blocker(middle, [&](i32 blocker) {
                const Disk other = placed.at<Disk>(blocker);
                const double reach = greater(middle.radius + other.radius - slack, 0.0);
                const auto covered = [&](const Disk& own) {
                    return covered_quarters(other.x - own.x, other.y - own.y, half, reach * reach);
                };
                const u32 dead = covered(middle);
                alive &= ~in_halves(dead & covered(disk_after(step.inverse())), dead & covered(disk_after(step)));
                if (bones && alive)
                    alive &= ~crossed_children(shape, placed, bones, number, blocker, {center.x, center.y, 0},
                                               {rotation * half_step.inverse(), rotation * half_step}, half, alive);
            });
        }
        children[row] = u8(alive);
    }
}

// Where the angle does not matter, the test is so short that it pays to give it to every disk in a list.
FLATTENED void judge_round(const Shape shape, const Container box, const Placed placed, const Voxels voxels,
                           const Stretch stretch, const VoxelSize half, u8* children) {
    const VoxelSize size = half.times(2);
    const i64 count = stretch.last - stretch.first;
    u32 dead[LONGEST_STRETCH] = {};
    for (i64 number = 0; number < shape.count; ++number) {
        const Disk offset = shape.disk(number, 0, 0, {1, 0});
        Disk disks[LONGEST_STRETCH];
        const i32* lists[LONGEST_STRETCH];
        for (i64 place = 0; place < count; ++place) {
            const Point center = Voxel::at(voxels.words, stretch.first + place).center(size);
            disks[place] = {center.x + offset.x, center.y + offset.y, offset.radius};
            lists[place] = placed.list_at(disks[place]);
            prefetch(lists[place]);
        }
        for (i64 place = 0; place < count; ++place) {
            const Disk& own = disks[place];
            if (box.cuts(own)) dead[place] |= walled_quarters(box, own, own, 0, half);
            dead[place] |= placed.marks_near(own, lists[place], [&](const Balls& others) {
                return covered_quarters(others.x, others.y, half, others.reach2);
            });
        }
    }
    for (i64 place = 0; place < count; ++place) children[stretch.first + place] = u8(LOW_HALF & ~dead[place]);
}

INLINE u32 walled_octants(const Container& box, const Sphere& own, const VoxelSize& half) {
    const Disk seen{own.x, own.y, own.radius};
    const u32 quarters = walled_quarters(box, seen, seen, 0, half);
    u32 octants = in_halves(quarters, quarters);
    if (box.cuts_all(own.z - half.angle, own.z, own.radius, 2)) octants |= LOW_HALF;
    if (box.cuts_all(own.z, own.z + half.angle, own.radius, 2)) octants |= HIGH_HALF;
    return octants;
}

FLATTENED void judge_in_space(const Shape shape, const Container box, const Placed placed, const Voxels voxels,
                              const Stretch stretch, const VoxelSize half, u8* children) {
    const VoxelSize size = half.times(2);
    for (i64 row = stretch.first; row < stretch.last; ++row) {
        prefetch_list<true>(placed, voxels, stretch, row, size);
        const Sphere own = shape.sphere(Voxel::at(voxels.words, row).center(size));
        u32 dead = box.cuts(own) ? walled_octants(box, own, half) : 0;
        placed.for_each_blocker(own, [&](i32 blocker) {
            const Sphere other = placed.at<Sphere>(blocker);
            const double dz = other.z - own.z, reach2 = squared(own.radius + other.radius);
            const auto covered = [&](double dz_at_side) {
                const double rest2 = reach2 - greater(dz * dz, squared(dz_at_side));
                return covered_quarters(other.x - own.x, other.y - own.y, half, rest2);
            };
            dead |= in_halves(covered(dz + half.angle), covered(dz - half.angle));
        });
        children[row] = u8(ALL_CHILDREN & ~dead);
    }
}

// What becomes of a cohort's voxels.
enum Step : u8 { STAYS, SPLITS, SPLITS_BY_BONES };
EXPORT(STAYS, SPLITS, SPLITS_BY_BONES);

// For the kinds that read these lists, finds each voxel's set of live children, and counts what each stretch becomes.
KERNEL judge_children(Work work, Mixture mixture, Container box, Roots roots, Placed lists, Voxels voxels,
                      const i64* levels, const u8* steps, const double* all_bones, u8* children, i64* counts) {
    for (i64 item : work) {
        const Stretch stretch = voxels.at(item, mixture.kinds);
        if (roots.size_classes[stretch.kind] != lists.size_class) continue;
        if (steps[stretch.cohort] == STAYS) {
            counts[item] = stretch.last - stretch.first;
            continue;
        }
        const Shape shape = mixture.shape(stretch.kind);
        const Placed placed = lists.of_run(stretch.run);
        const VoxelSize half = roots.size(stretch.kind, levels[stretch.cohort] + 1);
        const double* bones = steps[stretch.cohort] == SPLITS_BY_BONES ? all_bones : nullptr;
        if (mixture.dims > 2)
            judge_in_space(shape, box, placed, voxels, stretch, half, children);
        else if (half.angle > 0)
            judge_rotating(shape, box, placed, voxels, stretch, half, bones, children);
        else
            judge_round(shape, box, placed, voxels, stretch, half, children);
        i64 count = 0;
        for (i64 row = stretch.first; row < stretch.last; ++row) count += count_bits(children[row]);
        counts[item] = count;
    }
}

// What each stretch becomes goes among its cohort's new voxels, after what the `earlier` stretches became.
KERNEL write_children(Work work, i32 kinds, Voxels voxels, const u8* steps, const u8* children, const i64* earlier,
                      const i64* starts, u64* words) {
    for (i64 item : work) {
        const Stretch stretch = voxels.at(item, kinds);
        i64 place = starts[stretch.cohort] + earlier[item] - earlier[voxels.first_items[stretch.cohort]];
        if (steps[stretch.cohort] == STAYS) {
            if (words == voxels.words) continue;
            for (i64 word = 0; word < VOXEL_WORDS * (stretch.last - stretch.first); ++word)
                words[VOXEL_WORDS * place + word] = voxels.words[VOXEL_WORDS * stretch.first + word];
            continue;
        }
        for (i64 row = stretch.first; row < stretch.last; ++row) {
            const Voxel voxel = Voxel::at(voxels.words, row);
            for (u32 alive = children[row]; alive; alive &= alive - 1) {
                const u64 child = u64(lowest_bit(alive));
                const Voxel part{2 * voxel.x + (child >> 1 & 1), 2 * voxel.y + (child & 1),
                                 2 * voxel.angle + (child >> 2)};
                part.write(words, place++);
            }
        }
    }
}

}  // namespace packing
