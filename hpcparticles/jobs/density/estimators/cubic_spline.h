// Gadget's SPH kernel, and its integrals. Lengths are in units of its reach.
#pragma once
#include "backend/portable.h"

namespace cubic_spline {

// The spline is 2 (1 - r)³ - 8 (1/2 - r)³, where each cube ends at its own radius. So anything that is linear in the
// spline follows from `of_cube(radius)`, the same for one cube.
template <class OfCube>
INLINE double from_cubes(OfCube of_cube) {
    return 2 * of_cube(1.0) - 8 * of_cube(0.5);
}

constexpr double VOLUME = PI / 8;  // its integral over space

INLINE double value(double distance) {
    return from_cubes([&](double radius) {
        const double rest = greater(radius - distance, 0.0);
        return rest * rest * rest;
    });
}

// Its integral along a line that passes the center at this squared distance.
INLINE double column(double distance2) {
    return from_cubes([&](double radius) {
        const double radius2 = squared(radius);
        if (distance2 >= radius2) return 0.0;
        const double half_chord = sqrt(radius2 - distance2);
        const double logarithm = distance2 > 0 ? log((radius + half_chord) / sqrt(distance2)) : 0;
        return radius * half_chord * (radius2 / 2 + 13 * distance2 / 4) -
               distance2 * (3 * radius2 + 3 * distance2 / 4) * logarithm;
    });
}

// The share of its mass that lies below a height.
INLINE double share_below(double height) {
    const double cap = from_cubes([&](double radius) {
        const double rest = greater(radius - fabs(height), 0.0);
        return 2 * PI * squared(squared(rest)) * rest * (radius / 20 - rest / 30);
    });
    return height < 0 ? cap / VOLUME : 1 - cap / VOLUME;
}

}  // namespace cubic_spline
