// Sums over the members of groups, and over the particles in spheres.
#pragma once
#include "jobs/halos/space.h"

namespace halos {

enum SumColumn { SUM_OFFSET, SUM_MASS = 3, SUM_SQUARE, SUM_COUNT, SUM_COLUMNS };
EXPORT(SUM_OFFSET, SUM_MASS, SUM_SQUARE, SUM_COUNT, SUM_COLUMNS);

// In the order of a tree, so that each group comes in long runs.
ARGUMENT struct Members {
    const double* points;
    const double* masses;
    const i32* groups;
    i64 count;
    i64 chunk;  // of rows, in one item

    // Calls add(row, sums) on an item's rows, and adds each run's sums to its group's row of `totals`.
    template <class Add>
    INLINE void sum_runs(const Work& work, i64 item, double* totals, Add add) const {
        const i64 stop = lesser(count, (item + 1) * chunk);
        for (i64 row = item * chunk; row < stop;) {
            const i64 group = groups[row];
            double sums[SUM_COLUMNS] = {};
            for (; row < stop && groups[row] == group; ++row) add(row, sums);
            for (int column = 0; column < SUM_COLUMNS; ++column)
                if (sums[column] != 0) work.add(totals + SUM_COLUMNS * group + column, sums[column]);
        }
    }
};

// Like the cosine of a part of a turn, from -1/2 to 1, but straight.
INLINE double triangle_wave(double turns) { return fabs(4 * fabs(turns) - 2) - 1; }

// Along each axis, a cosine and a sine of the place in the box. Their sums point to the side that a group is on.
KERNEL sum_phases(Work work, Members members, Space space, const double* corner, double* totals) {
    static_assert(SUM_COLUMNS == 6, "two for each axis");
    const Point inverse{1 / space.periods[0], 1 / space.periods[1], 1 / space.periods[2]};
    for (i64 item : work)
        members.sum_runs(work, item, totals, [&](i64 row, double* sums) {
            UNROLLED for (int axis = 0; axis < 3; ++axis) {
                const double turns = (members.points[3 * row + axis] - corner[axis]) * inverse[axis];
                sums[axis] += triangle_wave(turns);
                sums[3 + axis] += triangle_wave(turns - 0.25);
            }
        });
}

// The moments about each group's center, of its members within its radius. One that falls outside stays outside.
KERNEL sum_moments(Work work, Members members, Space space, const double* centers, const double* radii, u8* is_inside,
                   double* totals) {
    for (i64 item : work)
        members.sum_runs(work, item, totals, [&](i64 row, double* sums) {
            if (!is_inside[row]) return;
            const i32 group = members.groups[row];
            const Point offset = space.offset(point_at(centers, group), point_at(members.points, row));
            if (norm2(offset) >= squared(radii[group])) {
                is_inside[row] = 0;
                return;
            }
            const double mass = members.masses[row];
            UNROLLED for (int axis = 0; axis < 3; ++axis) sums[SUM_OFFSET + axis] += mass * offset[axis];
            sums[SUM_MASS] += mass;
            sums[SUM_SQUARE] += mass * norm2(offset);
            sums[SUM_COUNT] += 1;
        });
}

// Each item is a node. `masses` are by slot, and `node_masses` start as zeros.
KERNEL weigh_nodes(Work work, Tree tree, const double* masses, double* node_masses) {
    for (i64 leaf : work) {
        if (tree.child(leaf) != 0) continue;
        double mass = 0;
        for (i32 slot = tree.begin(leaf); slot < tree.end(leaf); ++slot) mass += masses[slot];
        for (i64 node = leaf; node != 0; node = tree.parent(node)) work.add(node_masses + node, mass);
        work.add(node_masses, mass);
    }
}

// Nodes that lie wholly in a ball count at once, so a ball costs its surface. So do those that it meets and that lie
// within its outer radius; if that is the larger, the mass is an upper bound, which costs only a few nodes.
KERNEL weigh_balls(Work work, Tree tree, Space space, const double* masses, const double* node_masses,
                   const double* centers, const double* radii, const double* outer_radii, double* enclosed) {
    for (i64 ball : work) {
        const Point center = point_at(centers, ball);
        const double radius2 = squared(radii[ball]);
        double mass = 0;
        const auto is_cut = [&](i32 node) {
            const Bounds box = tree.box(node);
            if (space.gap2(center, center, box) > radius2) return false;
            if (space.span2(center, center, box) > squared(outer_radii[ball])) return true;
            mass += node_masses[node];
            return false;
        };
        tree.walk_by_node(is_cut, [&](i32 leaf) {
            const auto distance2 = [&](const Lanes& some) { return space.distance2(some, center); };
            for (u32 inside = slots_within(tree, leaf, radius2, distance2); inside; inside &= inside - 1)
                mass += masses[tree.begin(leaf) + lowest_bit(inside)];
            return true;
        });
        enclosed[ball] = mass;
    }
}

}  // namespace halos
