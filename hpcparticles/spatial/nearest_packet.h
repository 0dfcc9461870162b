// The fast path to a few nearest neighbors: a packet of nearby queries, one in each lane, walks the tree together.
//
// Each point of a leaf is measured against all lanes at once, in single precision, and each lane keeps its best k + 1
// in order. If the last of those is clearly beyond the others, rounding has not changed which are the best k. A query
// for which that fails goes to the plain search, so the results are always the plain search's.
#pragma once
#include "spatial/nearest.h"

namespace nearest {

constexpr int MOST_PACKET_NEIGHBORS = 8;
constexpr int QUERIES_IN_PACKETS = 32;  // in one item of work
static_assert(QUERIES_IN_PACKETS % LANES == 0, "an item is whole packets");
EXPORT(MOST_PACKET_NEIGHBORS, QUERIES_IN_PACKETS);

// What the members of a team hand to each other.
struct PacketMemory {
    alignas(64) float x[LEAF_SIZE], y[LEAF_SIZE], z[LEAF_SIZE];
    alignas(64) i32 winners[MOST_PACKET_NEIGHBORS][LANES];
    Point queries[LANES];
};
static_assert(LEAF_SIZE % LANES == 0, "a leaf is converted in whole vectors");

// A node's box, less an origin and times a scale, in single precision.
#if ON_GPU
struct NarrowBox {
    Bounds box;
    INLINE float low(int axis) const { return float(box.lo[axis]); }
    INLINE float high(int axis) const { return float(box.hi[axis]); }
};

INLINE NarrowBox narrow_box(const Tree& tree, i32 node, Point origin, double scale) {
    const Bounds box = tree.box(node);
    return {{(box.lo - origin) * scale, (box.hi - origin) * scale}};
}
#else
// The first four of the box's six numbers, and the last four.
struct NarrowBox {
    Vector<float, 4> first, last;
    INLINE float low(int axis) const { return first[axis]; }
    INLINE float high(int axis) const { return last[axis + 1]; }
};

INLINE NarrowBox narrow_box(const Tree& tree, i32 node, Point origin, double scale) {
    using Four = Vector<double, 4>;
    const double* numbers = tree.boxes + 6 * i64(node);
    const Four first = (load_as<Four>(numbers) - Four{origin.x, origin.y, origin.z, origin.x}) * scale;
    const Four last = (load_as<Four>(numbers + 2) - Four{origin.z, origin.x, origin.y, origin.z}) * scale;
    return {__builtin_convertvector(first, Vector<float, 4>), __builtin_convertvector(last, Vector<float, 4>)};
}
#endif

// For k up to Size. With fewer, the first places of each list are blocked, so that it always ends with the k-th.
template <int Size>
class PacketSearch {
  public:
    INLINE PacketSearch(const Tree& searched, const NearestRequest& asked, PacketMemory& shared)
        : tree(searched), request(asked), memory(shared), blocked(Size - int(asked.k)) {}

    // Finds the neighbors of `count` rows of `queries`, at most LANES.
    INLINE void run(const double* queries, const i32* rows, int count, const Periods& periods) {
        team_for(0, LANES, [&](int lane) { memory.queries[lane] = point_at(queries, rows[lesser(lane, count - 1)]); });
        origin = memory.queries[count / 2];
        move_home();
        start_lists();
        scan(home);
        for (i32 node = home; node != 0; node = tree.parent(node)) search_below(Tree::sibling(node));
        UNROLLED for (int place = 0; place < Size; ++place) store(memory.winners[place], slots[place]);
        const u32 proven = true_lanes(best[Size] > limit2);
        team_sync();
        team_for(0, count, [&](int lane) {
            PlainSearch state(request, memory.queries[lane], rows[lane]);
            if (!(proven >> lane & 1) || !take_winners(lane, state)) search_plainly(tree, state);
            if (periods.any()) search_images(tree, periods, state);
            state.report();
        });
    }

  private:
    // A distance d from a query at q is off by under 2.5e-7 (d + |q|): each coordinate is rounded by 6e-8 of itself,
    // and the sum of squares by three times that. Two distances are compared, and the limit is rounded too.
    static constexpr float ROUNDING = 1e-6f;
    static constexpr float LEAST_DISTANCE = 1e-15f;  // its square is clear of underflow
    static constexpr float BEYOND = 1e36f;           // a squared distance that stands for none, clear of overflow

    const Tree& tree;
    const NearestRequest& request;
    PacketMemory& memory;
    const int blocked;
    i32 home = 0;  // the leaf at which a walk starts
    Point origin{};
    double scale = 1;
    Floats x{}, y{}, z{}, slack{};
    Floats limit2{};  // nothing farther can be among the best k
    Floats best[Size + 1] = {};
    Ints slots[Size] = {};

    // From the last packet's leaf, up to a node around this one, and down again.
    INLINE void move_home() {
        while (home != 0 && largest_entry(tree.box(home).gap(origin)) > 0) home = tree.parent(home);
        while (tree.child(home) != 0) home = tree.nearer_child(tree.child(home), origin);
    }

    INLINE void start_lists() {
        scale = 1 / greater(largest_entry(tree.box(tree.parent(home)).span(origin)), 1 / FAR);
        team_for(0, LANES, [&](int lane) {
            const Point offset = (memory.queries[lane] - origin) * scale;
            memory.x[lane] = float(offset.x);
            memory.y[lane] = float(offset.y);
            memory.z[lane] = float(offset.z);
        });
        x = load(memory.x);
        y = load(memory.y);
        z = load(memory.z);
        slack = ROUNDING * (magnitude(x) + magnitude(y) + magnitude(z)) + LEAST_DISTANCE;
        UNROLLED for (int place = 0; place < Size; ++place) best[place] = broadcast(place < blocked ? -1 : BEYOND);
        best[Size] = limit2 = broadcast(BEYOND);
    }

    INLINE static Floats length2(Floats dx, Floats dy, Floats dz) {
        return multiply_add(dx, dx, multiply_add(dy, dy, dz * dz));
    }

    // The squared distance from each lane to a node's box.
    INLINE Floats gaps2(i32 node) const {
        const NarrowBox box = narrow_box(tree, node, origin, scale);
        const auto gap = [&](Floats query, int axis) {
            return lesser(greater(query, broadcast(box.low(axis))), broadcast(box.high(axis))) - query;
        };
        return length2(gap(x, 0), gap(y, 1), gap(z, 2));
    }

    // Of two children, the nearer to the first lane that wants both goes first.
    INLINE void search_below(i32 top) {
        i32 stack[MOST_LEVELS];
        int waiting = 0;
        for (i32 node = top;; node = stack[--waiting]) {
            bool is_wanted = true_lanes(gaps2(node) <= limit2) != 0;
            while (is_wanted && tree.child(node) != 0) {
                const i32 first = tree.child(node);
                const Floats to_first = gaps2(first), to_second = gaps2(first + 1);
                const u32 want_first = true_lanes(to_first <= limit2), want_second = true_lanes(to_second <= limit2);
                const u32 want_both = want_first & want_second;
                const u32 deciding = want_both ? 1U << lowest_bit(want_both) : want_first | want_second;
                node = first + i32((true_lanes(to_second < to_first) & deciding) != 0);
                stack[waiting] = Tree::sibling(node);
                waiting += ((want_first != 0) & (want_second != 0)) ? 1 : 0;
                is_wanted = deciding != 0;
            }
            if (is_wanted) scan(node);
            if (waiting == 0) return;
        }
    }

    INLINE void scan(i32 leaf) {
        const i32 first = tree.begin(leaf), count = tree.size(leaf);
        team_sync();
        for (int place = 0; place < count; place += LANES) {
            store(memory.x + place, narrowed(tree.points.x + first + place, origin.x, scale));
            store(memory.y + place, narrowed(tree.points.y + first + place, origin.y, scale));
            store(memory.z + place, narrowed(tree.points.z + first + place, origin.z, scale));
        }
        team_sync();
        const auto distance2 = [&](int place) {
            return length2(x - memory.x[place], y - memory.y[place], z - memory.z[place]);
        };
        if constexpr (Size == 1) {
            Ints slot = broadcast(first);
            for (int place = 0; place < count; ++place) {
                insert(distance2(place), slot);
                slot += 1;
            }
        } else {
            // Longer lists cost more than a second measurement, so only points that some lane wants are inserted.
            u32 wanted = 0;
            for (int place = 0; place < count; ++place)
                wanted |= u32(true_lanes(distance2(place) <= limit2) != 0) << place;
            for (; wanted; wanted &= wanted - 1)
                insert(distance2(lowest_bit(wanted)), broadcast(first + lowest_bit(wanted)));
        }
        limit2 = squared(square_root(best[Size - 1]) * (1 + ROUNDING) + slack);
    }

    // One step of an insertion sort in every lane, with no branch.
    INLINE void insert(Floats distance2, Ints slot) {
        best[Size] = lesser(greater(distance2, best[Size - 1]), best[Size]);
        UNROLLED for (int place = Size - 1; place > 0; --place) {
            const Ints arriving = distance2 < best[place - 1] ? slots[place - 1] : slot;
            slots[place] = distance2 < best[place] ? arriving : slots[place];
            best[place] = lesser(greater(distance2, best[place - 1]), best[place]);
        }
        slots[0] = distance2 < best[0] ? slot : slots[0];
        best[0] = lesser(distance2, best[0]);
    }

    // Measures a lane's winners exactly. Returns false if they tie, or if two may be images of one point.
    INLINE bool take_winners(int lane, PlainSearch& state) const {
        double last = -1;
        bool rises = true;
        for (int place = blocked; place < Size; ++place) {
            const i32 slot = memory.winners[place][lane];
            const double measure = norm2(tree.points[slot] - state.center);
            state.slots[place - blocked] = slot;
            state.measures[place - blocked] = measure;
            rises &= measure > last;
            last = measure;
        }
        if (!rises || last >= squared(request.half_period)) return false;
        state.count = request.k;
        return true;
    }
};

}  // namespace nearest
