// The kernels of exact neighbor search. Neighbors come nearest first, and among equals by id.
//
//   1. The points are sorted into a k-d tree (tree_build.h, tree.h) or a grid of cells (cells_build.h, cells.h).
//   2. Centers that lie together, as those of one leaf do, share a list of candidates, which vectors filter and rank in
//      single precision. Only the best few are measured exactly (nearest_group.h).
//   3. A center that this cannot prove, or that has no group, takes the plain search, which is the definition
//      (nearest.h).
#pragma once
#include "spatial/bins.h"
#include "spatial/nearest_group.h"
#include "spatial/tree.h"

template <class Index>
INLINE void search_groups(const Teams& work, const Index& index, const Query& query, const Centers& centers) {
    TEAM_MEMORY(Candidates, candidates);
    GroupSearch<Index> search(index, query, centers, candidates);
    constexpr int STEP = GroupSearch<Index>::MOST_NODES;
    for (i64 group : work)
        for (i32 first = centers.groups[group], last = centers.groups[group + 1]; first < last; first += STEP)
            search.run(first, lesser(first + STEP, last));
}

KERNEL groups_in_tree(Teams work, Tree tree, Query query, Centers centers) {
    search_groups(work, tree, query, centers);
}

KERNEL groups_in_bins(Teams work, BinnedPoints bins, Query query, Centers centers) {
    search_groups(work, bins, query, centers);
}

KERNEL points_in_tree(Work work, Tree tree, Query query, const double* centers) {
    for (i64 row : work) find_nearest(tree, query, point_at(centers, row), -1, row);
}

KERNEL points_in_bins(Work work, BinnedPoints bins, Query query, const double* centers) {
    for (i64 row : work) find_nearest(bins, query, point_at(centers, row), -1, row);
}

// With no `offsets` it counts the points in each ball; with them it lists the points.
KERNEL points_in_balls(Work work, Tree tree, const double* centers, double radius, const i64* offsets, i64* counts,
                       i64* slots, double* distances) {
    for (i64 row : work) {
        const Point center = point_at(centers, row);
        i64 count = 0;
        tree.candidates(center, radius * (1 + 1e-12), FAR, [&](i32 slot) {
            const double distance = sqrt(norm2(tree.points[slot] - center));
            if (distance <= radius && offsets) {
                slots[offsets[row] + count] = slot;
                distances[offsets[row] + count] = distance;
            }
            count += distance <= radius;
            return true;
        });
        counts[row] = count;
    }
}

// Each probe has a mark for every slot, from its entry of `starts` on. If that is null, all share one set.
KERNEL mark_candidates(Work work, Tree tree, const double* probes, const i64* starts, u8* marks) {
    for (i64 row : work) {
        const double* probe = probes + PROBE_COLUMNS * row;
        tree.candidates(point_at(probe, 0), probe[PROBE_REACH], probe[PROBE_SPREAD], [&](i32 slot) {
            marks[(starts ? starts[row] : 0) + slot] = 1;
            return true;
        });
    }
}

KERNEL meets_marked_candidate(Work work, Tree tree, const double* probes, const u8* marks, u8* meets) {
    for (i64 row : work) {
        const double* probe = probes + PROBE_COLUMNS * row;
        meets[row] = !tree.candidates(point_at(probe, 0), probe[PROBE_REACH], probe[PROBE_SPREAD],
                                      [&](i32 slot) { return !marks[slot]; });
    }
}
