// What a mesh holds for each simplex.
#pragma once
#include "spatial/geometry.h"

constexpr i32 INFINITE = -1, DEAD = -2;

// Each is positive. Link i is 4 × the simplex across from vertex i, plus the vertex of that one which faces back.
struct Simplex {
    i32 vertices[4];
    u32 links[4];
};

INLINE bool is_finite(const Simplex& simplex) {
    return (simplex.vertices[0] | simplex.vertices[1] | simplex.vertices[2] | simplex.vertices[3]) >= 0;
}

// The other vertices, in an order that keeps the orientation if vertex i is put before them.
template <int D>
INLINE int other_vertex(int vertex, int place) {
    static constexpr int IN_SPACE[4][3] = {{1, 2, 3}, {0, 3, 2}, {3, 0, 1}, {2, 1, 0}};
    return D == 3 ? IN_SPACE[vertex][place] : (vertex + 1 + place) % 3;
}

// The sphere through the vertices of a simplex, as seen from the first of them.
struct Circumsphere {
    // The doubt is this times the squared radius and the simplex's squared condition: its edges' product over its
    // determinant. Rounding moves the center by under 7e-14 of the radius for each unit of condition.
    static constexpr double DOUBT = 1e-12;
    Point center;
    double doubt;  // a power that is no larger may have either sign; infinite for slivers and at infinity

    // Negative inside the sphere.
    INLINE double power(Point offset) const { return dot(offset, offset - center * 2); }
};

// A place in a mesh's table, which is one line of the cache.
struct MeshEntry {
    Simplex simplex;
    Circumsphere sphere;
};

INLINE MeshEntry& entry_at(i32* table, i64 place) { return reinterpret_cast<MeshEntry*>(table)[place]; }
