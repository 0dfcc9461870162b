// Owners that were costly to find are cached in the first pass, and read back in the second.
#pragma once
#include "backend/simd.h"
#include "jobs/density/estimators/tess/tile.h"

ARGUMENT struct OwnerCache {
    i32* owners;
    i64 capacity;
    i64* used;
    i64* places;  // in `owners`, for each cube of each tile; -1 if it is not cached
    i64 cubes_per_tile;
};

#if !ON_GPU

// The owners of a cube, brick after brick. Points that have none hold -1.
struct CachedCube {
    const Tile& cube;
    i32* owners;

    INLINE static i64 size_of(const Tile& cube) {
        return bricks(cube, 0) * bricks(cube, 1) * bricks(cube, 2) * BRICK_POINTS;
    }
    INLINE static i64 bricks(const Tile& cube, int axis) { return (cube.length(axis) + BRICK - 1) / BRICK; }
    INLINE i32* at(i64 i, i64 j, i64 k) const {
        i -= cube.lo[0], j -= cube.lo[1], k -= cube.lo[2];
        const i64 brick = ((i >> 2) * bricks(cube, 1) + (j >> 2)) * bricks(cube, 2) + (k >> 2);
        return owners + brick * BRICK_POINTS + (i & 3) * 16 + (j & 3) * 4 + (k & 3);
    }

    template <class Sink>
    INLINE void replay(const Sink& sink) const {
        for_each_child(cube, BRICK, [&](const Tile& brick) {
            const i32* cached = at(brick.lo[0], brick.lo[1], brick.lo[2]);
            i32 signs = 0;
            for (int point = 0; point < BRICK_POINTS; ++point) signs |= cached[point];
            if (signs >= 0) return sink.brick(brick, cached, nullptr, 0);
            for (int point = 0; point < BRICK_POINTS; ++point)
                if (cached[point] >= 0)
                    sink.point(brick.lo[0] + point / 16, brick.lo[1] + point / 4 % 4, brick.lo[2] + point % 4,
                               cached[point]);
        });
    }
};

// Passes the owners on, and caches them too if it has a place for them.
template <class Sink>
struct CachingSink {
    const Sink& sink;
    CachedCube cache;

    INLINE void point(i64 i, i64 j, i64 k, i32 owner) const {
        sink.point(i, j, k, owner);
        if (cache.owners) *cache.at(i, j, k) = owner;
    }
    INLINE void tile(const Tile& tile, i32 owner) const {
        sink.tile(tile, owner);
        for (i64 i = tile.lo[0]; cache.owners && i < tile.hi[0]; ++i)
            for (i64 j = tile.lo[1]; j < tile.hi[1]; ++j)
                for (i64 k = tile.lo[2]; k < tile.hi[2]; ++k) *cache.at(i, j, k) = owner;
    }
    INLINE void brick(const Tile& brick, const i32* owners, const i32* slots, int count) const {
        sink.brick(brick, owners, slots, count);
        if (cache.owners)
            __builtin_memcpy(cache.at(brick.lo[0], brick.lo[1], brick.lo[2]), owners, BRICK_POINTS * sizeof(i32));
    }
    INLINE int tallied_axis() const { return cache.owners ? -1 : sink.tallied_axis(); }
    INLINE void tallied(const Tile& brick, const Tallies& tallies, const i32* slots, int count) const {
        sink.tallied(brick, tallies, slots, count);
    }
};

#endif
