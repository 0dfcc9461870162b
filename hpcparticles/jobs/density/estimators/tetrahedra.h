// The mass on one side of a plane, of a tetrahedron whose density is linear. Masses are carried as shares of the
// volume and never found from coordinates, so slivers lose none.
#pragma once
#include "backend/reals.h"

namespace dtfe {

// It has the values of that many linear fields.
template <int Fields>
struct Corner {
    double at[3];  // in grid cells: two axes across, and then the depth
    double values[Fields];

    INLINE Corner toward(const Corner& other, double share) const {
        Corner between;
        for (int axis = 0; axis < 3; ++axis) between.at[axis] = at[axis] + share * (other.at[axis] - at[axis]);
        for (int field = 0; field < Fields; ++field)
            between.values[field] = values[field] + share * (other.values[field] - values[field]);
        return between;
    }
};

template <int Fields>
struct Tetrahedron {
    Corner<Fields> corners[4];
    double volume;
};

using CornerValues = Real[4];  // of a tetrahedron in each lane

INLINE Real mean_of(const CornerValues& values) { return ((values[0] + values[1]) + (values[2] + values[3])) * 0.25; }

// Numbers the corners by rising height, in the heights and in the other values alike.
template <int Count>
INLINE void sort_corners(CornerValues& heights, CornerValues (&others)[Count]) {
    const auto put_in_order = [&](int low, int high) {
        const auto is_in_order = heights[low] < heights[high];
        const auto exchange = [&](CornerValues& values) {
            const Real a = values[low], b = values[high];
            values[low] = is_in_order ? a : b;
            values[high] = is_in_order ? b : a;
        };
        exchange(heights);
        UNROLLED for (CornerValues& values : others) exchange(values);
    };
    put_in_order(0, 1);
    put_in_order(2, 3);
    put_in_order(0, 2);
    put_in_order(1, 3);
    put_in_order(1, 2);
}

// The six edges of a tetrahedron whose corners are in order of height.
struct RisingEdges {
    Real starts[3], slopes[3][4];

    INLINE void set(const CornerValues& heights) {
        constexpr double LEAST_RISE = 1e-290;  // keeps the slope of a level edge finite, also times any height
        UNROLLED for (int low = 0; low < 3; ++low) {
            starts[low] = heights[low];
            UNROLLED for (int high = low + 1; high < 4; ++high) {
                slopes[low][high] = 1 / greater(heights[high] - heights[low], as_reals(LEAST_RISE));
            }
        }
    }
    INLINE Real share_below(Real level, int low, int high) const {
        return lesser(greater(level - starts[low], Real{}) * slopes[low][high], as_reals(1));
    }
};

// Three tetrahedra fill what lies below any level, so no branch is needed: those that are not wanted have no volume.
// With ab for the place where the level cuts the edge from corner a to corner b, their corners are
//
//     02 01 03 0,    02 13 03 1,    and 02 13 03 23 if corner 2 is below the level, or else 02 13 1 12.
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
        if (part < 2) {
            values[2] = on_edge(0, 3, t03);
            values[3] = whole[part];
        } else {
            values[2] = t23 > 0 ? on_edge(0, 3, t03) : whole[1];
            values[3] = t23 > 0 ? on_edge(2, 3, t23) : on_edge(1, 2, t12);
        }
    }

    // Of a linear function over the parts, as a share of the whole's volume.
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

enum Side { BELOW, ABOVE };

// Visits tetrahedra that fill the part on one side of a level. One that lies in the plane counts as above.
template <int Fields, class Visit>
FUNCTION void clip(const Tetrahedron<Fields>& whole, int axis, double level, Side side, Visit visit) {
    int kept_corners[4], lost_corners[4], kept_count = 0, lost_count = 0;
    for (int corner = 0; corner < 4; ++corner) {
        if ((whole.corners[corner].at[axis] >= level) == (side == ABOVE))
            kept_corners[kept_count++] = corner;
        else
            lost_corners[lost_count++] = corner;
    }
    if (kept_count == 0) return;
    if (lost_count == 0) return visit(whole);
    // Cutting one edge makes two tetrahedra, each with one corner fewer on some side. The one with fewer kept corners
    // waits. With two corners on each side, two of them wait at once, and never more.
    struct Part {
        Tetrahedron<Fields> solid;
        int kept, lost;
    };
    Part waiting[2], part{whole, kept_count, lost_count};
    for (int count = 0;; part = waiting[--count]) {
        for (; part.lost > 0; --part.lost) {
            Tetrahedron<Fields>& solid = part.solid;
            const int kept_end = kept_corners[part.kept - 1], lost_end = lost_corners[part.lost - 1];
            const Corner<Fields>&from = solid.corners[kept_end], &to = solid.corners[lost_end];
            const double share = (level - from.at[axis]) / (to.at[axis] - from.at[axis]);
            Corner<Fields> middle = from.toward(to, share);
            middle.at[axis] = level;
            if (part.kept > 1) {
                Part& other = waiting[count++] = {solid, part.kept - 1, part.lost};
                other.solid.corners[kept_end] = middle;
                other.solid.volume *= 1 - share;
            }
            solid.corners[lost_end] = middle;
            solid.volume *= share;
        }
        if (part.solid.volume != 0) visit(part.solid);
        if (count == 0) return;
    }
}

}  // namespace dtfe
