// The owners of any cubelet: one with ties or a long list, or one that its tile cuts off.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"

#if !ON_GPU
namespace tess {

// Finds the best and the second best candidate of each point. Where they are close, the exact rule decides.
class FloatCubelet {
  public:
    alignas(64) i32 owners[CUBELET_POINTS];

    INLINE FloatCubelet(const Candidates& candidates, const Tile& tile, Point list_origin, float list_slack)
        : list(candidates), cubelet(tile), origin(list_origin), slack(list_slack) {}

    INLINE void find(const Tree& tree, const OwnerFrame& frame) {
        u64 ambiguous = 0;
        for (int part = 0; part < LAYER_VECTORS; ++part) ambiguous |= compare(part);
        for (; ambiguous; ambiguous &= ambiguous - 1) settle(tree, frame, lowest_bit(ambiguous));
    }

  private:
    const Candidates& list;
    const Tile& cubelet;
    const Point origin;
    const float slack;
    alignas(64) float least[CUBELET_POINTS];

    // For one vector of points in each layer. Returns a bit for each point whose winner has no clear lead.
    INLINE u64 compare(int part) {
        const Point corner = cubelet.corner() - origin;
        const Floats x = broadcast(float(corner.x));
        const Floats y = rows_in_layer(part) + float(corner.y);
        const Floats z = columns_in_layer(part) + float(corner.z);
        Floats best[CUBELET], second[CUBELET];
        Ints winners[CUBELET] = {};
        for (int layer = 0; layer < CUBELET; ++layer) best[layer] = second[layer] = broadcast(NEVER_WINS);
        for (int number = 0; number < list.count; ++number) {
            const Floats step = broadcast(list.slope_x[number]);
            Floats value = multiply_add(step, x, broadcast(list.value[number]));
            value = multiply_add(broadcast(list.slope_y[number]), y, value);
            value = multiply_add(broadcast(list.slope_z[number]), z, value);
            for (int layer = 0; layer < CUBELET; ++layer) {
                winners[layer] = value < best[layer] ? broadcast(list.slots[number]) : winners[layer];
                second[layer] = lesser(second[layer], greater(value, best[layer]));
                best[layer] = lesser(value, best[layer]);
                value += step;
            }
        }
        u64 ambiguous = 0;
        for (int layer = 0; layer < CUBELET; ++layer) {
            const int first = CUBELET_LAYER * layer + LANES * part;
            store(owners + first, winners[layer]);
            store(least + first, best[layer]);
            ambiguous |= u64(true_lanes(second[layer] - best[layer] <= slack)) << first;
        }
        return ambiguous;
    }

    __attribute__((noinline)) void settle(const Tree& tree, const OwnerFrame& frame, int point) {
        const auto [i, j, k] = CubeletPoint(cubelet, point);
        const Point position = frame.grid_point(i, j, k);
        const Point offset = Point{double(i), double(j), double(k)} - origin;
        const float limit = least[point] + 2 * slack;
        i32 owner = owners[point];
        double distance2 = norm2(tree.points[owner] - position);
        const double margin = frame.tie_margin(distance2);
        for (int first = 0; first < list.count; first += LANES)
            for (u32 near = true_lanes(list.values_at(first, offset) <= limit); near; near &= near - 1) {
                const i32 slot = list.slots[first + lowest_bit(near)];
                const double other2 = norm2(tree.points[slot] - position);
                if (other2 > distance2 + margin) continue;
                const bool is_close = other2 >= distance2 - margin;
                if (is_close && !frame.beats(tree.points[slot], tree.points[owner], i, j, k)) continue;
                owner = slot;
                distance2 = other2;
            }
        owners[point] = owner;
    }
};

}  // namespace tess
#endif
