// Integrates a field that is linear in each tetrahedron over pixels and voxels, exactly. It runs on the host.
//
// A tetrahedron is cut to a layer of the grid, or to the depth of a view. Its shadow is then three or four triangles,
// in each of which the thickness and the mean density are linear (Shirley and Tuchman). Those are cut into pixels.
// Masses are carried as shares of the whole, so that slivers lose none.
#pragma once
#include "density/views/patch.h"

#if !ON_GPU

struct Corner {
    double at[3];  // in cells: two axes across, and then the depth
    double density;
};

struct Tetrahedron {
    Corner corners[4];
    double volume;
};

// A corner of a piece of a shadow triangle: its place, its density, and its shares of the triangle's first two corners.
struct ShadowPoint {
    double at[2], density, thickness, side;
};

struct Shadow {
    ShadowPoint points[10];
    int count = 0;
};

INLINE double between(double from, double to, double share) { return from + share * (to - from); }

class DtfeDeposit {
  public:
    DtfeDeposit(const Work& launch, const Patch& target, int depth)
        : work(launch), patch(target), axes{depth == 0 ? 1 : 0, depth == 2 ? 1 : 2, depth} {}

    void add(const Point* positions, const double* densities, double volume) const {
        Tetrahedron whole{{}, volume};
        double low[3] = {FAR, FAR, FAR}, high[3] = {-FAR, -FAR, -FAR};
        for (int corner = 0; corner < 4; ++corner) {
            whole.corners[corner].density = densities[corner];
            for (int side = 0; side < 3; ++side) {
                const double at = whole.corners[corner].at[side] =
                    patch.lattice.coordinate(positions[corner][axes[side]], axes[side]);
                low[side] = lesser(low[side], at), high[side] = greater(high[side], at);
            }
        }
        for (int side = 0; side < 3; ++side)
            if (!patch.meets(floor_index(low[side]), floor_index(high[side]), axes[side])) return;
        const int depth = axes[2];
        if (patch.strides[depth] == 0 && patch.extent[depth] == patch.lattice.shape[depth]) return project(whole, 0);
        for (i64 layer = next_visible(floor_index(low[2]), depth); double(layer) <= high[2];) {
            const i64 stop = patch.strides[depth] ? layer + 1 : end_of_run(layer, depth);
            const i64 place = patch.offset(layer, depth);
            clip(whole, double(layer), 1, [&](const Tetrahedron& above) {
                clip(above, double(stop), -1, [&](const Tetrahedron& part) { project(part, place); });
            });
            layer = next_visible(stop, depth);
        }
    }

  private:
    static constexpr i64 NEVER = 1LL << 60;
    const Work& work;
    const Patch& patch;
    const int axes[3];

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

    // Visits tetrahedra that fill the part above a depth, or for a sign of -1 below it. One that lies in the plane
    // counts as above.
    template <class Visit>
    static void clip(const Tetrahedron& whole, double depth, double sign, Visit visit) {
        int inside[4], outside[4], in = 0, out = 0;
        for (int corner = 0; corner < 4; ++corner)
            ((whole.corners[corner].at[2] >= depth) == (sign > 0) ? inside[in++] : outside[out++]) = corner;
        if (in == 0) return;
        if (out == 0) return visit(whole);
        // Cutting one edge makes two tetrahedra, each with one corner fewer on some side.
        const auto cut = [&](auto& self, const Tetrahedron& part, int kept, int lost) -> void {
            const Corner &from = part.corners[inside[kept - 1]], &to = part.corners[outside[lost - 1]];
            const double share = (depth - from.at[2]) / (to.at[2] - from.at[2]);
            const Corner middle{{between(from.at[0], to.at[0], share), between(from.at[1], to.at[1], share), depth},
                                between(from.density, to.density, share)};
            Tetrahedron half = part;
            half.corners[outside[lost - 1]] = middle, half.volume = part.volume * share;
            if (half.volume != 0) lost == 1 ? visit(half) : self(self, half, kept, lost - 1);
            if (kept == 1) return;
            half = part;
            half.corners[inside[kept - 1]] = middle, half.volume = part.volume * (1 - share);
            if (half.volume != 0) self(self, half, kept - 1, lost);
        };
        cut(cut, whole, in, out);
    }

    void project(const Tetrahedron& solid, i64 place) const {
        const Corner* corners = solid.corners;
        const auto area = [&](int a, int b, int c) {
            return (corners[b].at[0] - corners[a].at[0]) * (corners[c].at[1] - corners[a].at[1]) -
                   (corners[b].at[1] - corners[a].at[1]) * (corners[c].at[0] - corners[a].at[0]);
        };
        // With these weights the shadows of the corners sum to zero. Those of one sign meet under the thickest place.
        double weights[4] = {area(1, 2, 3), -area(0, 2, 3), area(0, 1, 3), -area(0, 1, 2)}, sums[2] = {};
        for (const double weight : weights) sums[weight < 0] += fabs(weight);
        if (sums[0] == 0 || sums[1] == 0) {  // the shadow has no area, and any weights will do
            weights[0] = weights[1] = 1, weights[2] = weights[3] = -1;
            sums[0] = sums[1] = 2;
        }
        ShadowPoint thickest{{}, 0, 1, 0};
        for (int corner = 0; corner < 4; ++corner) {
            weights[corner] /= sums[weights[corner] < 0];
            const double share = fabs(weights[corner]) / 2;
            thickest.at[0] += share * corners[corner].at[0], thickest.at[1] += share * corners[corner].at[1];
            thickest.density += share * corners[corner].density;
        }
        static constexpr int PAIRS[6][4] = {{0, 1, 2, 3}, {0, 2, 1, 3}, {0, 3, 1, 2},
                                            {1, 2, 0, 3}, {1, 3, 0, 2}, {2, 3, 0, 1}};
        for (const auto& pair : PAIRS) {
            const double share = -weights[pair[0]] * weights[pair[1]];
            if (share <= 0) continue;
            const Corner &a = corners[pair[2]], &b = corners[pair[3]];
            Shadow triangle;
            triangle.points[0] = thickest;
            triangle.points[1] = {{a.at[0], a.at[1]}, a.density, 0, 1};
            triangle.points[2] = {{b.at[0], b.at[1]}, b.density, 0, 0};
            triangle.count = 3;
            in_strips(triangle, 0, [&](Shadow& strip, i64 row) {
                in_strips(strip, 1, [&](Shadow& piece, i64 column) {
                    patch.add(work, place + row + column, solid.volume * share * integral(piece));
                });
            });
        }
    }

    INLINE static void split(const Shadow& whole, int side, double line, Shadow& below, Shadow& above) {
        below.count = above.count = 0;
        for (int next = 0, last = whole.count - 1; next < whole.count; last = next++) {
            const ShadowPoint &from = whole.points[last], &to = whole.points[next];
            if ((from.at[side] < line) != (to.at[side] < line) && greater(below.count, above.count) < 8) {
                const double share = (line - from.at[side]) / (to.at[side] - from.at[side]);
                ShadowPoint middle{{},
                                   between(from.density, to.density, share),
                                   between(from.thickness, to.thickness, share),
                                   between(from.side, to.side, share)};
                middle.at[side] = line, middle.at[1 - side] = between(from.at[1 - side], to.at[1 - side], share);
                below.points[below.count++] = above.points[above.count++] = middle;
            }
            Shadow& target = to.at[side] < line ? below : above;
            if (target.count < 10) target.points[target.count++] = to;
        }
    }

    // Visits the part of a polygon in each visible row or column of pixels, with its offset in the patch.
    template <class Visit>
    INLINE void in_strips(Shadow& whole, int side, Visit visit) const {
        double low = FAR, high = -FAR;
        for (int point = 0; point < whole.count; ++point)
            low = lesser(low, whole.points[point].at[side]), high = greater(high, whole.points[point].at[side]);
        Shadow strip, spare, *rest = &whole, *other = &spare;
        for (i64 index = floor_index(low), last = floor_index(high); index <= last && rest->count > 0;) {
            const i64 place = patch.offset(index, axes[side]);
            if (index == last) {
                if (place >= 0) visit(*rest, place);
                return;
            }
            index = place >= 0 ? index + 1 : next_visible(index, axes[side]);
            split(*rest, side, double(index), strip, *other);
            if (place >= 0 && strip.count > 0) visit(strip, place);
            Shadow* const emptied = rest;
            rest = other, other = emptied;
        }
    }

    // Of thickness times density, such that a density of 1 gives 1 over the whole triangle.
    INLINE static double integral(const Shadow& piece) {
        const ShadowPoint& a = piece.points[0];
        double sum = 0;
        for (int point = 2; point < piece.count; ++point) {
            const ShadowPoint &b = piece.points[point - 1], &c = piece.points[point];
            const double area =
                (b.thickness - a.thickness) * (c.side - a.side) - (b.side - a.side) * (c.thickness - a.thickness);
            sum += area * (a.thickness * a.density + b.thickness * b.density + c.thickness * c.density +
                           (a.thickness + b.thickness + c.thickness) * (a.density + b.density + c.density));
        }
        return sum / 4;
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
