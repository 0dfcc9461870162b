// Sums a spectrum over shells of wave number.
#pragma once
#include "backend/portable.h"

// For each signed frequency along an axis, a row of these.
enum ModeColumn { MODE_PLACE, MODE_WAVE2, MODE_GAIN, MODE_COSINE, MODE_SINE, MODE_COLUMNS };
enum ShellColumn { SHELL_MODES, SHELL_WAVES, SHELL_POWER, SHELL_COLUMNS };

ARGUMENT struct Modes {
    const double* x;
    const double* y;
    const double* z;
    i64 counts[3];  // of rows in those
    i64 shape[3];   // of the spectrum
    i64 shells;
};

// Each item is a frequency along x, and has shells of its own. The spectra are complex, with only the half where z is
// not negative. `shifted`, of a mesh half a cell along, may be null.
KERNEL sum_shells(Work work, Modes modes, const double* spectrum, const double* shifted, double* sums) {
    for (i64 item : work) {
        const double* x = modes.x + item * MODE_COLUMNS;
        for (const double* y = modes.y; y < modes.y + modes.counts[1] * MODE_COLUMNS; y += MODE_COLUMNS) {
            const i64 row = (i64(x[MODE_PLACE]) * modes.shape[1] + i64(y[MODE_PLACE])) * modes.shape[2];
            const double cosine = x[MODE_COSINE] * y[MODE_COSINE] - x[MODE_SINE] * y[MODE_SINE],
                         sine = x[MODE_SINE] * y[MODE_COSINE] + x[MODE_COSINE] * y[MODE_SINE];
            for (i64 k = 0; k < modes.counts[2]; ++k) {
                const double* z = modes.z + k * MODE_COLUMNS;
                const double wave = sqrt(x[MODE_WAVE2] + y[MODE_WAVE2] + z[MODE_WAVE2]);
                const i64 shell = floor_index(wave + 0.5), place = 2 * (row + k);
                if (shell >= modes.shells) break;
                double real = spectrum[place], imaginary = spectrum[place + 1];
                if (shifted) {
                    const double turn_real = cosine * z[MODE_COSINE] - sine * z[MODE_SINE],
                                 turn_imaginary = sine * z[MODE_COSINE] + cosine * z[MODE_SINE];
                    real = (real + turn_real * shifted[place] - turn_imaginary * shifted[place + 1]) / 2;
                    imaginary = (imaginary + turn_real * shifted[place + 1] + turn_imaginary * shifted[place]) / 2;
                }
                const double copies = k > 0 ? 2 : 1, gain = x[MODE_GAIN] * y[MODE_GAIN] * z[MODE_GAIN];
                double* sum = sums + (item * modes.shells + shell) * SHELL_COLUMNS;
                sum[SHELL_MODES] += copies;
                sum[SHELL_WAVES] += copies * wave;
                sum[SHELL_POWER] += copies * squared(gain) * (squared(real) + squared(imaginary));
            }
        }
    }
}
