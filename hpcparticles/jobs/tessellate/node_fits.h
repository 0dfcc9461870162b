// Tight bounds for the nodes of a tree whose points lie on a sheet or a curve.
//
// The vertices of such cells are far from the points, and their empty balls graze many upright boxes. A box along the
// node's own axes stays clear of them. The center of a sphere or a ring is equally far from every point, which only a
// fitted sphere can show.
#pragma once
#include "backend/reals.h"
#include "spatial/principal_axes.h"
#include "spatial/tree.h"

namespace voronoi {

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

constexpr int NODE_FIT_DOUBLES = sizeof(NodeFit) / sizeof(double);
constexpr int NODE_FIT_THIN = NODE_FIT_DOUBLES - 1;  // the column of `thin`
EXPORT(NODE_FIT_DOUBLES, NODE_FIT_THIN);

class NodeFitter {
  public:
    INLINE NodeFitter(const Tree& whole, i64 node, NodeFit& result)
        : points(whole.points),
          first(whole.begin(node)),
          last(whole.end(node)),
          stride((last - first) / SAMPLES + 1),
          fit(result) {}

    INLINE void run(const double* weights) {
        constexpr double THINNESS = 0.02;   // of the least variance, over their sum
        constexpr double ROUNDNESS = 1e-3;  // of the variance of the squared distance that the sphere leaves
        find_axes();
        const double unexplained = fit_sphere();
        const double least = lesser(spread[0][0], lesser(spread[1][1], spread[2][2]));
        fit.thin = least < THINNESS * total() || unexplained < ROUNDNESS * total() * total() / count;
        if (fit.thin != 0) enclose(weights);
    }

  private:
    static constexpr int SAMPLES = 48;  // decide the axes and the sphere; the bounds hold for all points
    const SortedPoints& points;
    const i32 first, last, stride;
    NodeFit& fit;
    double count = 0, spread[3][3] = {};

    INLINE double total() const { return spread[0][0] + spread[1][1] + spread[2][2]; }
    INLINE Point along_axes(i32 slot) const {
        const Point from_mean = points[slot] - fit.mean;
        return {dot(from_mean, fit.axes[0]), dot(from_mean, fit.axes[1]), dot(from_mean, fit.axes[2])};
    }

    INLINE void find_axes() {
        Point sum{0, 0, 0};
        for (i32 slot = first; slot < last; slot += stride) {
            sum = sum + (points[slot] - points[first]);
            ++count;
        }
        fit = {points[first] + sum * (1 / count), {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, {}, {}, {}, FAR, 0};
        for (i32 slot = first; slot < last; slot += stride) {
            const Point from_mean = points[slot] - fit.mean;
            for (int entry = 0; entry < 9; ++entry)
                spread[entry / 3][entry % 3] += from_mean[entry / 3] * from_mean[entry % 3];
        }
        diagonalize(spread, fit.axes);
    }

    // By least squares. Returns the sum of the squared residuals.
    INLINE double fit_sphere() {
        constexpr double LEAST_SPREAD = 1e-12;  // of the total, along an axis that has more than rounding
        double unexplained = 0;
        for (i32 slot = first; slot < last; slot += stride) {
            const Point q = along_axes(slot);
            const double excess = norm2(q) - total() / count;
            unexplained += excess * excess;
            for (int axis = 0; axis < 3; ++axis) fit.slopes[axis] += q[axis] * excess;
        }
        for (int axis = 0; axis < 3; ++axis) {
            const double moment = fit.slopes[axis];
            fit.slopes[axis] = spread[axis][axis] > LEAST_SPREAD * total() ? moment / spread[axis][axis] : 0;
            unexplained -= fit.slopes[axis] * moment;
        }
        return unexplained;
    }

    INLINE void enclose(const double* weights) {
        for (i32 slot = first; slot < last; ++slot) {
            const Point q = along_axes(slot);
            for (int axis = 0; axis < 3; ++axis) {
                fit.lo[axis] = lesser(fit.lo[axis], q[axis]);
                fit.hi[axis] = greater(fit.hi[axis], q[axis]);
            }
            const double weight = weights ? weights[slot] : 0;
            fit.floor = lesser(fit.floor, norm2(q) - weight - dot(q, point_at(fit.slopes, 0)));
        }
    }
};

KERNEL fit_nodes(Work work, Tree tree, const double* weights, double* fits) {
    for (i64 node : work) NodeFitter(tree, node, reinterpret_cast<NodeFit*>(fits)[node]).run(weights);
}

// A plane cuts only if it is this deep, relative to the cell. Beyond the nearest neighbors that is more than rounding,
// or every point of a sphere or a ring would shave the vertex at its center.
constexpr double CLOSE_DEPTH = 1e-15, DISTANT_DEPTH = 2e-13;
constexpr double POWER_ROUNDING = 4e-15;  // of a squared distance, with a margin

// Finds the points of a tree that have the least power from a place: the squared distance minus the weight.
struct PowerSearch {
    const Tree& tree;
    const double* heaviest;  // the greatest weight in each node, or null
    const double* fits;
    Point center;
    double reach;  // of the search

    INLINE double least_in(i32 node, double limit) const {
        const NodeFit& fit = reinterpret_cast<const NodeFit*>(fits)[node];
        const Bounds box = tree.box(node);
        const double weight = heaviest ? heaviest[node] : 0;
        const double by_box = norm2(box.gap(center)) - weight;
        if (fit.thin == 0 || by_box > limit) return by_box;
        // The last term spares the center of a sphere from a visit to every point.
        return fit.least_power(center, 0.0, 0.0, 0.0, weight) + DISTANT_DEPTH * reach * largest_entry(box.hi - box.lo);
    }

    // Visits the leaves that may have a power up to `limit`, the likeliest first. A visit returns the limit from then
    // on.
    template <class Visit>
    INLINE void walk(double limit, Visit visit) const {
        i32 stack[MOST_LEVELS] = {0};
        for (int waiting = 1; waiting > 0;) {
            i32 node = stack[--waiting];
            double bound = least_in(node, limit);
            while (bound <= limit && tree.child(node)) {
                const i32 child = tree.child(node);
                const double first = least_in(child, limit), second = least_in(child + 1, limit);
                node = first <= second ? child : child + 1;
                bound = lesser(first, second);
                if (greater(first, second) <= limit) stack[waiting++] = first <= second ? child + 1 : child;
            }
            if (bound <= limit) limit = visit(tree.begin(node), tree.end(node));
        }
    }
};

}  // namespace voronoi
