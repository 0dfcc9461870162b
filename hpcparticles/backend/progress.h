// How a CPU thread claims items, and how it learns that it should stop.
#pragma once
#include "backend/integers.h"

#ifndef __CUDACC_RTC__

#include <time.h>

// Four functions of Python's stable ABI. They come as pointers, so that the libraries link to nothing of Python's.
struct PythonApi {
    int (*take_gil)();
    int (*run_signal_handlers)();
    void (*fetch_error)(void** type, void** value, void** traceback);
    void (*release_gil)(int state);
};

// One thread's part in one launch. `_Progress` in cpu.py sets the pointers, and the rest starts at zero.
struct Progress {
    enum Outcome { RUNNING, INTERRUPTED, OUT_OF_MEMORY };

    // Claims grow while they take less than this, so that reading the clock, some tens of nanoseconds, costs nothing.
    static constexpr i64 SHORT_CLAIM_NS = 1'000'000;
    static constexpr i64 CLAIM_GROWTH = 8;
    // A busy Python thread keeps the GIL for 5 ms, so asking for it this often costs 2% at most.
    static constexpr i64 SIGNAL_INTERVAL_NS = 250'000'000;

    const PythonApi* python;  // only on Python's main thread, which alone handles signals
    const i32* cancelled;     // only on a thread of the pool: set when the caller has stopped waiting
    i64* shared_cursor;       // only if threads share the items
    i64 own_cursor, claim_size, claimed_at, signals_checked_at;
    i32 outcome, polls;
    void *error_type, *error_value, *error_traceback;  // what a signal handler raised

    struct Claim {
        i64 first, stop;
    };

    static i64 nanoseconds() {
        timespec time{};
        clock_gettime(CLOCK_MONOTONIC, &time);
        return i64(time.tv_sec) * 1'000'000'000 + time.tv_nsec;
    }

    void run_signal_handlers() {
        const int state = python->take_gil();
        if (python->run_signal_handlers() < 0) {
            python->fetch_error(&error_type, &error_value, &error_traceback);
            outcome = INTERRUPTED;
        }
        python->release_gil(state);
    }

    __attribute__((noinline)) bool must_stop(i64 now) {
        if (outcome != RUNNING) return true;
        if (cancelled && __atomic_load_n(cancelled, __ATOMIC_RELAXED)) outcome = INTERRUPTED;
        if (!signals_checked_at) signals_checked_at = now;
        if (python && now - signals_checked_at > SIGNAL_INTERVAL_NS) {
            signals_checked_at = now;
            run_signal_handlers();
        }
        return outcome != RUNNING;
    }

    // The next items, at most `most` of them. They lie past `count` when none is left, or the thread must stop.
    __attribute__((noinline)) Claim claim(i64 count, i64 most) {
        const i64 now = nanoseconds();
        if (must_stop(now)) return {count, count};
        if (now - claimed_at < SHORT_CLAIM_NS)
            claim_size *= CLAIM_GROWTH;
        else
            claim_size /= CLAIM_GROWTH;
        if (claim_size < 1) claim_size = 1;
        if (claim_size > most) claim_size = most;
        claimed_at = now;
        const i64 first = __atomic_fetch_add(shared_cursor ? shared_cursor : &own_cursor, claim_size, __ATOMIC_RELAXED);
        return {first, first + claim_size};
    }
};

#endif
