// How the particles around a tile compare with one of them, the reference. Their squared distances from a grid point
// differ from the reference's by a linear function of its index, so each is four floats.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/tess/tile.h"

namespace tess {

// Values of candidates. Both are finite, and a float can hold the sum of a few.
constexpr float NEVER_WINS = 1e37f;
constexpr float ABOVE_ALL = 2 * NEVER_WINS;

class Bisectors {
  public:
    static constexpr float ROUNDING = 4e-6f;  // twice the worst rounding of a candidate's value, relative to its size
    // With more slack than this, values could come near NEVER_WINS, and only double precision will do.
    static constexpr float MOST_SLACK = 1e25f;

    // A vector of particles, each value + dot(slope, index - the tile's center) farther, squared, than the reference.
    struct Planes {
        Floats value, slope_x, slope_y, slope_z;
        Floats size;  // of the terms that make the value, which bounds its rounding
        Ints may_win;
    };

    INLINE Bisectors(const OwnerFrame& frame, const Tile& tile, Point particle)
        : aspect(point_at(frame.aspect, 0)),
          steps(tile.half()),
          reference(particle),
          center(frame.position(tile.center())),
          low(center - frame.position(steps)),
          high(center + frame.position(steps)),
          lead(reference - center),
          weight(upper_corner(lead, lead * -1) * 2),
          tie_margin(frame.tie_margin(norm2(Bounds{low, high}.span(reference)))) {}

    INLINE bool may_win(const Bounds& node) const { return least_excess(node, reference) <= tie_margin; }
    INLINE bool may_beat(const Bounds& node, Point other) const {
        return least_excess(node, other) <= tie_margin + DISTANCE2_ROUNDING * norm2(Bounds{low, high}.span(other));
    }
    // Whether the reference is over two of the tile's diagonals away.
    INLINE bool is_remote() const { return norm2(lead) > 4 * norm2(high - low); }

    INLINE Planes planes(const SortedPoints& points, i32 slot, i32 last) const {
        const Floats x = narrowed(points.x + slot, reference.x);
        const Floats y = narrowed(points.y + slot, reference.y);
        const Floats z = narrowed(points.z + slot, reference.z);
        const Floats value = x * (x + float(2 * lead.x)) + y * (y + float(2 * lead.y)) + z * (z + float(2 * lead.z));
        const Floats slope_x = x * float(-2 * aspect.x);
        const Floats slope_y = y * float(-2 * aspect.y);
        const Floats slope_z = z * float(-2 * aspect.z);
        const Floats swing = magnitude(slope_x) * float(steps.x) + magnitude(slope_y) * float(steps.y) +
                             magnitude(slope_z) * float(steps.z);
        const Floats size =
            swing + magnitude(x) * float(weight.x) + magnitude(y) * float(weight.y) + magnitude(z) * float(weight.z);
        const Ints kept = (value <= swing + size * ROUNDING + float(tie_margin)) & (lane_numbers() + slot < last);
        return {value, slope_x, slope_y, slope_z, kept ? size : Floats{}, kept};
    }

    // Values that are closer than this need the exact rule.
    INLINE float slack(Floats sizes) const {
        constexpr float LEAST_SLACK = 1e-30f;  // so that it can divide
        const float largest = -lane_least<float>(-sizes);
        return largest * ROUNDING + float(tie_margin) + LEAST_SLACK;
    }

  private:
    const Point aspect, steps, reference, center, low, high, lead, weight;
    const double tie_margin;

    // A particle wins somewhere in the tile only if it wins at a corner, and the best corner is found axis by axis.
    INLINE double least_excess(const Bounds& node, Point other) const {
        const Point below = node.gap(low);
        const Point above = node.gap(high);
        double excess = 0;
        UNROLLED
        for (int axis = 0; axis < 3; ++axis)
            excess += lesser(squared(below[axis]) - squared(other[axis] - low[axis]),
                             squared(above[axis]) - squared(other[axis] - high[axis]));
        return excess;
    }
};

}  // namespace tess
