// Clips a cell by its nearest neighbors, and then by whatever the tree has that is nearer to one of its vertices.
#pragma once
#include "jobs/tessellate/cutter.h"

namespace voronoi {

class CellClipper : CellCutter {
  public:
    INLINE CellClipper(const CellBatch& cells, i64 row, Polyhedron& polyhedron, Bunch& shared)
        : CellCutter(cells, row, polyhedron, shared), neighbors(cells.neighbors + row * cells.k) {}

    FLATTENED CellStatus build(const double* known) {
        batch.walls.start(center, cell);
        measure_reach();
        cut_by_list();
        ROLLED
        for (int pass = 0; pass < 2; ++pass)
            for (i64 image = 0; image < batch.images; ++image)
                if (is_due(image, pass == 1)) cut_by_tree(image);
        return status(known);
    }

  private:
    static constexpr int NEAREST = 16;  // neighbors, nearly all of which cut, so they are not tried first
    static constexpr int LIST_STEP = TEAM_SIZE > 1 ? BUNCH : BUNCH / 2;  // of the others
    const i64* neighbors;
    double covered2 = 0;  // all particles within this have cut

    // An image that the list's ball meets has neighbors that the list lacks, so it goes in the first pass.
    INLINE bool is_due(i64 image, bool is_last_pass) const {
        if (image == 0) return is_last_pass && covered2 <= reach2;
        const double gap2 = norm2(tree.box(0).gap(center - point_at(batch.shifts, image)));
        return gap2 < reach2 && is_last_pass == (gap2 > covered2);
    }

    INLINE void cut_by_list() {
        int count = int(batch.k);
        while (team_load(neighbors[count - 1]) < 0) --count;
        const auto take = [&](int first, int most) {
            const int size = lesser(count - first, most);
            double last = 0;
            team_sync();
            team_for(0, size, [&](int place) { last = set_entry(place, i32(neighbors[first + place]), center); });
            covered2 = team_read(last, size - 1);
            return size;
        };
        int done = take(0, NEAREST);
        ROLLED
        for (int place = 0; place < done; ++place) {
            cut_by(place, CLOSE_DEPTH);
            if (place == NEAREST / 2 - 1 || place == done - 1) measure_reach();
        }
        while (done < count && covered2 <= reach2) {
            const int size = take(done, LIST_STEP);
            cut_by_bunch(size, all_vertices(), CLOSE_DEPTH);
            done += size;
        }
        if (count < batch.k) covered2 = FAR;
    }

    // Lets a team gather the few particles within the reach that have not cut yet. Returns false if they are many.
    INLINE bool cut_by_ball(Point origin, double skipped2) {
        constexpr int MOST_LEAVES = 24, MOST = 3 * BUNCH;
        using Slots = i32[MOST + BUNCH];
        TEAM_MEMORY(Slots, slots);
        i32 count = 0, leaves = 0;
        const auto near = [&](const Bounds& node) { return norm2(node.gap(origin)) < reach2; };
        const bool few = tree.team_walk(near, [&](i32 first, i32 last) {
            team_in_step(last - first, [&](i32 place, bool is_real) {
                const double distance2 = is_real ? norm2(tree.points[first + place] - origin) : FAR;
                team_append(slots, count, distance2 >= skipped2 && distance2 < reach2, first + place);
            });
            return count <= MOST && ++leaves < MOST_LEAVES;
        });
        for (int first = 0; few && first < count; first += BUNCH) {
            const int size = lesser(count - first, BUNCH);
            team_for(0, size, [&](int place) { set_entry(place, slots[first + place], origin); });
            cut_by_bunch(size, all_vertices(), DISTANT_DEPTH);
        }
        return few;
    }

    // A node, the vertices that something in it could be nearer to, and by how much.
    struct NodeOverlap {
        u64 vertices;
        double depth;
        i32 node, face_count;  // the cell's at the time
    };

    INLINE NodeOverlap overlap_with(i32 node, Point origin, double skipped2, u64 chosen = ~0ULL) const {
        NodeOverlap overlap{0, 0, node, cell.face_count};
        const auto corner = [&](int number) {
            const double* entries = tree.boxes + 6 * i64(node) + 3 * i64(number);
            return Point{team_load(entries[0]), team_load(entries[1]), team_load(entries[2])} - origin;
        };
        const Bounds box{corner(0), corner(1)};
        const double nearest2 = norm2(box.gap(Point{0, 0, 0}));
        const double heaviest = batch.weights ? batch.heaviest[node] : 0;
        if (nearest2 >= reach2 || norm2(box.span({0, 0, 0})) < skipped2) return overlap;
        Real deepest{};
        const auto compare = [&](double allowance, auto least_power) {
            const auto reached = [&](Real x, Real y, Real z) {
                const Real depths = (x * x + y * y + z * z) * (1 + POWER_ROUNDING) - allowance - least_power(x, y, z);
                deepest = greater(deepest, depths);
                return u64(team_lanes_above(depths, Real{}));
            };
            if (cell.count <= 64)
                cell.for_each_vector(0, cell.count, [&](i32 first, Real x, Real y, Real z) {
                    overlap.vertices |= reached(x, y, z) << first;
                });
            else
                for_each_run(chosen, [&](int run, i32 begin, i32 end) {
                    cell.for_each_vector(begin, end, [&](i32, Real x, Real y, Real z) {
                        overlap.vertices |= u64(reached(x, y, z) != 0) << run;
                    });
                });
        };
        const NodeFit& fit = reinterpret_cast<const NodeFit*>(batch.fits)[node];
        if (team_load(fit.thin) != 0) {
            constexpr double IGNORED_DEPTHS =
                1.8;  // a power is twice a depth, and cut_by_leaf ignores those of under 1
            compare(weight + IGNORED_DEPTHS * DISTANT_DEPTH * sqrt(nearest2) * radius,
                    [&](Real x, Real y, Real z) { return fit.least_power(origin, x, y, z, heaviest); });
        } else {
            const auto gap2 = [](Real value, double low, double high) {
                return squared(greater(greater(low - value, value - high), Real{}));
            };
            compare(weight - heaviest, [&](Real x, Real y, Real z) {
                return gap2(x, box.lo.x, box.hi.x) + gap2(y, box.lo.y, box.hi.y) + gap2(z, box.lo.z, box.hi.z);
            });
        }
        overlap.vertices &= all_vertices();
        overlap.depth = team_greatest_lane(deepest);
        return overlap;
    }

    INLINE void cut_by_leaf(i32 node, Point origin, double skipped2, u64 chosen) {
        const i32 first = tree.begin(node), count = tree.end(node) - first;
        for (int place = REAL_LANES * team_member(); place < BUNCH; place += TEAM_LANES) {
            const i32 slot = place < count ? first + place : first;
            const Real x = load_reals(tree.points.x + slot) - origin.x;
            const Real y = load_reals(tree.points.y + slot) - origin.y;
            const Real z = load_reals(tree.points.z + slot) - origin.z;
            const Real distance2 = x * x + y * y + z * z;
            const Real levels =
                (batch.weights ? distance2 + (weight - load_reals(batch.weights + slot)) : distance2) * 0.5;
            store_reals(bunch.x + place, x);
            store_reals(bunch.y + place, y);
            store_reals(bunch.z + place, z);
            // Half the depth, at most, since the distance is less than the reach.
            store_reals(bunch.levels + place, distance2 < skipped2
                                                  ? as_reals(FAR)
                                                  : levels + distance2 * (0.5 * DISTANT_DEPTH * radius / sqrt(reach2)));
        }
        team_for(0, BUNCH, [&](int place) { bunch.slots[place] = first + place; });
        cut_by_bunch(count, chosen, DISTANT_DEPTH);
    }

    FLATTENED void cut_by_tree(i64 image) {
        const Point origin = image ? center - point_at(batch.shifts, image) : center;
        const double skipped2 = image == 0 ? covered2 : -1;
        const bool is_done = TEAM_SIZE > 1 && cut_by_ball(origin, skipped2);
        if (!is_done) cut_by_nodes(origin, skipped2);
    }

    // Depth first, the deeper overlap first. Particles within `skipped2` have cut already.
    INLINE void cut_by_nodes(Point origin, double skipped2) {
        using Stack = NodeOverlap[MOST_LEVELS];
        TEAM_MEMORY(Stack, stack);
        team_once([&] { stack[0] = {0, 0, 0, -1}; });
        for (int waiting = 1; waiting > 0;) {
            NodeOverlap next = stack[--waiting];
            if (next.face_count != cell.face_count) next = overlap_with(next.node, origin, skipped2);
            while (next.vertices) {
                const i32 child = team_load(tree.child(next.node));
                if (child == 0) break;
                const NodeOverlap first = overlap_with(child, origin, skipped2, next.vertices);
                const NodeOverlap second = overlap_with(child + 1, origin, skipped2, next.vertices);
                next = first.depth > second.depth ? first : second;
                const NodeOverlap later = first.depth > second.depth ? second : first;
                team_once([&] { stack[waiting] = later; });
                if (later.vertices) ++waiting;
            }
            if (next.vertices) cut_by_leaf(next.node, origin, skipped2, next.vertices);
        }
    }
};

}  // namespace voronoi
