// The fast path to many nearest neighbors of a group of nearby queries, for a team.
//
// The group shares one list of candidates, gathered within a guessed reach. A query whose neighbors those cannot prove
// goes to the plain search, so the results are always the plain search's.
#pragma once
#include "spatial/nearest_candidates.h"

namespace nearest {

constexpr int MOST_QUERIES = ON_GPU ? TEAM_SIZE : 64;  // at once; each is a bit of a QuerySet

// Group g holds the queries from groups[g] up to groups[g + 1].
ARGUMENT struct QueryGroups {
    SortedPoints points;
    const i32* groups;
    const i64* rows;  // of the results; a negative one skips its query
    i32 dims;
    i32 are_nodes;  // whether they are the searched points themselves
};

// Some of a group's queries, by their places in it.
struct QuerySet {
    u64 bits;

    INLINE bool is_empty() const { return bits == 0; }
    INLINE bool has(int place) const { return bits >> place & 1; }
    INLINE int count() const { return count_bits(u32(bits)) + count_bits(u32(bits >> 32)); }
    INLINE int first() const { return lowest_bit(bits); }
    INLINE int last() const { return highest_bit(bits); }
    INLINE void remove(int place) { bits &= ~(1ULL << place); }
    INLINE void remove_first() { bits &= bits - 1; }
};

// Guesses how far a group's candidates must reach, and tries again for the queries that they do not serve.
template <class Index>
class GroupSearch {
  public:
    INLINE GroupSearch(const Index& searched, const NearestRequest& asked, const QueryGroups& all, GroupMemory& memory)
        : index(searched),
          request(asked),
          queries(all),
          candidates(searched.points, asked, all.dims, memory),
          margin(margin_for(float(asked.k), all.dims)) {}

    // For at most MOST_QUERIES.
    FUNCTION void run(i32 first, i32 last) {
        constexpr int CANDIDATES_PER_NEIGHBOR = 8;  // a group's list is about this many times k
        start = first;
        pending = {team_bits(last - first, [&](int place) { return queries.rows[first + place] >= 0; })};
        if (pending.is_empty()) return;
        radius_sum = 0;
        finished = 0;
        if (!request.cubic && request.k <= MOST_CANDIDATES / CANDIDATES_PER_NEIGHBOR) search_together();
        team_for(0, last - first, [&](int place) {
            if (pending.has(place)) search_alone(place);
        });
    }

  private:
    static constexpr double LEAST_REACH = 1e-100;  // the keys' scale and its square stay finite

    const Index& index;
    const NearestRequest& request;
    const QueryGroups& queries;
    Candidates candidates;
    const double margin;
    i32 start = 0;  // the group's first query
    QuerySet pending{};
    double radius_sum = 0;  // of the group's queries that are finished
    int finished = 0;

    // Over the usual radius. The count in a ball varies by its root, so this leaves 3.6 deviations and two points.
    INLINE static double margin_for(float k, int dims) { return powf(1 + 3.6f / sqrtf(k) + 2 / k, 1 / float(dims)); }
    // Of the reach, after some attempts that were too short.
    INLINE static double growth_after(int attempts) { return 1.2 + 0.1 * attempts; }

    INLINE bool is_usable(double reach) const { return reach > LEAST_REACH && reach < request.half_period; }
    INLINE i64 own_slot(i32 query) const { return queries.are_nodes ? query : NO_SLOT; }

    FUNCTION double search_alone(int place) const {
        const i32 query = start + place;
        PlainSearch state(request, queries.points[query], queries.rows[query], own_slot(query));
        search_plainly(index, state);
        return state.report();
    }

    // Finishes those of the chosen that candidates within `reach` prove. Returns false if none could be gathered.
    FUNCTION bool attempt(QuerySet chosen, double reach) {
        Bounds region;
        team_for(0, chosen.last() + 1, [&](int place) {
            if (chosen.has(place)) region.include(queries.points[start + place]);
        });
        if (!candidates.gather(index, team_bounds(region), reach)) return false;
        for (; !chosen.is_empty(); chosen.remove_first()) {
            const i32 query = start + chosen.first();
            const Point center{team_load(queries.points.x[query]), team_load(queries.points.y[query]),
                               team_load(queries.points.z[query])};
            const double radius = candidates.find_neighbors(center, own_slot(query), team_load(queries.rows[query]));
            if (radius >= 0) {
                pending.remove(chosen.first());
                radius_sum += radius;
                ++finished;
            }
        }
        return true;
    }

#if ON_GPU
    // A plain search would idle the team, so after too many candidates it tries fewer queries and a shorter reach.
    INLINE void search_together() {
        constexpr int MOST_ATTEMPTS = 64;
        constexpr double SHRINKAGE = 0.87;  // two thirds of the volume
        const double guess = team_member() ? 0 : index.radius_around(queries.points[start], request.k, queries.dims);
        double reach = team_read(guess, 0) * margin;
        QuerySet chosen = pending;
        for (int attempts = 0; attempts < MOST_ATTEMPTS && !pending.is_empty() && is_usable(reach); ++attempts) {
            if (attempt(chosen, reach)) {
                reach *= growth_after(lesser(attempts, 1));
                chosen = pending;
            } else {
                for (int dropped = chosen.count() / 2; dropped > 0; --dropped) chosen.remove_first();
                reach *= SHRINKAGE;
            }
        }
    }
#else
    double usual_radius = 0;
    Point last_query{};  // of the group that gave it

    // A thread takes neighboring groups, so it guesses from the one before, or else from one plain search.
    INLINE void search_together() {
        constexpr int MOST_ATTEMPTS = 8;
        constexpr double LEAST_GROWTH = 1.002;  // past the slack of the candidates' keys, which is under a thousandth
        constexpr int CHEAPER_ALONE = 16;       // neighbors that plain searches find in the time of one gathering
        i64 failures_left = 2 + request.k / 8;  // plain searches cost more for a larger k, so it tries longer
        // Two radii differ by no more than their queries do. Far from the points, that is much less than the margin.
        Bounds region{last_query, last_query};
        last_query = queries.points[start + pending.last()];
        for (int place = 0; place <= pending.last(); ++place) region.include(queries.points[start + place]);
        const double width = sqrt(norm2(region.hi - region.lo));
        const auto widened = [&](double radius, double factor) {
            return clamped(radius + width, radius * LEAST_GROWTH, radius * factor);
        };
        double reach = widened(usual_radius, margin);
        for (int attempts = 0; attempts < MOST_ATTEMPTS && !pending.is_empty(); ++attempts) {
            if (is_usable(reach) && attempt(pending, reach)) {
                if (request.k * pending.count() <= CHEAPER_ALONE) break;
                reach = widened(reach, growth_after(attempts));
            } else {
                if (--failures_left == 0) break;
                usual_radius = search_alone(pending.last());
                pending.remove(pending.last());
                reach = widened(usual_radius, margin);
            }
        }
        if (finished > 0) usual_radius = radius_sum / finished;
    }
#endif
};

}  // namespace nearest
