// How the members of a team work together. On the GPU a team is a warp, and all its members must make each of these
// calls. On the CPU it is one thread, and they cost nothing.
#pragma once
#include "backend/portable.h"

constexpr int TEAMS_IN_A_BLOCK = 2;  // of CUDA threads
EXPORT(TEAMS_IN_A_BLOCK, WARP_SIZE);

#if ON_GPU

constexpr u32 WHOLE_TEAM = 0xffffffff;

// Memory that the members share.
#define TEAM_MEMORY(Type, name)                        \
    __shared__ Type name##_of_teams[TEAMS_IN_A_BLOCK]; \
    Type& name = name##_of_teams[threadIdx.x / TEAM_SIZE]

// The same, for a kernel with a parameter, or a member of one, named team_doubles, by which the launch sizes it.
INLINE double* team_scratch(i32 team_doubles) {
    extern __shared__ __align__(16) double scratch_of_teams[];
    return scratch_of_teams + threadIdx.x / TEAM_SIZE * team_doubles;
}

INLINE int team_member() { return int(threadIdx.x % TEAM_SIZE); }
// What any member wrote before it, all may read after it.
INLINE void team_sync() { __syncwarp(); }
INLINE u32 team_vote(bool yes) { return __ballot_sync(WHOLE_TEAM, yes); }

template <class T>
INLINE T team_read(T value, int member) {
    return __shfl_sync(WHOLE_TEAM, value, member);
}
// Every member gets the same bits.
template <class T, class Combine>
INLINE T team_fold(T value, Combine combine) {
    UNROLLED
    for (int partner = TEAM_SIZE / 2; partner > 0; partner /= 2)
        value = combine(value, __shfl_xor_sync(WHOLE_TEAM, value, partner));
    return value;
}
// For a sum that the members share.
template <class T>
INLINE void team_add(T& target, T value) {
    atomicAdd(&target, value);
}
INLINE void team_raise(i32& target, i32 value) { atomicMax(&target, value); }

#else

#define TEAM_MEMORY(Type, name) Type name

INLINE int team_member() { return 0; }
INLINE void team_sync() {}
INLINE u32 team_vote(bool yes) { return yes; }

template <class T>
INLINE T team_read(T value, int) {
    return value;
}
template <class T, class Combine>
INLINE T team_fold(T value, Combine) {
    return value;
}
template <class T>
INLINE void team_add(T& target, T value) {
    target += value;
}
INLINE void team_raise(i32& target, i32 value) { target = greater(target, value); }

#endif

template <class T>
INLINE T team_sum(T value) {
    return team_fold(value, [](T a, T b) { return a + b; });
}
template <class T>
INLINE T team_least(T value) {
    return team_fold(value, [](T a, T b) { return lesser(a, b); });
}
template <class T>
INLINE T team_greatest(T value) {
    return team_fold(value, [](T a, T b) { return greater(a, b); });
}

// How many of the members that voted yes come before this one.
INLINE int place_among(u32 votes) { return count_bits(votes & ((1U << team_member()) - 1)); }

// Calls visit(i) for each i from `first` up to `last`, on one member each, and waits for all.
template <class Visit>
INLINE void team_for(int first, int last, Visit visit) {
    ROLLED
    for (int i = first + team_member(); i < last; i += TEAM_SIZE) visit(i);
    team_sync();
}

// As team_for, for visits that work together: all members call visit(i, is_real) equally often, and spare ones get
// the first i.
template <class Visit>
INLINE void team_in_step(int count, Visit visit) {
    ROLLED
    for (int first = 0; first < count; first += TEAM_SIZE) {
        const bool is_real = first + team_member() < count;
        visit(is_real ? first + team_member() : first, is_real);
    }
    team_sync();
}

// Appends the value of each member that says yes. The list needs a spare entry.
template <class T>
INLINE void team_append(T* list, i32& count, bool yes, T value) {
#if ON_GPU
    const u32 votes = team_vote(yes);
    if (yes) list[count + place_among(votes)] = value;
    count += count_bits(votes);
#else
    list[count] = value;  // always, since a branch on `yes` is hard to predict
    count += i32(yes);
#endif
}

// One member loads what all need.
template <class T>
INLINE T team_load(const T& source) {
    return team_read(team_member() == 0 ? source : T{}, 0);
}

// For a change to shared memory that all have read.
template <class Change>
INLINE void team_once(Change change) {
    team_sync();
    if (team_member() == 0) change();
    team_sync();
}

// Bit i tells whether test(i) holds, for i below `count`, which is at most 64.
template <class Test>
INLINE u64 team_bits(int count, Test test) {
    u64 bits = 0;
    for (int first = 0; first < count; first += TEAM_SIZE)
        bits |= u64(team_vote(first + team_member() < count && test(first + team_member()))) << first;
    return bits;
}

// For a member's own atomics.
INLINE Work as_work(const Teams& teams) {
#if ON_GPU
    return {teams.count};
#else
    return teams;
#endif
}
