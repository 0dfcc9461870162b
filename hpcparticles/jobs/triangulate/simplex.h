// What a triangulation holds for each simplex.
#pragma once
#include "spatial/geometry.h"

namespace delaunay {

// A determinant in doubles errs by under 5e-15 of the product of its edges. One that is a greater share of that
// product than these has the right sign, or about twelve right digits.
constexpr double SHARE_FOR_SIGN = 1e-14, SHARE_FOR_DIGITS = 1e-3;

// In place of a vertex: the one at infinity, which closes the hull, and the mark of an entry that is free.
constexpr i32 INFINITE = -1, DEAD = -2;

// A link names a face, as 4 × a simplex plus the corner that is opposite the face. It has 32 bits.
constexpr i64 MOST_SIMPLICES = 1LL << 30;
INLINE u32 link_to(u32 simplex, int corner) { return 4 * simplex + corner; }
INLINE u32 simplex_of(u32 link) { return link / 4; }
INLINE int corner_of(u32 link) { return int(link % 4); }

// Each is positive. Link i names the face opposite vertex i, as the neighbor on its other side has it.
struct Simplex {
    i32 vertices[4];
    u32 links[4];

    INLINE bool is_finite() const { return (vertices[0] | vertices[1] | vertices[2] | vertices[3]) >= 0; }

    // Of a simplex in use: the corner that is at infinity, or -1.
    INLINE int infinite_corner() const {
        if (is_finite()) return -1;
        int corner = 0;
        while (vertices[corner] >= 0) ++corner;
        return corner;
    }
};

// The other corners, in an order that keeps the orientation if `corner` is put before them.
template <int D>
INLINE int other_corner(int corner, int place) {
    static constexpr int IN_SPACE[4][3] = {{1, 2, 3}, {0, 3, 2}, {3, 0, 1}, {2, 1, 0}};
    return D == 3 ? IN_SPACE[corner][place] : (corner + 1 + place) % 3;
}

// The sphere through the vertices of a simplex, as seen from the first of them. The simplex's condition is the product
// of the edges at that vertex over their determinant.
struct Circumsphere {
    // Rounding moves the center by under 7e-14 of the radius for each unit of condition. So this, times the squared
    // radius and the squared condition, bounds the error of a power.
    static constexpr double RELATIVE_ERROR = 1e-12;
    Point center;
    double error;  // a power that is no larger may have either sign; infinite for slivers and at infinity

    // Negative inside the sphere.
    INLINE double power(Point offset) const { return dot(offset, offset - center * 2); }
    INLINE bool has_condition_below(double limit) const {
        return error < RELATIVE_ERROR * squared(limit) * norm2(center);
    }
};

// It fills one line of the cache.
struct Entry {
    Simplex simplex;
    Circumsphere sphere;
};
constexpr int ENTRY_WORDS = 16;
static_assert(sizeof(Entry) == ENTRY_WORDS * sizeof(i32), "");
EXPORT(ENTRY_WORDS, MOST_SIMPLICES);

INLINE Entry& entry_at(i32* entries, i64 simplex) { return reinterpret_cast<Entry*>(entries)[simplex]; }

// As `condition ? yes : no`, for a condition that the processor could not predict.
INLINE i32 without_branch(bool condition, i32 yes, i32 no) { return no ^ ((yes ^ no) & -i32(condition)); }

}  // namespace delaunay
