// The near field on the GPU: a dot for each member of a team. The dots near them all pass through shared memory.
#pragma once
#include "jobs/halftone/pair_force.h"
#include "spatial/bins.h"

#if ON_GPU
namespace halftone {

// Positions are relative to the group, so that single precision loses little of their offsets.
template <class Sums>
class Neighborhood {
    using T = typename Sums::Real;

  public:
    struct Force {
        typename Sums::Sum x, y;
    };
    struct alignas(2 * sizeof(T)) Offset {
        T x, y;
    };
    static constexpr int MOST = 256;
    using Memory = Offset[MOST + TEAM_SIZE];

    INLINE Neighborhood(const BinnedPoints& all, double cutoff, int exponent, Memory& memory)
        : bins(all), reach(cutoff), scale(Sums::scale_for(cutoff)), power(exponent), others(memory) {}

    // The force on this member's dot. `box` holds the dots of the members that count.
    INLINE Force run(Point dot, const Bounds& box) {
        center = box.center();
        own = relative(dot.x, dot.y);
        sum = {0, 0};
        const Offset half = relative(box.hi.x, box.hi.y);
        bins.runs_near(box, reach, [&](i32 first, i32 last) {
            ROLLED
            for (; first < last; first += TEAM_SIZE) {
                const i32 slot = first + team_member();
                const Offset other = slot < last ? relative(bins.points.x[slot], bins.points.y[slot]) : Offset{};
                const T gap2 = squared(greater(T(fabs(other.x)) - half.x, T(0))) +
                               squared(greater(T(fabs(other.y)) - half.y, T(0)));
                const u32 near = team_vote(slot < last && gap2 * over_cutoff2 < 1);
                Packer(near).write(others + count, other);
                count += count_bits(near);
                if (count > MOST) push();
            }
            return true;
        });
        push();
        return {Sums::unscaled(sum.x, scale), Sums::unscaled(sum.y, scale)};
    }

  private:
    const BinnedPoints& bins;
    const double reach, scale;
    const T over_cutoff2 = Sums::over_scaled_cutoff2(reach);
    const int power;
    Memory& others;
    Point center{};
    Offset own{};
    Force sum{};
    int count = 0;

    INLINE Offset relative(double x, double y) const {
        return {Sums::offset(x, center.x, scale), Sums::offset(y, center.y, scale)};
    }

    INLINE void push_pairs(int exponent) {
        sum = {sum.x + Sums::before(count), sum.y + Sums::before(count)};
        for (int number = 0; number < count; ++number) {
            const Offset other = others[number];
            const T dx = own.x - other.x, dy = own.y - other.y;
            const T factor = near_factor<Sums>(dx, dy, over_cutoff2, exponent);
            sum = {Sums::added(sum.x, dx, factor), Sums::added(sum.y, dy, factor)};
        }
    }
    INLINE void push() {
        team_sync();
        if (power == USUAL_POWER)
            push_pairs(USUAL_POWER);
        else
            push_pairs(power);
        team_sync();
        count = 0;
    }
};

// A run has a slot for each member, at most. It goes in groups of nearby dots.
template <class Sums>
INLINE void near_field(const Teams& work, const BinnedPoints& bins, const i32* runs, double cutoff, int power,
                       typename Sums::Sum* forces) {
    constexpr double GROUP_RADIUS = 4;  // in cutoffs; a run that passes the end of a row of bins splits there
    TEAM_MEMORY(typename Neighborhood<Sums>::Memory, memory);
    Neighborhood<Sums> neighborhood(bins, cutoff, power, memory);
    for (i64 run : work) {
        const i32 slot = runs[2 * run] + team_member(), last = runs[2 * run + 1];
        const Point dot{bins.points.x[lesser(slot, last - 1)], bins.points.y[lesser(slot, last - 1)], 0};
        for (u32 pending = team_vote(slot < last); pending;) {
            const Point leader{team_read(dot.x, lowest_bit(pending)), team_read(dot.y, lowest_bit(pending)), 0};
            const bool is_pending = pending >> team_member() & 1;
            const bool joins = is_pending && largest_entry(dot - leader) < GROUP_RADIUS * cutoff;
            const Point place = joins ? dot : leader;
            const auto force = neighborhood.run(dot, team_bounds({place, place}));
            if (joins) {
                forces[slot] = force.x;
                forces[bins.count() + slot] = force.y;
            }
            pending &= ~team_vote(joins);
        }
    }
}

}  // namespace halftone
#endif
