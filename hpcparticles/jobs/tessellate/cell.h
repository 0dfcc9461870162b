// Builds Voronoi and radical cells by clipping: a cell starts as the box, and the bisector with each neighbor cuts it.
//
//   1. The launch brings each particle's nearest neighbors, the walls and the tree (batch.h).
//   2. Those neighbors cut the polyhedron (polyhedron.h), nearest first. The cutter tracks the security radius, beyond
//      which no particle can cut any more (cutter.h).
//   3. If the neighbors end within that radius, the tree is searched for a particle nearer to any vertex, until there
//      is none. Fitted bounds keep that search short on sheets and curves (node_fits.h).
//   4. A cell that a foreign block could still cut asks for ghosts (extents.h). A complete one goes to the kernel that
//      wanted it, such as the one that measures it (measures.h).
//
// On the CPU, cells that are well inside a large block skip steps 1 to 3: they are read from a triangulation (star.h).
#pragma once
#include "jobs/tessellate/cutter.h"
#include "jobs/tessellate/node_fits.h"
#include "jobs/tessellate/star.h"

class CellBuilder : CellCutter {
  public:
    INLINE CellBuilder(const CellBatch& cells, i64 row, Polyhedron& polyhedron, Bunch& shared)
        : CellCutter(cells, row, polyhedron, shared), neighbors(cells.neighbors + row * cells.k) {}

    FLATTENED CellStatus build(const double* known) {
        batch.walls.start(center, cell);
        measure_reach();
        cut_by_list();
        // An image that the list's ball meets has neighbors that the list lacks, so it goes first.
        ROLLED
        for (int late = 0; late < 2; ++late) {
            for (i64 image = 1 - late; image < batch.images; ++image) {
                const double gap2 = image ? norm2(tree.box(0).gap(center - point_at(batch.shifts, image))) : 0;
                if (image ? gap2 < reach2 && late == (gap2 > covered2) : covered2 <= reach2) cut_by_tree(image);
            }
        }
        if (!fits) return NEEDS_ROOM;
        return known && sqrt(reach2) > *known ? NEEDS_GHOSTS : COMPLETE;
    }

  private:
    static constexpr int NEAREST = 16;
    const i64* neighbors;
    double covered2 = 0;  // all particles within this have cut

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
            cut_by(place, CLOSE);
            if (place == 7 || place == done - 1) measure_reach();
        }
        while (done < count && covered2 <= reach2) {
            const int size = take(done, ON_GPU ? BUNCH : BUNCH / 2);
            cut_by_bunch(size, all_vertices(), CLOSE);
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
            cut_by_bunch(size, all_vertices(), DISTANT);
        }
        return few;
    }

    // A node, the vertices that something in it could be nearer to, and by how much.
    struct Threat {
        u64 vertices;
        double depth;
        i32 node, face_count;  // the cell's at the time
    };

    INLINE Threat threat_of(i32 node, Point origin, double skipped2, u64 chosen = ~0ULL) const {
        Threat threat{0, 0, node, cell.face_count};
        const auto corner = [&](int number) {
            const double* entries = tree.boxes + 6 * i64(node) + 3 * i64(number);
            return Point{team_load(entries[0]), team_load(entries[1]), team_load(entries[2])} - origin;
        };
        const Bounds box{corner(0), corner(1)};
        const double nearest2 = norm2(box.gap(Point{0, 0, 0})), heaviest = batch.weights ? batch.heaviest[node] : 0;
        if (nearest2 >= reach2 || norm2(box.span({0, 0, 0})) < skipped2) return threat;
        Real deepest{};
        const auto compare = [&](double allowance, auto least_power) {
            const auto reached = [&](Real x, Real y, Real z) {
                const Real depths = (x * x + y * y + z * z) * (1 + 4e-15) - allowance - least_power(x, y, z);
                deepest = greater(deepest, depths);
                return u64(team_lanes_above(depths, Real{}));
            };
            if (cell.count <= 64)
                cell.for_each_vector(0, cell.count, [&](i32 first, Real x, Real y, Real z) {
                    threat.vertices |= reached(x, y, z) << first;
                });
            else
                for_each_run(chosen, [&](int run, i32 begin, i32 end) {
                    cell.for_each_vector(begin, end, [&](i32, Real x, Real y, Real z) {
                        threat.vertices |= u64(reached(x, y, z) != 0) << run;
                    });
                });
        };
        const NodeFit& fit = reinterpret_cast<const NodeFit*>(batch.fits)[node];
        if (team_load(fit.thin) != 0) {
            compare(weight + 1.8 * DISTANT * sqrt(nearest2) * radius,
                    [&](Real x, Real y, Real z) { return fit.least_power(origin, x, y, z, heaviest); });
        } else {
            const auto gap2 = [](Real value, double low, double high) {
                return squared(greater(greater(low - value, value - high), Real{}));
            };
            compare(weight - heaviest, [&](Real x, Real y, Real z) {
                return gap2(x, box.lo.x, box.hi.x) + gap2(y, box.lo.y, box.hi.y) + gap2(z, box.lo.z, box.hi.z);
            });
        }
        threat.vertices &= all_vertices();
        threat.depth = team_greatest_lane(deepest);
        return threat;
    }

    INLINE void cut_by_leaf(i32 node, Point origin, double skipped2, u64 chosen) {
        const i32 first = tree.begin(node), count = tree.end(node) - first;
        for (int place = REAL_LANES * team_member(); place < BUNCH; place += TEAM_LANES) {
            const i32 slot = place < count ? first + place : first;
            const Real x = load_reals(tree.points.x + slot) - origin.x, y = load_reals(tree.points.y + slot) - origin.y,
                       z = load_reals(tree.points.z + slot) - origin.z;
            const Real distance2 = x * x + y * y + z * z;
            const Real levels =
                (batch.weights ? distance2 + (weight - load_reals(batch.weights + slot)) : distance2) * 0.5;
            store_reals(bunch.x + place, x), store_reals(bunch.y + place, y), store_reals(bunch.z + place, z);
            // Half the depth, at most, since the distance is less than the reach.
            store_reals(bunch.levels + place, distance2 < skipped2
                                                  ? as_reals(FAR)
                                                  : levels + distance2 * (0.5 * DISTANT * radius / sqrt(reach2)));
        }
        team_for(0, BUNCH, [&](int place) { bunch.slots[place] = first + place; });
        cut_by_bunch(count, chosen, DISTANT);
    }

    FLATTENED void cut_by_tree(i64 image) {
        const Point origin = image ? center - point_at(batch.shifts, image) : center;
        const double skipped2 = image == 0 ? covered2 : -1;
        if (ON_GPU && cut_by_ball(origin, skipped2)) return;
        using Stack = Threat[MOST_LEVELS];
        TEAM_MEMORY(Stack, stack);
        team_once([&] { stack[0] = {0, 0, 0, -1}; });
        for (int waiting = 1; waiting > 0;) {
            Threat next = stack[--waiting];
            if (next.face_count != cell.face_count) next = threat_of(next.node, origin, skipped2);
            while (next.vertices) {
                const i32 child = team_load(tree.child(next.node));
                if (child == 0) break;
                const Threat first = threat_of(child, origin, skipped2, next.vertices),
                             second = threat_of(child + 1, origin, skipped2, next.vertices);
                next = first.depth > second.depth ? first : second;
                const Threat later = first.depth > second.depth ? second : first;
                team_once([&] { stack[waiting] = later; });
                waiting += later.vertices != 0;
            }
            if (next.vertices) cut_by_leaf(next.node, origin, skipped2, next.vertices);
        }
    }
};

INLINE CellStatus build_cell(const CellBatch& batch, i64 row, Polyhedron& cell, CellCutter::Bunch& bunch,
                             [[maybe_unused]] i64 worker) {
    const double* known = batch.known ? batch.known + row : nullptr;
#if !ON_GPU
    if (batch.stars.table) return StarReader(batch, row, cell, worker).build(known);
#endif
    return CellBuilder(batch, row, cell, bunch).build(known);
}

// All members of a team call use(row, cell) on each cell that is complete. A radical cell may have no vertices.
template <class Use>
INLINE void for_each_cell(const Teams& work, const CellBatch& batch, Use use) {
    TEAM_MEMORY(CellCutter::Bunch, bunch);
    if (!ON_GPU) bunch = {};  // spare lanes with stray bits could be slow
    double* memory = batch.scratch + work.worker() * batch.capacity * Polyhedron::DOUBLES_PER_VERTEX;
#if ON_GPU
    if (batch.team_doubles) memory = team_scratch(batch.team_doubles);
#endif
    for (i64 row : work) {
        Polyhedron cell(memory, batch.capacity);
        const CellStatus status = build_cell(batch, row, cell, bunch, work.worker());
        team_once([&] { batch.statuses[row] = u8(status); });
        if (status == COMPLETE) use(row, cell);
    }
}
