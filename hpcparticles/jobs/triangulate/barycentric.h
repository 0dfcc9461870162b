// Linear fields within one simplex, in plain doubles. The GPU compiles this too.
#pragma once
#include "jobs/triangulate/simplex.h"

namespace delaunay {

// A barycentric coordinate above this is clearly positive: it is far above the error of one that has twelve digits.
constexpr double LEAST_WEIGHT = 1e-9;

// A length to the power 2 D, from its square.
template <int D>
INLINE double cube2_of(double side2) {
    return D == 3 ? squared(side2) * side2 : squared(side2);
}

// The edges at a simplex's first corner, and the normal of the face that lacks each.
template <int D>
struct SimplexFrame {
    Point edges[3], normals[3];

    INLINE explicit SimplexFrame(const Point* corners)
        : edges{corners[1] - corners[0], corners[2] - corners[0], D == 3 ? corners[D] - corners[0] : Point{0, 0, 1}},
          normals{cross(edges[1], edges[2]), cross(edges[2], edges[0]), cross(edges[0], edges[1])} {}

    INLINE double determinant() const { return dot(edges[0], normals[0]); }
    INLINE double longest2() const {
        double longest = 0;
        UNROLLED for (int edge = 0; edge < D; ++edge) longest = greater(longest, norm2(edges[edge]));
        return longest;
    }
    // The gradient of the field that has these values at the corners, times the determinant.
    INLINE Point scaled_gradient(const double* values) const {
        Point sum{};
        UNROLLED for (int edge = 0; edge < D; ++edge) sum = sum + normals[edge] * (values[1 + edge] - values[0]);
        return sum;
    }
};

// The barycentric coordinates in one finite simplex, for the many points of a fine grid that fall into it.
template <int D>
class Barycentric {
  public:
    INLINE explicit Barycentric(const Point* corners) : origin(corners[0]) {
        const SimplexFrame<D> frame(corners);
        const double determinant = frame.determinant();
        UNROLLED for (int edge = 0; edge < D; ++edge) slopes[edge] = frame.normals[edge] * (1 / determinant);
        const bool has_digits = squared(determinant) > squared(SHARE_FOR_DIGITS) * cube2_of<D>(frame.longest2());
        least_weight = has_digits ? LEAST_WEIGHT : FAR;
    }

    // Whether the point is clearly inside, which it never is in a sliver. If so, `weights` are its coordinates.
    INLINE bool holds(Point point, double* weights) const {
        const Point offset = point - origin;
        weights[0] = 1;
        UNROLLED for (int edge = 0; edge < D; ++edge) {
            const Point slope = slopes[edge];
            weights[1 + edge] = D == 3 ? dot(slope, offset) : slope.x * offset.x + slope.y * offset.y;
            weights[0] -= weights[1 + edge];
        }
        double least = weights[0];
        UNROLLED for (int corner = 1; corner <= D; ++corner) least = lesser(least, weights[corner]);
        return least > least_weight;
    }

  private:
    Point origin, slopes[D];
    double least_weight;
};

template <int D>
INLINE double weighted_sum(const double* weights, const double* values) {
    double sum = weights[0] * values[0];
    UNROLLED for (int corner = 1; corner <= D; ++corner) sum += weights[corner] * values[corner];
    return sum;
}

// Each vertex has its row of `values`, of that many columns. A row of `results` has as many, and then perhaps their
// gradients.
ARGUMENT struct LinearField {
    const double* values;
    const i64* rows;
    i64 columns;
    double* results;
    i32 has_gradients;

    INLINE i64 width(int dims) const { return has_gradients ? columns * (1 + dims) : columns; }

    template <int D>
    INLINE void load(const Simplex& simplex, i64 column, double* at_corners) const {
        UNROLLED for (int corner = 0; corner <= D; ++corner) {
            at_corners[corner] = values[rows[simplex.vertices[corner]] * columns + column];
        }
    }

    template <int D>
    INLINE void write_gradients(const Simplex& simplex, const Point* corners, double determinant,
                                double* gradients) const {
        const SimplexFrame<D> frame(corners);
        for (i64 column = 0; column < columns; ++column) {
            double at_corners[D + 1];
            load<D>(simplex, column, at_corners);
            const Point scaled = frame.scaled_gradient(at_corners);
            for (int axis = 0; axis < D; ++axis) gradients[D * column + axis] = scaled[axis] / determinant;
        }
    }
};

}  // namespace delaunay
