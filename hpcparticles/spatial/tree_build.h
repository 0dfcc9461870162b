// Builds the k-d tree a level at a time: points sorted by Morton key split where their keys first differ.
#pragma once
#include "spatial/curves.h"
#include "spatial/tree.h"

// Each key carries its row in the low bits, so that a plain sort gives the order too.
KERNEL packed_keys(Work work, const double* points, CurveFrame frame, i32 row_bits, u64* keys) {
    const Point origin = point_at(frame.origin, 0);
    for (i64 row : work)
        keys[row] =
            morton_key((point_at(points, row) - origin) * frame.scale, double(frame.cells - 1)) << row_bits | u64(row);
}

// New keys for nodes whose points all share one, at the scale of the node itself.
KERNEL refine_keys(Work work, const double* points, const i32* order, const i32* nodes, u64* keys) {
    constexpr double LAST_CELL = (1 << 21) - 1;
    for (i64 node : work) {
        Bounds box;
        for (i32 slot = nodes[NODE_COLUMNS * node + NODE_BEGIN]; slot < nodes[NODE_COLUMNS * node + NODE_END]; ++slot)
            box.include(point_at(points, order[slot]));
        const double scale = LAST_CELL / greater(largest_entry(box.hi - box.lo), 1 / FAR);
        for (i32 slot = nodes[NODE_COLUMNS * node + NODE_BEGIN]; slot < nodes[NODE_COLUMNS * node + NODE_END]; ++slot)
            keys[slot] = morton_key((point_at(points, order[slot]) - box.lo) * scale, LAST_CELL);
    }
}

// Where each node's second child starts: 0 for a leaf, and -1 where the keys do not tell.
KERNEL find_splits(Work work, const u64* keys, const i32* nodes, i32 leaf_size, i32* splits) {
    for (i64 node : work) {
        i32 low = nodes[NODE_COLUMNS * node + NODE_BEGIN], high = nodes[NODE_COLUMNS * node + NODE_END] - 1;
        if (high - low < leaf_size || keys[low] == keys[high]) {
            splits[node] = high - low < leaf_size ? 0 : -1;
            continue;
        }
        const int bit = highest_bit(keys[low] ^ keys[high]);
        while (high - low > 1) {
            const i32 middle = low + (high - low) / 2;
            (keys[middle] >> bit & 1 ? high : low) = middle;
        }
        splits[node] = high;
    }
}

KERNEL make_children(Work work, const i64* parents, const i32* splits, i32 level_start, i32 next_start, i32* nodes,
                     i32* children) {
    for (i64 pair : work) {
        const i64 parent = parents[pair];
        i32* node = nodes + NODE_COLUMNS * parent;
        const i32 cuts[3] = {
            node[NODE_BEGIN],
            splits[parent] > 0 ? splits[parent] : node[NODE_BEGIN] + (node[NODE_END] - node[NODE_BEGIN]) / 2,
            node[NODE_END]};
        node[NODE_CHILD] = next_start + i32(2 * pair);
        for (int side = 0; side < 2; ++side) {
            i32* child = children + NODE_COLUMNS * (2 * pair + side);
            child[NODE_BEGIN] = cuts[side];
            child[NODE_END] = cuts[side + 1];
            child[NODE_CHILD] = 0;
            child[NODE_PARENT] = level_start + i32(parent);
        }
    }
}

KERNEL fit_boxes(Work work, SortedPoints points, const i32* nodes, i64 level_start, double* boxes) {
    const Tree tree{points, nodes, boxes};
    for (i64 item : work) {
        const i64 node = level_start + item;
        Bounds box;
        if (tree.child(node) == 0) {
            for (i32 slot = tree.begin(node); slot < tree.end(node); ++slot) box.include(points[slot]);
        } else {
            box = tree.box(tree.child(node));
            box.include(tree.box(tree.child(node) + 1).lo);
            box.include(tree.box(tree.child(node) + 1).hi);
        }
        set_bounds(boxes, node, box);
    }
}

// For each leaf, a distance within which each of its points has k points.
KERNEL bound_neighbors(Work work, Tree tree, const i64* leaves, i64 k, double* reaches) {
    for (i64 item : work) {
        i64 node = leaves[item];
        const Bounds leaf = tree.box(node);
        while (node != 0 && tree.end(node) - tree.begin(node) < k) node = tree.parent(node);
        const Bounds around = tree.box(node);
        const bool enough = tree.end(node) - tree.begin(node) >= k;
        reaches[item] = enough ? sqrt(norm2(upper_corner(around.hi - leaf.lo, leaf.hi - around.lo))) : FAR;
    }
}

KERNEL fit_maxima(Work work, Tree tree, const double* values, i64 level_start, double* maxima) {
    for (i64 item : work) {
        const i64 node = level_start + item, child = tree.child(node);
        double greatest = child ? greater(maxima[child], maxima[child + 1]) : -FAR;
        for (i32 slot = tree.begin(node); child == 0 && slot < tree.end(node); ++slot)
            greatest = greater(greatest, values[slot]);
        maxima[node] = greatest;
    }
}
