// A square of pixels in which the CPU sums nearby particles before they go to the patch. Its rows start cache lines and
// lie an odd number of them apart, and it knows nothing of walls.
#pragma once
#include "jobs/density/views/patch.h"

#if !ON_GPU

class SplatTile {
  public:
    static constexpr int WIDEST = 120, LINE = 8, SIDE = 160, STRIDE = SIDE + 3 * LINE;

    INLINE SplatTile(const Work& launch, const Patch& target, int depth)
        : work(launch), patch(target), axes{depth == 0 ? 1 : 0, depth == 2 ? 1 : 2} {}
    ~SplatTile() { flush(); }

    // Makes room for the pixels from `first` to `last`, at most WIDEST along each side. Returns the first one's place.
    INLINE i64 admit(const i64* first, const i64* last) {
        const auto fits = [&](int side) { return first[side] >= corner[side] && last[side] < corner[side] + SIDE; };
        if (!(fits(0) && fits(1))) {
            flush();
            for (int side = 0; side < 2; ++side)
                corner[side] = first[side] - (SIDE - (last[side] - first[side] + 1)) / 2;
        }
        for (int side = 0; side < 2; ++side) {
            used_first[side] = lesser(used_first[side], int(first[side] - corner[side]));
            used_last[side] = greater(used_last[side], int(last[side] - corner[side]));
        }
        return (first[0] - corner[0]) * STRIDE + first[1] - corner[1];
    }

    alignas(64) double pixels[SIDE * STRIDE] = {};

  private:
    const Work& work;
    const Patch& patch;
    const int axes[2];
    i64 corner[2] = {};
    int used_first[2] = {SIDE, SIDE}, used_last[2] = {-1, -1};

    void flush() {
        i64 columns[SIDE];
        for (int j = used_first[1]; j <= used_last[1]; ++j) columns[j] = patch.offset(corner[1] + j, axes[1]);
        for (int i = used_first[0]; i <= used_last[0]; ++i) {
            const i64 row = patch.offset(corner[0] + i, axes[0]);
            for (int j = used_first[1]; j <= used_last[1]; ++j) {
                patch.add(work, row + columns[j], pixels[i * STRIDE + j]);
                pixels[i * STRIDE + j] = 0;
            }
        }
        used_first[0] = used_first[1] = SIDE, used_last[0] = used_last[1] = -1;
    }
};

#else

struct SplatTile {
    INLINE SplatTile(const Work&, const Patch&, int) {}
};

#endif
