// Slices of SPH: each pixel takes the sum of the kernels at its center, with their images in the open walls.
#pragma once
#include "jobs/density/estimators/mirrors.h"
#include "jobs/density/estimators/sph_kernel.h"
#include "jobs/density/estimators/weights.h"

namespace sph {

// The disk in which a sphere meets the plane of a patch that does not fold. Its lengths are in pixels.
struct Disk {
    double center[2];  // as an index of the patch
    double step[2];    // from one pixel to the next, in radii of the sphere
    double height2;    // of the sphere's center over the plane, in those too
};

// Some pixels of a row, from `first` up to `stop`.
struct Run {
    i64 first, stop;

    INLINE Run within(double low, double high) const {
        return {greater(first, -floor_index(-low)), lesser(stop, floor_index(high) + 1)};
    }
};

#if ON_GPU

template <class Profile>
INLINE void add_run(const Work& work, const Profile& profile, const Disk& disk, double distance2, Run run, double scale,
                    double* pixels) {
    for (i64 column = run.first + team_member(); column < run.stop; column += TEAM_SIZE) {
        const double offset = (double(column) - disk.center[1]) * disk.step[1];
        work.add(pixels + column, scale * profile.at(distance2 + squared(offset)));
    }
}

#else

template <class Profile>
INLINE void add_run(const Work&, const Profile& profile, const Disk& disk, double distance2, Run run, double scale,
                    double* pixels) {
    constexpr int WIDTH = LANES_OF<double>;
    const double steps[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    const double center = disk.center[1], step = disk.step[1];
    const auto values_from = [&](i64 column) {
        return scale * profile.at(distance2 + squared((load(steps) + double(column) - center) * step));
    };
    i64 column = run.first;
    for (; column + WIDTH <= run.stop; column += WIDTH)
        store(pixels + column, load(pixels + column) + values_from(column));
    if (column >= run.stop) return;
    const Doubles last = values_from(column);
    for (int lane = 0; column + lane < run.stop; ++lane) pixels[column + lane] += last[lane];
}

#endif

class Plane {
  public:
    INLINE Plane(const Patch& target, const mirrors::Mirrors& open_walls, int normal)
        : patch(target), walls(open_walls), axes{normal == 0 ? 1 : 0, normal == 2 ? 1 : 2, normal} {
        for (int axis = 0; axis < 3; ++axis)
            corner[axis] = patch.grid.origin[axis] + (double(patch.start[axis]) + 0.5) * patch.grid.spacing[axis];
    }

    template <class Profile>
    INLINE void draw(const Work& work, const Profile& profile, Point center, double radius, double scale,
                     double* pixels) const {
        Disk disk;
        disk.height2 = squared((center[axes[2]] - corner[axes[2]]) / radius);
        if (disk.height2 >= 1) return;
        for (int side = 0; side < 2; ++side) {
            disk.center[side] = (center[axes[side]] - corner[axes[side]]) / patch.grid.spacing[axes[side]];
            disk.step[side] = patch.grid.spacing[axes[side]] / radius;
        }
        const double columns_per_radius = 1 / disk.step[1];
        const double half_height = sqrt(1 - disk.height2) / disk.step[0];
        const Run rows =
            Run{0, patch.extent[axes[0]]}.within(disk.center[0] - half_height, disk.center[0] + half_height);
        const Run columns{0, patch.extent[axes[1]]};
        const bool is_cut = walls.are_crossed(center, radius);
        for (i64 row = rows.first; row < rows.stop; ++row) {
            const double distance2 = disk.height2 + squared((double(row) - disk.center[0]) * disk.step[0]);
            const double half = sqrt(greater(1 - distance2, 0.0)) * columns_per_radius;
            Run run = columns.within(disk.center[1] - half, disk.center[1] + half);
            if (is_cut) run = in_box(row, run);
            add_run(work, profile, disk, distance2, run, scale, pixels + row * patch.strides[axes[0]]);
        }
    }

  private:
    const Patch& patch;
    const mirrors::Mirrors& walls;
    const int axes[3];  // along which rows are counted, along which columns are, and the normal
    double corner[3];   // the center of the patch's first pixel

    INLINE Run in_box(i64 row, Run run) const {
        double start[3] = {corner[0], corner[1], corner[2]};
        start[axes[0]] += double(row) * patch.grid.spacing[axes[0]];
        const mirrors::Interval inside = walls.inside_along(point_at(start, 0), axes[1], patch.grid.spacing[axes[1]]);
        return run.within(inside.low, inside.high);
    }
};

// On the CPU it takes one worker. A kernel of no size has no value at any pixel.
KERNEL draw_slices(Teams work, Patch patch, Shape shape, mirrors::Mirrors walls, i32 normal, const i64* order,
                   const double* points, Weights weights, const double* radii) {
    const Plane plane(patch, walls, normal);
    const double volume = shape.volume();
    for (i64 item : work) {
        const i64 row = order[item];
        const double radius = radii[row], density = 1 / (volume * radius * radius * radius);
        if (!(density < FAR)) continue;
        walls.for_each_image(point_at(points, row), radius, FAR, [&](Point image) {
            for (int map = 0; map < weights.maps && !work.interrupted(); ++map) {
                double* pixels = patch.values + map * weights.map_size;
                const double scale = density * weights.of(row, map);
                if (shape.is_cubic_spline())
                    plane.draw(as_work(work), CubicSpline(), image, radius, scale, pixels);
                else
                    plane.draw(as_work(work), Shape(shape), image, radius, scale, pixels);
            }
        });
    }
}

}  // namespace sph
