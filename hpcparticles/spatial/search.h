// The kernels of the exact search for the k nearest neighbors. They come nearest first, and among equals by id.
//
//   1. The points are sorted into a k-d tree (tree_build.h, tree.h) or a grid of bins (bins_build.h, bins.h).
//   2. Queries that lie together share their work, in single precision, and only the best few points are measured
//      exactly. For a small k they walk the tree as a packet (nearest_packet.h), and else they share a list of
//      candidates (nearest_group.h).
//   3. A query that this cannot prove, or that is alone, takes the plain search, which is the definition (nearest.h).
#pragma once
#include "spatial/bins.h"
#include "spatial/nearest_group.h"
#include "spatial/nearest_packet.h"

namespace nearest {

template <class Index>
INLINE void search_groups(const Teams& work, const Index& index, const NearestRequest& request,
                          const QueryGroups& queries) {
    TEAM_MEMORY(GroupMemory, memory);
    GroupSearch<Index> search(index, request, queries, memory);
    for (i64 group : work) {
        const i32 last = queries.groups[group + 1];
        for (i32 first = queries.groups[group]; first < last; first += MOST_QUERIES) {
            if (work.interrupted()) return;  // a coarse grid may have all the nodes in one bin
            search.run(first, lesser(first + MOST_QUERIES, last));
        }
    }
}

template <int Size>
INLINE void search_packets(const Teams& work, const Tree& tree, const NearestRequest& request, const Periods& periods,
                           const double* queries, const i32* order, i64 count, PacketMemory& memory) {
    PacketSearch<Size> search(tree, request, memory);
    for (i64 item : work) {
        const i64 last = lesser(count, (item + 1) * QUERIES_IN_PACKETS);
        for (i64 first = item * QUERIES_IN_PACKETS; first < last; first += LANES)
            search.run(queries, order + first, int(lesser<i64>(last - first, LANES)), periods);
    }
}

KERNEL groups_in_tree(Teams work, Tree tree, NearestRequest request, QueryGroups queries) {
    search_groups(work, tree, request, queries);
}

KERNEL groups_in_bins(Teams work, BinnedPoints bins, NearestRequest request, QueryGroups queries) {
    search_groups(work, bins, request, queries);
}

// Each item is QUERIES_IN_PACKETS rows of `order`, which has neighbors together.
KERNEL packets_in_tree(Teams work, Tree tree, NearestRequest request, Periods periods, const double* queries,
                       const i32* order, i64 count) {
    TEAM_MEMORY(PacketMemory, memory);
    if (request.k == 1)
        search_packets<1>(work, tree, request, periods, queries, order, count, memory);
    else if (request.k <= MOST_PACKET_NEIGHBORS / 2)
        search_packets<MOST_PACKET_NEIGHBORS / 2>(work, tree, request, periods, queries, order, count, memory);
    else
        search_packets<MOST_PACKET_NEIGHBORS>(work, tree, request, periods, queries, order, count, memory);
}

// A lone query mostly waits for memory, so a thread takes several down to their first leaves side by side. Where
// threads come in teams, those do that.
constexpr int QUERIES_SIDE_BY_SIDE = 8;
constexpr int QUERIES_IN_AN_ITEM = (QUERIES_SIDE_BY_SIDE + TEAM_SIZE - 1) / TEAM_SIZE;
EXPORT(QUERIES_SIDE_BY_SIDE);

INLINE void prefetch_leaf(const Tree& tree, i32 leaf) {
    constexpr int DOUBLES_IN_A_LINE = 8;  // of the cache
    for (i32 slot = tree.begin(leaf); slot < tree.end(leaf) + DOUBLES_IN_A_LINE - 1; slot += DOUBLES_IN_A_LINE) {
        prefetch(tree.points.x + slot);
        prefetch(tree.points.y + slot);
        prefetch(tree.points.z + slot);
    }
}

// Each item is QUERIES_IN_AN_ITEM rows of `order`, which has neighbors together, or is null.
KERNEL points_in_tree(Work work, Tree tree, NearestRequest request, Periods periods, const double* queries,
                      const i32* order, i64 count) {
    const Point no_shift{NO_SHIFT, NO_SHIFT, NO_SHIFT};
    for (i64 item : work) {
        const i64 first = item * QUERIES_IN_AN_ITEM;
        const int size = int(lesser<i64>(count - first, QUERIES_IN_AN_ITEM));
        const auto row_of = [&](int place) { return order ? i64(order[first + place]) : first + place; };
        Walk walks[QUERIES_IN_AN_ITEM];
        for (int place = 0; place < size; ++place) walks[place].start(0);
        for (bool descends = true; descends;) {
            descends = false;
            for (int place = 0; place < size; ++place) {
                if (tree.child(walks[place].next()) == 0) continue;
                walks[place].descend(tree, no_shift, point_at(queries, row_of(place)), FAR);
                descends = true;
            }
        }
        for (int place = 0; place < size; ++place) prefetch_leaf(tree, walks[place].next());
        for (int place = 0; place < size; ++place) {
            PlainSearch state(request, point_at(queries, row_of(place)), row_of(place));
            if (request.cubic)
                search_plainly(tree, state);
            else
                walks[place].finish(tree, no_shift, state);
            if (periods.any()) search_images(tree, periods, state);
            state.report();
        }
    }
}

KERNEL points_in_bins(Work work, BinnedPoints bins, NearestRequest request, const double* queries) {
    for (i64 row : work) {
        PlainSearch state(request, point_at(queries, row), row);
        bins.search(state);
        state.report();
    }
}

KERNEL nearest_images(Work work, Periods periods, double* offsets) {
    for (i64 row : work) set_point(offsets, row, periods.nearest(point_at(offsets, row)));
}

}  // namespace nearest
