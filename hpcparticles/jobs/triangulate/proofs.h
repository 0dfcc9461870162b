// Proves a block's simplices: each one's sphere goes to the blocks that it meets, which answer with a point in it.
#pragma once
#include "jobs/triangulate/mesh.h"
#include "spatial/tree.h"

// A probe is followed by the corners of its simplex. Its spread is the place of the corner at infinity, or -1.
constexpr int SIMPLEX_PROBE_COLUMNS = PROBE_COLUMNS + 12;

// The sphere of a simplex, or the half space beyond a face of the hull: where w |t|² - normal · t is negative, for t
// from the anchor. `w_error` and `normal_error` bound the rounding.
template <int D>
struct Sphere {
    Point anchor, normal;
    double w = 0, w_error = 0, normal_error = 0;

    Sphere(const Point* corners, int outer) {
        const auto corner = [&](int place) { return corners[other_vertex<D>(greater(outer, 0), place)]; };
        anchor = outer < 0 ? corners[0] : corner(D - 1);
        const Point a = corner(0) - anchor, b = outer >= 0 && D == 2 ? Point{0, 0, 1} : corner(1) - anchor;
        const double sides = sqrt(norm2(a) * norm2(b));
        if (outer >= 0) {
            normal = cross(a, b) * (D == 3 ? -1 : 1);
            normal_error = 1e-14 * sides;
            return;
        }
        const Point c = D == 3 ? corner(2) - anchor : Point{0, 0, 1};
        const double lift = D == 3 ? norm2(c) : 0;
        w = dot(a, cross(b, c));
        normal = cross(b, c) * norm2(a) + cross(c, a) * norm2(b) + cross(a, b) * lift;
        w_error = 1e-14 * sides * sqrt(norm2(c));
        normal_error = 2 * w_error * (sqrt(norm2(a)) + sqrt(norm2(b)) + sqrt(lift));
        if (w < 1e6 * w_error) find_exactly(corners);
    }

    // For a simplex that is flat but for rounding. Errors as large as the sphere would rule out no point.
    __attribute__((noinline)) void find_exactly(const Point* corners) {
        Offset<Expansion> edges[3], sum;
        for (int place = 0; place < 3; ++place)
            edges[place] = place < D ? offset_between(corners[place + 1], anchor, Expansion{})
                                     : offset_between({0, 0, 1}, {0, 0, 0}, Expansion{});
        for (int turn = 0; turn < D; ++turn) {
            const Offset<Expansion>&a = edges[(turn + 1) % 3], &b = edges[(turn + 2) % 3];
            const Expansion lift = length2(edges[turn]);
            sum.x = sum.x + lift * (a.y * b.z - a.z * b.y), sum.y = sum.y + lift * (a.z * b.x - a.x * b.z);
            sum.z = sum.z + lift * minor_xy(a, b);
        }
        w = exact_volume<D>(corners), normal = {sum.x.rounded(), sum.y.rounded(), sum.z.rounded()};
        w_error = 1e-14 * fabs(w), normal_error = 1e-14 * sqrt(norm2(normal));
    }

    // A ball that holds it. Where none is of use, the radius is FAR.
    INLINE double ball(Point& center) const {
        center = anchor;
        if (w <= 1e3 * w_error) return FAR;
        const Point offset = normal * (0.5 / w);
        const double radius = sqrt(norm2(offset));
        if (radius > 4) return FAR;
        center = anchor + offset;
        return radius * (1 + 4 * w_error / w) + 2 * normal_error / w + 1e-15 * largest_entry(center);
    }

    INLINE double value(Point point) const { return w * norm2(point - anchor) - dot(normal, point - anchor); }
    INLINE double error_within(const Bounds& box) const {
        const double farthest2 = norm2(box.span(anchor));
        return 2 * (w_error * farthest2 + normal_error * sqrt(farthest2));
    }
    INLINE double least_within(const Bounds& box) const {
        const Point best = w > 0 ? anchor + normal * (0.5 / w)
                                 : Point{copysign(FAR, normal.x), copysign(FAR, normal.y), copysign(FAR, normal.z)};
        return value(lower_corner(upper_corner(best, box.lo), box.hi));
    }
};

template <int D>
INLINE void write_probe(const Mesh& mesh, i64 simplex, double* probe) {
    Point corners[4] = {}, center{};
    mesh.corners_of<D>(mesh[simplex], corners);
    const int outer = Mesh::infinite_corner<D>(mesh[simplex]);
    probe[PROBE_REACH] = Sphere<D>(corners, outer).ball(center);
    probe[PROBE_SPREAD] = outer;
    set_point(probe, 0, center);
    for (int corner = 0; corner < 4; ++corner) set_point(probe + PROBE_COLUMNS, corner, corners[corner]);
}

KERNEL simplex_probes(Work work, Mesh mesh, const i64* simplices, double* probes) {
    for (i64 row : work)
        (mesh.dims == 3 ? write_probe<3> : write_probe<2>)(mesh, simplices[row], probes + SIMPLEX_PROBE_COLUMNS * row);
}

template <int D>
INLINE bool is_in_doubt(const Mesh& mesh, const Simplex& simplex, const double* clearances, bool stars) {
    double clearance = 0;
    bool touches_own = false;
    for (int corner = 0; corner <= D; ++corner) {
        const i32 vertex = simplex.vertices[corner];
        if (vertex < 0 || mesh.rows[vertex] >= mesh.owned) continue;
        touches_own = true;
        clearance = greater(clearance, clearances[vertex]);
    }
    if (!touches_own) return !stars;
    Point corners[D + 1], center{};
    mesh.corners_of<D>(simplex, corners);
    return 2 * Sphere<D>(corners, Mesh::infinite_corner<D>(simplex)).ball(center) >= clearance;
}

// Marks those that may hold a foreign point, among the given simplices, or if none are given among those that have a
// vertex of the block's own. No foreign point is nearer to such a vertex than its clearance.
KERNEL mark_doubtful(Work work, Mesh mesh, const i64* simplices, const double* clearances, u8* marks) {
    for (i64 row : work) {
        const i64 simplex = simplices ? simplices[row] : row;
        const auto in_doubt = mesh.dims == 3 ? is_in_doubt<3> : is_in_doubt<2>;
        marks[row] = !mesh.proven[simplex] && mesh[simplex].vertices[0] != DEAD &&
                     in_doubt(mesh, mesh[simplex], clearances, !simplices);
    }
}

template <int D>
bool has_corner_beyond(const Point* corners, int outer, const Bounds& box) {
    for (int bits = 0; bits < 1 << D; ++bits) {
        const Point corner{(bits & 1 ? box.hi : box.lo).x, (bits & 2 ? box.hi : box.lo).y,
                           (bits & 4 ? box.hi : box.lo).z};
        if (volume_with<D>(corners, outer, corner) > 0) return true;
    }
    return false;
}

// The slot of the point that is deepest in a probe's sphere, or -1.
template <int D>
i32 deepest_in(const Tree& tree, const double* probe) {
    Point corners[D + 1];
    for (int corner = 0; corner <= D; ++corner) corners[corner] = point_at(probe + PROBE_COLUMNS, corner);
    const int outer = int(probe[PROBE_SPREAD]);
    const Sphere<D> sphere(corners, outer);
    i32 best = -1;
    double depth = FAR;
    const auto may_hold = [&](const Bounds& box) {
        const double least = sphere.least_within(box), error = sphere.error_within(box);
        if (best >= 0) return least < depth - error;
        return least <= error && (outer < 0 || least < -error || has_corner_beyond<D>(corners, outer, box));
    };
    tree.walk_outward(point_at(probe, 0), may_hold, [&](i32 first, i32 last) {
        for (i32 slot = first; slot < last; ++slot) {
            const Point point = tree.points[slot];
            const double value = sphere.value(point);
            if (value >= depth || (value > 0 && value > sphere.error_within({point, point}))) continue;
            if (outer < 0 ? in_sphere<D>(corners, point) : volume_with<D>(corners, outer, point) > 0)
                best = slot, depth = value;
        }
    });
    return best;
}

KERNEL mark_deepest(Work work, Tree tree, i32 dims, const double* probes, const i64* starts, u8* marks) {
    for (i64 row : work) {
        const i32 slot = (dims == 3 ? deepest_in<3> : deepest_in<2>)(tree, probes + SIMPLEX_PROBE_COLUMNS * row);
        if (slot >= 0) marks[starts[row] + slot] = 1;
    }
}
