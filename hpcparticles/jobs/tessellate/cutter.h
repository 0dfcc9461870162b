// Cuts one cell by bunches of particles, and keeps track of how far a particle can be and still cut it.
#pragma once
#include "jobs/tessellate/batch.h"

// The cell is relative to its particle. A face's label is the slot of the particle across it, or a wall's.
class CellCutter {
  public:
    static constexpr int BUNCH = 32;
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
    // A plane cuts only if it is this deep, relative to the cell. Beyond the nearest neighbors that is more than
    // rounding, or every point of a sphere or a ring would shave the vertex at its center.
    static constexpr double CLOSE = 1e-15, DISTANT = 2e-13;
    const CellBatch& batch;
    const Tree& tree;
    Polyhedron& cell;
    Bunch& bunch;
    const i64 own, own_id;
    const Point center;
    const double weight;
    double radius = 0, reach2 = 0;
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
};
