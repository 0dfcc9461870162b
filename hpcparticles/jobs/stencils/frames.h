// Where each stencil lies: its center, its size, and on a surface its tangent plane.
#pragma once
#include "spatial/principal_axes.h"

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
        ROLLED
        for (int node = 1; centers && anchored && node < k; ++node)
            farthest2 = greater(farthest2, norm2(offset(row, node)));
        return sqrt(farthest2);
    }
};

// The tangents come first and the normal last, as axis dims - 1.
INLINE void frame_around(Point normal, int dims, Point (&axes)[3]) {
    const Point across = cross(normal, dims == 2 || fabs(normal.z) < 0.7 ? Point{0, 0, 1} : Point{1, 0, 0});
    axes[0] = across * (1 / sqrt(norm2(across)));
    axes[1] = dims == 2 ? normal : cross(normal, axes[0]);
    axes[2] = dims == 2 ? Point{0, 0, 1} : normal;
}

// The direction in which a stencil is thinnest. Returns false, and may not set it, if the stencil is far from thin.
FUNCTION bool thinnest_direction(const StencilBatch& batch, i64 row, Point& normal) {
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
    if (batch.dims == 2) spread[2][2] = 4 * mean;
    const double volume = dot(point_at(spread[0], 0), cross(point_at(spread[1], 0), point_at(spread[2], 0)));
    const bool thin = volume < (batch.dims == 2 ? 1.6 : 0.4) * mean * mean * mean;
    if (!thin && !batch.on_surface) return false;
    Point axes[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    diagonalize(spread, axes);
    const int first = spread[1][1] < spread[0][0];
    normal = axes[spread[2][2] < spread[first][first] ? 2 : first];
    return true;
}

// Fits a quadric to the heights over the tangent plane. Gives the root mean square of what is left, in radii of the
// stencil, and the fit's slope at the center.
FUNCTION void fit_quadric(const StencilBatch& batch, i64 row, Point normal, double& roughness, double& slope) {
    constexpr int TERMS = 6;
    Point axes[3];
    frame_around(normal, batch.dims, axes);
    const double scale = 1 / batch.radius(row);
    double gram[TERMS + 1][TERMS + 1] = {};
    for (i64 node = 0; node < batch.k; ++node) {
        const Point p = batch.offset(row, node) * scale;
        const double u = dot(p, axes[0]), v = batch.dims == 3 ? dot(p, axes[1]) : 0;
        const double terms[TERMS + 1] = {1, u * u, u * v, v * v, u, v, dot(p, normal)};
        UNROLLED
        for (int i = 0; i <= TERMS; ++i)
            for (int j = i; j <= TERMS; ++j) gram[i][j] += terms[i] * terms[j];
    }
    int freedom = batch.k;
    for (int pivot = 0; pivot < TERMS; ++pivot) {
        if (!(gram[pivot][pivot] > 1e-9)) gram[pivot][pivot] = FAR;
        freedom -= gram[pivot][pivot] < FAR;
        for (int i = pivot + 1; i <= TERMS; ++i)
            for (int j = i; j <= TERMS; ++j) gram[i][j] -= gram[pivot][i] * gram[pivot][j] / gram[pivot][pivot];
    }
    const double along_v = gram[5][6] / gram[5][5], along_u = (gram[4][6] - gram[4][5] * along_v) / gram[4][4];
    roughness = sqrt(greater(gram[TERMS][TERMS], 0.0) / greater(freedom, 1));
    slope = freedom > 1 ? sqrt(along_u * along_u + along_v * along_v) : 0;
}

// A stencil that is far from thin gets a roughness of 1. `normals` is set on a surface.
KERNEL survey_stencils(Work work, StencilBatch batch, double* normals, double* roughness, double* slopes) {
    for (i64 row : work) {
        Point normal = batch.normals ? point_at(batch.normals, row) : Point{0, 0, 0};
        roughness[row] = 1, slopes[row] = 0;
        if (batch.normals || thinnest_direction(batch, row, normal))
            fit_quadric(batch, row, normal, roughness[row], slopes[row]);
        if (normals) set_point(normals, row, normal);
    }
}
