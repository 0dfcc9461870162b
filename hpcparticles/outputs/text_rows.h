// Rows of numbers and words as text. It runs on the host alone, since it needs the standard library.
#pragma once
#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstring>

#include "backend/portable.h"

namespace text_rows {

// How the 64 bits of a cell are written.
enum Notation : i32 {
    SHORTEST,     // a double, with the fewest digits that read back exactly
    DECIMALS,     // a double, to so many digits after the point
    SIGNIFICANT,  // a double, to so many digits in all
    SIGNED,
    UNSIGNED,
    WORD,  // the number of a word
};

// The longest shortest form has 24 bytes. A sign, 16 digits and a point leave room for 14 decimals.
constexpr i32 NUMBER_BYTES = 32;
EXPORT(SHORTEST, DECIMALS, SIGNIFICANT, SIGNED, UNSIGNED, WORD, NUMBER_BYTES);

// Between these sizes a number has no exponent, as in Python.
constexpr double LEAST_PLAIN = 1e-4;
constexpr double PAST_PLAIN = 1e16;

ARGUMENT struct Words {
    const u8* bytes;
    const i64* starts;

    char* write(char* text, i64 word) const { return std::copy(bytes + starts[word], bytes + starts[word + 1], text); }
};

inline char* write_shortest(char* text, double value) {
    char* const limit = text + NUMBER_BYTES;
    if (std::isnan(value)) return std::copy_n("nan", 3, text);  // without its sign, which depends on the processor
    const double size = std::fabs(value);
    if (size >= PAST_PLAIN || (size < LEAST_PLAIN && size > 0)) {
        return std::to_chars(text, limit, value, std::chars_format::scientific).ptr;
    }
    char* const end = std::to_chars(text, limit, value, std::chars_format::fixed).ptr;
    const bool looks_whole = value == std::trunc(value);
    return looks_whole ? std::copy_n(".0", 2, end) : end;
}

inline char* write_real(char* text, double value, i32 notation, i32 digits) {
    if (notation == SHORTEST || !(std::fabs(value) < PAST_PLAIN)) return write_shortest(text, value);
    const auto format = notation == DECIMALS ? std::chars_format::fixed : std::chars_format::general;
    return std::to_chars(text, text + NUMBER_BYTES, value, format, digits).ptr;
}

inline char* write_cell(char* text, i64 cell, i32 notation, i32 digits, const Words& words) {
    if (notation == WORD) return words.write(text, cell);
    if (notation == SIGNED) return std::to_chars(text, text + NUMBER_BYTES, cell).ptr;
    if (notation == UNSIGNED) return std::to_chars(text, text + NUMBER_BYTES, u64(cell)).ptr;
    double value = 0;
    std::memcpy(&value, &cell, sizeof value);
    return write_real(text, value, notation, digits);
}

// One item. `cells` holds column after column. In each row, word c stands before column c, and one more ends the row.
KERNEL format_rows(Work work, i64 rows, i32 columns, const i64* cells, const i32* notations, const i32* digits,
                   Words words, u8* text, i64* length) {
    for (i64 item : work) {
        char* const start = reinterpret_cast<char*>(text);
        char* end = start;
        for (i64 row = 0; row < rows; ++row) {
            for (i32 column = 0; column < columns; ++column) {
                end = words.write(end, column);
                end = write_cell(end, cells[column * rows + row], notations[column], digits[column], words);
            }
            end = words.write(end, columns);
        }
        length[item] = end - start;
    }
}

}  // namespace text_rows
