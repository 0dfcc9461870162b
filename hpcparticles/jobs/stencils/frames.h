// Where each stencil lies: its center, its size, and on a surface its tangent plane.
#pragma once
#include "spatial/principal_axes.h"

namespace stencils {

ARGUMENT struct StencilBatch {
    SortedPoints points;
    const i64* slots;       // k for each stencil, nearest first
    const double* centers;  // null where each stencil's first node is its center
    const double* normals;  // for each stencil; null to estimate them
    i64 count;
    i32 k;
    i32 dims;
    i32 on_surface;
    i32 anchored;  // whether a stencil is measured from its first node, even if it has another center

    INLINE Point center(i64 row) const {
        return centers && !anchored ? point_at(centers, row) : points[slots[row * k]];
    }
    INLINE Point offset(i64 row, i64 node) const { return points[slots[row * k + node]] - center(row); }
    INLINE double radius(i64 row) const {
        double farthest2 = norm2(offset(row, k - 1));
        if (centers && anchored) {
            ROLLED
            for (int node = 1; node < k; ++node) farthest2 = greater(farthest2, norm2(offset(row, node)));
        }
        return sqrt(farthest2);
    }
};

// The tangents come first and the normal last, as axis dims - 1.
INLINE void frame_around(Point normal, int dims, Point (&axes)[3]) {
    constexpr double HALFWAY_TO_Z = 0.7;  // so the axis that is crossed is always about 45° from the normal, or more
    const bool crosses_z = dims == 2 || fabs(normal.z) < HALFWAY_TO_Z;
    const Point across = cross(normal, crosses_z ? Point{0, 0, 1} : Point{1, 0, 0});
    axes[0] = across * (1 / sqrt(norm2(across)));
    axes[1] = dims == 2 ? normal : cross(normal, axes[0]);
    axes[2] = dims == 2 ? Point{0, 0, 1} : normal;
}

// The direction in which a stencil is thinnest. Returns false, and may not set it, if the stencil is far from thin.
FUNCTION bool thinnest_direction(const StencilBatch& batch, i64 row, Point& normal) {
    constexpr double THIN = 0.4;        // the product of the spreads over that of a round stencil
    constexpr double THIRD_SPREAD = 4;  // in the plane, in mean spreads: more than the other two, so never the least
    const double scale = 1 / batch.radius(row);
    Point sum{0, 0, 0}, squares{0, 0, 0}, mixed{0, 0, 0};
    for (i64 node = 0; node < batch.k; ++node) {
        const Point p = batch.offset(row, node) * scale;
        sum = sum + p;
        squares = squares + Point{p.x * p.x, p.y * p.y, p.z * p.z};
        mixed = mixed + Point{p.y * p.z, p.z * p.x, p.x * p.y};
    }
    double spread[3][3];
    for (int a = 0; a < 3; ++a)
        for (int b = 0; b < 3; ++b) spread[a][b] = (a == b ? squares[a] : mixed[3 - a - b]) - sum[a] * sum[b] / batch.k;
    const double mean = (spread[0][0] + spread[1][1] + spread[2][2]) / batch.dims;
    if (batch.dims == 2) spread[2][2] = THIRD_SPREAD * mean;
    const double volume = dot(point_at(spread[0], 0), cross(point_at(spread[1], 0), point_at(spread[2], 0)));
    const bool thin = volume < THIN * (batch.dims == 2 ? THIRD_SPREAD : 1) * mean * mean * mean;
    if (!thin && !batch.on_surface) return false;
    Point axes[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    diagonalize(spread, axes);
    const int first = spread[1][1] < spread[0][0];
    normal = axes[spread[2][2] < spread[first][first] ? 2 : first];
    return true;
}

// How the nodes of a stencil lie over its tangent plane.
struct QuadricFit {
    double roughness;  // the root mean square of what the quadric leaves of their heights, in radii of the stencil
    double slope;      // of the quadric at the center
};

// Nodes that fill space have a roughness of about 0.4.
constexpr double SMOOTH_ROUGHNESS = 0.025, FOLDED_ROUGHNESS = 0.15, FULL_ROUGHNESS = 1;
EXPORT(SMOOTH_ROUGHNESS, FOLDED_ROUGHNESS, FULL_ROUGHNESS);

// By least squares. The heights are one more column of the Gram matrix, whose last pivot is then the residual.
FUNCTION QuadricFit fit_quadric(const StencilBatch& batch, i64 row, Point normal) {
    constexpr int U = 4, V = 5, TERMS = 6, HEIGHT = TERMS;
    constexpr double LEAST_PIVOT = 1e-9;  // the entries are sums of numbers up to 1; below it a term repeats the others
    Point axes[3];
    frame_around(normal, batch.dims, axes);
    const double scale = 1 / batch.radius(row);
    double gram[TERMS + 1][TERMS + 1] = {};
    for (i64 node = 0; node < batch.k; ++node) {
        const Point p = batch.offset(row, node) * scale;
        const double u = dot(p, axes[0]);
        const double v = batch.dims == 3 ? dot(p, axes[1]) : 0;
        const double terms[TERMS + 1] = {1, u * u, u * v, v * v, u, v, dot(p, normal)};
        UNROLLED
        for (int i = 0; i <= TERMS; ++i)
            for (int j = i; j <= TERMS; ++j) gram[i][j] += terms[i] * terms[j];
    }
    int freedom = batch.k;
    for (int pivot = 0; pivot < TERMS; ++pivot) {
        if (gram[pivot][pivot] > LEAST_PIVOT)
            --freedom;
        else
            gram[pivot][pivot] = FAR;  // which leaves the term out
        for (int i = pivot + 1; i <= TERMS; ++i)
            for (int j = i; j <= TERMS; ++j) gram[i][j] -= gram[pivot][i] * gram[pivot][j] / gram[pivot][pivot];
    }
    const double along_v = gram[V][HEIGHT] / gram[V][V];
    const double along_u = (gram[U][HEIGHT] - gram[U][V] * along_v) / gram[U][U];
    const double roughness = sqrt(greater(gram[HEIGHT][HEIGHT], 0.0) / greater(freedom, 1));
    return {roughness, freedom > 1 ? sqrt(along_u * along_u + along_v * along_v) : 0};
}

// Whether one node lies over another, as where a stencil spans a gap between two sheets or goes round an edge. The
// tangent plane then has the two close together, though the surface does not.
FUNCTION bool has_overhang(const StencilBatch& batch, i64 row, Point normal) {
    constexpr double STEEPEST = 2;  // a stencil on a sphere gets this steep only when it reaches 63° from its center
    // Two sheets this far apart, with half of the nodes each, have the roughness at which a stencil stops being smooth.
    const double least_height = 2 * SMOOTH_ROUGHNESS * batch.radius(row);
    const i64* slots = batch.slots + row * batch.k;
    for (int node = 1; node < batch.k; ++node)
        for (int other = 0; other < node; ++other) {
            const Point step = batch.points[slots[node]] - batch.points[slots[other]];
            const double height2 = squared(dot(step, normal));
            if (height2 > squared(least_height) && height2 > squared(STEEPEST) * (norm2(step) - height2)) return true;
        }
    return false;
}

// A stencil that is far from thin, or that overhangs, gets the FULL_ROUGHNESS. `normals` is set on a surface.
KERNEL survey_stencils(Work work, StencilBatch batch, double* normals, double* roughness, double* slopes) {
    for (i64 row : work) {
        Point normal = batch.normals ? point_at(batch.normals, row) : Point{0, 0, 0};
        QuadricFit fit{FULL_ROUGHNESS, 0};
        if (batch.normals || thinnest_direction(batch, row, normal)) fit = fit_quadric(batch, row, normal);
        if (batch.on_surface && fit.roughness > SMOOTH_ROUGHNESS && has_overhang(batch, row, normal))
            fit.roughness = FULL_ROUGHNESS;
        roughness[row] = fit.roughness;
        slopes[row] = fit.slope;
        if (normals) set_point(normals, row, normal);
    }
}

}  // namespace stencils
