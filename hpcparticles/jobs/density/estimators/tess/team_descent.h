// The GPU's path to the owners of a tile's grid points.
//
// A team gathers the candidates of a cube into shared memory, and prunes them for each quarter of it. Then each member
// tries those that remain on four points. Where single precision cannot tell two apart, the exact rule decides.
#pragma once
#include "jobs/density/estimators/tess/bisectors.h"

#if ON_GPU
namespace tess {

struct TeamCandidates {
    static constexpr int MOST = 320;  // 7 kB of shared memory
    static constexpr int CAPACITY = MOST + TEAM_SIZE;
    struct alignas(16) Plane {
        float value, x, y, z;

        INLINE float at(float i, float j, float k) const { return fmaf(z, k, fmaf(y, j, fmaf(x, i, value))); }
    };
    Plane planes[CAPACITY];
    i32 slots[CAPACITY];
};

template <class Sink>
class TeamDescent {
  public:
    INLINE TeamDescent(const Tree& particles, const OwnerFrame& owner_frame, const Sink& results,
                       TeamCandidates& memory)
        : tree(particles), frame(owner_frame), sink(results), list(memory) {}

    INLINE void run(const Tile& tile) {
        for_each_child(tile, EDGE, [&](const Tile& cube) {
            if (cube.overlap(frame) == OUTSIDE_BOX) return;
            const bool listed = gather(cube);
            const bool is_wanted = !listed || sink.wants_any(list.slots, count);
            ROLLED
            for (int quarter = 0; quarter < 4 && is_wanted; ++quarter) {
                const int i = quarter / 2 * CUBELET;
                const int j = quarter % 2 * CUBELET;
                if (i < cube.length(0) && j < cube.length(1)) finish(cube, i, j, listed);
            }
            team_sync();
        });
    }

  private:
    using Plane = TeamCandidates::Plane;
    static constexpr int EDGE = 2 * CUBELET;
    static constexpr i32 AMBIGUOUS = -1;
    static_assert(CUBELET * EDGE == TEAM_SIZE, "each member has one line of a quarter");
    const Tree& tree;
    const OwnerFrame& frame;
    const Sink& sink;
    TeamCandidates& list;
    int count = 0;
    float slack = 0;

    // The best two candidates at each of a member's points, which differ in i.
    struct Leaders {
        float best[CUBELET] = {ABOVE_ALL, ABOVE_ALL, ABOVE_ALL, ABOVE_ALL};
        float second[CUBELET] = {ABOVE_ALL, ABOVE_ALL, ABOVE_ALL, ABOVE_ALL};
        int winners[CUBELET] = {};

        INLINE void offer(int number, float value, float slope) {
            UNROLLED
            for (int step = 0; step < CUBELET; ++step) {
                winners[step] = value < best[step] ? number : winners[step];
                second[step] = lesser(second[step], greater(value, best[step]));
                best[step] = lesser(value, best[step]);
                value += slope;
            }
        }
        // The candidate with a clear lead. An index that varies would take the arrays out of the registers.
        INLINE int winner(int wanted_step, float slack) const {
            int found = AMBIGUOUS;
            UNROLLED
            for (int step = 0; step < CUBELET; ++step)
                if (step == wanted_step && second[step] - best[step] > slack) found = winners[step];
            return found;
        }
    };

    // Any particle will do, and a near one leaves few candidates.
    INLINE Point reference_near(Point center) const {
        const i32 leaf = team_read(team_member() ? 0 : tree.node_near(center, 1), 0);
        const i32 slot = lesser(tree.begin(leaf) + team_member(), tree.end(leaf) - 1);
        const double distance2 = norm2(tree.points[slot] - center);
        return tree.points[team_read(slot, lowest_bit(team_vote(distance2 == team_least(distance2))))];
    }

    // False if the candidates do not fit the list, or single precision.
    INLINE bool gather(const Tile& cube) {
        const Bisectors bisectors(frame, cube, reference_near(frame.position(cube.center())));
        const auto may_win = [&](const Bounds& node) { return bisectors.may_win(node); };
        float largest = 0;
        count = 0;
        const bool fits = tree.team_walk(may_win, [&](i32 first, i32 last) {
            ROLLED
            for (i32 slot = first; slot < last && count <= TeamCandidates::MOST; slot += TEAM_SIZE) {
                const Bisectors::Planes own =
                    slot + team_member() < last ? bisectors.planes(tree.points, slot, last) : Bisectors::Planes{};
                const u32 kept = team_vote(own.may_win);
                Packer(kept).write(list.planes + count, Plane{own.value, own.slope_x, own.slope_y, own.slope_z});
                Packer(kept).write(list.slots + count, slot + team_member());
                count += count_bits(kept);
                largest = greater(largest, own.size);
            }
            return count <= TeamCandidates::MOST;
        });
        slack = bisectors.slack(largest);
        team_sync();
        return fits && slack < Bisectors::MOST_SLACK;
    }

    INLINE Plane best_at(float i, float j) const {
        float least = ABOVE_ALL;
        int best = 0;
        team_for(0, count, [&](int number) {
            const float value = list.planes[number].at(i, j, 0);
            best = value < least ? number : best;
            least = lesser(value, least);
        });
        return list.planes[team_read(best, lowest_bit(team_vote(least == team_least(least))))];
    }

    // Tries the candidates that the one nearest to the quarter's middle does not beat everywhere in it.
    INLINE void compare(const Tile& cube, int first_i, int first_j, int own_j, int own_k, Leaders& leaders) const {
        const auto half_of = [](i64 length) { return 0.5f * float(length - 1); };
        const float half_k = half_of(cube.length(2));
        const float i = float(first_i) - half_of(cube.length(0));
        const float j = float(own_j) - half_of(cube.length(1));
        const float k = float(own_k) - half_k;
        const float reach_i = half_of(lesser<i64>(cube.length(0) - first_i, CUBELET));
        const float reach_j = half_of(lesser<i64>(cube.length(1) - first_j, CUBELET));
        const float middle_i = i + reach_i;
        const float middle_j = float(first_j) - half_of(cube.length(1)) + reach_j;
        const Plane reference = best_at(middle_i, middle_j);
        ROLLED
        for (int first = 0; first < count; first += TEAM_SIZE) {
            const Plane own = list.planes[lesser(first + team_member(), count - 1)];
            const float limit = reference.at(middle_i, middle_j, 0) + slack + fabsf(own.x - reference.x) * reach_i +
                                fabsf(own.y - reference.y) * reach_j + fabsf(own.z - reference.z) * half_k;
            u32 kept = team_vote(first + team_member() < count && own.at(middle_i, middle_j, 0) <= limit);
            for (; kept; kept &= kept - 1) {
                const int number = first + lowest_bit(kept);
                const Plane plane = list.planes[number];
                leaders.offer(number, plane.at(i, j, k), plane.x);
            }
        }
    }

    // The 4 x 4 x 8 points from (first_i, first_j, 0) on.
    INLINE void finish(const Tile& cube, int first_i, int first_j, bool listed) const {
        const int own_j = first_j + team_member() / EDGE;
        const int own_k = team_member() % EDGE;
        Leaders leaders;
        if (listed) compare(cube, first_i, first_j, own_j, own_k, leaders);
        if (own_j >= cube.length(1) || own_k >= cube.length(2)) return;
        ROLLED
        for (int step = 0; step < lesser<i64>(cube.length(0) - first_i, CUBELET); ++step) {
            const i64 i = cube.lo[0] + first_i + step;
            const i64 j = cube.lo[1] + own_j;
            const i64 k = cube.lo[2] + own_k;
            if (!frame.is_in_box(i, j, k)) continue;
            const int winner = leaders.winner(step, slack);
            sink.point(i, j, k, winner == AMBIGUOUS ? owner_of(tree, frame, i, j, k) : list.slots[winner]);
        }
    }
};

}  // namespace tess
#endif
