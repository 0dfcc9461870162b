// The structure factor, by direct sums. A plane wave is a product of one cosine or sine along each axis.
#pragma once
#include "backend/team.h"
#include "jobs/pack/shapes.h"

namespace packing {

constexpr int MOST_WAVES = 40;  // along an axis; the sums in the plane then take 50 KiB
constexpr int WAVE_TILE = 4;    // poses that share each load and store of a sum
EXPORT(MOST_WAVES);

// Along each axis, the cosine and sine of 0, 1, 2, ... times a fundamental wave. The plane has only the cosine of 0 in
// z.
ARGUMENT struct Waves {
    double cycles[3];  // of the fundamental, per length
    i32 widths[3];     // the number of those cosines and sines
};

struct WaveTile {
    double factors[3][WAVE_TILE][2 * MOST_WAVES];
};

INLINE void tabulate_waves(double cycles, int width, double amplitude, double* factors) {
    const Rotation step = rotation_by_turns(cycles);
    Rotation wave{amplitude, 0};
    for (int place = 0; place < width; place += 2) {
        factors[place] = wave.cosine;
        factors[place + 1] = wave.sine;
        wave = wave * step;
    }
}

// An item is the poses between two `bounds`, and has sums of its own, by the factors in z, x and y.
KERNEL sum_waves(Teams work, const double* poses, const i64* bounds, Waves waves, double* sums) {
    TEAM_MEMORY(WaveTile, tile);
    const int columns = waves.widths[1];
    for (i64 item : work)
        for (i64 first = bounds[item]; first < bounds[item + 1] && !work.interrupted(); first += WAVE_TILE) {
            team_for(0, 3 * WAVE_TILE, [&](int task) {
                const int axis = task / WAVE_TILE, member = task % WAVE_TILE;
                const bool is_real = first + member < bounds[item + 1];
                const double place = is_real ? poses[(first + member) * POSE_COLUMNS + axis] : 0;
                tabulate_waves(place * waves.cycles[axis], waves.widths[axis], is_real, tile.factors[axis][member]);
            });
            double* row = sums + item * waves.widths[2] * waves.widths[0] * columns;
            for (int z = 0; z < waves.widths[2]; ++z)
                for (int x = 0; x < waves.widths[0]; ++x, row += columns) {
                    double across[WAVE_TILE];
                    UNROLLED
                    for (int member = 0; member < WAVE_TILE; ++member)
                        across[member] = tile.factors[2][member][z] * tile.factors[0][member][x];
                    for (int y = team_member(); y < columns; y += TEAM_SIZE) {
                        double sum = row[y];
                        UNROLLED
                        for (int member = 0; member < WAVE_TILE; ++member)
                            sum += across[member] * tile.factors[1][member][y];
                        row[y] = sum;
                    }
                }
            team_sync();
        }
}

}  // namespace packing
