// Sums a spectrum over shells of wave number.
#pragma once
#include "backend/portable.h"

namespace spectrum {

// For each signed frequency along an axis, a row of these. A mode's wave vector is the sum of those of its three rows.
// Along z, a row has two copies if it stands for the opposite modes too.
enum ModeColumn { MODE_PLACE, MODE_COPIES, MODE_GAIN, MODE_COSINE, MODE_SINE, MODE_WAVE, MODE_COLUMNS = MODE_WAVE + 3 };
enum ShellColumn { SHELL_MODES, SHELL_WAVES, SHELL_POWER, SHELL_SQUARES, SHELL_FIRST_POLE };
EXPORT(MODE_PLACE, MODE_COPIES, MODE_GAIN, MODE_COSINE, MODE_SINE, MODE_WAVE, MODE_COLUMNS);
EXPORT(SHELL_MODES, SHELL_WAVES, SHELL_POWER, SHELL_SQUARES, SHELL_FIRST_POLE);

ARGUMENT struct Modes {
    const double* x;
    const double* y;
    const double* z;
    i64 counts[3];  // of rows in those
    i64 shape[3];   // of the spectrum
};

ARGUMENT struct Shells {
    const double* edges;
    i64 count;
    double sight[3];
    i32 even_poles;  // beyond the monopole
};

struct Amplitude {
    double real, imaginary;
};

// The spectra are complex, with only the half where z is not negative. `shifted`, of a mesh half a node along, may be
// null.
ARGUMENT struct Meshes {
    const double* plain;
    const double* shifted;

    INLINE Amplitude at(i64 mode, Amplitude phase) const {
        const double real = plain[2 * mode], imaginary = plain[2 * mode + 1];
        if (!shifted) return {real, imaginary};
        return {(real + phase.real * shifted[2 * mode] - phase.imaginary * shifted[2 * mode + 1]) / 2,
                (imaginary + phase.real * shifted[2 * mode + 1] + phase.imaginary * shifted[2 * mode]) / 2};
    }
};

INLINE Amplitude with_phase_of(Amplitude phase, const double* mode) {
    return {phase.real * mode[MODE_COSINE] - phase.imaginary * mode[MODE_SINE],
            phase.imaginary * mode[MODE_COSINE] + phase.real * mode[MODE_SINE]};
}

struct Wave {
    double x, y, z;

    INLINE Wave plus(const double* mode) const {
        return {x + mode[MODE_WAVE], y + mode[MODE_WAVE + 1], z + mode[MODE_WAVE + 2]};
    }
    INLINE double dot(const double* vector) const { return x * vector[0] + y * vector[1] + z * vector[2]; }
    INLINE double length() const { return sqrt(squared(x) + squared(y) + squared(z)); }
};

// From the shell of the mode before. It is -1 below the first edge, and their count above the last.
INLINE i64 shell_of(const Shells& shells, double wave, i64 shell) {
    while (shell < shells.count && wave >= shells.edges[shell + 1]) ++shell;
    while (shell >= 0 && wave < shells.edges[shell]) --shell;
    return shell;
}

// The Legendre polynomials of orders 2, 4 and so on, by Bonnet's recursion.
INLINE void add_poles(double* sums, int count, double cosine, double power) {
    double before = 1, value = cosine;
    for (int order = 2; order <= 2 * count; ++order) {
        const double next = ((2 * order - 1) * cosine * value - (order - 1) * before) / order;
        before = value;
        value = next;
        if (order % 2 == 0) sums[order / 2 - 1] += power * value;
    }
}

// Each item is a frequency along x, and has shells of its own. With no `other` spectrum, the power is the first's own.
KERNEL sum_shells(Work work, Modes modes, Shells shells, Meshes meshes, Meshes other, double* sums) {
    const i64 columns = SHELL_FIRST_POLE + shells.even_poles;
    for (i64 item : work) {
        const double* x = modes.x + item * MODE_COLUMNS;
        for (const double* y = modes.y; y < modes.y + modes.counts[1] * MODE_COLUMNS; y += MODE_COLUMNS) {
            const i64 row = (i64(x[MODE_PLACE]) * modes.shape[1] + i64(y[MODE_PLACE])) * modes.shape[2];
            const Amplitude row_phase = with_phase_of({x[MODE_COSINE], x[MODE_SINE]}, y);
            const Wave row_wave = Wave{0, 0, 0}.plus(x).plus(y);
            i64 shell = -1;
            for (i64 k = 0; k < modes.counts[2]; ++k) {
                const double* z = modes.z + k * MODE_COLUMNS;
                const Wave vector = row_wave.plus(z);
                const double wave = vector.length();
                shell = shell_of(shells, wave, shell);
                // In a tilted box, a row may come closer to the origin before it leads away.
                if (shell == shells.count && vector.dot(z + MODE_WAVE) > 0) break;
                if (shell < 0 || shell == shells.count || wave == 0) continue;
                const Amplitude phase = with_phase_of(row_phase, z);
                const Amplitude first = meshes.at(row + k, phase);
                const Amplitude second = other.plain ? other.at(row + k, phase) : first;
                const double copies = z[MODE_COPIES];
                const double gain = x[MODE_GAIN] * y[MODE_GAIN] * z[MODE_GAIN];
                const double power = squared(gain) * (first.real * second.real + first.imaginary * second.imaginary);
                double* sum = sums + (item * shells.count + shell) * columns;
                sum[SHELL_MODES] += copies;
                sum[SHELL_WAVES] += copies * wave;
                sum[SHELL_POWER] += copies * power;
                sum[SHELL_SQUARES] += copies * squared(power);
                if (shells.even_poles == 0) continue;
                const double cosine = vector.dot(shells.sight) / wave;
                add_poles(sum + SHELL_FIRST_POLE, shells.even_poles, cosine, copies * power);
            }
        }
    }
}

}  // namespace spectrum
