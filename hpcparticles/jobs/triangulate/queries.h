// Reads a finished mesh: its simplices, their volumes, and the simplex around any point.
#pragma once
#include "jobs/triangulate/mesh.h"

constexpr double ACCURATE = 1e-3;  // as `least_share`, for volumes that are good to twelve digits

// With the first corner in space first, and then the first of the rest, so that the order is the same in any block.
template <int D>
INLINE void put_in_order(const Mesh& mesh, const Simplex& simplex, i32* vertices) {
    double x[D + 1];
    for (int corner = 0; corner <= D; ++corner) x[corner] = mesh.point(simplex.vertices[corner]).x;
    int places[D + 1] = {}, corners[D + 1];  // counting needs no branch that the processor could not predict
    UNROLLED for (int a = 0; a < D; ++a) {
        UNROLLED for (int b = a + 1; b <= D; ++b) {
            bool is_before = x[a] < x[b];
            if (x[a] == x[b]) is_before = precedes(mesh.point(simplex.vertices[a]), mesh.point(simplex.vertices[b]));
            places[a] += !is_before, places[b] += is_before;
        }
    }
    for (int corner = 0; corner <= D; ++corner) corners[places[corner]] = corner;
    static constexpr int PLACE_AMONG_OTHERS[4][4] = {{0, 0, 1, 2}, {0, 0, 2, 1}, {1, 2, 0, 0}, {2, 1, 0, 0}};
    const int first = corners[0], second = D == 3 ? PLACE_AMONG_OTHERS[first][corners[1]] : 0;
    vertices[0] = simplex.vertices[first];
    for (int place = 0; place < D; ++place)
        vertices[1 + place] = simplex.vertices[other_vertex<D>(first, (second + place) % D)];
}

template <int D>
i64 list_own(const Mesh& mesh, const i64* labels, i64* listed) {
    i64 count = 0;
    for (i64 simplex = 0; simplex < mesh.state[MESH_USED]; ++simplex) {
        if (!is_finite(mesh[simplex])) continue;
        i32 vertices[D + 1];
        put_in_order<D>(mesh, mesh[simplex], vertices);
        for (int corner = 0; corner <= D; ++corner) listed[(D + 1) * count + corner] = labels[vertices[corner]];
        count += mesh.rows[vertices[0]] < mesh.owned;
    }
    return count;
}

// One item. A simplex belongs to the block that owns its first corner. It is listed by the `labels` of its vertices.
KERNEL list_simplices(Work work, Mesh mesh, const i64* labels, i64* listed, i64* count) {
    if (work.worker() == 0) *count = (mesh.dims == 3 ? list_own<3> : list_own<2>)(mesh, labels, listed);
}

// One worker. For each vertex: 4 × a tetrahedron that has it, plus its corner there.
KERNEL enter_stars(Work work, Mesh mesh, i64* entries) {
    for (i64 simplex : work)
        for (int corner = 0; is_finite(mesh[simplex]) && corner < 4; ++corner)
            entries[mesh[simplex].vertices[corner]] = 4 * simplex + corner;
}

// Adds each tetrahedron's volume to its vertices.
KERNEL add_star_volumes(Work work, Mesh mesh, double* volumes) {
    for (i64 simplex : work) {
        if (!is_finite(mesh[simplex])) continue;
        Point corners[4];
        mesh.corners_of<3>(mesh[simplex], corners);
        const double size = volume<3>(corners, ACCURATE) / 6;
        for (const i32 vertex : mesh[simplex].vertices) work.add(volumes + vertex, size);
    }
}

KERNEL simplex_volumes(Work work, const double* points, const i64* simplices, double* volumes) {
    for (i64 row : work) {
        Point corners[4];
        for (int corner = 0; corner < 4; ++corner) corners[corner] = point_at(points, simplices[4 * row + corner]);
        volumes[row] = volume<3>(corners, ACCURATE) / 6;
    }
}

// A point on a face counts as a little beyond it along x, then y, then z, but never as outside the hull.
template <int D>
INLINE i64 simplex_around(const Mesh& mesh, i64 start, Point target) {
    const auto crosses = [&](i64 simplex, const Point* corners, int face) {
        if (!is_finite(mesh[mesh[simplex].links[face] / 4])) return false;
        const Point on_face = corners[other_vertex<D>(face, 0)], steps[] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
        double side = 0;
        for (int axis = 0; side == 0 && axis < D; ++axis) side = volume_with<D>(corners, face, on_face + steps[axis]);
        return side < 0;
    };
    return mesh.walk<D>(start, target, crosses, [](i64) { return false; });
}

// Each walk starts where the last one ended, so the targets should be in the order of a curve.
KERNEL locate_points(Work work, Mesh mesh, const double* targets, i64* simplices) {
    i64 last = mesh.state[MESH_LAST];
    for (i64 row : work)
        simplices[row] = last =
            (mesh.dims == 3 ? simplex_around<3> : simplex_around<2>)(mesh, last, point_at(targets, row));
}

// `values` has that many columns for each vertex. `gradients` may be null.
ARGUMENT struct Field {
    const double* values;
    i64 columns;
    double* results;
    double* gradients;
};

template <int D>
INLINE void add_gradients(const Point* corners, const i32* vertices, const Field& field, double* gradients) {
    const Point a = corners[1] - corners[0], b = corners[2] - corners[0],
                c = D == 3 ? corners[D] - corners[0] : Point{0, 0, 1};
    const Point normals[] = {cross(b, c), cross(c, a), cross(a, b)};
    const double size = volume<D>(corners, ACCURATE);
    for (i64 column = 0; column < field.columns; ++column) {
        const auto value = [&](int corner) { return field.values[vertices[corner] * field.columns + column]; };
        Point sum{};
        for (int corner = 1; corner <= D; ++corner) sum = sum + normals[corner - 1] * (value(corner) - value(0));
        for (int axis = 0; axis < D; ++axis) gradients[D * column + axis] = sum[axis] / size;
    }
}

template <int D>
INLINE void interpolate_in(const Mesh& mesh, const Simplex& simplex, Point target, const Field& field, i64 row) {
    Point corners[D + 1];
    mesh.corners_of<D>(simplex, corners);
    double weights[D + 1], total = 0, reach2 = 0;
    for (int corner = 0; corner <= D; ++corner) {
        total += weights[corner] = volume_with<D>(corners, corner, target);
        reach2 = greater(reach2, norm2(corners[corner] - target));
    }
    if (squared(total) < squared(ACCURATE) * squared(reach2) * (D == 3 ? reach2 : 1)) {  // a sliver
        total = 0;
        for (int corner = 0; corner <= D; ++corner)
            total += weights[corner] = volume_with<D>(corners, corner, target, ACCURATE);
    }
    for (i64 column = 0; column < field.columns; ++column) {
        double sum = 0;
        for (int corner = 0; corner <= D; ++corner)
            if (weights[corner] != 0)
                sum += weights[corner] / total * field.values[simplex.vertices[corner] * field.columns + column];
        field.results[row * field.columns + column] = sum;
    }
    if (field.gradients) add_gradients<D>(corners, simplex.vertices, field, field.gradients + row * field.columns * D);
}

// Targets outside the hull are left as they are.
KERNEL interpolate_linearly(Work work, Mesh mesh, const double* targets, const i64* simplices, Field field) {
    for (i64 row : work) {
        const Simplex& simplex = mesh[simplices[row]];
        if (is_finite(simplex))
            (mesh.dims == 3 ? interpolate_in<3> : interpolate_in<2>)(mesh, simplex, point_at(targets, row), field, row);
    }
}
