// The mass on one side of a plane, of a tetrahedron whose density is linear. Masses are carried as shares of the
// volume and never found from coordinates, so slivers lose none.
#pragma once
#include "backend/reals.h"

#if !ON_GPU

struct Corner {
    double at[3];  // in cells: two axes across, and then the depth
    double density;

    INLINE Corner toward(const Corner& other, double share) const {
        const auto between = [&](double from, double to) { return from + share * (to - from); };
        return {{between(at[0], other.at[0]), between(at[1], other.at[1]), between(at[2], other.at[2])},
                between(density, other.density)};
    }
};

struct Tetrahedron {
    Corner corners[4];
    double volume;
};

using CornerValues = Real[4];  // of a tetrahedron in each lane

INLINE Real mean_of(const CornerValues& values) { return ((values[0] + values[1]) + (values[2] + values[3])) * 0.25; }

// Numbers the corners by rising height, in the heights and in other values alike.
template <class... Values>
INLINE void sort_corners(CornerValues& heights, Values&... others) {
    const auto put_in_order = [&](int low, int high) {
        const auto is_in_order = heights[low] < heights[high];
        const auto exchange = [&](CornerValues& values) {
            const Real a = values[low], b = values[high];
            values[low] = is_in_order ? a : b, values[high] = is_in_order ? b : a;
        };
        exchange(heights), (exchange(others), ...);
    };
    put_in_order(0, 1), put_in_order(2, 3), put_in_order(0, 2), put_in_order(1, 3), put_in_order(1, 2);
}

// The six edges of a tetrahedron whose corners are in order of height.
struct RisingEdges {
    Real starts[3], slopes[3][4];

    INLINE void set(const CornerValues& heights) {
        UNROLLED for (int low = 0; low < 3; ++low) {
            starts[low] = heights[low];
            UNROLLED for (int high = low + 1; high < 4; ++high) {
                slopes[low][high] = 1 / greater(heights[high] - heights[low], as_reals(1e-290));
            }
        }
    }
    INLINE Real share_below(Real level, int low, int high) const {
        return lesser(greater(level - starts[low], Real{}) * slopes[low][high], as_reals(1));
    }
};

// Three tetrahedra fill what lies below any level, so no branch is needed: those that are not wanted have no volume.
class PartsBelow {
  public:
    static constexpr int COUNT = 3;

    INLINE PartsBelow(const RisingEdges& edges, Real level)
        : t01(edges.share_below(level, 0, 1)),
          t02(edges.share_below(level, 0, 2)),
          t03(edges.share_below(level, 0, 3)),
          t12(edges.share_below(level, 1, 2)),
          t13(edges.share_below(level, 1, 3)),
          t23(edges.share_below(level, 2, 3)) {}

    INLINE Real share_of_volume(int part) const {
        if (part == 0) return t01 * t02 * t03;
        if (part == 1) return t02 * (1 - t03) * t13;
        return t23 > 0 ? (1 - t03) * (1 - t13) * t23 : (1 - t02) * t13 * t12;
    }

    // Of a linear function, at the corners of one part.
    INLINE void interpolate(const CornerValues& whole, int part, CornerValues& values) const {
        const auto on_edge = [&](int low, int high, Real share) {
            return multiply_add(share, whole[high] - whole[low], whole[low]);
        };
        values[0] = on_edge(0, 2, t02);
        values[1] = part == 0 ? on_edge(0, 1, t01) : on_edge(1, 3, t13);
        values[2] = part < 2 ? on_edge(0, 3, t03) : t23 > 0 ? on_edge(0, 3, t03) : whole[1];
        values[3] = part < 2 ? whole[part] : t23 > 0 ? on_edge(2, 3, t23) : on_edge(1, 2, t12);
    }

    // As a share of the whole's volume.
    INLINE Real integral_of(const CornerValues& whole) const {
        Real sum{};
        UNROLLED for (int part = 0; part < COUNT; ++part) {
            CornerValues values;
            interpolate(whole, part, values);
            sum = multiply_add(share_of_volume(part), mean_of(values), sum);
        }
        return sum;
    }

  private:
    const Real t01, t02, t03, t12, t13, t23;  // how much of the edge between two corners lies below
};

// Visits tetrahedra that fill the part above a level, or for a sign of -1 below it. One that lies in the plane counts
// as above.
template <class Visit>
void clip(const Tetrahedron& whole, int axis, double level, double sign, Visit visit) {
    int inside[4], outside[4], in = 0, out = 0;
    for (int corner = 0; corner < 4; ++corner)
        ((whole.corners[corner].at[axis] >= level) == (sign > 0) ? inside[in++] : outside[out++]) = corner;
    if (in == 0) return;
    if (out == 0) return visit(whole);
    // Cutting one edge makes two tetrahedra, each with one corner fewer on some side.
    const auto cut = [&](auto& self, const Tetrahedron& part, int kept, int lost) -> void {
        const Corner &from = part.corners[inside[kept - 1]], &to = part.corners[outside[lost - 1]];
        const double share = (level - from.at[axis]) / (to.at[axis] - from.at[axis]);
        Corner middle = from.toward(to, share);
        middle.at[axis] = level;
        Tetrahedron half = part;
        half.corners[outside[lost - 1]] = middle, half.volume = part.volume * share;
        if (half.volume != 0) lost == 1 ? visit(half) : self(self, half, kept, lost - 1);
        if (kept == 1) return;
        half = part;
        half.corners[inside[kept - 1]] = middle, half.volume = part.volume * (1 - share);
        if (half.volume != 0) self(self, half, kept - 1, lost);
    };
    cut(cut, whole, in, out);
}

#endif
