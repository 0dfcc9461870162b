// What the CPU and the GPU share of gridding: where a point's kernel lies on the mesh, and its taps.
#pragma once
#include "backend/simd.h"
#include "spatial/geometry.h"

namespace fourier {

constexpr int MOST_TAPS = 16;
constexpr int LINE_BYTES = 64;  // of a cache line, and of the widest vector
constexpr int BATCH = 16;  // of points on the CPU: whole vectors at any width; coordinates need that many spare entries
EXPORT(MOST_TAPS, LINE_BYTES, BATCH);

// A patch of a mesh of one to three dimensions, whose rows lie along the last of its axes. A node is one number, or
// two side by side. Each row starts a cache line, and has two lines of spare numbers at its end.
ARGUMENT struct MeshPatch {
    double origin[3];  // the kernel of a point here starts exactly at the first node
    double inverse_spacing[3];
    i64 strides[3];  // in numbers
    i32 dims;
    i32 width;  // of the kernel
    i32 terms;  // of the polynomial of each tap; an even count

    INLINE int parts() const { return int(strides[dims - 1]); }

    // Returns the node at which a point's kernel starts. `place` gets how far it is beyond that, from -1 to 1.
    template <class T>
    INLINE i32 first_node(double coordinate, int axis, T& place) const {
        const double node = (coordinate - origin[axis]) * inverse_spacing[axis];
        const i32 first = i32(node);
        place = T(2 * (node - double(first)) - 1);
        return first;
    }
};

// Points in the order of their bins. Rows from `owned` on are ghosts, which take no part.
ARGUMENT struct BlockPoints {
    SortedPoints points;
    const i32* order;
    i64 owned;

    INLINE const double* coordinates(int axis) const {
        if (axis == 0) return points.x;
        return axis == 1 ? points.y : points.z;
    }
};

// One tap and its mirror image, for `Count` numbers or vectors at once. The two share the even and the odd half of the
// polynomial, which halves the work.
template <int Count, class V, class T>
INLINE void mirrored_taps(const T* coefficients, int terms, const V* places, V* taps, V* mirrored) {
    V odd[Count], even[Count], squares[Count];
    for (int i = 0; i < Count; ++i) {
        odd[i] = coefficients[0] - V{};
        even[i] = coefficients[1] - V{};
        squares[i] = places[i] * places[i];
    }
    for (int term = 2; term < terms; term += 2) {
        UNROLLED
        for (int i = 0; i < Count; ++i) {
            odd[i] = multiply_add(odd[i], squares[i], coefficients[term] - V{});
            even[i] = multiply_add(even[i], squares[i], coefficients[term + 1] - V{});
        }
    }
    for (int i = 0; i < Count; ++i) {
        mirrored[i] = multiply_add(odd[i], -places[i], even[i]);
        taps[i] = multiply_add(odd[i], places[i], even[i]);
    }
}

// What a launch moves between the points and the mesh. Each item is a run of slots.
template <class T, bool Spreads>
struct Transfer {
    MeshPatch patch;
    const T* coefficients;
    BlockPoints points;
    const i32* runs;
    const T* source;  // if it spreads, the points' values, or null for ones; else the mesh
    T* target;
    bool by_slot;  // whether interpolated values go in the order of the slots, and not of the rows

    INLINE bool is_ghost(i64 slot) const { return points.order[slot] >= points.owned; }
    INLINE i64 entry_of(i64 slot) const { return !Spreads && by_slot ? slot : i64(points.order[slot]); }
    INLINE const T* mesh() const { return Spreads ? target : source; }
    INLINE const T* values() const { return Spreads ? source : target; }
};

}  // namespace fourier
