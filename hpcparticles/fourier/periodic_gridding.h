// Spreading and interpolation for the NFFT and the spectra, in one to three dimensions. Values are real, or complex
// with the two parts side by side.
#pragma once
#include "fourier/gridding.h"

// A patch of the mesh, whose first axes are missing in fewer than three dimensions. Its rows lie along the last axis.
// Each starts a cache line, and has spare nodes at its end. Points are given in nodes.
ARGUMENT struct Nodes {
    double origin[3];  // the window of a point here starts exactly at the first node
    i64 strides[3];    // in numbers; the last is the count of a value's parts
    i32 dims;
    i32 width;
    i32 degree;

    INLINE int width_along(int axis) const { return axis < 3 - dims ? 1 : width; }

    // Returns where a point's window starts. `past` gets how far it has moved beyond that node, from -1 to 1.
    template <class T>
    INLINE i64 locate(const SortedPoints& points, i64 slot, T* past) const {
        const double coordinates[3] = {dims == 3 ? points.x[slot] : 0,
                                       dims == 1 ? 0 : (dims == 3 ? points.y : points.x)[slot],
                                       (dims == 3   ? points.z
                                        : dims == 2 ? points.y
                                                    : points.x)[slot]};
        i64 corner = 0;
        UNROLLED
        for (int axis = 0; axis < 3; ++axis) {
            const double node = coordinates[axis] - origin[axis];
            past[axis] = T(2 * (node - double(i64(node))) - 1);
            corner += i64(node) * strides[axis];
        }
        return corner;
    }
};

#if ON_GPU

// The window of one point.
template <class T, int Parts, int Taps, int Dims>
class PointWindow {
  public:
    static constexpr int BATCH = 1;

    INLINE void place(const Nodes& nodes, const T* coefficients, const SortedPoints& points, i64 slot) {
        T past[3];
        corner = nodes.locate(points, slot, past);
        for (int axis = 0; axis < 3; ++axis)
            for (int tap = 0; tap < nodes.width_along(axis); ++tap) {
                T sum = coefficients[tap];
                for (i64 power = 1; power <= nodes.degree; ++power)
                    sum = sum * past[axis] + coefficients[power * MOST_TAPS + tap];
                weights[axis][tap] = nodes.width_along(axis) == 1 ? 1 : sum;
            }
    }

    INLINE void spread(const Teams& work, const Nodes& nodes, const T* value, T* mesh) const {
        for_each_node(nodes, [&](i64 node, T weight) {
            for (int part = 0; part < Parts; ++part) work.add(mesh + node + part, weight * value[part]);
        });
    }

    INLINE void interpolate(const Nodes& nodes, const T* mesh, T* value) const {
        T sums[Parts] = {};
        for_each_node(nodes, [&](i64 node, T weight) {
            for (int part = 0; part < Parts; ++part) sums[part] += weight * mesh[node + part];
        });
        for (int part = 0; part < Parts; ++part) value[part] = sums[part];
    }

    INLINE i64 first_node() const { return corner; }

  private:
    i64 corner;
    T weights[3][Taps];

    template <class Visit>
    INLINE void for_each_node(const Nodes& nodes, Visit visit) const {
        for (int i = 0; i < nodes.width_along(0); ++i)
            for (int j = 0; j < nodes.width_along(1); ++j)
                for (int k = 0; k < nodes.width; ++k)
                    visit(corner + i * nodes.strides[0] + j * nodes.strides[1] + k * nodes.strides[2],
                          weights[0][i] * weights[1][j] * weights[2][k]);
    }
};

#else

#include <utility>

// The window of one point. Every vector of the mesh is an aligned one, and the weights shift within it. So no access
// straddles two cache lines, and a point need not wait for the stores of the one before to reach the cache.
template <class T, int Parts, int Taps, int Dims>
class PointWindow {
  public:
    static constexpr int BATCH = 8;  // placed before any is used, so that their long chains of arithmetic overlap

    INLINE void place(const Nodes& nodes, const T* coefficients, const SortedPoints& points, i64 slot) {
        T past[3];
        corner = nodes.locate(points, slot, past);
        for (i64 tap = 0; tap < Taps; tap += STEP) {
            V sums[3] = {load(coefficients + tap), load(coefficients + tap), load(coefficients + tap)};
            for (i64 power = 1; power <= nodes.degree; ++power) {
                UNROLLED
                for (int axis = 3 - Dims; axis < 3; ++axis)
                    sums[axis] =
                        multiply_add(sums[axis], broadcast(past[axis]), load(coefficients + power * MOST_TAPS + tap));
            }
            for (int axis = 3 - Dims; axis < 2; ++axis) store(across[axis] + tap, sums[axis]);
            store(along + STEP + tap, sums[2]);
        }
        if (nodes.dims == 1) across[1][0] = 1;
    }

    INLINE void spread(const Teams&, const Nodes& nodes, const T* value, T* mesh) const {
        if (is_short(nodes)) return spread_rows<VECTORS - 1>(nodes, value, mesh);
        spread_rows<VECTORS>(nodes, value, mesh);
    }

    INLINE void interpolate(const Nodes& nodes, const T* mesh, T* value) const {
        sum_parts<STEP>(is_short(nodes) ? sum_rows<VECTORS - 1>(nodes, mesh) : sum_rows<VECTORS>(nodes, mesh), value);
    }

    INLINE i64 first_node() const { return corner; }

  private:
    using V = Vector<T>;
    static constexpr int STEP = LANES_OF<T>, VECTORS = (Parts * Taps - Parts + 2 * STEP - 1) / STEP;
    static constexpr auto LANE_NUMBERS = std::make_integer_sequence<int, STEP>();
    alignas(64) T across[2][MOST_TAPS] = {};         // the weights of the planes, and of the rows in each
    alignas(64) T along[MOST_TAPS + 3 * STEP] = {};  // and those within a row, between zeros
    i64 corner = 0;

    INLINE int shift() const { return int(corner & (STEP - 1)); }
    // In fewer dimensions, a branch that cannot be foreseen costs more than one vector in each row.
    INLINE bool is_short(const Nodes& nodes) const {
        return Dims == 3 && shift() + Parts * nodes.width <= (VECTORS - 1) * STEP;
    }
    template <int... Lane>
    INLINE V weights_in_row(int vector, std::integer_sequence<int, Lane...>) const {
        const V taps = load(along + STEP + (vector * STEP - shift()) / Parts);
        return V{taps[Lane / Parts]...};
    }
    template <int... Lane>
    INLINE static V repeated(const T* value, std::integer_sequence<int, Lane...>) {
        const V first = broadcast(value[0]), last = broadcast(value[Parts - 1]);
        return V{(Lane % 2 ? last : first)[Lane]...};
    }

    template <int Vectors>
    INLINE void spread_rows(const Nodes& nodes, const T* value, T* mesh) const {
        V line[Vectors];
        UNROLLED
        for (int part = 0; part < Vectors; ++part)
            line[part] = repeated(value, LANE_NUMBERS) * weights_in_row(part, LANE_NUMBERS);
        T* plane = mesh + corner - shift();
        for (int i = 0; i < nodes.width_along(0); ++i, plane += nodes.strides[0]) {
            V scaled[Vectors];
            UNROLLED
            for (int part = 0; part < Vectors; ++part)
                scaled[part] = Dims == 3 ? across[0][i] * line[part] : line[part];
            T* row = plane;
            for (int j = 0; j < nodes.width_along(1); ++j, row += nodes.strides[1]) {
                const V weight = broadcast(across[1][j]);
                UNROLLED
                for (i64 part = 0; part < Vectors; ++part)
                    store(row + part * STEP, multiply_add(weight, scaled[part], load(row + part * STEP)));
            }
        }
    }

    template <int Vectors>
    INLINE V sum_rows(const Nodes& nodes, const T* mesh) const {
        const T* plane = mesh + corner - shift();
        V line[Vectors] = {}, total{};
        for (int i = 0; i < nodes.width_along(0); ++i, plane += nodes.strides[0]) {
            V sums[Vectors] = {};
            const T* row = plane;
            for (int j = 0; j < nodes.width_along(1); ++j, row += nodes.strides[1]) {
                UNROLLED
                for (i64 part = 0; part < Vectors; ++part)
                    sums[part] = multiply_add(broadcast(across[1][j]), load(row + part * STEP), sums[part]);
            }
            UNROLLED
            for (int part = 0; part < Vectors; ++part)
                line[part] = Dims == 3 ? multiply_add(broadcast(across[0][i]), sums[part], line[part]) : sums[part];
        }
        UNROLLED
        for (int part = 0; part < Vectors; ++part) total += line[part] * weights_in_row(part, LANE_NUMBERS);
        return total;
    }

    template <int Count>
    INLINE static void sum_parts(Vector<T, Count> lanes, T* value) {
        if constexpr (Count == 2) {
            for (int part = 0; part < Parts; ++part) value[part] = Parts == 2 ? lanes[part] : lanes[0] + lanes[1];
        } else {
            Vector<T, Count / 2> halves[2];
            __builtin_memcpy(halves, &lanes, sizeof lanes);
            sum_parts<Count / 2>(halves[0] + halves[1], value);
        }
    }
};

#endif

// If it `spreads`, `source` has the points' values by row, or is null for ones, and `target` is the mesh. Else the two
// change places. On the CPU no two runs of slots that spread may touch the same nodes.
template <class T>
struct Transfer {
    Dots dots;
    const i32* runs;
    const T* source;
    T* target;
    bool spreads;
};

// `Dims` is 2 for one dimension too. The GPU takes 3 for any.
template <class T, int Parts, int Taps, int Dims>
FUNCTION void grid_runs(const Teams& work, const Nodes& given, const T* coefficients, const Transfer<T>& asked) {
    using Window = PointWindow<T, Parts, Taps, Dims>;
    constexpr int AHEAD = 24;
    Nodes nodes = given;  // local copies stay in registers, whatever the stores may touch
    if (!ON_GPU) nodes.dims = Dims == 3 ? 3 : nodes.dims == 1 ? 1 : 2;
    const Transfer<T> transfer = asked;
    const T one[2] = {1, 0}, *values = transfer.spreads ? transfer.source : transfer.target;
    const T* mesh = transfer.spreads ? transfer.target : transfer.source;
    Window windows[Window::BATCH];
    for (i64 run : work)
        for (i32 first = transfer.runs[2 * run] + team_member(), last = transfer.runs[2 * run + 1]; first < last;
             first += TEAM_SIZE * Window::BATCH) {
            const int count = lesser(last - first, int(Window::BATCH));
            for (int number = 0; number < count; ++number)
                windows[number].place(nodes, coefficients, transfer.dots.points, first + number);
            for (i32 number = 0, slot = first; number < count; ++number, ++slot) {
                const Window& window = windows[number];
                const i64 row = Parts * i64(transfer.dots.order[slot]);
                if (values && slot + AHEAD < last) prefetch(values + Parts * i64(transfer.dots.order[slot + AHEAD]));
                // The next cells lie further along the same rows, of which the last few are new to the cache.
                const T* ahead =
                    mesh + window.first_node() + (nodes.width - 1 - slot % 4) * nodes.strides[1] + 3 * Parts * Taps;
                for (int plane = 0; !ON_GPU && plane < nodes.width_along(0); ++plane)
                    prefetch(ahead + plane * nodes.strides[0]);
                if (transfer.spreads)
                    window.spread(work, nodes, values ? values + row : one, transfer.target);
                else
                    window.interpolate(nodes, mesh, transfer.target + row);
            }
        }
}

template <class T, int Taps>
INLINE void grid_complex(const Teams& work, const Nodes& nodes, const T* coefficients, const Transfer<T>& transfer) {
    if (ON_GPU || nodes.dims == 3) return grid_runs<T, 2, Taps, 3>(work, nodes, coefficients, transfer);
    if constexpr (!ON_GPU) grid_runs<T, 2, Taps, 2>(work, nodes, coefficients, transfer);
}

// In single precision, and for real values, a window is at most 8 nodes wide. Real values have three dimensions.
KERNEL grid_float32(Teams work, Nodes nodes, const float* coefficients, Dots dots, const i32* runs, const float* source,
                    float* target, i32 spreads) {
    const Transfer<float> transfer{dots, runs, source, target, spreads != 0};
    if (nodes.width <= 5) return grid_complex<float, 5>(work, nodes, coefficients, transfer);
    grid_complex<float, 8>(work, nodes, coefficients, transfer);
}

KERNEL grid_float64(Teams work, Nodes nodes, const double* coefficients, Dots dots, const i32* runs,
                    const double* source, double* target, i32 spreads) {
    const Transfer<double> transfer{dots, runs, source, target, spreads != 0};
    if (nodes.strides[2] == 1) return grid_runs<double, 1, 8, 3>(work, nodes, coefficients, transfer);
    if (nodes.width <= 8) return grid_complex<double, 8>(work, nodes, coefficients, transfer);
    if (nodes.width <= 10) return grid_complex<double, 10>(work, nodes, coefficients, transfer);
    if (nodes.width <= 13) return grid_complex<double, 13>(work, nodes, coefficients, transfer);
    grid_complex<double, MOST_TAPS>(work, nodes, coefficients, transfer);
}
