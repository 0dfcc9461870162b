// Integrates fields that are linear in each tetrahedron over pixels and voxels, exactly.
//
// A tetrahedron is cut to a layer of the grid, or to the depth of a view, and a very wide one to tiles. For each corner
// of a pixel under it, two more cuts give the mass that lies below that corner along both axes (tetrahedra.h).
// Differences of those are the masses in the pixels.
#pragma once
#include "jobs/density/estimators/tetrahedra.h"
#include "jobs/density/estimators/weights.h"
#include "jobs/density/views/patch.h"

namespace dtfe {

// The two axes across a view, and then its depth.
struct ViewAxes {
    int axes[3];

    INLINE explicit ViewAxes(int depth) : axes{depth == 0 ? 1 : 0, depth == 2 ? 1 : 2, depth} {}
    INLINE int operator[](int side) const { return axes[side]; }
};

// `shifted` moves each lane up by one, and the first becomes the last of `before`.
#if ON_GPU
INLINE bool adds_alone(const Work&) { return false; }
INLINE Real shifted(Real before, Real) { return before; }
#else
INLINE bool adds_alone(const Work& work) { return !work.shared; }
INLINE Real shifted(Real before, Real value) {
    Real moved;
    moved[0] = before[REAL_LANES - 1];
    UNROLLED for (int lane = 1; lane < REAL_LANES; ++lane) moved[lane] = value[lane - 1];
    return moved;
}
#endif

// With one field, that is the density of one `map`. With four, they are the tetrahedron's barycentric coordinates, of
// which the density of any number of maps is a sum.
template <int Fields>
class Deposit {
  public:
    INLINE Deposit(const Work& launch, const Patch& target, const Weights& by_vertex, int depth, int only_map)
        : work(launch), patch(target), densities(by_vertex), axes(depth), map(only_map) {}

    FUNCTION void add(const double* points, const i32* rows, double volume) {
        vertices = rows;
        Solid whole{{}, volume};
        for (int number = 0; number < 4; ++number) {
            Corner<Fields>& corner = whole.corners[number];
            if constexpr (Fields == 1)
                corner.values[0] = densities.of(vertices[number], map);
            else
                corner.values[number] = 1;
            for (int side = 0; side < 3; ++side)
                corner.at[side] = patch.grid.coordinate(points[3 * i64(vertices[number]) + axes[side]], axes[side]);
        }
        const int depth = axes[2];
        const bool is_projected = patch.strides[depth] == 0;
        if (is_projected && patch.extent[depth] == patch.grid.shape[depth]) return project(whole, 0);
        for (int side = 0; side < 2; ++side)
            if (const Span span(whole, side); !patch.meets(span.first, span.last, axes[side])) return;
        in_slabs(whole, 2, is_projected ? NEVER : 1,
                 [&](const Solid& part, i64 layer) { project(part, patch.offset(layer, depth)); });
    }

  private:
    using Solid = Tetrahedron<Fields>;
    // The rounding of a difference grows with the pixels that a tetrahedron covers, so that is bounded.
    static constexpr i64 TILE = 64, NEVER = 1LL << 60;
    const Work& work;
    const Patch& patch;
    const Weights& densities;
    const ViewAxes axes;
    const int map;
    const i32* vertices = nullptr;  // of the tetrahedron that is being added

    // The grid cells that a tetrahedron meets along one axis.
    struct Span {
        i64 first, last;

        INLINE Span(const Solid& solid, int side) {
            const auto at = [&](int corner) { return solid.corners[corner].at[side]; };
            first = floor_index(lesser(lesser(at(0), at(1)), lesser(at(2), at(3))));
            last = floor_index(greater(greater(at(0), at(1)), greater(at(2), at(3))));
        }
        INLINE i64 length() const { return last - first + 1; }
    };

    // Calls add(values, mass) on each map, given the integrals of the fields.
    template <class Number, class Add>
    INLINE void for_each_map(const Number* integrals, Add add) const {
        if constexpr (Fields == 1) return add(patch.values + map * densities.map_size, integrals[0]);
        for (int each = 0; each < densities.maps; ++each) {
            Number mass{};
            for (int field = 0; field < Fields; ++field) mass += integrals[field] * densities.of(vertices[field], each);
            add(patch.values + each * densities.map_size, mass);
        }
    }

    INLINE i64 next_visible(i64 index, int axis) const {
        if (patch.offset(index, axis) >= 0) return index;
        if (patch.grid.periodic[axis]) return index + wrapped(patch.start[axis] - index, patch.grid.shape[axis]);
        return index < patch.start[axis] ? patch.start[axis] : NEVER;
    }

    // Of the visible indices from this one on.
    INLINE i64 end_of_run(i64 index, int axis) const {
        const i64 stop = patch.start[axis] + patch.extent[axis], count = patch.grid.shape[axis];
        if (patch.grid.periodic[axis]) return index + 1 + wrapped(stop - 1 - index, count);
        return stop == count ? NEVER : stop;
    }

    // Visits the parts in visible runs of up to `thickness` grid cells, each with the run's first index.
    template <class Visit>
    FUNCTION void in_slabs(const Solid& whole, int side, i64 thickness, Visit visit) const {
        const Span span(whole, side);
        for (i64 first = next_visible(span.first, axes[side]); first <= span.last && !work.interrupted();) {
            const i64 stop = lesser(first + thickness, end_of_run(first, axes[side]));
            clip(whole, side, double(first), ABOVE, [&](const Solid& above) {
                clip(above, side, double(stop), BELOW, [&](const Solid& part) { visit(part, first); });
            });
            first = next_visible(stop, axes[side]);
        }
    }

    // A cut along each of the two sides leaves tiles. Counting those cuts spares the GPU a stack of unknown depth.
    // Inlined, this and `add_pixels` make six copies, which take NVRTC 18 seconds.
    template <int Cuts = 0>
    __attribute__((noinline)) FUNCTION void project(const Solid& solid, i64 place) const {
        const Span rows(solid, 0), columns(solid, 1);
        if (rows.length() == 1 && columns.length() == 1)
            return add_whole(solid, place + patch.offset(rows.first, axes[0]) + patch.offset(columns.first, axes[1]));
        if (!patch.meets(rows.first, rows.last, axes[0]) || !patch.meets(columns.first, columns.last, axes[1])) return;
        if (greater(rows.length(), columns.length()) <= TILE + 2) return add_pixels(solid, rows, columns, place);
        if constexpr (Cuts < 2) {
            const int longer_side = rows.length() > columns.length() ? 0 : 1;
            in_slabs(solid, longer_side, TILE, [&](const Solid& part, i64) { project<Cuts + 1>(part, place); });
        }
    }

    INLINE void add_whole(const Solid& solid, i64 place) const {
        if (place < 0) return;
        double integrals[Fields] = {};
        for (const Corner<Fields>& corner : solid.corners)
            for (int field = 0; field < Fields; ++field) integrals[field] += corner.values[field] * (solid.volume / 4);
        for_each_map(integrals, [&](double* values, double mass) { work.add(values + place, mass); });
    }

    // For a vector of columns, one in each lane: the integral of each field over the pixels under a tetrahedron that
    // are in that column or before it, and in the first i rows.
    using RunningSums = Real[TILE + 3][Fields];

    // The tetrahedron with its corners in the order of the columns. Its places count from one corner, so that even a
    // tiny one keeps its digits.
    struct SortedSolid {
        static constexpr int DOWN = Fields;  // the row among `values` of the place along the rows
        CornerValues values[Fields + 1];
        RisingEdges edges;
        const double* origin;

        INLINE explicit SortedSolid(const Solid& solid) : origin(solid.corners[0].at) {
            CornerValues across;
            UNROLLED for (int number = 0; number < 4; ++number) {
                const Corner<Fields>& corner = solid.corners[number];
                across[number] = as_reals(corner.at[1] - origin[1]);
                values[DOWN][number] = as_reals(corner.at[0] - origin[0]);
                for (int field = 0; field < Fields; ++field)
                    values[field][number] = as_reals(corner.values[field] * solid.volume);
            }
            sort_corners(across, values);
            edges.set(across);
        }
    };

    INLINE static void accumulate(const SortedSolid& solid, Span rows, i64 first_column, RunningSums& sums) {
        const PartsBelow parts(solid.edges, (double(first_column + 1) + real_lane_numbers()) - solid.origin[1]);
        RisingEdges part_edges[PartsBelow::COUNT];
        CornerValues masses[PartsBelow::COUNT][Fields];
        Real wholes[Fields] = {};
        UNROLLED for (int part = 0; part < PartsBelow::COUNT; ++part) {
            const Real share = parts.share_of_volume(part);
            UNROLLED for (int field = 0; field < Fields; ++field) {
                parts.interpolate(solid.values[field], part, masses[part][field]);
                UNROLLED for (Real& mass : masses[part][field]) mass *= share;
                wholes[field] += mean_of(masses[part][field]);
            }
            CornerValues heights;
            parts.interpolate(solid.values[SortedSolid::DOWN], part, heights);
            sort_corners(heights, masses[part]);
            part_edges[part].set(heights);
        }
        for (i64 i = 1; i < rows.length(); ++i) {
            const Real level = as_reals(double(rows.first + i) - solid.origin[0]);
            Real totals[Fields] = {};
            UNROLLED for (int part = 0; part < PartsBelow::COUNT; ++part) {
                const PartsBelow below(part_edges[part], level);
                UNROLLED for (int field = 0; field < Fields; ++field) totals[field] +=
                    below.integral_of(masses[part][field]);
            }
            for (int field = 0; field < Fields; ++field) sums[i][field] = totals[field];
        }
        for (int field = 0; field < Fields; ++field) sums[rows.length()][field] = wholes[field];
    }

    __attribute__((noinline)) FLATTENED void add_pixels(const Solid& solid, Span rows, Span columns, i64 place) const {
        constexpr double ROUNDING = 4e-15;  // of the running sums: all that a pixel beside the shadow may show
        double least[Fields] = {};
        for (const Corner<Fields>& corner : solid.corners)
            for (int field = 0; field < Fields; ++field)
                least[field] = greater(least[field], ROUNDING * fabs(corner.values[field]) * solid.volume);
        const SortedSolid sorted(solid);
        RunningSums sums, earlier_sums;
        for (i64 column = columns.first; column <= columns.last; column += REAL_LANES) {
            accumulate(sorted, rows, column, sums);
            const i64 first = patch.offset(column, axes[1]), last = patch.offset(column + REAL_LANES - 1, axes[1]);
            const bool takes_vectors = adds_alone(work) && first >= 0 && last == first + REAL_LANES - 1;
            Real above[Fields] = {};
            for (i64 i = 1; i <= rows.length(); ++i) {
                Real integrals[Fields];
                UNROLLED for (int field = 0; field < Fields; ++field) {
                    const Real before = column == columns.first ? Real{} : earlier_sums[i][field];
                    const Real so_far = sums[i][field] - shifted(before, sums[i][field]);
                    const Real found = so_far - above[field];
                    integrals[field] = greater(found, -found) > least[field] ? found : Real{};
                    earlier_sums[i][field] = sums[i][field];
                    above[field] = so_far;
                }
                const i64 row = place + patch.offset(rows.first + i - 1, axes[0]);
                if (row < 0) continue;
                for_each_map(integrals, [&](double* values, Real masses) {
                    if (takes_vectors)
                        return store_reals(values + row + first, load_reals(values + row + first) + masses);
                    for (int lane = 0; lane < REAL_LANES; ++lane) {
                        const double mass = lane_of(masses, lane);
                        const i64 offset = mass == 0 ? OUTSIDE : patch.offset(column + lane, axes[1]);
                        if (offset >= 0) work.add(values + row + offset, mass);
                    }
                });
            }
        }
    }
};

// The CPU integrates four fields at once for several maps. That would double the stack of each of a GPU's threads.
constexpr bool TAKES_MAPS_TOGETHER = REAL_LANES > 1;

// `depth` is the projected axis, or for a 3D grid the one to cut layers along.
KERNEL deposit_tetrahedra(Work work, Patch patch, Weights densities, i32 depth, const double* points,
                          const i32* tetrahedra, const double* volumes) {
    if constexpr (TAKES_MAPS_TOGETHER) {
        if (densities.maps > 1) {
            Deposit<4> deposit(work, patch, densities, depth, 0);
            for (i64 row : work) deposit.add(points, tetrahedra + 4 * row, volumes[row]);
            return;
        }
    }
    for (i64 row : work)
        for (int map = 0; map < densities.maps; ++map)
            Deposit<1>(work, patch, densities, depth, map).add(points, tetrahedra + 4 * row, volumes[row]);
}

}  // namespace dtfe
