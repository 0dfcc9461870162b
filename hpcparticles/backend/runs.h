// Lists of varying length, laid end to end.
#pragma once
#include "backend/portable.h"

KERNEL expand_runs(Teams work, const i64* starts, const i64* offsets, i64* places, i64* runs) {
    for (i64 run : work)
        for (i64 entry = offsets[run] + work.member(); entry < offsets[run + 1]; entry += TEAM_SIZE) {
            places[entry] = starts[run] + entry - offsets[run];
            runs[entry] = run;
        }
}
