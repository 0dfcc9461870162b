// The principal axes of a few points.
#pragma once
#include "spatial/geometry.h"

// Jacobi's method: rotates `axes` until the symmetric matrix is diagonal along them.
FUNCTION void diagonalize(double (&matrix)[3][3], Point (&axes)[3]) {
    constexpr int SWEEPS = 5;             // each one squares what is left off the diagonal
    constexpr double NEGLIGIBLE = 1e-17;  // of the diagonal: below its rounding
    for (int step = 0; step < 3 * SWEEPS; ++step) {
        const int a = step % 3, b = (a + 1) % 3, c = (a + 2) % 3;
        const double off_diagonal = matrix[a][b];
        if (!(fabs(off_diagonal) > NEGLIGIBLE * (fabs(matrix[a][a]) + fabs(matrix[b][b])))) continue;
        const double ratio = (matrix[b][b] - matrix[a][a]) / 2 / off_diagonal;
        const double tangent = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(ratio * ratio + 1));
        const double cosine = 1 / sqrt(tangent * tangent + 1);
        const double sine = tangent * cosine;
        const double ac = matrix[a][c], bc = matrix[b][c];
        matrix[a][a] -= tangent * off_diagonal;
        matrix[b][b] += tangent * off_diagonal;
        matrix[a][b] = matrix[b][a] = 0;
        matrix[a][c] = matrix[c][a] = cosine * ac - sine * bc;
        matrix[b][c] = matrix[c][b] = sine * ac + cosine * bc;
        const Point first = axes[a];
        axes[a] = first * cosine - axes[b] * sine;
        axes[b] = first * sine + axes[b] * cosine;
    }
}
