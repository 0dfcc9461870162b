// Moves rows, and lists of varying length that lie end to end.
#pragma once
#include "backend/team.h"

namespace runs {

constexpr int PREFETCH_AHEAD = 8;  // items, whose loads then overlap

KERNEL expand_runs(Teams work, const i64* starts, const i64* offsets, i64* places, i64* runs) {
    for (i64 run : work) {
        const i64 start = starts[run], first = offsets[run], stop = offsets[run + 1];
        for (i64 entry = first + team_member(); entry < stop; entry += TEAM_SIZE) {
            places[entry] = start + entry - first;
            runs[entry] = run;
        }
    }
}

// Copies runs of rows, each of `width` words, so that they lie end to end.
KERNEL take_runs(Teams work, const i64* starts, const i64* offsets, i64 width, const i64* source, i64* target) {
    for (i64 run : work) {
        if (run + PREFETCH_AHEAD < work.count) prefetch(source + starts[run + PREFETCH_AHEAD] * width);
        const i64* from = source + starts[run] * width;
        i64* to = target + offsets[run] * width;
        const i64 words = (offsets[run + 1] - offsets[run]) * width;
        for (i64 word = team_member(); word < words; word += TEAM_SIZE) to[word] = from[word];
    }
}

// target[places[i]] = source[i], for rows of `width` words.
KERNEL put_rows(Teams work, i64 width, const u32* source, const i64* places, u32* target) {
    for (i64 row : work) {
        if (row + PREFETCH_AHEAD < work.count) prefetch(target + places[row + PREFETCH_AHEAD] * width);
        const u32* from = source + row * width;
        u32* to = target + places[row] * width;
        for (i64 word = team_member(); word < width; word += TEAM_SIZE) to[word] = from[word];
    }
}

}  // namespace runs
