// Gridding on the GPU: each thread takes a point, and spreads it by atomic additions.
#pragma once
#include "fourier/mesh_patch.h"

#if ON_GPU
namespace fourier {

// The kernel of one point, of at most `Taps` taps. In fewer than three dimensions the first axes have one tap of 1.
template <class T, int Taps>
class Footprint {
  public:
    INLINE Footprint(const MeshPatch& patch, const T* coefficients, const BlockPoints& points, i64 slot) {
        UNROLLED
        for (int level = 0; level < 3; ++level) {
            const int axis = level - (3 - patch.dims);
            if (axis < 0) {
                widths[level] = 1;
                strides[level] = 0;
                taps[level][0] = 1;
                continue;
            }
            widths[level] = patch.width;
            strides[level] = patch.strides[axis];
            T place;
            corner += patch.first_node(points.coordinates(axis)[slot], axis, place) * strides[level];
            for (int tap = 0; 2 * tap < patch.width; ++tap)
                mirrored_taps<1>(coefficients + tap * patch.terms, patch.terms, &place, taps[level] + tap,
                                 taps[level] + patch.width - 1 - tap);
        }
    }

    template <class Visit>
    INLINE void for_each_node(Visit visit) const {
        for (int i = 0; i < widths[0]; ++i)
            for (int j = 0; j < widths[1]; ++j)
                for (int k = 0; k < widths[2]; ++k)
                    visit(corner + i * strides[0] + j * strides[1] + k * strides[2],
                          taps[0][i] * taps[1][j] * taps[2][k]);
    }

  private:
    i64 corner = 0, strides[3];
    int widths[3];
    T taps[3][Taps];
};

template <int Parts, int Taps, class T>
INLINE void move_value(const Teams& work, const Transfer<T, true>& transfer, const Footprint<T, Taps>& footprint,
                       i64 entry) {
    T value[Parts] = {1};
    if (transfer.source)
        for (int part = 0; part < Parts; ++part) value[part] = transfer.source[Parts * entry + part];
    footprint.for_each_node([&](i64 node, T weight) {
        for (int part = 0; part < Parts; ++part) work.add(transfer.target + node + part, weight * value[part]);
    });
}

template <int Parts, int Taps, class T>
INLINE void move_value(const Teams&, const Transfer<T, false>& transfer, const Footprint<T, Taps>& footprint,
                       i64 entry) {
    T sums[Parts] = {};
    footprint.for_each_node([&](i64 node, T weight) {
        for (int part = 0; part < Parts; ++part) sums[part] += weight * transfer.source[node + part];
    });
    for (int part = 0; part < Parts; ++part) transfer.target[Parts * entry + part] = sums[part];
}

template <int Parts, int Taps, class T, bool Spreads>
FUNCTION void grid_runs(const Teams& work, const Transfer<T, Spreads>& transfer) {
    for (i64 run : work)
        for (i32 slot = transfer.runs[2 * run] + team_member(); slot < transfer.runs[2 * run + 1]; slot += TEAM_SIZE) {
            if (transfer.is_ghost(slot)) continue;
            const Footprint<T, Taps> footprint(transfer.patch, transfer.coefficients, transfer.points, slot);
            move_value<Parts>(work, transfer, footprint, transfer.entry_of(slot));
        }
}

template <int Parts, class T, bool Spreads>
INLINE void grid_nodes_of(const Teams& work, const Transfer<T, Spreads>& transfer) {
    if (transfer.patch.width <= MOST_TAPS / 2) return grid_runs<Parts, MOST_TAPS / 2>(work, transfer);
    grid_runs<Parts, MOST_TAPS>(work, transfer);
}

}  // namespace fourier
#endif
