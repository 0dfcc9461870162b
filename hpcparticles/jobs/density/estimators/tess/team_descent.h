// The GPU's path to the owners of a tile's grid points.
//
// A team gathers the candidates of a cube into shared memory, and prunes them for each quarter of it. Then each member
// tries those that remain on four points. Where single precision cannot tell two apart, the exact rule decides.
#pragma once
#include "jobs/density/estimators/tess/bisectors.h"

#if ON_GPU

struct TeamLists {
    static constexpr int MOST = 320, ROOM = MOST + TEAM_SIZE;
    struct alignas(16) Line {
        float value, x, y, z;

        INLINE float at(float i, float j, float k) const { return fmaf(z, k, fmaf(y, j, fmaf(x, i, value))); }
    };
    Line lines[ROOM];
    i32 slots[ROOM];
};

template <class Sink>
class TeamDescent {
  public:
    INLINE TeamDescent(const Tree& particles, const OwnerFrame& owner_frame, const Sink& results, TeamLists& memory)
        : tree(particles), frame(owner_frame), sink(results), list(memory) {}

    INLINE void run(const Tile& tile) {
        for_each_child(tile, 2 * BRICK, [&](const Tile& cube) {
            if (frame.turned && frame.inside(frame.position(cube.center()), frame.position(cube.half())) < 0) return;
            const bool listed = gather(cube);
            ROLLED
            for (int quarter = 0; quarter < 4; ++quarter) {
                const int i = quarter / 2 * BRICK, j = quarter % 2 * BRICK;
                if (i < cube.length(0) && j < cube.length(1)) finish(cube, i, j, listed);
            }
            team_sync();
        });
    }

  private:
    using Line = TeamLists::Line;
    const Tree& tree;
    const OwnerFrame& frame;
    const Sink& sink;
    TeamLists& list;
    int count = 0;
    float slack = 0;

    // Any particle will do, and a near one leaves few candidates.
    INLINE Point reference_near(Point center) const {
        const i32 leaf = team_read(team_member() ? 0 : tree.node_near(center, 1), 0);
        const i32 slot = lesser(tree.begin(leaf) + team_member(), tree.end(leaf) - 1);
        const double distance2 = norm2(tree.points[slot] - center);
        return tree.points[team_read(slot, lowest_bit(team_vote(distance2 == team_least(distance2))))];
    }

    INLINE bool gather(const Tile& cube) {
        const Bisectors bisectors(frame, cube, reference_near(frame.position(cube.center())));
        float largest = 0;
        count = 0;
        const bool fits = tree.team_walk(
            [&](const Bounds& node) { return bisectors.may_win(node); },
            [&](i32 first, i32 last) {
                ROLLED
                for (i32 slot = first; slot < last && count <= TeamLists::MOST; slot += TEAM_SIZE) {
                    const Bisectors::Planes own =
                        slot + team_member() < last ? bisectors.planes(tree.points, slot, last) : Bisectors::Planes{};
                    const u32 kept = team_vote(own.may_win);
                    Packer(kept).write(list.lines + count, Line{own.value, own.slope_x, own.slope_y, own.slope_z});
                    Packer(kept).write(list.slots + count, slot + team_member());
                    count += count_bits(kept);
                    largest = greater(largest, own.size);
                }
                return count <= TeamLists::MOST;
            });
        slack = bisectors.slack(largest);
        team_sync();
        return fits && slack < 1e25f;
    }

    INLINE Line best_at(float i, float j) const {
        float least = 3e38f;
        int best = 0;
        team_for(0, count, [&](int number) {
            const float value = list.lines[number].at(i, j, 0);
            best = value < least ? number : best;
            least = lesser(value, least);
        });
        return list.lines[team_read(best, lowest_bit(team_vote(least == team_least(least))))];
    }

    // The 4 x 4 x 8 points from (first_i, first_j, 0) on. A member's four differ in i.
    INLINE void finish(const Tile& cube, int first_i, int first_j, bool listed) const {
        const int own_j = first_j + team_member() / 8, own_k = team_member() % 8;
        const float half[3] = {0.5f * float(cube.length(0) - 1), 0.5f * float(cube.length(1) - 1),
                               0.5f * float(cube.length(2) - 1)};
        const float i = float(first_i) - half[0], j = float(own_j) - half[1], k = float(own_k) - half[2];
        const float reach_i = 0.5f * float(lesser<i64>(cube.length(0) - first_i, BRICK) - 1),
                    reach_j = 0.5f * float(lesser<i64>(cube.length(1) - first_j, BRICK) - 1);
        const float middle_i = i + reach_i, middle_j = float(first_j) - half[1] + reach_j;
        float best[BRICK] = {3e38f, 3e38f, 3e38f, 3e38f}, second[BRICK] = {3e38f, 3e38f, 3e38f, 3e38f};
        int winners[BRICK] = {};
        const Line reference = listed ? best_at(middle_i, middle_j) : Line{};
        ROLLED
        for (int first = 0; listed && first < count; first += TEAM_SIZE) {
            const Line own = list.lines[lesser(first + team_member(), count - 1)];
            const float limit = reference.at(middle_i, middle_j, 0) + slack + fabsf(own.x - reference.x) * reach_i +
                                fabsf(own.y - reference.y) * reach_j + fabsf(own.z - reference.z) * half[2];
            u32 kept = team_vote(first + team_member() < count && own.at(middle_i, middle_j, 0) <= limit);
            for (; kept; kept &= kept - 1) {
                const int number = first + lowest_bit(kept);
                const Line line = list.lines[number];
                float value = line.at(i, j, k);
                UNROLLED
                for (int step = 0; step < BRICK; ++step, value += line.x) {
                    winners[step] = value < best[step] ? number : winners[step];
                    second[step] = lesser(second[step], greater(value, best[step]));
                    best[step] = lesser(value, best[step]);
                }
            }
        }
        if (own_j >= cube.length(1) || own_k >= cube.length(2)) return;
        i32 owners[BRICK];
        UNROLLED
        for (int step = 0; step < BRICK; ++step)
            owners[step] = second[step] - best[step] > slack ? list.slots[winners[step]] : -1;
        ROLLED
        for (int step = 0; step < lesser<i64>(cube.length(0) - first_i, BRICK); ++step) {
            const i64 x = cube.lo[0] + first_i + step, y = cube.lo[1] + own_j, z = cube.lo[2] + own_k;
            if (frame.turned && frame.inside(frame.position(double(x), double(y), double(z)), {0, 0, 0}) <= 0) continue;
            const i32 owner = step == 0 ? owners[0] : step == 1 ? owners[1] : step == 2 ? owners[2] : owners[3];
            sink.point(x, y, z, owner >= 0 ? owner : owner_of(tree, frame, x, y, z));
        }
    }
};

#endif
