// Tight bounds for the nodes of a tree whose points lie on a sheet or a curve.
//
// The vertices of such cells are far from the points, and their empty balls graze many upright boxes. A box along the
// node's own axes stays clear of them. The center of a sphere or a ring is equally far from every point, which only a
// fitted sphere can show.
#pragma once
#include "backend/reals.h"
#include "spatial/principal_axes.h"
#include "spatial/tree.h"

// With q a point's offset from `mean` along `axes`, lo <= q <= hi, and |q|^2 - weight >= floor + slopes . q.
struct NodeFit {
    Point mean, axes[3];
    double lo[3], hi[3], slopes[3], floor;
    double thin;  // if 0, the rest is not set

    // No point of the node has a lower squared distance minus weight from the places (x, y, z) + origin.
    template <class Real>
    INLINE Real least_power(Point origin, Real x, Real y, Real z, double heaviest) const {
        const Point from_mean = origin - mean;
        Real by_box = Real{} - heaviest, by_sphere = Real{} + floor;
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const Real along = axes[axis].x * x + axes[axis].y * y + axes[axis].z * z + dot(axes[axis], from_mean);
            const Real slope = slopes[axis] - 2 * along;
            by_box += squared(greater(greater(lo[axis] - along, along - hi[axis]), Real{}));
            by_sphere += along * along + lesser(slope * lo[axis], slope * hi[axis]);
        }
        return greater(by_box, by_sphere);
    }
};

KERNEL fit_nodes(Work work, Tree tree, const double* weights, double* fits) {
    constexpr int SAMPLES = 48;
    constexpr double THINNESS = 0.02, ROUNDNESS = 1e-3;  // ratios of variances
    for (i64 node : work) {
        NodeFit& fit = reinterpret_cast<NodeFit*>(fits)[node];
        const i32 first = tree.begin(node), last = tree.end(node), stride = (last - first) / SAMPLES + 1;
        const auto offset = [&](i32 slot) {
            const Point from_mean = tree.points[slot] - fit.mean;
            return Point{dot(from_mean, fit.axes[0]), dot(from_mean, fit.axes[1]), dot(from_mean, fit.axes[2])};
        };
        Point sum{0, 0, 0};
        double count = 0, spread[3][3] = {};
        for (i32 slot = first; slot < last; slot += stride, ++count)
            sum = sum + (tree.points[slot] - tree.points[first]);
        fit = {tree.points[first] + sum * (1 / count), {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, {}, {}, {}, FAR, 0};
        for (i32 slot = first; slot < last; slot += stride)
            for (int entry = 0; entry < 9; ++entry)
                spread[entry / 3][entry % 3] +=
                    (tree.points[slot] - fit.mean)[entry / 3] * (tree.points[slot] - fit.mean)[entry % 3];
        diagonalize(spread, fit.axes);

        const double total = spread[0][0] + spread[1][1] + spread[2][2];
        double unexplained = 0;
        for (i32 slot = first; slot < last; slot += stride) {
            const Point q = offset(slot);
            const double excess = norm2(q) - total / count;
            unexplained += excess * excess;
            for (int axis = 0; axis < 3; ++axis) fit.slopes[axis] += q[axis] * excess;
        }
        for (int axis = 0; axis < 3; ++axis) {
            const double moment = fit.slopes[axis];
            fit.slopes[axis] = spread[axis][axis] > 1e-12 * total ? moment / spread[axis][axis] : 0;
            unexplained -= fit.slopes[axis] * moment;
        }
        fit.thin = lesser(spread[0][0], lesser(spread[1][1], spread[2][2])) < THINNESS * total ||
                   unexplained < ROUNDNESS * total * total / count;
        if (fit.thin == 0) continue;

        for (i32 slot = first; slot < last; ++slot) {
            const Point q = offset(slot);
            for (int axis = 0; axis < 3; ++axis) {
                fit.lo[axis] = lesser(fit.lo[axis], q[axis]);
                fit.hi[axis] = greater(fit.hi[axis], q[axis]);
            }
            fit.floor = lesser(fit.floor, norm2(q) - (weights ? weights[slot] : 0) - dot(q, point_at(fit.slopes, 0)));
        }
    }
}
