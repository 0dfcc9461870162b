// Along a filament, each particle beats the one nearest to a tile's center somewhere in it, though few win anywhere.
// But one that loses everywhere to a blend of two others loses at each point to one of them. The blends tried here are
// the edges of the lower hull of value against slope along the filament.
//
// Without this, 65,536 particles on 256³ take 11 times as long on a filament, and 4 times on a helix.
#pragma once
#include "jobs/density/estimators/tess/candidates.h"

#if !ON_GPU
namespace tess {

class FilamentPruner {
  public:
    // For the candidates from `first` up to `last`, in a tile about `center`.
    INLINE FilamentPruner(Candidates& candidates, int first, int last, Point center)
        : list(candidates), start(first), stop(last), tile_center(center) {}

    // The tile is within `half` of its center. Returns where the list now ends.
    __attribute__((noinline)) int prune(Point half, float slack) {
        if (stop - start < FEWEST_VECTORS * LANES || !find_direction()) return stop;
        find_hull();
        const float blend_slack = 4 * slack;  // a blend's value and its three slopes are rounded again
        return list.filter(start, stop, [&](int place) {
            const Floats position = along(place);
            Ints edge{};
            for (int vertex = 1; vertex < EDGES; ++vertex) edge += ones_where(position >= starts[vertex]);
            const Floats run = clamped(position - looked_up(starts, edge), Floats{}, looked_up(lengths, edge));
            const auto excess = [&](Floats own, Column column) {
                return own - multiply_add(looked_up(steps[column], edge), run, looked_up(bases[column], edge));
            };
            const Floats swing = magnitude(excess(load(list.slope_x + place), SLOPE_X)) * float(half.x) +
                                 magnitude(excess(load(list.slope_y + place), SLOPE_Y)) * float(half.y) +
                                 magnitude(excess(load(list.slope_z + place), SLOPE_Z)) * float(half.z);
            return excess(list.values_at(place, tile_center), VALUE) <= swing + blend_slack;
        });
    }

  private:
    static constexpr int EDGES = 8;           // as many as `looked_up` takes
    static constexpr int SAMPLES = 12;        // of the candidates, which tell whether they lie near a line
    static constexpr int FEWEST_VECTORS = 4;  // one for each end, and two between them
    enum Column { SLOPE_X, SLOPE_Y, SLOPE_Z, VALUE, COLUMNS };
    struct Vertex {
        float along;
        float columns[COLUMNS];
    };
    Candidates& list;
    const int start, stop;
    const Point tile_center;
    Point direction{};
    alignas(32) float starts[EDGES]{}, lengths[EDGES]{}, bases[COLUMNS][EDGES]{}, steps[COLUMNS][EDGES]{};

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
        constexpr double MOST_THICKNESS = 0.1;  // their root mean square distance from the line, over its length
        const Point end = farthest_from(sample(0));
        const Point span = farthest_from(end) - end;
        double across2 = 0;
        for (int number = 0; number < SAMPLES; ++number) across2 += norm2(cross(sample(number) - end, span));
        if (across2 >= SAMPLES * squared(MOST_THICKNESS * norm2(span))) return false;
        direction = span * (1 / sqrt(norm2(span)));
        return true;
    }

    // The list is in the tree's order, so a stretch of it is a stretch of the filament. Its best is the one farthest
    // below the stretch's own trend.
    INLINE Vertex best_of(int first, int last) const {
        constexpr float LEAST_VARIANCE = 1e-20f;  // so that it can divide
        const float middle = along(first)[0];
        const float level = list.values_at(first, tile_center)[0];
        Floats x{}, y{}, xx{}, xy{};
        for (int place = first; place < last; place += LANES) {
            const Floats offset = along(place) - middle;
            const Floats value = list.values_at(place, tile_center) - level;
            x += offset;
            y += value;
            xx += offset * offset;
            xy += offset * value;
        }
        const float mean = lane_sum<float>(x) / float(last - first);
        const float trend = lane_sum<float>(xy - y * mean) / greater(lane_sum<float>(xx - x * mean), LEAST_VARIANCE);
        const int best = least_scoring(first, last, [&](int place) {
            return list.values_at(place, tile_center) - trend * (along(place) - middle);
        });
        return {along(best)[0],
                {list.slope_x[best], list.slope_y[best], list.slope_z[best], list.values_at(best, tile_center)[0]}};
    }

    // The first and the last stretch are short, since little is pruned beyond their best.
    INLINE int stretch_start(int number, int stretches) const {
        constexpr int END_SHARE = 40;  // an end has one in so many of the candidates
        const int vectors = (stop - start) / LANES;
        const int end = greater(vectors / END_SHARE, 1);
        if (number == 0) return start;
        if (number == stretches) return start + LANES * vectors;
        return start + LANES * (end + (vectors - 2 * end) * (number - 1) / (stretches - 2));
    }

    INLINE static bool is_below_chord(const Vertex& left, const Vertex& middle, const Vertex& right) {
        return (middle.columns[VALUE] - left.columns[VALUE]) * (right.along - left.along) <
               (right.columns[VALUE] - left.columns[VALUE]) * (middle.along - left.along);
    }

    INLINE void find_hull() {
        const int stretches = lesser((stop - start) / LANES, EDGES + 1);
        Vertex hull[EDGES + 1];
        for (int number = 0; number < stretches; ++number) {
            const Vertex next = best_of(stretch_start(number, stretches), stretch_start(number + 1, stretches));
            int place = number;
            for (; place > 0 && hull[place - 1].along > next.along; --place) hull[place] = hull[place - 1];
            hull[place] = next;
        }
        int size = 0;
        for (int number = 0; number < stretches; ++number) {
            while (size > 1 && !is_below_chord(hull[size - 2], hull[size - 1], hull[number])) --size;
            hull[size++] = hull[number];
        }
        for (float& each : starts) each = ABOVE_ALL;
        for (int edge = 0; edge + 1 < size; ++edge) set_edge(edge, hull[edge], hull[edge + 1]);
    }

    INLINE void set_edge(int edge, const Vertex& from, const Vertex& to) {
        constexpr float LEAST_LENGTH = 1e-12f;  // so that it can divide; a run is never longer than the true length
        starts[edge] = from.along;
        lengths[edge] = to.along - from.along;
        const float inverse = 1 / greater(lengths[edge], LEAST_LENGTH);
        for (int column = 0; column < COLUMNS; ++column) {
            bases[column][edge] = from.columns[column];
            steps[column][edge] = (to.columns[column] - from.columns[column]) * inverse;
        }
    }
};

}  // namespace tess
#endif
