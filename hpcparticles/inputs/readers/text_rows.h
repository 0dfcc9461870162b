// Splits lines of text into cells, and converts their numbers with std::from_chars. It runs on the host only.
#pragma once
#include "backend/portable.h"

#if !ON_GPU
#include <algorithm>
#include <charconv>
#include <string_view>
#endif

namespace text_rows {

enum CellKind { SKIPPED_CELL, REAL_CELL, WHOLE_CELL, UNSIGNED_CELL, WORD_CELL };
constexpr int WORD_LENGTH_BITS = 8;  // a word is stored as its offset in the text, above its length
EXPORT(SKIPPED_CELL, REAL_CELL, WHOLE_CELL, UNSIGNED_CELL, WORD_CELL, WORD_LENGTH_BITS);

ARGUMENT struct RowFormat {
    const u8* kinds;
    i32 width;
    i32 least_width;  // a row may end after so many cells
    u8 delimiter;     // a space stands for any run of blanks
    u8 decimal_comma;
    u8 starts_with_text;  // so a row may start as a comment does, as with the color #ff0000
};

#if !ON_GPU

using Text = std::string_view;

template <class Number>
INLINE bool converts_whole(Text cell, Number& value) {
    const auto result = std::from_chars(cell.data(), cell.data() + cell.size(), value);
    return result.ec == std::errc() && result.ptr == cell.data() + cell.size();
}

inline bool to_real(Text cell, bool decimal_comma, double& value) {
    if (!decimal_comma && converts_whole(cell, value)) return true;
    if (cell.size() > 1 && cell[0] == '+' && cell[1] != '-') cell.remove_prefix(1);
    char respelled[128];
    if (cell.size() > sizeof respelled) return false;
    std::transform(cell.begin(), cell.end(), respelled, [&](char letter) {
        if (letter == 'D' || letter == 'd') return 'e';  // Fortran's exponent
        if (decimal_comma && letter == '.') return '?';
        return decimal_comma && letter == ',' ? '.' : letter;
    });
    return converts_whole(Text(respelled, cell.size()), value);
}

inline bool to_whole(Text cell, bool decimal_comma, i64& value) {
    if (converts_whole(cell, value)) return true;
    double real = 0;
    if (!to_real(cell, decimal_comma, real) || !(fabs(real) < 0x1p53) || real != floor(real)) return false;
    value = i64(real);
    return true;
}

// The text ends with a line end, so no loop here passes its end.
struct Line {
    const char* at;
    const char* end;  // of the text
    char delimiter;
    bool has_open_quote = false;

    INLINE bool is_blank(char letter) const { return letter == ' ' || (letter == '\t' && delimiter != '\t'); }
    INLINE void skip_blanks() {
        while (is_blank(*at)) ++at;
    }
    INLINE bool at_comment() const { return *at == '#' || *at == '%' || *at == '!' || (*at == '/' && at[1] == '/'); }
    INLINE bool at_remark() const { return is_blank(*at) && at[1] == '#' && is_blank(at[2]); }

    // Whether only empty cells or a remark are left.
    INLINE bool is_spent() const {
        const char* rest = at;
        while (is_blank(*rest) || *rest == delimiter) ++rest;
        return *rest == '\n' || (rest != at && *rest == '#' && is_blank(rest[-1]));
    }

    // Two quotation marks within it stand for one.
    INLINE void skip_quotation() {
        for (++at; *at != '\n' && (*at != '"' || at[1] == '"'); ++at)
            if (*at == '"') ++at;
        has_open_quote = *at == '\n';
    }

    // A bare number, as nearly all cells are, is converted without first looking for the cell's end.
    template <class Number>
    INLINE bool take_bare_number(Number& value) {
        const auto [stop, error] = std::from_chars(at, end, value);
        if (error != std::errc() || (*stop != delimiter && *stop != '\n')) return false;
        at = stop;
        return true;
    }

    INLINE Text take_cell() { return bare(take_padded_cell()); }

    // It loses only the outermost quotation marks, since those within are its own.
    INLINE Text take_word() {
        Text cell = take_padded_cell();
        while (!cell.empty() && is_blank(cell.back())) cell.remove_suffix(1);
        if (cell.size() < 2 || cell.front() != '"' || cell.back() != '"') return bare(cell);
        cell = cell.substr(1, cell.size() - 2);
        return cell.find('"') == Text::npos ? bare(cell) : cell;
    }

    INLINE Text take_padded_cell() {
        const char* first = at;
        if (*at == '"') skip_quotation();
        if (delimiter == ' ')
            while (*at != '\n' && !is_blank(*at)) ++at;
        else
            while (*at != '\n' && *at != delimiter && !at_remark()) ++at;
        return Text(first, at - first);
    }

    INLINE Text bare(Text cell) const {
        const auto is_padding = [&](char letter) { return is_blank(letter) || letter == '"' || letter == '\''; };
        if (!cell.empty() && is_padding(cell.front())) {
            while (!cell.empty() && is_padding(cell.front())) cell.remove_prefix(1);
            while (!cell.empty() && is_padding(cell.back())) cell.remove_suffix(1);
        }
        while (!cell.empty() && is_blank(cell.back())) cell.remove_suffix(1);
        return cell;
    }
};

// Whether the next cell is of this kind.
INLINE bool take_stored(Line& line, u8 kind, bool decimal_comma, const char* text, i64& stored) {
    if (kind == WHOLE_CELL) return line.take_bare_number(stored) || to_whole(line.take_cell(), decimal_comma, stored);
    if (kind == REAL_CELL) {
        double real = 0;
        const bool is_bare = !decimal_comma && line.take_bare_number(real);
        const bool is_number = is_bare || to_real(line.take_cell(), decimal_comma, real);
        stored = i64(bits_of(real));
        return is_number;
    }
    if (kind == UNSIGNED_CELL) {
        u64 whole = 0;
        const bool is_number = converts_whole(line.take_cell(), whole);
        stored = i64(whole);
        return is_number;
    }
    const Text cell = kind == WORD_CELL ? line.take_word() : line.take_padded_cell();
    stored = (cell.data() - text) << WORD_LENGTH_BITS | i64(cell.size());
    return kind == SKIPPED_CELL || cell.size() < 1 << WORD_LENGTH_BITS;
}

constexpr i32 NO_FAULT = -1;

// The column at which the line is no row of this format; that is the width if it has too many cells.
INLINE i32 parse_row(Line& line, const RowFormat& format, const char* text, i64* cells) {
    if (line.at_comment() && (!format.starts_with_text || line.is_blank(line.at[1]))) return 0;
    for (i32 column = 0; column < format.width; ++column) {
        if (column >= format.least_width && line.is_spent()) return NO_FAULT;
        if (column > 0 && *line.at == line.delimiter) ++line.at;
        line.skip_blanks();
        if (line.delimiter == ' ' && *line.at == '\n') return column;
        const u8 kind = format.kinds[column];
        i64 stored = 0;
        if (!take_stored(line, kind, format.decimal_comma, text, stored) || line.has_open_quote) return column;
        if (kind != SKIPPED_CELL) *cells++ = stored;
    }
    return line.is_spent() ? NO_FAULT : format.width;
}

#endif

// One item. `starts` gets where each line starts and where the last one ends, and `lines` their number.
KERNEL find_lines(Work work, const u8* bytes, i64 length, i64* starts, i64* lines) {
#if !ON_GPU
    if (work.worker() != 0) return;
    const Text text(reinterpret_cast<const char*>(bytes), length);
    i64 count = 0;
    starts[0] = 0;
    for (size_t end = text.find('\n'); end != Text::npos; end = text.find('\n', end + 1))
        starts[++count] = i64(end) + 1;
    *lines = count;
#endif
}

// One item. It goes through the lines from `progress[0]` on, and stops at one that is neither empty nor a row.
// `progress` is the next line, the number of rows in `cells`, which has eight bytes for each cell that is not
// skipped, and the column at fault.
KERNEL parse_rows(Work work, const u8* bytes, const i64* line_starts, i64 lines, RowFormat format, i64* cells,
                  i64* progress) {
#if !ON_GPU
    if (work.worker() != 0) return;
    const char* text = reinterpret_cast<const char*>(bytes);
    const i64 stored = format.width - std::count(format.kinds, format.kinds + format.width, SKIPPED_CELL);
    i64 index = progress[0];
    i64 rows = progress[1];
    i32 fault = NO_FAULT;
    for (; index < lines; ++index) {
        Line line{text + line_starts[index], text + line_starts[lines], char(format.delimiter)};
        line.skip_blanks();
        if (line.is_spent()) continue;
        fault = parse_row(line, format, text, cells + rows * stored);
        if (fault != NO_FAULT) break;
        ++rows;
    }
    progress[0] = index;
    progress[1] = rows;
    progress[2] = fault;
#endif
}

}  // namespace text_rows
