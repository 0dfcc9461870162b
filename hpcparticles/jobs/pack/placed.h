// The disks already placed, and the lists by which a new one finds those that it could touch.
#pragma once
#include "jobs/pack/lanes.h"
#include "jobs/pack/shapes.h"
#include "spatial/bins.h"

namespace packing {

constexpr int LIST_STEP = 8;
EXPORT(LIST_STEP);

// Each bin lists every placed disk that a new one, centered in the bin, could touch, so a test reads one list. A list
// is `width` integers: its length, then room for a multiple of LIST_STEP numbers of disks. Each run has a grid
// of lists of its own.
ARGUMENT struct Placed {
    BinGrid grid;
    double largest;  // radius of a disk that is tested against these lists
    i64 width;
    i32* lists;
    const double* disks;  // or spheres
    const i32* sources;   // which disk of the mixture each one is, counted on through the runs
    i32 sources_per_run;
    i32 size_class;  // of the kinds that read these lists

    INLINE Placed of_run(i64 run) const {
        Placed own = *this;
        own.lists += run * grid.size() * width;
        return own;
    }
    INLINE const i32* list_at(const Disk& disk) const {
        return lists + grid.flat(grid.index(disk.x, 0), grid.index(disk.y, 1), 0) * width;
    }
    INLINE const i32* list_at(const Sphere& ball) const {
        return lists + grid.flat(grid.index(ball.x, 0), grid.index(ball.y, 1), grid.index(ball.z, 2)) * width;
    }
    template <class Ball>
    INLINE const Ball& at(i64 number) const {
        return reinterpret_cast<const Ball*>(disks)[number];
    }
    INLINE Balls around(const Disk& own, const i32* entries) const {
        const auto column = [&](int place) { return gathered(disks + place, entries, 3); };
        return {column(0) - own.x, column(1) - own.y, Reals{}, squared(column(2) + own.radius)};
    }
    INLINE Balls around(const Sphere& own, const i32* entries) const {
        const auto column = [&](int place) { return gathered(disks + place, entries, 4); };
        return {column(0) - own.x, column(1) - own.y, column(2) - own.z, squared(column(3) + own.radius)};
    }
    // Which of LIST_STEP entries overlap a disk. A fixed count spares the processor a branch that it cannot predict.
    // Entries past a list's end are zeros, and disk 0 lies far from every box.
    template <class Ball>
    INLINE u32 overlapping(const Ball& fresh, const i32* entries) const {
        Marks marks{};
        UNROLLED
        for (int place = 0; place < LIST_STEP; place += BALL_LANES) {
            const Balls balls = around(fresh, entries + place);
            Reals distance2 = squared(balls.x) + squared(balls.y);
            if constexpr (Ball::IS_SOLID) distance2 += squared(balls.z);
            marks |= marks_where(distance2 < balls.reach2, lane_bits() << place);
        }
        return joined(marks);
    }
    // Whether one of the first entries of its list does, with no branch on the answer.
    template <class Ball>
    INLINE bool blocks_at_once(const Ball& fresh, const i32* list) const {
        u32 found = overlapping(fresh, list + 1);
        if (list[0] > LIST_STEP) found |= overlapping(fresh, list + 1 + LIST_STEP);
        return found != 0;
    }
    // The marks that judge(balls) gives to any disk in this one's list.
    template <class Ball, class Judge>
    INLINE u32 marks_near(const Ball& own, const i32* list, Judge judge) const {
        Marks marks{};
        for (i32 first = 1; first <= list[0]; first += BALL_LANES) marks |= judge(around(own, list + first));
        return joined(marks);
    }
    template <class Ball>
    INLINE bool blocks(const Ball& fresh) const {
        const i32* list = list_at(fresh);
        u32 found = 0;
        for (i32 first = 1; first <= list[0] && !found; first += LIST_STEP) found = overlapping(fresh, list + first);
        return found != 0;
    }
    // Calls visit(number) on each placed disk that overlaps this one.
    template <class Ball, class Visit>
    INLINE void for_each_blocker(const Ball& fresh, Visit visit) const {
        const i32* list = list_at(fresh);
        for (i32 first = 1; first <= list[0]; first += LIST_STEP)
            for (u32 blocking = overlapping(fresh, list + first); blocking; blocking &= blocking - 1)
                visit(list[first + lowest_bit(blocking)]);
    }

    // Enters a stored disk in the list of each bin that it reaches. Returns whether all had room.
    INLINE bool enter(const Work& work, i64 number, i32 dims) const {
        constexpr double PAST_BIN_ROUNDING = 1 + 1e-6;  // a bin's border is rounded by 1e-16 of its index
        const double* ball = disks + number * (dims + 1);
        const double reach = (ball[dims] + largest) * PAST_BIN_ROUNDING;
        i32* const own_lists = of_run(sources[number] / sources_per_run).lists;
        bool has_room = true;
        const auto append = [&](i64 bin) {
            i32* list = own_lists + bin * width;
            const i32 place = work.add(list, 1) + 1;
            if (place < width)
                list[place] = i32(number);
            else
                has_room = false;
        };
        for_each_bin(ball[0], reach * reach, 0, [&](i64 i, double chord2) {
            for_each_bin(ball[1], chord2, 1, [&](i64 j, double depth2) {
                if (dims == 2) return append(grid.flat(i, j, 0));
                for_each_bin(ball[2], depth2, 2, [&](i64 k, double) { append(grid.flat(i, j, k)); });
            });
        });
        return has_room;
    }
    // Calls visit(index, what is left of the squared reach there) for the bins along one axis within a reach.
    template <class Visit>
    INLINE void for_each_bin(double center, double reach2, int axis, Visit visit) const {
        const double reach = sqrt(reach2);
        const i64 last = grid.index(center + reach, axis);
        for (i64 index = grid.index(center - reach, axis); index <= last; ++index) {
            const double middle = grid.origin[axis] + (double(index) + 0.5) * grid.side;
            const double gap = greater(fabs(middle - center) - grid.side / 2, 0.0);
            visit(index, greater(reach2 - squared(gap), 0.0));
        }
    }
};

// An item is a stored disk, from `first` on. `overflows` counts those for which a list was too short.
KERNEL list_disks(Work work, i32 dims, i64 first, Placed placed, i64* overflows) {
    for (i64 item : work)
        if (!placed.enter(work, first + item, dims)) work.add(overflows, 1LL);
}

// The totals are followed by the number of the block's own new poses, by run and kind.
enum Total { TOTAL_DISKS, TOTAL_POSES, TOTAL_OVERFLOWS, TOTALS };
EXPORT(TOTAL_DISKS, TOTAL_POSES, TOTAL_OVERFLOWS, TOTALS);

// Where accepted poses go.
ARGUMENT struct Placing {
    double reach;  // from the box, within which images are stored too
    i64* totals;
    double* disks;
    i32* sources;
    i64 stored;    // disks, before these
    i64 capacity;  // for disks; the total counts past it
    double* poses;
    const double* starts;  // of the round, in each run's time
    const double* durations;

    // Stores the disks of a pose and of its images, and calls then(number) on each for which there was room.
    template <class Then>
    INLINE void store_disks(const Work& work, const Mixture& mixture, const PeriodicImages& images, const double* pose,
                            Then then) const {
        const Shape shape = mixture.shape_of(pose);
        images.near(mixture.center(pose), reach, [&](Point shift) {
            const Point center = mixture.center(pose) + shift;
            const i64 first = stored + work.add(totals + TOTAL_DISKS, shape.count);
            for (i64 number = 0; number < shape.count && first + number < capacity; ++number) {
                const Disk disk = shape.disk(number, center, pose);
                double* ball = disks + (first + number) * (mixture.dims + 1);
                ball[0] = disk.x;
                ball[1] = disk.y;
                if (mixture.dims > 2) ball[2] = center.z;
                ball[mixture.dims] = disk.radius;
                sources[first + number] =
                    i32(i64(pose[POSE_RUN]) * mixture.starts[mixture.kinds] + shape.first + number);
                then(first + number);
            }
        });
    }
    INLINE void keep(const Work& work, const Mixture& mixture, const double* pose) const {
        const i64 run = i64(pose[POSE_RUN]);
        double* kept = poses + work.add(totals + TOTAL_POSES, 1LL) * POSE_COLUMNS;
        work.add(totals + TOTALS + run * mixture.kinds + i32(pose[POSE_KIND]), 1LL);
        for (int column = 0; column < POSE_COLUMNS; ++column) kept[column] = pose[column];
        kept[POSE_TIME] = starts[run] + pose[POSE_TIME] * durations[run];
    }
};

}  // namespace packing
