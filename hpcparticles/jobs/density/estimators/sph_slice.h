// Slices of SPH: each pixel takes the sum of the kernels at its center, with their images in the open walls.
//
// A kernel's values may be worked out in single precision. They then come from the pixel's index in the whole grid, by
// the same steps on every path, so they do not depend on the patch or the machine.
#pragma once
#include "jobs/density/estimators/mirrors.h"
#include "jobs/density/estimators/sph_kernel.h"
#include "jobs/density/estimators/weights.h"

namespace sph {

// Some rows or columns of the grid, from `first` up to `stop`.
struct Run {
    i64 first, stop;

    INLINE Run within(double low, double high) const {
        return {greater(first, -floor_index(-low)), lesser(stop, floor_index(high) + 1)};
    }
    INLINE bool holds(Run other) const { return first <= other.first && other.stop <= stop; }
};

// The disk in which a sphere meets the plane. Side 0 counts rows, and side 1 columns.
struct Disk {
    double center[2];                     // as an index of the grid
    double step[2], pixels_to_radius[2];  // from one pixel to the next in radii of the sphere, and the inverse
    double height2;                       // of the sphere's center over the plane, in those radii

    INLINE double offset2(i64 index, int side) const { return squared((double(index) - center[side]) * step[side]); }
    // The part of a run that lies in the disk, on a line at this squared distance from its center.
    INLINE Run chord(Run run, int side, double distance2) const {
        const double half = sqrt(greater(1 - height2 - distance2, 0.0)) * pixels_to_radius[side];
        return run.within(center[side] - half, center[side] + half);
    }
};

// One map of a patch that does not fold.
class Plane {
  public:
    INLINE Plane(const Work& launch, const Patch& target, const mirrors::Mirrors& open_walls, int normal)
        : work(launch),
          patch(target),
          walls(open_walls),
          axes{normal == 0 ? 1 : 0, normal == 2 ? 1 : 2, normal},
          rows{patch.start[axes[0]], patch.start[axes[0]] + patch.extent[axes[0]]},
          columns{patch.start[axes[1]], patch.start[axes[1]] + patch.extent[axes[1]]},
          height(place_of(patch.start[normal], normal)) {}

    // `scale` is what a value of 1 adds.
    INLINE void draw(const Shape& shape, bool in_single, Point center, double radius, double scale, double* map) const {
        Disk disk;
        disk.height2 = squared((center[axes[2]] - height) / radius);
        if (disk.height2 >= 1) return;
        for (int side = 0; side < 2; ++side) {
            disk.center[side] = patch.grid.coordinate(center[axes[side]], axes[side]) - 0.5;
            disk.step[side] = patch.grid.spacing[axes[side]] / radius;
            disk.pixels_to_radius[side] = 1 / disk.step[side];
        }
        const Run down = disk.chord(rows, 0, 0), across = disk.chord(columns, 1, 0);
        if (down.first >= down.stop || across.first >= across.stop) return;
        const bool is_cut = walls.are_crossed(center, radius) &&
                            !(in_box(down.first, across).holds(across) && in_box(down.stop - 1, across).holds(across));
        if (!in_single)
            draw_by_rows<double>(shape, disk, down, is_cut, scale, map);
        else if (is_cut)
            draw_by_rows<float>(shape, disk, down, true, scale, map);
        else
            draw_whole(shape, disk, down, across, scale, map);
    }

  private:
    const Work& work;
    const Patch& patch;
    const mirrors::Mirrors& walls;
    const int axes[3];  // along which rows are counted, along which columns are, and the normal
    const Run rows, columns;
    const double height;

    INLINE double place_of(i64 index, int axis) const {
        return patch.grid.origin[axis] + (double(index) + 0.5) * patch.grid.spacing[axis];
    }
    INLINE i64 offset(i64 row, i64 column) const {
        return (row - rows.first) * patch.strides[axes[0]] + (column - columns.first);
    }

    INLINE Run in_box(i64 row, Run run) const {
        double start[3];
        start[axes[0]] = place_of(row, axes[0]);
        start[axes[1]] = place_of(0, axes[1]);
        start[axes[2]] = height;
        const mirrors::Interval inside = walls.inside_along(point_at(start, 0), axes[1], patch.grid.spacing[axes[1]]);
        return run.within(inside.low, inside.high);
    }

    template <class Number>
    FUNCTION void draw_by_rows(const Shape& shape, const Disk& disk, Run down, bool is_cut, double scale,
                               double* map) const {
        for (i64 row = down.first; row < down.stop; ++row) {
            const Run chord = disk.chord(columns, 1, disk.offset2(row, 0));
            const Run run = is_cut ? in_box(row, chord) : chord;
            const Number of_row = Number(disk.height2 + disk.offset2(row, 0));
            for (i64 column = run.first + team_member(); column < run.stop; column += TEAM_SIZE) {
                const Number distance2 = of_row + Number(disk.offset2(column, 1));
                shape.with_own_code([&](const auto& profile) {
                    work.add(map + offset(row, column), scale * profile.template at<Number>(distance2));
                });
            }
        }
    }

#if ON_GPU
    INLINE void draw_whole(const Shape& shape, const Disk& disk, Run down, Run, double scale, double* map) const {
        draw_by_rows<float>(shape, disk, down, false, scale, map);
    }
#else
    INLINE void draw_whole(const Shape& shape, const Disk& disk, Run down, Run across, double scale,
                           double* map) const {
        constexpr int MOST_ROWS = 256;  // whose distances are kept at a time
        float of_rows[MOST_ROWS];
        for (i64 first = down.first; first < down.stop; first += MOST_ROWS) {
            const Run band{first, lesser(first + MOST_ROWS, down.stop)};
            for (int row = 0; row < band.stop - first; ++row)
                of_rows[row] = float(disk.height2 + disk.offset2(first + row, 0));
            shape.with_own_code(
                [&](const auto& profile) { draw_strips(profile, disk, band, across, of_rows, scale, map); });
        }
    }

    // Each strip is a vector wide. A short row would spend its time on its ends.
    template <class Profile>
    INLINE void draw_strips(const Profile& profile, const Disk& disk, Run band, Run across, const float* of_rows,
                            double scale, double* map) const {
        constexpr int HALF = LANES / 2;
        const i64 stride = patch.strides[axes[0]];
        const i64 skipped = i64(u64(map + offset(band.first, across.first)) / sizeof(double) % HALF);
        for (i64 left = greater(across.first - skipped, columns.first); left < across.stop; left += LANES) {
            alignas(64) float numbers[LANES];
            for (int lane = 0; lane < LANES; ++lane)
                numbers[lane] = float(squared((double(left) + lane - disk.center[1]) * disk.step[1]));
            const Floats of_columns = load(numbers);
            const double gap =
                greater(greater(double(left) - disk.center[1], disk.center[1] - double(left + LANES - 1)), 0.0);
            const Run run = disk.chord(band, 0, squared(gap * disk.step[1]));
            const i64 width = lesser(columns.stop - left, i64(LANES));
            for (i64 row = run.first, place = offset(row, left); row < run.stop; ++row, place += stride) {
                store(numbers, profile.template at<float>(of_rows[row - band.first] + of_columns));
                double* pixels = map + place;
                if (width < LANES) {
                    for (int lane = 0; lane < width; ++lane) pixels[lane] += scale * numbers[lane];
                    continue;
                }
                store(pixels, multiply_add(widened(numbers), broadcast(scale), load(pixels)));
                store(pixels + HALF, multiply_add(widened(numbers + HALF), broadcast(scale), load(pixels + HALF)));
            }
        }
    }
#endif
};

// On the CPU it takes one worker. A kernel of no size has no value at any pixel.
KERNEL draw_slices(Teams work, Patch patch, Shape shape, mirrors::Mirrors walls, i32 normal, i32 in_single,
                   const i64* order, const double* points, Weights weights, const double* radii) {
    const Work adder = as_work(work);
    const Plane plane(adder, patch, walls, normal);
    const double volume = shape.volume();
    for (i64 item : work) {
        const i64 row = order[item];
        const double radius = radii[row], density = 1 / (volume * radius * radius * radius);
        if (!(density < FAR)) continue;
        walls.for_each_image(point_at(points, row), radius, FAR, [&](Point image) {
            for (int map = 0; map < weights.maps && !work.interrupted(); ++map) {
                double* pixels = patch.values + map * weights.map_size;
                plane.draw(shape, in_single, image, radius, density * weights.of(row, map), pixels);
            }
        });
    }
}

}  // namespace sph
