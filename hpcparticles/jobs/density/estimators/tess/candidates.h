// The particles that may own grid points of a tile, and the pruning of those that lie along a line.
#pragma once
#include "backend/simd.h"
#include "spatial/geometry.h"

#if !ON_GPU

// Candidate n is value[n] + dot(slope[n], index - origin) farther, squared, than a reference particle.
struct OwnerCandidates {
    static constexpr int MOST = 2048, ROOM = MOST + 2 * LANES;
    alignas(64) float value[ROOM], slope_x[ROOM], slope_y[ROOM], slope_z[ROOM];
    alignas(64) i32 slots[ROOM];
    int count;

    INLINE void append(int& total, u32 lanes, Floats values, Floats x, Floats y, Floats z, Ints numbers) {
        const Packer packer(lanes);
        packer.write(value + total, values);
        packer.write(slope_x + total, x);
        packer.write(slope_y + total, y);
        packer.write(slope_z + total, z);
        packer.write(slots + total, numbers);
        total += count_bits(lanes);
    }
    // Keeps those from `first` up to `last` for which keeps(place) is true, a vector at a time. Returns the new end.
    template <class Keeps>
    INLINE int filter(int first, int last, Keeps keeps) {
        int total = first;
        for (int place = first; place < last; place += LANES)
            append(total, true_lanes(keeps(place) & (lane_numbers() < last - place)), load(value + place),
                   load(slope_x + place), load(slope_y + place), load(slope_z + place), load(slots + place));
        return total;
    }
    INLINE Floats values_at(int place, Point point) const {
        const Floats sum = multiply_add(load(slope_x + place), broadcast(float(point.x)), load(value + place));
        return multiply_add(load(slope_z + place), broadcast(float(point.z)),
                            multiply_add(load(slope_y + place), broadcast(float(point.y)), sum));
    }
    // The first one for which score(place) is least.
    template <class Score>
    INLINE int best(Score score) const {
        Floats least = broadcast(2e37f);
        Ints places{};
        for (int place = 0; place < count; place += LANES) {
            const Floats scores = score(place);
            places = scores < least ? broadcast(place) : places;
            least = lesser(scores, least);
        }
        const int lane = __builtin_ctz(true_lanes(least == lane_least<float>(least)) | 1U << (LANES - 1));
        return places[lane] + lane;
    }
    // How much farther than candidate `other` these are, at their best within `half` of `center`.
    INLINE auto excess_over(int other, Point center, Point half) const {
        return [=, level = values_at(other, center)[0], x = slope_x[other], y = slope_y[other],
                z = slope_z[other]](int place) {
            return values_at(place, center) - level - magnitude(load(slope_x + place) - x) * float(half.x) -
                   magnitude(load(slope_y + place) - y) * float(half.y) -
                   magnitude(load(slope_z + place) - z) * float(half.z);
        };
    }
    // Between two clumps, all of the farther one beat the nearest particle somewhere. The one that does so by most
    // beats nearly all its fellows everywhere. Drops those, and returns its slot.
    __attribute__((noinline)) i32 drop_dominated(Point center, Point half, float slack) {
        const int reference = best([&](int place) { return values_at(place, center); });
        const int dominator = best(excess_over(reference, center, half));
        const i32 slot = slots[dominator];
        const auto excess = excess_over(dominator, center, half);
        close(filter(0, count, [&](int place) { return excess(place) <= 2 * slack; }));
        return slot;
    }
    // Fills the last vector with candidates that never win.
    INLINE void close(int total) {
        count = total;
        store(value + total, broadcast(1e37f));
        store(slope_x + total, Floats{});
        store(slope_y + total, Floats{});
        store(slope_z + total, Floats{});
    }
};

// Along a filament, each particle beats the one nearest to a tile's center somewhere in it, though few win anywhere.
// But one that loses everywhere to a blend of two others loses at each point to one of them. The blends tried here are
// the edges of the lower hull of value against slope along the filament.
class FilamentPruner {
  public:
    INLINE FilamentPruner(OwnerCandidates& candidates, int first, int last)
        : list(candidates), start(first), stop(last) {}

    // The tile is within `half` of `center`. Returns where the list now ends.
    int prune(Point center, Point half, float slack) {
        if (stop - start < 4 * LANES || !find_direction()) return stop;
        tile_center = center;
        find_hull();
        return list.filter(start, stop, [&](int place) {
            const Floats position = along(place);
            Ints edge{};
            for (int vertex = 1; vertex < EDGES; ++vertex) edge -= position >= starts[vertex];
            const Floats run = clamped(position - looked_up(starts, edge), Floats{}, looked_up(lengths, edge));
            const auto excess = [&](Floats own, int column) {
                return own - multiply_add(looked_up(steps[column], edge), run, looked_up(bases[column], edge));
            };
            return excess(list.values_at(place, center), 3) <=
                   magnitude(excess(load(list.slope_x + place), 0)) * float(half.x) +
                       magnitude(excess(load(list.slope_y + place), 1)) * float(half.y) +
                       magnitude(excess(load(list.slope_z + place), 2)) * float(half.z) + 4 * slack;
        });
    }

  private:
    static constexpr int SAMPLES = 12, EDGES = 8;
    struct Vertex {
        float along, columns[4];  // the slope, and the value at the center
    };
    OwnerCandidates& list;
    const int start, stop;
    Point direction{}, tile_center{};
    alignas(32) float starts[EDGES]{}, lengths[EDGES]{}, bases[4][EDGES]{}, steps[4][EDGES]{};

    INLINE Floats along(int place) const {
        return load(list.slope_x + place) * float(direction.x) + load(list.slope_y + place) * float(direction.y) +
               load(list.slope_z + place) * float(direction.z);
    }
    INLINE Point slope(int number) const { return {list.slope_x[number], list.slope_y[number], list.slope_z[number]}; }
    INLINE Point sample(int number) const { return slope(start + number * (stop - 1 - start) / (SAMPLES - 1)); }
    INLINE Point farthest_from(Point point) const {
        Point found = point;
        for (int number = 0; number < SAMPLES; ++number)
            if (norm2(sample(number) - point) > norm2(found - point)) found = sample(number);
        return found;
    }

    // False if the particles are not near one line.
    INLINE bool find_direction() {
        const Point end = farthest_from(sample(0)), span = farthest_from(end) - end;
        double across2 = 0;
        for (int number = 0; number < SAMPLES; ++number) across2 += norm2(cross(sample(number) - end, span));
        direction = span * (1 / sqrt(norm2(span) + 1e-60));
        return across2 < 0.01 * SAMPLES * squared(norm2(span));
    }

    // The list is in the tree's order, so a stretch of it is a stretch of the filament. Its best is the one farthest
    // below the stretch's own trend.
    INLINE Vertex best_of(int first, int last) const {
        const float middle = along(first)[0], level = list.values_at(first, tile_center)[0],
                    share = 1 / float(last - first);
        Floats x{}, y{}, xx{}, xy{};
        for (int place = first; place < last; place += LANES) {
            const Floats across = along(place) - middle, value = list.values_at(place, tile_center) - level;
            x += across, y += value, xx += across * across, xy += across * value;
        }
        const float mean = lane_sum<float>(x) * share;
        const float trend = lane_sum<float>(xy - y * mean) / greater(lane_sum<float>(xx - x * mean), 1e-20f);
        Floats least = broadcast(3e38f);
        Ints places = broadcast(first);
        for (int place = first; place < last; place += LANES) {
            const Floats value = list.values_at(place, tile_center) - trend * (along(place) - middle);
            places = value < least ? broadcast(place) : places;
            least = lesser(value, least);
        }
        const int lane = __builtin_ctz(true_lanes(least == lane_least<float>(least)) | 1U << (LANES - 1)),
                  best = places[lane] + lane;
        return {along(best)[0],
                {list.slope_x[best], list.slope_y[best], list.slope_z[best], list.values_at(best, tile_center)[0]}};
    }

    INLINE static bool is_below_chord(const Vertex& left, const Vertex& middle, const Vertex& right) {
        return (middle.columns[3] - left.columns[3]) * (right.along - left.along) <
               (right.columns[3] - left.columns[3]) * (middle.along - left.along);
    }

    INLINE void find_hull() {
        const int vectors = (stop - start) / LANES, count = lesser(vectors, EDGES + 1), ends = greater(vectors / 40, 1);
        Vertex hull[EDGES + 1];
        for (int number = 0; number < count; ++number) {
            // The first and the last stretch are short, since little is pruned beyond their best.
            const auto cut = [&](int each) {
                return start + LANES * (each == 0       ? 0
                                        : each == count ? vectors
                                                        : ends + (vectors - 2 * ends) * (each - 1) / (count - 2));
            };
            const Vertex next = best_of(cut(number), cut(number + 1));
            int place = number;
            for (; place > 0 && hull[place - 1].along > next.along; --place) hull[place] = hull[place - 1];
            hull[place] = next;
        }
        int size = 0;
        for (int number = 0; number < count; ++number) {
            while (size > 1 && !is_below_chord(hull[size - 2], hull[size - 1], hull[number])) --size;
            hull[size++] = hull[number];
        }
        for (int edge = 0; edge < EDGES; ++edge) {
            starts[edge] = edge + 1 < size ? hull[edge].along : 3e38f;
            if (edge + 1 >= size) continue;
            lengths[edge] = hull[edge + 1].along - hull[edge].along;
            for (int column = 0; column < 4; ++column) {
                bases[column][edge] = hull[edge].columns[column];
                steps[column][edge] = (hull[edge + 1].columns[column] - hull[edge].columns[column]) *
                                      (1 / greater(lengths[edge], 1e-12f));
            }
        }
    }
};

#endif
