// The principal axes of a few points.
#pragma once
#include "spatial/geometry.h"

// Jacobi's rotations: turns `axes` until the symmetric matrix is diagonal along them.
FUNCTION void diagonalize(double (&matrix)[3][3], Point (&axes)[3]) {
    for (int step = 0; step < 15; ++step) {
        const int a = step % 3, b = (a + 1) % 3, c = (a + 2) % 3;
        const double off = matrix[a][b], half = (matrix[b][b] - matrix[a][a]) / 2;
        if (!(fabs(off) > 1e-17 * (fabs(matrix[a][a]) + fabs(matrix[b][b])))) continue;
        const double ratio = half / off, tangent = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(ratio * ratio + 1));
        const double cosine = 1 / sqrt(tangent * tangent + 1), sine = tangent * cosine;
        const double ac = matrix[a][c], bc = matrix[b][c];
        const Point first = axes[a];
        matrix[a][a] -= tangent * off, matrix[b][b] += tangent * off, matrix[a][b] = matrix[b][a] = 0;
        matrix[a][c] = matrix[c][a] = cosine * ac - sine * bc;
        matrix[b][c] = matrix[c][b] = sine * ac + cosine * bc;
        axes[a] = first * cosine - axes[b] * sine;
        axes[b] = first * sine + axes[b] * cosine;
    }
}
