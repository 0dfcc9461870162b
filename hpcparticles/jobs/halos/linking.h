// Friends of friends within one block, as a forest over the slots of its k-d tree.
//
// A node whose diagonal is at most the linking length is a clique: its particles are joined with no pair measured.
// Two cliques are joined by their first close pair, and skipped once they share a root. So a dense core costs its
// particles, and not its pairs.
#pragma once
#include "jobs/halos/space.h"

namespace halos {

// For a word that several workers may read and write at once, as backend/flags.h has for a byte.
#if ON_GPU
INLINE i32 read_word(const i32* word) { return *static_cast<const volatile i32*>(word); }
INLINE void write_word(i32* word, i32 value) { *static_cast<volatile i32*>(word) = value; }
#else
INLINE i32 read_word(const i32* word) { return __atomic_load_n(word, __ATOMIC_RELAXED); }
INLINE void write_word(i32* word, i32 value) { __atomic_store_n(word, value, __ATOMIC_RELAXED); }
#endif

// Disjoint sets, with no lock. A parent is always an earlier slot, so there is no cycle, and any ancestor will do.
struct Forest {
    i32* parents;

    INLINE i32 root(i32 slot) const {
        for (i32 parent = read_word(parents + slot); parent != slot; parent = read_word(parents + slot)) {
            const i32 grandparent = read_word(parents + parent);
            if (grandparent == parent) return parent;
            write_word(parents + slot, grandparent);
            slot = grandparent;
        }
        return slot;
    }
    INLINE void join(const Work& work, i32 a, i32 b) const {
        while (true) {
            a = root(a);
            b = root(b);
            const i32 later = greater(a, b);
            if (a == b || work.swap_if(parents + later, later, lesser(a, b)) == later) return;
        }
    }
};

struct Linker {
    Tree tree;
    Space space;
    double length2;
    Forest forest;
    u8* is_connected;  // for each node, whether all its particles are known to be in one set

    INLINE double diagonal2(i32 node) const { return norm2(tree.box(node).hi - tree.box(node).lo); }

    // The largest clique that holds a leaf, or else the leaf.
    INLINE i32 unit_of(i32 node) const {
        while (node != 0 && diagonal2(tree.parent(node)) <= length2) node = tree.parent(node);
        return node;
    }

    INLINE u32 friends_in(i32 leaf, i32 slot) const {
        const Point point = tree.points[slot];
        return slots_within(tree, leaf, length2, [&](const Lanes& some) { return space.distance2(some, point); });
    }

    // Returns whether it is one set.
    INLINE bool link_within(i32 leaf) const {
        const i32 first = tree.begin(leaf);
        int sets = 0;
        for (u32 unseen = u32((1ULL << tree.size(leaf)) - 1); unseen; ++sets) {
            const i32 root = first + lowest_bit(unseen);
            u32 waiting = 1U << lowest_bit(unseen);
            unseen ^= waiting;
            while (waiting) {
                const i32 slot = first + lowest_bit(waiting);
                forest.parents[slot] = root;
                const u32 reached = unseen ? unseen & friends_in(leaf, slot) : 0;
                unseen ^= reached;
                waiting = (waiting & (waiting - 1)) | reached;
            }
        }
        return sets == 1;
    }

    INLINE void link_leaves(const Work& work, i32 a, i32 b) const {
        const Bounds box = tree.box(b);
        u32 near = slots_within(tree, a, length2, [&](const Lanes& some) { return space.gap2(some, some, box); });
        for (; near; near &= near - 1) {
            const i32 slot = tree.begin(a) + lowest_bit(near);
            for (u32 friends = friends_in(b, slot); friends; friends &= friends - 1) {
                forest.join(work, slot, tree.begin(b) + lowest_bit(friends));
                if (is_connected[a] && is_connected[b]) return;
                if (is_connected[b]) break;
            }
        }
    }

    // Of a pair that are not both leaves. The second is taken down to its units first, and then the wider one.
    INLINE bool splits_first(i32 a, i32 b) const {
        if (tree.child(b) == 0) return true;
        return is_connected[b] && tree.child(a) != 0 && diagonal2(a) > diagonal2(b);
    }

    INLINE bool are_near(i32 a, i32 b) const {
        const Bounds box = tree.box(a);
        return space.gap2(box.lo, box.hi, tree.box(b)) <= length2;
    }

    INLINE void link_between(const Work& work, i32 unit, i32 other) const {
        struct Pair {
            i32 a, b;
        };
        Pair stack[2 * MOST_LEVELS];
        int waiting = 0;
        const auto consider = [&](i32 a, i32 b) {
            stack[waiting] = {a, b};
            waiting += are_near(a, b) ? 1 : 0;
        };
        consider(unit, other);
        while (waiting > 0) {
            const auto [a, b] = stack[--waiting];
            const bool are_connected = is_connected[a] && is_connected[b];
            if (are_connected && forest.root(tree.begin(a)) == forest.root(tree.begin(b))) continue;
            if (tree.child(a) == 0 && tree.child(b) == 0) {
                link_leaves(work, a, b);
            } else if (splits_first(a, b)) {
                if (work.interrupted()) return;
                consider(tree.child(a) + 1, b);
                consider(tree.child(a), b);
            } else {
                consider(a, tree.child(b) + 1);
                consider(a, tree.child(b));
            }
        }
    }
};

// Each item is a node. It starts the forest.
KERNEL link_within_units(Work work, Tree tree, Space space, double length, i32* parents, u8* is_connected) {
    const Linker linker{tree, space, length * length, {parents}, is_connected};
    for (i64 item : work) {
        const i32 node = i32(item);
        const bool is_clique = linker.diagonal2(node) <= linker.length2;
        is_connected[node] = is_clique;
        if (tree.child(node) != 0) continue;
        if (is_clique) {
            const i32 root = tree.begin(linker.unit_of(node));
            for (i32 slot = tree.begin(node); slot < tree.end(node); ++slot) parents[slot] = root;
        } else {
            is_connected[node] = linker.link_within(node);
        }
    }
}

// The first leaf of each unit links that to all later slots, which lie under the second siblings of its ancestors.
KERNEL link_between_units(Work work, Tree tree, const i64* leaves, Space space, double length, i32* parents,
                          u8* is_connected) {
    const Linker linker{tree, space, length * length, {parents}, is_connected};
    for (i64 item : work) {
        const i32 unit = linker.unit_of(i32(leaves[item]));
        if (tree.begin(unit) != tree.begin(leaves[item])) continue;
        for (i32 node = unit; node != 0; node = tree.parent(node))
            if (Tree::sibling(node) > node) linker.link_between(work, unit, node + 1);
    }
}

// `rows` has the block's row of each slot, and `roots` gets that of each row's root.
KERNEL find_roots(Work work, i32* parents, const i32* rows, i32* roots) {
    const Forest forest{parents};
    for (i64 slot : work) roots[rows[slot]] = rows[forest.root(i32(slot))];
}

// By x, then y, then z.
INLINE bool comes_before(Point a, Point b) {
    if (a.x != b.x) return a.x < b.x;
    return a.y != b.y ? a.y < b.y : a.z < b.z;
}

// Each of the `attached` rows gets the root of the tree's nearest particle within `length`, or -1. Among equals, that
// is the one whose position comes first.
KERNEL attach(Work work, Tree tree, const i32* rows, Space space, double length, const double* points,
              const i32* attached, i32* roots) {
    for (i64 item : work) {
        const Point point = point_at(points, attached[item]);
        double least = length * length;
        Point nearest{FAR, FAR, FAR};
        i32 root = -1;
        const auto is_better = [&](double distance2, Point place) {
            return distance2 < least || (distance2 == least && comes_before(place, nearest));
        };
        const auto may_be_better = [&](const Bounds& box) { return is_better(space.gap2(point, point, box), box.lo); };
        tree.walk_outward(point, may_be_better, [&](i32 first, i32 last) {
            for (i32 slot = first; slot < last; ++slot) {
                const double distance2 = space.distance2(tree.points[slot], point);
                if (!is_better(distance2, tree.points[slot])) continue;
                least = distance2;
                nearest = tree.points[slot];
                root = roots[rows[slot]];
            }
        });
        roots[attached[item]] = root;
    }
}

// Under each root, counts the owned rows, and finds the row with the least id. `firsts` starts as the rows themselves.
KERNEL tally_sets(Work work, const i32* roots, const i64* ids, i64 owned, i32* counts, i32* firsts) {
    for (i64 row : work) {
        const i32 root = roots[row];
        if (root < 0) continue;
        if (row < owned) work.add(counts + root, 1);
        for (i32 first = read_word(firsts + root); ids[row] < ids[first]; first = read_word(firsts + root))
            work.swap_if(firsts + root, first, i32(row));
    }
}

}  // namespace halos
