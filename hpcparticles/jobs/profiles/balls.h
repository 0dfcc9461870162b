// Sums particles over the shells of many balls, in one pass that neither sorts nor moves them.
//
// The balls are listed in each cell of a grid that they meet. The grid is endless, and folded into a table, so its
// cells can be as small as the balls however large the box is. A particle tests only the balls in its own bucket.
#pragma once
#include "jobs/profiles/shells.h"
#include "spatial/geometry.h"

namespace profiles {

// One periodic image of a center, in the frame of the line of sight. With rings, it is a cylinder along the last axis.
enum BallColumn { BALL_CENTER, BALL_INVERSE_SCALE2 = 3, BALL_HALF_DEPTH, BALL_RADIUS, BALL_COLUMNS };
// The sums of a shell. Those of the fields follow.
enum SumColumn { SUM_COUNT, SUM_MASS, SUM_FIELDS };
EXPORT(BALL_CENTER, BALL_INVERSE_SCALE2, BALL_HALF_DEPTH, BALL_RADIUS, BALL_COLUMNS, SUM_COUNT, SUM_MASS, SUM_FIELDS);

// In cells. A coordinate is rounded by 1e-16 of its cell's number, which stays below MOST_CELLS.
constexpr double CELL_SLACK = 1e-3;
constexpr double MOST_CELLS = 1e11;
EXPORT(MOST_CELLS);
constexpr double ROUNDER = 0x1.8p52;  // a sum with it has the nearest whole number in its low bits

ARGUMENT struct FoldedGrid {
    double inverse_sides[3];
    i64 bits[3];  // of the table's length along each axis

    INLINE i64 fold(int axis) const { return i64(1) << bits[axis]; }
    INLINE i64 bucket(i64 i, i64 j, i64 k) const {
        const i64 column = (i & (fold(0) - 1)) << bits[1] | (j & (fold(1) - 1));
        return column << bits[2] | (k & (fold(2) - 1));
    }
    // Only its low bits are right. Unlike a conversion, this has vector instructions on every processor.
    INLINE i64 cell_of(int axis, double coordinate) const {
        return i64(bits_of((coordinate * inverse_sides[axis] - 0.5) + ROUNDER));
    }
    INLINE i64 bucket_of(Point point) const {
        return bucket(cell_of(0, point.x), cell_of(1, point.y), cell_of(2, point.z));
    }
};

// The cells that a ball spans along one axis. No two of them share a bucket.
struct CellRange {
    double center;
    i64 first, last;
    bool is_folded;

    INLINE CellRange(const FoldedGrid& grid, int axis, double coordinate, double reach)
        : center(coordinate * grid.inverse_sides[axis]),
          first(floor_index(center - reach * grid.inverse_sides[axis] - CELL_SLACK)),
          last(floor_index(center + reach * grid.inverse_sides[axis] + CELL_SLACK)),
          is_folded(last - first >= grid.fold(axis)) {
        if (is_folded) last = first + grid.fold(axis) - 1;
    }

    // The least squared distance, in cells, to any cell that shares the bucket.
    INLINE double gap2(i64 cell) const {
        if (is_folded) return 0;
        return squared(greater(fabs(center - double(cell) - 0.5) - 0.5 - CELL_SLACK, 0.0));
    }
};

// Takes a place in each bucket that a ball meets. With no `listed`, it only counts.
KERNEL list_balls(Work work, const double* balls, FoldedGrid grid, i32 are_rings, i32* next_places, i32* listed) {
    for (i64 number : work) {
        const double* ball = balls + number * BALL_COLUMNS;
        const double radius = ball[BALL_RADIUS];
        const double radius2 = squared(radius * grid.inverse_sides[0]);
        const CellRange x(grid, 0, ball[BALL_CENTER], radius);
        const CellRange y(grid, 1, ball[BALL_CENTER + 1], radius);
        const CellRange z(grid, 2, ball[BALL_CENTER + 2], are_rings ? ball[BALL_HALF_DEPTH] : radius);
        for (i64 i = x.first; i <= x.last; ++i)
            for (i64 j = y.first; j <= y.last; ++j)
                for (i64 k = z.first; k <= z.last; ++k) {
                    if (x.gap2(i) + y.gap2(j) + (are_rings ? 0 : z.gap2(k)) > radius2) continue;
                    const i32 place = work.add(next_places + grid.bucket(i, j, k), 1);
                    if (listed) listed[place] = i32(number);
                }
    }
}

// Bucket b lists the balls from starts[b] up to starts[b + 1].
ARGUMENT struct ListedBalls {
    FoldedGrid grid;
    const i32* starts;
    const i32* listed;
    const double* balls;
    const i32* owners;  // the center of each ball
    double frame[9];    // rows of right, up and sight
    i32 are_rings;

    INLINE Point in_frame(Point point) const {
        if (!are_rings) return point;
        return {dot(point_at(frame, 0), point), dot(point_at(frame, 1), point), dot(point_at(frame, 2), point)};
    }

    // Squared, and in the unit of the edges. It is FAR beyond the ends of a cylinder.
    INLINE double distance2(i32 number, Point point) const {
        const double* ball = balls + i64(number) * BALL_COLUMNS;
        const Point offset = point - point_at(ball + BALL_CENTER, 0);
        if (!are_rings) return norm2(offset) * ball[BALL_INVERSE_SCALE2];
        const double across2 = (squared(offset.x) + squared(offset.y)) * ball[BALL_INVERSE_SCALE2];
        const bool is_within = (-ball[BALL_HALF_DEPTH] <= offset.z) & (offset.z < ball[BALL_HALF_DEPTH]);
        return is_within ? across2 : FAR;
    }
};

// `fields` has a row for each, of the values times the masses. With no `masses`, each is 1.
ARGUMENT struct Carried {
    const double* masses;
    const double* fields;
    i64 field_count;
    i64 rows;

    // Row first + offsets[i] goes to sums[i].
    INLINE void add(const Work& work, i64 first, const i32* offsets, double* const* sums, int count) const {
        for (int each = 0; each < count; ++each) work.add(sums[each] + SUM_COUNT, 1.0);
        if (masses)
            for (int each = 0; each < count; ++each) work.add(sums[each] + SUM_MASS, masses[first + offsets[each]]);
        for (i64 field = 0; field < field_count; ++field)
            for (int each = 0; each < count; ++each)
                work.add(sums[each] + SUM_FIELDS + field, fields[field * rows + first + offsets[each]]);
    }
};

// The steps for a particle and a ball. `sums` go by center, by the number of edges within a distance, and by SumColumn.
struct Pass {
    Work work;
    const double* points;
    Carried carried;
    ListedBalls index;
    Shells shells;
    double* sums;

    INLINE Point point(i64 row) const { return index.in_frame(point_at(points, row)); }
    INLINE double* sums_at(i32 ball, double distance2) const {
        const i64 shell = i64(index.owners[ball]) * shells.edge_count + shells.edges_within(distance2);
        return sums + shell * (SUM_FIELDS + carried.field_count);
    }
};

#if ON_GPU

INLINE void sum_rows(const Pass& pass, i64 first, i64 stop) {
    for (i64 row = first; row < stop; ++row) {
        const Point point = pass.point(row);
        const i64 bucket = pass.index.grid.bucket_of(point);
        for (i32 place = pass.index.starts[bucket]; place < pass.index.starts[bucket + 1]; ++place) {
            const i32 ball = pass.index.listed[place];
            const double distance2 = pass.index.distance2(ball, point);
            if (distance2 >= pass.shells.outermost2()) continue;
            const i32 offset = 0;
            double* sums = pass.sums_at(ball, distance2);
            pass.carried.add(pass.work, row, &offset, &sums, 1);
        }
    }
}

#else

// No processor can foresee how many balls a particle has, or which of them hold it. So a batch of rows goes in rounds,
// in each of which a row tests its next ball. The entries of a list are always written, and then counted or not.
struct Batch {
    static constexpr int ROWS = 512;  // the lists stay in the first cache
    const Pass& pass;
    i64 first;
    int count = 0;                 // of the rows that have balls left
    i32 rows[ROWS];                // those, from the first on
    i32 places[ROWS], ends[ROWS];  // by row

    INLINE Batch(const Pass& of, i64 first_row, i64 stop) : pass(of), first(first_row) {
        const int size = int(lesser<i64>(stop - first, ROWS));
        const FoldedGrid& grid = pass.index.grid;
        i32 buckets[ROWS];
        if (pass.index.are_rings)  // so that each loop is vectorized
            for (int row = 0; row < size; ++row) buckets[row] = i32(grid.bucket_of(pass.point(first + row)));
        else
            for (int row = 0; row < size; ++row) buckets[row] = i32(grid.bucket_of(point_at(pass.points, first + row)));
        UNROLLED for (int row = 0; row < size; ++row) {
            places[row] = pass.index.starts[buckets[row]];
            ends[row] = pass.index.starts[buckets[row] + 1];
        }
        UNROLLED for (int row = 0; row < size; ++row) {
            rows[count] = row;
            count += i32(places[row] < ends[row]);
        }
    }

    INLINE void test_next_balls() {
        i32 tested[ROWS], balls[ROWS];
        int left = 0;
        for (int pair = 0; pair < count; ++pair) {
            const i32 row = rows[pair];
            tested[pair] = row;
            balls[pair] = pass.index.listed[places[row]++];
            rows[left] = row;
            left += i32(places[row] < ends[row]);
        }
        const double outermost2 = pass.shells.outermost2();
        double distances2[ROWS];
        for (int pair = 0; pair < count; ++pair)
            distances2[pair] = pass.index.distance2(balls[pair], pass.point(first + tested[pair]));
        i32 inside[ROWS];
        int found = 0;
        UNROLLED for (int pair = 0; pair < count; ++pair) {
            inside[found] = pair;
            found += i32(distances2[pair] < outermost2);
        }
        double* sums[ROWS];
        for (int each = 0; each < found; ++each) {
            const i32 pair = inside[each];
            inside[each] = tested[pair];
            sums[each] = pass.sums_at(balls[pair], distances2[pair]);
            prefetch(sums[each]);
        }
        pass.carried.add(pass.work, first, inside, sums, found);
        count = left;
    }
};

INLINE void sum_rows(const Pass& pass, i64 first, i64 stop) {
    for (; first < stop; first += Batch::ROWS)
        for (Batch batch(pass, first, stop); batch.count; batch.test_next_balls())
            if (pass.work.interrupted()) return;
}

#endif

// Each item is `run` rows. `sums` has `copies` of `copy_size` entries, so that threads need not wait for each other.
KERNEL sum_shells(Work work, const double* points, i64 run, Carried carried, ListedBalls index, Shells shells,
                  i64 copies, i64 copy_size, double* sums) {
    const Pass pass{work, points, carried, index, shells, sums + work.worker() % copies * copy_size};
    for (i64 item : work) sum_rows(pass, item * run, lesser((item + 1) * run, carried.rows));
}

}  // namespace profiles
