// Several placed disks or spheres side by side, in the CPU's vectors. A GPU thread takes one at a time.
#pragma once
#include "backend/simd.h"

namespace packing {

INLINE u32 marks_where(bool is_true, u32 marks) { return is_true ? marks : 0; }

#if ON_GPU

constexpr int BALL_LANES = 1;
using Reals = double;
using Marks = u32;

INLINE Marks lane_bits() { return 1; }
INLINE u32 joined(Marks marks) { return marks; }
INLINE Reals gathered(const double* values, const i32* rows, i64 stride) { return values[rows[0] * stride]; }

#else

constexpr int BALL_LANES = LANES_OF<double> < 4 ? LANES_OF<double> : 4;
using Reals = Vector<double, BALL_LANES>;
using Marks = decltype(Reals{} < Reals{});

template <class Bits>
INLINE Marks marks_where(Marks is_true, Bits marks) {
    return is_true & marks;
}
INLINE Marks lane_bits() {
    Marks bits{};
    for (int lane = 0; lane < BALL_LANES; ++lane) bits[lane] = 1 << lane;
    return bits;
}
INLINE u32 joined(Marks marks) {
    u32 all = 0;
    for (int lane = 0; lane < BALL_LANES; ++lane) all |= u32(marks[lane]);
    return all;
}
INLINE Reals gathered(const double* values, const i32* rows, i64 stride) {
    Reals lanes{};
    UNROLLED
    for (int lane = 0; lane < BALL_LANES; ++lane) lanes[lane] = values[rows[lane] * stride];
    return lanes;
}

#endif

// Seen from one center. A disk has no z.
struct Balls {
    Reals x, y, z, reach2;  // the square of the distance at which they touch
};

}  // namespace packing
