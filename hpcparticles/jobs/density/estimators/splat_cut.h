// The profiles of particles that the sides of a view, or walls at an angle to it, cut. Lengths are in units of the
// particle's radius, and from its center.
#pragma once
#include "jobs/density/estimators/mirrors.h"
#include "jobs/density/estimators/splat_profile.h"
#include "jobs/density/views/patch.h"

namespace splat {

// The stretches of a line of sight that lie between the near and the far side of the patch, or fold into it.
class Depths {
  public:
    INLINE Depths(const Patch& patch, int axis, double position, double radius)
        : count(patch.grid.shape[axis]),
          start(patch.start[axis]),
          stop(start + patch.extent[axis]),
          is_mirrored(patch.grid.mirrored[axis]),
          folds(is_mirrored || patch.grid.periodic[axis]) {
        constexpr double LEAST_REACH = 1e-100;  // so that a radius of 0 can divide
        if (stop - start == count) return;
        center = patch.grid.coordinate(position, axis);
        reach = greater(radius / patch.grid.spacing[axis], LEAST_REACH);
        hold_all = center - reach >= double(start) && center + reach < double(stop);
    }

    INLINE bool cut_particle() const { return !hold_all; }
    INLINE Depths whole() const {
        Depths all = *this;
        all.hold_all = true;
        return all;
    }

    // Calls visit(near, far).
    template <class Visit>
    INLINE void for_each(Visit visit) const {
        const i64 first = folds && !hold_all ? floor_index((center - reach) / double(count)) : 0;
        const i64 last = folds && !hold_all ? floor_index((center + reach) / double(count)) : 0;
        for (i64 image = first; image <= last; ++image) {
            const i64 near = is_mirrored && image % 2 ? (image + 1) * count - stop : image * count + start;
            const double low = (double(near) - center) / reach;
            const double high = (double(near + stop - start) - center) / reach;
            visit(hold_all ? -1 : low, hold_all ? 1 : high);
        }
    }

    INLINE double share_of(const sph::Shape& shape) const {
        if (hold_all) return 1;
        double share = 0;
        for_each([&](double near, double far) { share += shape.share_between(near, far); });
        return share;
    }
    // The squared radius of the particle's outline, as far as it is in sight.
    INLINE double outline2() const {
        double nearest = 1;
        for_each([&](double near, double far) { nearest = lesser(nearest, greater(greater(near, -far), 0.0)); });
        return 1 - squared(nearest);
    }

  private:
    i64 count, start, stop;
    bool is_mirrored, folds;
    bool hold_all = true;
    double center = 0, reach = 1;  // in layers of the grid
};

// The polynomial that is nearest to the kernel's integral over some depths, out to their outline.
FUNCTION FittedProfile fitted_profile(const Profiles& profiles, const sph::Shape& shape, const Depths& depths) {
    constexpr int PANELS = 3;  // whose error is then below the fit's
    const double outline2 = depths.outline2();
    double samples[FIT_SAMPLES] = {};
    depths.for_each([&](double near, double far) {
        for (int sample = 0; sample < FIT_SAMPLES; ++sample)
            samples[sample] += shape.column(outline2 * squared(profiles.fit[sample]), near, far, PANELS);
    });
    return FittedProfile(profiles, samples);
}

// A wall, as the depth at which each line of sight meets it.
struct Wall {
    double depth, per_down, per_across;
    bool is_behind;

    // It bounds the places whose product with `outward` is below the `height`.
    INLINE static Wall of(Point outward, double height) {
        constexpr double EDGE_ON = 1e-30;  // so that a wall along the line of sight is a very steep one
        const double rate = fabs(outward.z) > EDGE_ON ? outward.z : EDGE_ON;
        return {height / rate, -outward.x / rate, -outward.y / rate, rate > 0};
    }
    INLINE void cut(double down, double across, mirrors::Interval& inside) const {
        const double met = depth + per_down * down + per_across * across;
        if (is_behind)
            inside.high = lesser(inside.high, met);
        else
            inside.low = greater(inside.low, met);
    }
};

// The integral along each pixel's own line of sight, within the box, of a kernel and of its images in the walls.
class ChordProfile {
  public:
    // `axes` are those of the rows, the columns and the depth. `scales` is each span's reach over the kernel's.
    FUNCTION ChordProfile(const Profiles& table, const sph::Shape& kernel, const mirrors::Mirrors& open_walls,
                          const int* axes, Point position, double radius, const double* scales)
        : profiles(table), shape(kernel) {
        const mirrors::Mirrors walls = open_walls.seen_from(position, radius);
        for (int axis = 0; axis < 3; ++axis) {
            const Point normal = point_at(walls.normals, axis);
            const Point outward{normal[axes[0]] * scales[0], normal[axes[1]] * scales[1], normal[axes[2]]};
            if (walls.upper[axis] < 1) crossed[wall_count++] = Wall::of(outward, walls.upper[axis]);
            if (walls.lower[axis] > -1) crossed[wall_count++] = Wall::of(outward * -1, -walls.lower[axis]);
        }
        walls.for_each_image({0, 0, 0}, 1, 1, [&](Point image) {
            double* place = images[image_count++];
            place[0] = image[axes[0]] / scales[0];
            place[1] = image[axes[1]] / scales[1];
            place[2] = image[axes[2]];
        });
    }

    FUNCTION double weight(const Depths& depths, double down, double across) const {
        constexpr int PANELS = 32;  // for an error of about 1e-8
        if (squared(down) + squared(across) >= 1) return 0;
        mirrors::Interval inside{-FAR, FAR};
        for (int wall = 0; wall < wall_count; ++wall) crossed[wall].cut(down, across, inside);
        double sum = 0;
        depths.for_each([&](double near, double far) {
            const double low = greater(near, inside.low), high = lesser(far, inside.high);
            for (int image = 0; image < image_count && low < high; ++image) {
                const double* place = images[image];
                const double distance2 = squared(down - place[0]) + squared(across - place[1]);
                if (distance2 >= 1) continue;
                if (wall_count)
                    sum += column_to(distance2, high - place[2]) - column_to(distance2, low - place[2]);
                else
                    sum += shape.column(distance2, low, high, PANELS);
            }
        });
        return greater(sum, 0.0);
    }

  private:
    const Profiles& profiles;
    const sph::Shape& shape;
    Wall crossed[6];
    int wall_count = 0;
    double images[27][3];  // one reflection at the most in each of six walls
    int image_count = 0;

    // From the height of the center.
    INLINE double column_to(double distance2, double height) const {
        constexpr double JUST_INSIDE = 1 - 1e-12;
        const double row = distance2 * PART_INTERVALS, column = lesser(fabs(height), JUST_INSIDE) * PART_INTERVALS;
        const double* corner = profiles.parts + int(row) * (PART_INTERVALS + 1) + int(column);
        const auto along = [&](const double* pair) { return pair[0] + (column - int(column)) * (pair[1] - pair[0]); };
        const double inner = along(corner), outer = along(corner + PART_INTERVALS + 1);
        return copysign(inner + (row - int(row)) * (outer - inner), height);
    }
};

// Such a profile through some depths, as `draw_by_pixels` takes it. The CPU keeps the weights for its second walk.
class ChordsWithin {
  public:
    INLINE ChordsWithin(const ChordProfile& profile, const Depths& seen) : chords(profile), depths(seen) {}

    INLINE double weight(const Span& down, i64 i, const Span& across, i64 j) const {
        const i64 place = (i - down.first) * across.count() + (j - across.first);
        if (place < known) return kept[place];
        const double value = chords.weight(depths, down.offset(i), across.offset(j));
        if (place == known && known < MOST_KEPT) kept[known++] = value;
        return value;
    }

  private:
    static constexpr int MOST_KEPT = TEAM_SIZE > 1 ? 1 : 2048;
    const ChordProfile& chords;
    const Depths depths;
    mutable double kept[MOST_KEPT];
    mutable i64 known = 0;
};

}  // namespace splat
