// Integrates a field that is linear in each tetrahedron over pixels and voxels, exactly. It runs on the host.
//
// A tetrahedron is cut to a layer of the grid, or to the depth of a view, and a very wide one to tiles. For each corner
// of a pixel under it, two more cuts give the mass that lies below that corner along both axes (tetrahedra.h).
// Differences of those are the masses in the pixels.
#pragma once
#include "jobs/density/estimators/tetrahedra.h"
#include "jobs/density/views/patch.h"

#if !ON_GPU

class DtfeDeposit {
  public:
    DtfeDeposit(const Work& launch, const Patch& target, int depth)
        : work(launch), patch(target), axes{depth == 0 ? 1 : 0, depth == 2 ? 1 : 2, depth} {}

    void add(const Point* positions, const double* densities, double volume) const {
        Tetrahedron whole{{}, volume};
        for (int corner = 0; corner < 4; ++corner) {
            whole.corners[corner].density = densities[corner];
            for (int side = 0; side < 3; ++side)
                whole.corners[corner].at[side] = patch.lattice.coordinate(positions[corner][axes[side]], axes[side]);
        }
        const int depth = axes[2];
        if (patch.strides[depth] == 0 && patch.extent[depth] == patch.lattice.shape[depth]) return project(whole, 0);
        for (int side = 0; side < 2; ++side)
            if (const Span span(whole, side); !patch.meets(span.first, span.last, axes[side])) return;
        in_slabs(whole, 2, patch.strides[depth] ? 1 : NEVER,
                 [&](const Tetrahedron& part, i64 layer) { project(part, patch.offset(layer, depth)); });
    }

  private:
    // The rounding of a difference grows with the pixels that a tetrahedron covers, so that is bounded.
    static constexpr i64 TILE = 64, NEVER = 1LL << 60;
    const Work& work;
    const Patch& patch;
    const int axes[3];

    // The cells that a tetrahedron meets along one axis.
    struct Span {
        i64 first, last;

        INLINE Span(const Tetrahedron& solid, int side) {
            const auto at = [&](int corner) { return solid.corners[corner].at[side]; };
            first = floor_index(lesser(lesser(at(0), at(1)), lesser(at(2), at(3))));
            last = floor_index(greater(greater(at(0), at(1)), greater(at(2), at(3))));
        }
        INLINE i64 length() const { return last - first + 1; }
    };

    INLINE i64 next_visible(i64 index, int axis) const {
        if (patch.offset(index, axis) >= 0) return index;
        if (patch.lattice.periodic[axis]) return index + wrapped(patch.start[axis] - index, patch.lattice.shape[axis]);
        return index < patch.start[axis] ? patch.start[axis] : NEVER;
    }

    // Of the visible indices from this one on.
    INLINE i64 end_of_run(i64 index, int axis) const {
        const i64 stop = patch.start[axis] + patch.extent[axis], count = patch.lattice.shape[axis];
        if (patch.lattice.periodic[axis]) return index + 1 + wrapped(stop - 1 - index, count);
        return stop == count ? NEVER : stop;
    }

    // Visits the parts in visible runs of up to `thickness` cells, each with the run's first index.
    template <class Visit>
    void in_slabs(const Tetrahedron& whole, int side, i64 thickness, Visit visit) const {
        const Span span(whole, side);
        for (i64 first = next_visible(span.first, axes[side]); first <= span.last;) {
            const i64 stop = lesser(first + thickness, end_of_run(first, axes[side]));
            clip(whole, side, double(first), 1, [&](const Tetrahedron& above) {
                clip(above, side, double(stop), -1, [&](const Tetrahedron& part) { visit(part, first); });
            });
            first = next_visible(stop, axes[side]);
        }
    }

    void project(const Tetrahedron& solid, i64 place) const {
        const Span rows(solid, 0), columns(solid, 1);
        double mass = 0;
        for (const Corner& corner : solid.corners) mass += corner.density * (solid.volume / 4);
        if (rows.length() == 1 && columns.length() == 1)
            return patch.add(work, place + patch.offset(rows.first, axes[0]) + patch.offset(columns.first, axes[1]),
                             mass);
        if (!patch.meets(rows.first, rows.last, axes[0]) || !patch.meets(columns.first, columns.last, axes[1])) return;
        if (greater(rows.length(), columns.length()) <= TILE + 2) return add_pixels(solid, rows, columns, place);
        in_slabs(solid, rows.length() > columns.length() ? 0 : 1, TILE,
                 [&](const Tetrahedron& part, i64) { project(part, place); });
    }

    // Entry [i][j] is the mass in the first i rows and the first j columns of the pixels under a tetrahedron.
    struct RunningMasses {
        alignas(64) double entries[TILE + 3][TILE + 3 * REAL_LANES];

        INLINE double* operator[](i64 row) { return entries[row] + REAL_LANES - 1; }  // so that j = 1 starts a vector
    };

    // Each lane takes one j.
    INLINE static void accumulate(const Tetrahedron& solid, Span rows, Span columns, RunningMasses& below) {
        const double* origin = solid.corners[0].at;  // from which even a tiny tetrahedron keeps its digits
        CornerValues down, across, masses;
        UNROLLED for (int number = 0; number < 4; ++number) {
            const Corner& corner = solid.corners[number];
            down[number] = as_reals(corner.at[0] - origin[0]), across[number] = as_reals(corner.at[1] - origin[1]);
            masses[number] = as_reals(corner.density * solid.volume);
        }
        RisingEdges edges, part_edges[PartsBelow::COUNT];
        sort_corners(across, down, masses);
        edges.set(across);
        for (i64 j = 1; j <= columns.length(); j += REAL_LANES) {
            const PartsBelow parts(edges, (double(columns.first + j) + real_lane_numbers()) - origin[1]);
            CornerValues part_masses[PartsBelow::COUNT];
            Real whole{};
            UNROLLED for (int part = 0; part < PartsBelow::COUNT; ++part) {
                CornerValues heights;
                parts.interpolate(down, part, heights), parts.interpolate(masses, part, part_masses[part]);
                UNROLLED for (Real& mass : part_masses[part]) mass *= parts.share_of_volume(part);
                sort_corners(heights, part_masses[part]);
                part_edges[part].set(heights);
                whole += mean_of(part_masses[part]);
            }
            store(below[0] + j, Real{}), store(below[rows.length()] + j, whole);
            for (i64 i = 1; i < rows.length(); ++i) {
                Real sum{};
                UNROLLED for (int part = 0; part < PartsBelow::COUNT; ++part) {
                    sum += PartsBelow(part_edges[part], as_reals(double(rows.first + i) - origin[0]))
                               .integral_of(part_masses[part]);
                }
                store(below[i] + j, sum);
            }
        }
    }

    FLATTENED void add_pixels(const Tetrahedron& solid, Span rows, Span columns, i64 place) const {
        RunningMasses below;
        accumulate(solid, rows, columns, below);
        double rounding = 0;  // all that a pixel beside the shadow may show
        for (const Corner& corner : solid.corners)
            rounding = greater(rounding, 4e-15 * fabs(corner.density) * solid.volume);
        for (i64 j = 0; j < columns.length(); j += REAL_LANES) {
            const i64 first = patch.offset(columns.first + j, axes[1]);
            const bool is_plain = !work.shared && first >= 0 &&
                                  patch.offset(columns.first + j + REAL_LANES - 1, axes[1]) == first + REAL_LANES - 1;
            const auto has_before = real_lane_numbers() + double(j) > 0;
            Real above{};
            for (i64 i = 0; i < rows.length(); ++i) {
                const Real so_far = load(below[i + 1] + j + 1) - (has_before ? load(below[i + 1] + j) : Real{});
                const Real found = so_far - above, masses = greater(found, -found) > rounding ? found : Real{};
                const i64 row = place + patch.offset(rows.first + i, axes[0]);
                above = so_far;
                if (is_plain && row >= 0) store(patch.values + row + first, load(patch.values + row + first) + masses);
                for (int lane = 0; !is_plain && lane < REAL_LANES; ++lane)
                    if (masses[lane] != 0)
                        patch.add(work, row + patch.offset(columns.first + j + lane, axes[1]), masses[lane]);
            }
        }
    }
};

#endif

// `depth` is the projected axis, or for a 3D grid the one to cut layers along.
KERNEL deposit_tetrahedra(Work work, Patch patch, i32 depth, const double* points, const double* densities,
                          const i64* simplices, const double* volumes) {
#if !ON_GPU
    const DtfeDeposit deposit(work, patch, depth);
    for (i64 row : work) {
        Point positions[4];
        double values[4];
        for (int corner = 0; corner < 4; ++corner) {
            positions[corner] = point_at(points, simplices[4 * row + corner]);
            values[corner] = densities[simplices[4 * row + corner]];
        }
        deposit.add(positions, values, volumes[row]);
    }
#endif
}
