// Builds the k-d tree a level at a time: points sorted by Morton key split where their keys first differ.
#pragma once
#include "spatial/curves.h"
#include "spatial/tree.h"

namespace tree_build {

EXPORT(NODE_BEGIN, NODE_END, NODE_CHILD, NODE_COLUMNS, LEAF_SIZE);

// Deeper nodes are halved whatever their keys, and 2^31 points can be halved fewer than 32 times.
constexpr int KEYED_LEVELS = MOST_LEVELS - 32;
static_assert(KEYED_LEVELS > 3 * curves::MORTON_BITS, "grow_tree splits at each bit of a key at most once");
EXPORT(KEYED_LEVELS);

// What a split can be, beside the slot at which the second child starts.
constexpr i32 NO_SPLIT = 0, EQUAL_KEYS = -1;
EXPORT(EQUAL_KEYS);

// New keys for nodes whose points all share one, at the scale of the node itself.
KERNEL refine_keys(Work work, const double* points, const i32* order, const i32* nodes, u64* keys) {
    constexpr double LAST_BIN = (1 << curves::MORTON_BITS) - 1;
    for (i64 node : work) {
        const i32 first = nodes[NODE_COLUMNS * node + NODE_BEGIN], last = nodes[NODE_COLUMNS * node + NODE_END];
        Bounds box;
        for (i32 slot = first; slot < last; ++slot) box.include(point_at(points, order[slot]));
        const double scale = LAST_BIN / greater(largest_entry(box.hi - box.lo), 1 / FAR);
        for (i32 slot = first; slot < last; ++slot)
            keys[slot] = curves::morton_key((point_at(points, order[slot]) - box.lo) * scale, LAST_BIN);
    }
}

INLINE i32 split_of(const u64* keys, const i32* node) {
    i32 low = node[NODE_BEGIN];
    const i32 high = node[NODE_END] - 1;
    if (high - low < LEAF_SIZE) return NO_SPLIT;
    if (keys[low] == keys[high]) return EQUAL_KEYS;
    const int bit = highest_bit(keys[low] ^ keys[high]);
    const u64 least_of_second = keys[high] >> bit << bit;
    // A bisection whose steps depend on the length alone, so that the processor predicts its branches.
    for (i32 length = high - low; length > 1; length -= length / 2) {
        const i32 middle = low + length / 2;
        low = keys[middle] < least_of_second ? middle : low;
    }
    return low + 1;
}

KERNEL find_splits(Work work, const u64* keys, const i32* nodes, i32* splits) {
    for (i64 node : work) splits[node] = split_of(keys, nodes + NODE_COLUMNS * node);
}

INLINE void write_children(const i32* node, i32 number, i32 split, i32* children) {
    const i32 first = node[NODE_BEGIN], last = node[NODE_END];
    const i32 cuts[3] = {first, split == EQUAL_KEYS ? first + (last - first) / 2 : split, last};
    for (int side = 0; side < 2; ++side) {
        i32* child = children + side * NODE_COLUMNS;
        child[NODE_BEGIN] = cuts[side];
        child[NODE_END] = cuts[side + 1];
        child[NODE_CHILD] = 0;
        child[NODE_PARENT] = number;
    }
}

KERNEL make_children(Work work, const i64* parents, const i32* splits, i32 level_start, i32 next_start, i32* nodes,
                     i32* children) {
    for (i64 pair : work) {
        const i64 parent = parents[pair];
        i32* node = nodes + NODE_COLUMNS * parent;
        node[NODE_CHILD] = next_start + i32(2 * pair);
        write_children(node, level_start + i32(parent), splits[parent], children + 2 * pair * NODE_COLUMNS);
    }
}

INLINE Bounds leaf_bounds(const SortedPoints& points, i32 first, i32 last) {
    const double* const axes[3] = {points.x, points.y, points.z};
    Real lows[3], highs[3];
    UNROLLED for (int axis = 0; axis < 3; ++axis) lows[axis] = highs[axis] = as_reals(axes[axis][first]);
    for (i32 slot = first; slot < last; slot += REAL_LANES) {
        const auto is_in_leaf = real_lane_numbers() < double(last - slot);
        UNROLLED for (int axis = 0; axis < 3; ++axis) {
            const Real some = is_in_leaf ? load_reals(axes[axis] + slot) : lows[axis];
            lows[axis] = lesser(lows[axis], some);
            highs[axis] = greater(highs[axis], some);
        }
    }
    return {{-greatest_lane(-lows[0]), -greatest_lane(-lows[1]), -greatest_lane(-lows[2])},
            {greatest_lane(highs[0]), greatest_lane(highs[1]), greatest_lane(highs[2])}};
}

INLINE void fit_box(const Tree& tree, i64 node, double* boxes) {
    Bounds box;
    if (tree.child(node) == 0) {
        box = leaf_bounds(tree.points, tree.begin(node), tree.end(node));
    } else {
        box = tree.box(tree.child(node));
        box.include(tree.box(tree.child(node) + 1).lo);
        box.include(tree.box(tree.child(node) + 1).hi);
    }
    set_bounds(boxes, node, box);
}

KERNEL fit_boxes(Work work, SortedPoints points, const i32* nodes, i64 level_start, double* boxes) {
    for (i64 item : work) fit_box({points, nodes, boxes}, level_start + item, boxes);
}

// Parts sorted keys from the rows in their low bits, and puts the points in that order.
INLINE void unpack_keys(u64* keys, const double* rows, i32 count, i32* order, double* columns, i64 stride) {
    const int row_bits = highest_bit(u64(count)) + 1;
    team_for(0, count, [&](int slot) {
        order[slot] = i32(keys[slot] & ((1ULL << row_bits) - 1));
        keys[slot] >>= row_bits;
        for (int axis = 0; axis < 3; ++axis) columns[axis * stride + slot] = rows[3 * i64(order[slot]) + axis];
    });
}

// All steps after the sort in one item, for a small tree, whose launches would take longer than its work. `starts` gets
// the first node of each level and their total, unless there is a clump or too little capacity.
KERNEL grow_tree(Teams work, u64* keys, const double* rows, i32 count, i32* order, double* columns, i64 stride,
                 i32 capacity, i32* nodes, double* boxes, i32* starts) {
    const SortedPoints points{columns, columns + stride, columns + 2 * stride};
    for ([[maybe_unused]] i64 item : work) {
        unpack_keys(keys, rows, count, order, columns, stride);
        i32 total = 1, levels[MOST_LEVELS] = {}, depth = 0;
        bool has_failed = false;
        team_once([&] { nodes[NODE_END] = count; });
        for (; levels[depth] < total && !has_failed; ++depth) {
            levels[depth + 1] = total;
            team_in_step(total - levels[depth], [&](i32 place, bool is_real) {
                const i32 number = levels[depth] + place;
                i32* node = nodes + i64(NODE_COLUMNS) * number;
                const i32 split = is_real ? split_of(keys, node) : NO_SPLIT;
                const u32 parents = team_vote(split > 0);
                has_failed |= team_vote(split == EQUAL_KEYS) || total + 2 * count_bits(parents) > capacity;
                if (has_failed) return;
                if (split > 0) {
                    node[NODE_CHILD] = total + 2 * place_among(parents);
                    write_children(node, number, split, nodes + i64(NODE_COLUMNS) * node[NODE_CHILD]);
                }
                total += 2 * count_bits(parents);
            });
        }
        for (; !has_failed && depth > 0; --depth) {
            team_for(levels[depth - 1], levels[depth], [&](i32 node) { fit_box({points, nodes, boxes}, node, boxes); });
            team_once([&] { starts[depth] = levels[depth]; });
        }
    }
}

// For each leaf, a distance within which each of its points has k points.
KERNEL bound_neighbors(Work work, Tree tree, const i64* leaves, i64 k, double* reaches) {
    for (i64 item : work) {
        i64 node = leaves[item];
        const Bounds leaf = tree.box(node);
        while (node != 0 && tree.size(node) < k) node = tree.parent(node);
        const Bounds around = tree.box(node);
        const bool enough = tree.size(node) >= k;
        reaches[item] = enough ? sqrt(norm2(upper_corner(around.hi - leaf.lo, leaf.hi - around.lo))) : FAR;
    }
}

KERNEL fit_maxima(Work work, Tree tree, const double* values, i64 level_start, double* maxima) {
    for (i64 item : work) {
        const i64 node = level_start + item;
        const i32 child = tree.child(node);
        double greatest = child ? greater(maxima[child], maxima[child + 1]) : -FAR;
        for (i32 slot = tree.begin(node); child == 0 && slot < tree.end(node); ++slot)
            greatest = greater(greatest, values[slot]);
        maxima[node] = greatest;
    }
}

}  // namespace tree_build
