// Lists of varying length, laid end to end.
#pragma once
#include "backend/team.h"

KERNEL expand_runs(Teams work, const i64* starts, const i64* offsets, i64* places, i64* runs) {
    for (i64 run : work)
        for (i64 entry = offsets[run] + team_member(); entry < offsets[run + 1]; entry += TEAM_SIZE) {
            places[entry] = starts[run] + entry - offsets[run];
            runs[entry] = run;
        }
}

// Copies runs of rows, each of `width` words, so that they lie end to end.
KERNEL take_runs(Teams work, const i64* starts, const i64* offsets, i64 width, const i64* source, i64* target) {
    for (i64 run : work) {
        if (run + 8 < work.count) prefetch(source + starts[run + 8] * width);
        for (i64 word = offsets[run] * width + team_member(); word < offsets[run + 1] * width; word += TEAM_SIZE)
            target[word] = source[word + (starts[run] - offsets[run]) * width];
    }
}
