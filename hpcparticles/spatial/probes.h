// Which points answer a probe for ghosts.
#pragma once
#include "backend/flags.h"
#include "spatial/tree.h"

EXPORT(PROBE_CENTER, PROBE_REACH, PROBE_SPREAD, PROBE_COLUMNS);

// Each probe has a mark for every slot, from its entry of `starts` on. If that is null, all share one set.
KERNEL mark_candidates(Work work, Tree tree, const double* probes, const i64* starts, u8* marks) {
    for (i64 row : work) {
        const double* probe = probes + PROBE_COLUMNS * row;
        u8* own_marks = starts ? marks + starts[row] : marks;
        tree.candidates(point_at(probe, 0), probe[PROBE_REACH], probe[PROBE_SPREAD], [&](i32 slot) {
            write_flag(own_marks + slot, 1);
            return true;
        });
    }
}

KERNEL meets_marked_candidate(Work work, Tree tree, const double* probes, const u8* marks, u8* meets) {
    for (i64 row : work) {
        const double* probe = probes + PROBE_COLUMNS * row;
        const auto is_unmarked = [&](i32 slot) { return !marks[slot]; };
        meets[row] = !tree.candidates(point_at(probe, 0), probe[PROBE_REACH], probe[PROBE_SPREAD], is_unmarked);
    }
}
