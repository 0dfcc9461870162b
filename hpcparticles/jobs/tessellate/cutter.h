// Cuts one cell by bunches of particles, and keeps track of how far a particle can be and still cut it.
#pragma once
#include "jobs/tessellate/batch.h"
#include "jobs/tessellate/node_fits.h"

namespace voronoi {

// The cell is relative to its particle. A face's label is the slot of the particle across it, or a wall's.
class CellCutter {
  public:
    static constexpr int BUNCH = 32;  // particles, one for each bit of a mask
    struct Bunch {
        double x[BUNCH], y[BUNCH], z[BUNCH], levels[BUNCH], depths[BUNCH];
        i32 slots[BUNCH];
    };

    INLINE CellCutter(const CellBatch& cells, i64 row, Polyhedron& polyhedron, Bunch& shared)
        : batch(cells),
          tree(cells.tree),
          cell(polyhedron),
          bunch(shared),
          own(team_load(cells.slots[row])),
          own_id(team_load(cells.ids[own])),
          center(tree.points[own]),
          weight(cells.weights ? cells.weights[own] : 0) {}

  protected:
    const CellBatch& batch;
    const Tree& tree;
    Polyhedron& cell;
    Bunch& bunch;
    const i64 own, own_id;
    const Point center;
    const double weight;
    double radius = 0;  // of the cell
    double reach2 = 0;  // the squared security radius
    bool has_capacity = true;

    INLINE void measure_reach() {
        const double radius2 = cell.radius2();
        radius = sqrt(radius2);
        if (!has_capacity || cell.count == 0)
            reach2 = 0;
        else if (batch.weights)
            reach2 = squared(radius + sqrt(radius2 + (batch.greatest_weight - weight)));
        else
            reach2 = 4 * radius2;
    }

    // No particle is unknown within `known`, if that is given.
    INLINE CellStatus status(const double* known) const {
        if (!has_capacity) return NEEDS_CAPACITY;
        return known && sqrt(reach2) > *known ? NEEDS_GHOSTS : COMPLETE;
    }

    // The first faces of an upright cell are those toward its own images already.
    INLINE bool is_itself(i32 slot, double distance2) const {
        return distance2 == 0 || (!batch.walls.tilted && team_load(batch.ids[slot]) == own_id);
    }

    // Of the bisector with a particle: the plane where the product with its offset is this.
    INLINE double level_of(i64 slot, double distance2) const {
        return (batch.weights ? distance2 + (weight - batch.weights[slot]) : distance2) / 2;
    }

    INLINE void cut_by(int place, double depth) {
        const Point offset{bunch.x[place], bunch.y[place], bunch.z[place]};
        const i32 slot = bunch.slots[place];
        const double distance2 = norm2(offset);
        if (is_itself(slot, distance2) || !has_capacity) return;
        has_capacity = cell.cut(offset, level_of(slot, distance2), depth * sqrt(distance2) * radius, slot);
    }

    // A set of vertices has a bit for each, or for each run of them in a cell of more than 64.
    INLINE u64 all_vertices() const { return ~0ULL >> clamped(64 - cell.count, 0, 63); }
    template <class Visit>
    INLINE void for_each_run(u64 chosen, Visit visit) const {
        const i32 length = (cell.count / (64 * TEAM_LANES) + 1) * TEAM_LANES;
        for (; chosen && lowest_bit(chosen) * length < cell.count; chosen &= chosen - 1) {
            const int run = lowest_bit(chosen);
            visit(run, run * length, lesser((run + 1) * length, cell.count));
        }
    }

    // For a cell of up to 64. A GPU counts much faster than it finds the bits of a mask.
#if ON_GPU
    INLINE bool is_worth_counting(u64 chosen) const { return chosen == all_vertices(); }
#else
    INLINE static bool is_worth_counting(u64) { return false; }
#endif

    template <class Visit>
    INLINE void for_each_vertex(u64 chosen, Visit visit) const {
        const auto visit_run = [&](int, i32 begin, i32 end) {
            for (i32 number = begin; number < end; ++number) visit(cell.vertex(number));
        };
        if (cell.count > 64) return for_each_run(chosen, visit_run);
        if (is_worth_counting(chosen)) return visit_run(0, 0, cell.count);
        for (; chosen; chosen &= chosen - 1) visit(cell.vertex(lowest_bit(chosen)));
    }

    // Tries particles in vectors against the vertices in `chosen`. Returns those that pass one, and by how much.
    INLINE u32 cutters_in(int count, u64 chosen) const {
        u32 cutters = 0;
        constexpr int TOGETHER = REAL_LANES > 1 ? 2 : 1;  // vectors that share the load of a vertex
        for (int first = 0; first < count; first += TOGETHER * TEAM_LANES) {
            Real highest[TOGETHER], x[TOGETHER], y[TOGETHER], z[TOGETHER];
            for (int part = 0; part < TOGETHER; ++part) {
                const int place = first + part * TEAM_LANES;
                highest[part] = as_reals(-FAR);
                x[part] = team_load_reals(bunch.x + place);
                y[part] = team_load_reals(bunch.y + place);
                z[part] = team_load_reals(bunch.z + place);
            }
            for_each_vertex(chosen, [&](Point vertex) {
                for (int part = 0; part < TOGETHER; ++part)
                    highest[part] =
                        greater(highest[part], x[part] * vertex.x + y[part] * vertex.y + z[part] * vertex.z);
            });
            for (int part = 0; part < TOGETHER; ++part) {
                const int place = first + part * TEAM_LANES;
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
        constexpr int FEW = 4;  // cutters, which take their order as it comes
        u32 cutters = cutters_in(count, chosen);
        if (cutters == 0) return;
        for (bool choosy = true; cutters;) {
            choosy = choosy && count_bits(cutters) > FEW;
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
        bunch.x[place] = offset.x;
        bunch.y[place] = offset.y;
        bunch.z[place] = offset.z;
        bunch.slots[place] = slot;
        bunch.levels[place] = level_of(slot, norm2(offset));
        return norm2(offset);
    }
};

}  // namespace voronoi
