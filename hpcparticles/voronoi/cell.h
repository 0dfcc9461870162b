// Builds Voronoi and radical cells: each is cut by its neighbors, nearest first, until no other particle can reach it.
#pragma once
#include "voronoi/node_fits.h"
#include "voronoi/polyhedron.h"

enum CellStatus { COMPLETE, NEEDS_GHOSTS, NEEDS_ROOM };

// The box, which may be turned or tilted. Its edges are right-handed, and the open ones lie across the periodic ones.
ARGUMENT struct Walls {
    double corner[3];
    double edges[9];
    double duals[9];  // their products with an offset give it in edges
    double reach[3];  // of a cell along each periodic edge, in edges
    i32 periodic[3];
    i32 tilted;  // if not, the first faces of a cell are those toward its own images

    // Sets the cell to a parallelepiped that holds it.
    INLINE void start(Point center, Polyhedron& cell) const {
        const Point from_center = point_at(corner, 0) - center;
        Point first{0, 0, 0};
        double sides[9];
        for (int axis = 0; axis < 3; ++axis) {
            const Point edge = point_at(edges, axis);
            first = first + edge * (periodic[axis] ? -reach[axis] : dot(from_center, point_at(duals, axis)));
            set_point(sides, axis, periodic[axis] ? edge * (2 * reach[axis]) : edge);
        }
        cell.reset(periodic[0] || periodic[1] || periodic[2] ? first : from_center, sides);
    }
};

ARGUMENT struct CellBatch {
    Tree tree;
    Walls walls;
    const i64* ids;          // by slot
    const double* weights;   // squared radii by slot, padded as the points are; null for Voronoi cells
    const double* heaviest;  // the greatest weight in each node
    const double* fits;      // a NodeFit for each node
    double greatest_weight;  // in any block
    const double* shifts;    // of the images of the tree to search, none first
    i64 images;
    const i64* slots;      // the particles whose cells to build
    const i64* neighbors;  // k slots for each, the particle itself among them
    const double* known;   // for each, how far the tree has every particle; null if it has all that matter
    i64 k;
    i64 capacity;     // vertices in each worker's scratch memory
    double* scratch;  // null where it is the memory that a team shares
    i32 team_doubles;
    u8* statuses;
};

// The cell is relative to its particle. A face's label is the slot of the particle across it, or a wall's.
class CellBuilder {
  public:
    static constexpr int BUNCH = 32;
    struct Bunch {
        double x[BUNCH], y[BUNCH], z[BUNCH], levels[BUNCH], depths[BUNCH];
        i32 slots[BUNCH];
    };

    INLINE CellBuilder(const CellBatch& cells, i64 row, Polyhedron& polyhedron, Bunch& shared)
        : batch(cells),
          tree(cells.tree),
          cell(polyhedron),
          bunch(shared),
          neighbors(cells.neighbors + row * cells.k),
          own(team_load(cells.slots[row])),
          own_id(team_load(cells.ids[own])),
          center(tree.points[own]),
          weight(cells.weights ? cells.weights[own] : 0) {}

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
    // A plane cuts only if it is this deep, relative to the cell. Beyond the nearest neighbors that is more than
    // rounding, or every point of a sphere or a ring would shave the vertex at its center.
    static constexpr double CLOSE = 1e-15, DISTANT = 2e-13;
    const CellBatch& batch;
    const Tree& tree;
    Polyhedron& cell;
    Bunch& bunch;
    const i64* neighbors;
    const i64 own, own_id;
    const Point center;
    const double weight;
    double radius = 0, reach2 = 0,
           covered2 = 0;  // no particle beyond the reach can cut, and all within `covered2` have
    bool fits = true;

    INLINE void measure_reach() {
        const double radius2 = cell.radius2();
        radius = sqrt(radius2);
        reach2 = !fits || cell.count == 0 ? 0
                 : batch.weights          ? squared(radius + sqrt(radius2 + (batch.greatest_weight - weight)))
                                          : 4 * radius2;
    }
    INLINE double level_of(i64 slot, double distance2) const {
        return (batch.weights ? distance2 + (weight - batch.weights[slot]) : distance2) / 2;
    }

    INLINE void cut_by(int place, double depth) {
        const Point offset{bunch.x[place], bunch.y[place], bunch.z[place]};
        const i32 slot = bunch.slots[place];
        const double distance2 = norm2(offset);
        if (distance2 == 0 || (!batch.walls.tilted && team_load(batch.ids[slot]) == own_id)) return;
        fits = fits && cell.cut(offset, level_of(slot, distance2), depth * sqrt(distance2) * radius, slot);
    }

    // A set of vertices has a bit for each, or for each run of them in a cell of more than 64.
    INLINE u64 all_vertices() const { return ~0ULL >> clamped(64 - cell.count, 0, 63); }
    template <class Visit>
    INLINE void for_each_run(u64 chosen, Visit visit) const {
        const i32 length = (cell.count / (64 * TEAM_LANES) + 1) * TEAM_LANES;
        for (; chosen && lowest_bit(chosen) * length < cell.count; chosen &= chosen - 1)
            visit(lowest_bit(chosen), lowest_bit(chosen) * length,
                  lesser((lowest_bit(chosen) + 1) * length, cell.count));
    }

    // Tries particles in vectors against the vertices in `chosen`. Returns those that pass one, and by how much.
    INLINE u32 cutters_in(int count, u64 chosen) const {
        u32 cutters = 0;
        constexpr int TOGETHER = REAL_LANES > 1 ? 2 : 1;
        for (int first = 0; first < count; first += TOGETHER * TEAM_LANES) {
            Real highest[TOGETHER], x[TOGETHER], y[TOGETHER], z[TOGETHER];
            for (int part = 0, place = first; part < TOGETHER; ++part, place += TEAM_LANES) {
                highest[part] = as_reals(-FAR);
                x[part] = team_load_reals(bunch.x + place), y[part] = team_load_reals(bunch.y + place),
                z[part] = team_load_reals(bunch.z + place);
            }
            const auto try_vertex = [&](Point vertex) {
                for (int part = 0; part < TOGETHER; ++part)
                    highest[part] =
                        greater(highest[part], x[part] * vertex.x + y[part] * vertex.y + z[part] * vertex.z);
            };
            if (cell.count > 64)
                for_each_run(chosen, [&](int, i32 begin, i32 end) {
                    for (i32 number = begin; number < end; ++number) try_vertex(cell.vertex(number));
                });
            else if (ON_GPU && chosen == all_vertices())
                for (i32 number = 0; number < cell.count; ++number) try_vertex(cell.vertex(number));
            else
                for (u64 rest = chosen; rest; rest &= rest - 1) try_vertex(cell.vertex(lowest_bit(rest)));
            for (int part = 0, place = first; part < TOGETHER; ++part, place += TEAM_LANES) {
                const Real levels = team_load_reals(bunch.levels + place);
                team_store_reals(bunch.depths + place, highest[part] - levels);
                cutters |= team_lanes_above(highest[part], levels) << place;
            }
        }
        team_sync();
        return cutters & u32((1ULL << count) - 1);
    }

    INLINE int deepest_of(u32 cutters) const {
        int deepest = lowest_bit(cutters);
        for (u32 rest = cutters; rest; rest &= rest - 1)
            deepest = bunch.depths[lowest_bit(rest)] > bunch.depths[deepest] ? lowest_bit(rest) : deepest;
        return deepest;
    }

    // Where many cut, the deepest goes first, which spares the faces that it would take away again.
    INLINE void cut_by_bunch(int count, u64 chosen, double depth) {
        u32 cutters = cutters_in(count, chosen);
        if (cutters == 0) return;
        for (bool choosy = true; cutters;) {
            choosy = choosy && count_bits(cutters) > 4;
            const int place = choosy ? deepest_of(cutters) : lowest_bit(cutters);
            cut_by(place, depth);
            cutters &= ~(1U << place);
            team_sync();
            if (choosy) cutters &= cutters_in(count, all_vertices());
            choosy = choosy && cell.count <= 64;
        }
        measure_reach();
    }

    // Returns the squared distance.
    INLINE double set_entry(int place, i32 slot, Point origin) const {
        const Point offset = tree.points[slot] - origin;
        bunch.x[place] = offset.x, bunch.y[place] = offset.y, bunch.z[place] = offset.z;
        bunch.levels[place] = level_of(bunch.slots[place] = slot, norm2(offset));
        return norm2(offset);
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
            for (i32 child = 0; next.vertices && (child = team_load(tree.child(next.node)));) {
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

// All members of a team call use(row, cell) on each cell that is complete. A radical cell may have no vertices.
template <class Use>
INLINE void for_each_cell(const Teams& work, const CellBatch& batch, Use use) {
    TEAM_MEMORY(CellBuilder::Bunch, bunch);
    if (!ON_GPU) bunch = {};  // spare lanes with stray bits could be slow
    double* memory = batch.scratch + work.worker() * batch.capacity * Polyhedron::DOUBLES_PER_VERTEX;
#if ON_GPU
    if (batch.team_doubles) memory = team_scratch(batch.team_doubles);
#endif
    for (i64 row : work) {
        Polyhedron cell(memory, batch.capacity);
        const CellStatus status = CellBuilder(batch, row, cell, bunch).build(batch.known ? batch.known + row : nullptr);
        team_once([&] { batch.statuses[row] = u8(status); });
        if (status == COMPLETE) use(row, cell);
    }
}
