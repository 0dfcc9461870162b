// ACIC and SPH on a grid, where each particle's kernel has a size of its own. A projection is the sum of that grid,
// but for the polynomial kernels, which splat.h draws.
#pragma once
#include "jobs/density/estimators/sph_kernel.h"
#include "jobs/density/estimators/splines.h"
#include "jobs/density/estimators/weights.h"

namespace adaptive {

// From a hidden index to the next that folds into the patch. It is huge if there is none.
INLINE i64 steps_to_visible(const Patch& patch, i64 index, int axis) {
    const i64 count = patch.grid.shape[axis], start = patch.start[axis];
    if (patch.grid.periodic[axis]) return wrapped(start - index, count);
    if (!patch.grid.mirrored[axis]) return index < start ? start - index : -OUTSIDE;
    const i64 mirrored_start = -start - patch.extent[axis];
    return lesser(wrapped(start - index, 2 * count), wrapped(mirrored_start - index, 2 * count));
}

// From `first` to `last`, inclusive.
struct Range {
    i64 first, last;

    INLINE bool is_empty() const { return first > last; }
    INLINE Range within(Range other) const { return {greater(first, other.first), lesser(last, other.last)}; }
};

// Calls visit(index, offset in the patch). What is out of sight costs nothing.
template <class Visit>
INLINE void for_each_visible(const Patch& patch, int axis, Range range, Visit visit) {
    for (i64 index = range.first; index <= range.last;) {
        const i64 offset = patch.offset(index, axis);
        if (offset < 0) {
            index += steps_to_visible(patch, index, axis);
            continue;
        }
        visit(index, offset);
        ++index;
    }
}

// The axes in the order of the loops. A projected one is the innermost.
struct LoopOrder {
    int outer = 0, middle = 1, inner = 2;

    INLINE explicit LoopOrder(const Patch& patch) {
        if (patch.strides[0] == 0) {
            outer = 2;
            inner = 0;
        } else if (patch.strides[1] == 0) {
            middle = 2;
            inner = 1;
        }
    }
};

// One side of ACIC's cube, in cells. It is at least one cell long.
struct CubeSide {
    double low, high;

    INLINE CubeSide(const DensityGrid& grid, int axis, Point position, double radius) {
        const double center = grid.coordinate(position[axis], axis);
        const double half = greater(radius / grid.spacing[axis], 0.5);
        low = center - half;
        high = center + half;
    }
    INLINE Range cells() const { return {floor_index(low), floor_index(high)}; }
    INLINE double length() const { return high - low; }
    INLINE double length_in(i64 cell) const { return lesser(high, double(cell + 1)) - greater(low, double(cell)); }
    INLINE double visible_length(const Patch& patch, int axis) const {
        if (patch.extent[axis] == patch.grid.shape[axis]) return length();
        double sum = 0;
        for_each_visible(patch, axis, cells(), [&](i64 cell, i64) { sum += length_in(cell); });
        return sum;
    }
};

// ACIC: a cube shares its mass among the cells by the volume that it has in each.
KERNEL deposit_cubes(Work work, Patch patch, const double* points, Weights weights, const double* radii) {
    const LoopOrder axes(patch);
    const bool is_projected = patch.strides[axes.inner] == 0;
    for (i64 row : work) {
        const Point position = point_at(points, row);
        const CubeSide outer(patch.grid, axes.outer, position, radii[row]);
        const CubeSide middle(patch.grid, axes.middle, position, radii[row]);
        const CubeSide inner(patch.grid, axes.inner, position, radii[row]);
        const double density = 1 / (outer.length() * middle.length() * inner.length());
        const double depth = is_projected ? inner.visible_length(patch, axes.inner) : 0;
        for_each_visible(patch, axes.outer, outer.cells(), [&](i64 i, i64 plane) {
            if (work.interrupted()) return;
            for_each_visible(patch, axes.middle, middle.cells(), [&](i64 j, i64 line) {
                const double share = density * outer.length_in(i) * middle.length_in(j);
                if (is_projected) return weights.add(work, patch, plane + line, row, share * depth);
                for_each_visible(patch, axes.inner, inner.cells(), [&](i64 k, i64 cell) {
                    weights.add(work, patch, plane + line + cell, row, share * inner.length_in(k));
                });
            });
        });
    }
}

constexpr double LEAST_RADIUS = 1e-100;  // so that a radius of 0 can divide

// The grid points along one axis, as a particle sees them. Lengths are in units of its radius.
struct BallAxis {
    int axis;
    double center;       // as an index
    double step, cells;  // from one grid point to the next, and the inverse

    INLINE BallAxis(const DensityGrid& grid, int number, Point position, double radius)
        : axis(number),
          center(grid.coordinate(position[axis], axis) - 0.5),
          step(grid.spacing[axis] / greater(radius, LEAST_RADIUS)),
          cells(1 / step) {}
    INLINE double offset(i64 index) const { return (double(index) - center) * step; }
    // With no more than so many grid points to a radius.
    INLINE BallAxis thinned(double most_cells) const {
        BallAxis fewer = *this;
        if (cells <= most_cells) return fewer;
        fewer.cells = most_cells;
        fewer.step = 1 / most_cells;
        return fewer;
    }
    // The points strictly inside the ball, on a line at this squared distance from its center.
    INLINE Range chord(double distance2) const {
        const double half = sqrt(greater(1 - distance2, 0.0)) * cells;
        return {floor_index(center - half) + 1, -floor_index(-center - half) - 1};
    }
};

class Gaussian {
  public:
    using Shape = sph::Gaussian;
    // From a reach of so many cells, the sum over the grid is the integral to about 1e-4. The rim's points decide that.
    static constexpr double NEARLY_CONTINUOUS = 64;
    static constexpr double CONTINUOUS = FAR;

    INLINE Gaussian(const sph::Gaussian&, const BallAxis& inner)
        : line(inner), curvature(exp(-4 * squared(inner.step))) {}

    // Calls visit(offset, value) along a chord. Each value follows from the last by two products.
    template <class Visit>
    INLINE void along(const Patch& patch, Range chord, double distance2, Visit visit) const {
        i64 expected = OUTSIDE;
        double value = 0, ratio = 0;
        for_each_visible(patch, line.axis, chord, [&](i64 index, i64 offset) {
            if (index != expected) {
                const double height = line.offset(index);
                value = exp(-2 * (distance2 + squared(height)));
                ratio = exp(-2 * line.step * (2 * height + line.step));
            }
            visit(offset, value);
            value *= ratio;
            ratio *= curvature;
            expected = index + 1;
        });
    }

    // The sums along chords, of the points that `counts`. One differs from the last by a factor, and by the few points
    // at its ends.
    template <class Counts>
    INLINE auto chord_sums(Counts counts) const {
        return [=, line = line, summed = Range{0, -1}, sum = 0.0](Range chord, double distance2) mutable {
            const auto value = [&](i64 index) { return counts(index) ? exp(-2 * squared(line.offset(index))) : 0; };
            if (summed.within(chord).is_empty()) {
                summed = {chord.first, chord.first - 1};
                sum = 0;
            }
            while (summed.first > chord.first) sum += value(--summed.first);
            while (summed.last < chord.last) sum += value(++summed.last);
            while (summed.first < chord.first) sum -= value(summed.first++);
            while (summed.last > chord.last) sum -= value(summed.last--);
            return sum > ONLY_ROUNDING ? sum * exp(-2 * distance2) : 0;
        };
    }

  private:
    static constexpr double ONLY_ROUNDING = 0.1;  // below exp(-2), which one point adds at the least
    BallAxis line;
    double curvature;
};

template <class Polynomial>
class PolynomialKernel {
  public:
    using Shape = Polynomial;
    // For the cubic spline, the sum's error falls as the reach to the power 4.5, from 1e-10 at 96 cells.
    static constexpr double NEARLY_CONTINUOUS = 32;
    static constexpr double CONTINUOUS = 96;

    INLINE PolynomialKernel(const Shape& polynomial, const BallAxis& inner) : shape(polynomial), line(inner) {}

    template <class Visit>
    INLINE void along(const Patch& patch, Range chord, double distance2, Visit visit) const {
        for_each_visible(patch, line.axis, chord, [&](i64 index, i64 offset) { visit(offset, at(index, distance2)); });
    }

    template <class Counts>
    INLINE auto chord_sums(Counts counts) const {
        return [this, counts](Range chord, double distance2) {
            double sum = 0;
            for (i64 index = chord.first; index <= chord.last; ++index)
                if (counts(index)) sum += at(index, distance2);
            return sum;
        };
    }

  private:
    const Shape& shape;
    BallAxis line;

    INLINE double at(i64 index, double distance2) const { return shape.at(distance2 + squared(line.offset(index))); }
};

// A particle's kernel on the grid points inside its sphere.
template <class Kernel>
class Ball {
  public:
    using Shape = typename Kernel::Shape;

    INLINE Ball(const Work& launch, const Patch& target, const Shape& profile, const LoopOrder& axes, Point position,
                double radius)
        : work(launch),
          patch(target),
          shape(profile),
          outer(patch.grid, axes.outer, position, radius),
          middle(patch.grid, axes.middle, position, radius),
          inner(patch.grid, axes.inner, position, radius),
          kernel(shape, inner) {}

    // A ball that holds no grid point may still reach the next ones.
    INLINE bool is_near_patch() const {
        const auto is_near = [&](const BallAxis& line) {
            const Range diameter = line.chord(0);
            return patch.meets(diameter.first - 1, diameter.last + 1, line.axis);
        };
        return is_near(outer) && is_near(middle) && is_near(inner);
    }

    // Over all its grid points, in sight or not. Where most are cropped anyway, a close estimate will do.
    INLINE double total(bool is_mostly_cropped) const {
        const double cells = lesser(outer.cells, lesser(middle.cells, inner.cells));
        if (cells >= (is_mostly_cropped ? Kernel::NEARLY_CONTINUOUS : Kernel::CONTINUOUS))
            return shape.volume() * outer.cells * middle.cells * inner.cells;
        // Flat voxels would put millions of points along one axis, where a few give the same mean.
        constexpr double FLAT = 4;
        const double most = is_mostly_cropped ? greater(FLAT * cells, Kernel::NEARLY_CONTINUOUS) : FAR;
        const BallAxis across = outer.thinned(most), between = middle.thinned(most), along = inner.thinned(most);
        const Kernel thinned(shape, along);
        auto sum_along = thinned.chord_sums([](i64) { return true; });
        double sum = 0;
        const Range planes = across.chord(0);
        for (i64 i = planes.first; i <= planes.last && !work.interrupted(); ++i) {
            const double plane2 = squared(across.offset(i));
            const Range lines = between.chord(plane2);
            for (i64 j = lines.first; j <= lines.last; ++j) {
                const double distance2 = plane2 + squared(between.offset(j));
                const Range chord = along.chord(distance2);
                if (!chord.is_empty()) sum += sum_along(chord, distance2);
            }
        }
        return sum * (outer.cells / across.cells) * (middle.cells / between.cells) * (inner.cells / along.cells);
    }

    // Calls visit(place in the patch, value).
    template <class Visit>
    INLINE void for_each_point(Visit visit) const {
        for_each_chord([&](i64 place, Range chord, double distance2) {
            kernel.along(patch, chord, distance2, [&](i64 offset, double value) { visit(place + offset, value); });
        });
    }

    // The same, with the values summed along the line of sight.
    template <class Visit>
    INLINE void for_each_pixel(Visit visit) const {
        Range depth{-OUTSIDE, OUTSIDE};
        for_each_visible(patch, inner.axis, inner.chord(0),
                         [&](i64 index, i64) { depth = {lesser(depth.first, index), index}; });
        auto sum_along = kernel.chord_sums([this](i64 index) { return patch.offset(index, inner.axis) >= 0; });
        for_each_chord([&](i64 place, Range chord, double distance2) {
            const Range seen = chord.within(depth);
            if (!seen.is_empty()) visit(place, sum_along(seen, distance2));
        });
    }

  private:
    const Work& work;
    const Patch& patch;
    const Shape& shape;
    const BallAxis outer, middle, inner;
    const Kernel kernel;

    // Calls visit(place in the patch, chord along the inner axis, its squared distance from the center).
    template <class Visit>
    INLINE void for_each_chord(Visit visit) const {
        for_each_visible(patch, outer.axis, outer.chord(0), [&](i64 i, i64 plane) {
            if (work.interrupted()) return;
            const double plane2 = squared(outer.offset(i));
            for_each_visible(patch, middle.axis, middle.chord(plane2), [&](i64 j, i64 line) {
                const double distance2 = plane2 + squared(middle.offset(j));
                visit(plane + line, inner.chord(distance2), distance2);
            });
        });
    }
};

// SPH. A sphere that holds no grid point falls back on CIC. One whose radius exceeds `cropped_width`, the least width
// to which the window crops the grid, lies mostly outside that.
template <class Kernel>
INLINE void deposit_balls_of(const Work& work, const Patch& patch, const typename Kernel::Shape& shape,
                             const double* points, const Weights& weights, const double* radii, double cropped_width) {
    const LoopOrder axes(patch);
    for (i64 row : work) {
        const Point position = point_at(points, row);
        const Ball<Kernel> ball(work, patch, shape, axes, position, radii[row]);
        if (!ball.is_near_patch()) continue;
        const double total = ball.total(radii[row] > cropped_width);
        const double scale = total > 0 ? 1 / total : 1;
        const auto add = [&](i64 place, double value) { weights.add(work, patch, place, row, scale * value); };
        if (total == 0)
            splines::for_each_share<2>(patch, splines::cloud_start<2>(patch.grid, position), add);
        else if (patch.strides[axes.inner] == 0)
            ball.for_each_pixel(add);
        else
            ball.for_each_point(add);
    }
}

KERNEL deposit_balls(Work work, Patch patch, sph::Shape shape, const double* points, Weights weights,
                     const double* radii, double cropped_width) {
    if (shape.is_gaussian())
        deposit_balls_of<Gaussian>(work, patch, {}, points, weights, radii, cropped_width);
    else if (shape.is_cubic_spline())
        deposit_balls_of<PolynomialKernel<sph::CubicSpline>>(work, patch, {}, points, weights, radii, cropped_width);
    else
        deposit_balls_of<PolynomialKernel<sph::Shape>>(work, patch, shape, points, weights, radii, cropped_width);
}

// For each chunk of the particles, two corners of the box around their spheres, which are `stretch` times the radii.
KERNEL bound_spheres(Work work, const double* points, const double* radii, double stretch, i64 count, i64 chunk,
                     double* corners) {
    for (i64 item : work) {
        Bounds box;
        for (i64 row = item * chunk; row < lesser((item + 1) * chunk, count); ++row) {
            const Point half = Point{1, 1, 1} * (stretch * radii[row]);
            box.lo = lower_corner(box.lo, point_at(points, row) - half);
            box.hi = upper_corner(box.hi, point_at(points, row) + half);
        }
        set_point(corners, 2 * item, box.lo);
        set_point(corners, 2 * item + 1, box.hi);
    }
}

}  // namespace adaptive
