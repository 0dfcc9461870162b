// Parses plain rows of numbers on the host. Anything unusual is left to the slower readers, which can explain it.
#pragma once
#include "backend/portable.h"

#if !ON_GPU
#include <stdlib.h>
#endif

enum CellKind { SKIPPED_CELL, REAL_CELL, WHOLE_CELL, WORD_CELL };

#if !ON_GPU

struct Cursor {
    const u8* at;

    INLINE bool at_blank(u8 delimiter) const { return *at == ' ' || (*at == '\t' && delimiter != '\t'); }
    INLINE bool at_end_of_cell(u8 delimiter) const { return *at == '\n' || *at == delimiter || at_blank(delimiter); }
    INLINE void skip_blanks(u8 delimiter) {
        while (at_blank(delimiter)) ++at;
    }
    INLINE bool take_sign() {
        const bool negative = *at == '-';
        at += negative || *at == '+';
        return negative;
    }
    // Appends to `value`, which is right for up to 19 digits in all, and returns how many there were.
    INLINE int take_digits(u64& value) {
        const u8* first = at;
        for (; u8(*at - '0') < 10; ++at) value = 10 * value + u64(*at - '0');
        return int(at - first);
    }

    INLINE bool take_whole(i64& result) {
        u64 value = 0;
        const bool negative = take_sign();
        const int digits = take_digits(value);
        result = i64(negative ? 0 - value : value);
        return digits > 0 && digits <= 19 && value >> 63 == 0;
    }

    // Of one to eight letters.
    INLINE bool take_word(u8 delimiter, i64& result) {
        result = 0;
        u8* letters = reinterpret_cast<u8*>(&result);
        for (int length = 0; length < 8 && !at_end_of_cell(delimiter); ++length) letters[length] = *at++;
        return result != 0;
    }

    // Correctly rounded: where extended precision leaves that in doubt, the C library decides.
    INLINE bool take_real(double& result) {
        static constexpr long double POWERS[] = {1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,  1e7L,  1e8L,  1e9L,
                                                 1e10L, 1e11L, 1e12L, 1e13L, 1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L,
                                                 1e20L, 1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};
        const u8* first = at;
        u64 value = 0, exponent = 0;
        const bool negative = take_sign();
        const int before = take_digits(value), leading = value == 0 ? before : 0;
        const int after = *at == '.' ? (++at, take_digits(value)) : 0;
        int power = -after;
        if (before + after == 0) return false;
        if (*at == 'e' || *at == 'E') {
            ++at;
            const bool down = take_sign();
            const int digits = take_digits(exponent);
            if (digits == 0 || digits > 4) return false;
            power += down ? -int(exponent) : int(exponent);
        }
        if (sizeof(long double) > 8 && before <= 19 && before - leading + after <= 19 && power >= -27 && power <= 27) {
            const long double close = power < 0 ? value / POWERS[-power] : value * POWERS[power];
            result = negative ? -double(close) : double(close);
            if (double(close * (1 + 0x1p-62L)) == double(close * (1 - 0x1p-62L))) return true;
        }
        char* stop = nullptr;
        result = strtod(reinterpret_cast<const char*>(first), &stop);
        return reinterpret_cast<const u8*>(stop) == at;
    }
};

#endif

// One item. The text ends with a line end, and a `delimiter` of ' ' stands for any blanks. `cells` gets eight bytes
// for each cell that is not skipped, and `count` the number of rows, or -1 if the text is not plain.
KERNEL parse_rows(Work work, const u8* text, i64 length, u8 delimiter, const u8* kinds, i32 width, i64* cells,
                  i64* count) {
#if !ON_GPU
    if (work.worker() != 0) return;
    Cursor cursor{text};
    i64 rows = 0;
    *count = -1;
    for (; cursor.at < text + length; ++cursor.at) {
        cursor.skip_blanks(delimiter);
        if (*cursor.at == '\n') continue;
        for (i32 column = 0; column < width; ++column) {
            double real = 0;
            if (kinds[column] == SKIPPED_CELL) {
                if (*cursor.at == '\n') return;
                while (!cursor.at_end_of_cell(delimiter)) ++cursor.at;
            } else if (kinds[column] == WORD_CELL) {
                if (!cursor.take_word(delimiter, *cells)) return;
            } else if (kinds[column] == WHOLE_CELL ? !cursor.take_whole(*cells) : !cursor.take_real(real)) {
                return;
            }
            if (kinds[column] == REAL_CELL) *cells = i64(bits_of(real));
            cells += kinds[column] != SKIPPED_CELL;
            if (!cursor.at_end_of_cell(delimiter)) return;
            cursor.skip_blanks(delimiter);
            if (column + 1 < width && delimiter != ' ' && *cursor.at++ != delimiter) return;
            cursor.skip_blanks(delimiter);
        }
        if (*cursor.at != '\n') return;
        ++rows;
    }
    *count = rows;
#endif
}
