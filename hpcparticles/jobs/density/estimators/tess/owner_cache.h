// Owners that were costly to find are cached in the first pass, and read back in the second.
//
// Without this, 64³ particles on 256³ take 1.6 times as long if they are uniform, and 1.45 times if they are a halo.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/tess/tile.h"

namespace tess {

constexpr i64 NOT_CACHED = -1;
EXPORT(NOT_CACHED);

ARGUMENT struct OwnerCache {
    i32* owners;
    i64 capacity;
    i64* used;
    i64* places;  // in `owners`, for each cube of each tile, or NOT_CACHED; null if there is no cache
    i64 cubes_per_tile;
};

#if !ON_GPU

// The owners of a cube, cubelet after cubelet.
struct CachedCube {
    static constexpr i32 NO_OWNER = -1;
    const Tile& cube;
    i32* owners;

    INLINE static i64 cubelets(const Tile& cube, int axis) { return (cube.length(axis) + CUBELET - 1) / CUBELET; }
    INLINE static i64 size_of(const Tile& cube) {
        return cubelets(cube, 0) * cubelets(cube, 1) * cubelets(cube, 2) * CUBELET_POINTS;
    }
    INLINE i32* at(i64 i, i64 j, i64 k) const {
        const u64 x = i - cube.lo[0];
        const u64 y = j - cube.lo[1];
        const u64 z = k - cube.lo[2];
        const u64 cubelet = (x / CUBELET * cubelets(cube, 1) + y / CUBELET) * cubelets(cube, 2) + z / CUBELET;
        return owners + cubelet * CUBELET_POINTS + x % CUBELET * CUBELET_LAYER + y % CUBELET * CUBELET + z % CUBELET;
    }
    INLINE void clear() const {
        const i64 size = size_of(cube);
        for (i64 point = 0; point < size; ++point) owners[point] = NO_OWNER;
    }

    template <class Sink>
    INLINE void replay(const Sink& sink) const {
        for_each_child(cube, CUBELET, [&](const Tile& cubelet) {
            const i32* cached = at(cubelet.lo[0], cubelet.lo[1], cubelet.lo[2]);
            i32 signs = 0;
            for (int point = 0; point < CUBELET_POINTS; ++point) signs |= cached[point];
            if (signs >= 0) return sink.cubelet(cubelet, cached, nullptr, 0);
            for (int point = 0; point < CUBELET_POINTS; ++point) {
                const auto [i, j, k] = CubeletPoint(cubelet, point);
                if (cached[point] != NO_OWNER) sink.point(i, j, k, cached[point]);
            }
        });
    }
};

// Passes the owners on, and caches them too if it has a place for them.
template <class Sink>
struct CachingSink {
    const Sink& sink;
    CachedCube cache;

    INLINE bool interrupted() const { return sink.interrupted(); }
    INLINE bool wants_any(const i32* slots, int count) const { return sink.wants_any(slots, count); }
    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const {
        sink.point(i, j, k, owner);
        if (cache.owners) *cache.at(i, j, k) = owner;
    }
    INLINE void tile(const Tile& tile, i32 owner) const {
        sink.tile(tile, owner);
        if (cache.owners) for_each_point(tile, [&](i64 i, i64 j, i64 k) { *cache.at(i, j, k) = owner; });
    }
    INLINE void cubelet(const Tile& tile, const i32* owners, const i32* slots, int count) const {
        sink.cubelet(tile, owners, slots, count);
        if (cache.owners)
            __builtin_memcpy(cache.at(tile.lo[0], tile.lo[1], tile.lo[2]), owners, CUBELET_POINTS * sizeof(i32));
    }
    INLINE int tallied_axis() const { return cache.owners ? Tallies::NO_AXIS : sink.tallied_axis(); }
    INLINE void tallied(const Tile& tile, const Tallies& tallies, const i32* slots, int count) const {
        sink.tallied(tile, tallies, slots, count);
    }
};

#endif

}  // namespace tess
