"""Finds the delimiter, the header and the rows of a text table, and refuses text that only partly looks like one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import canonical, meaning, plain, without_units
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import Columns, ReadRequest, find_name, joined
from hpcparticles.inputs.readers.text import Dialect, Layout, is_whole

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS, _JUDGED_CHARACTERS, _MOST_LEADING_LINES = 5 << 20, 1 << 11, 200_000
_MOST_AXIS_ROWS, _LEAST_TRANSPOSED = 5, 16
_MOST_TITLES = 3
_MOST_SUMMARIES = 12
_DIALECTS = [Dialect(delimiter, comma) for delimiter in (";", ",", "\t", "|", None) for comma in (False, True)]
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sums?|means?|average|avg|median|min(imum)?|max(imum)?|std(ev)?|sd|count|all|summe|"
    r"gesamt|mittelwert|moyenne|σ)\W*",
    re.IGNORECASE,
)


def _numeric_count(dialect: Dialect, fields: list[str]) -> int:
    return sum(dialect.number(field) is not None for field in fields)


def _choose_dialect(lines: list[str]) -> Dialect:
    """The one that finds the most numbers. A row with gaps between tabs is taken as aligned by them."""
    scores = {dialect: sum(_numeric_count(dialect, dialect.split(line)) for line in lines) for dialect in _DIALECTS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        raise InputError("it is text, but has no rows of numbers")
    rows = [line.strip() for line in lines if _numeric_count(best, best.split(line))]
    if not any((best.delimiter or "") in row for row in rows) or (
        best.delimiter == "\t" and all("\t\t" in row for row in rows)
    ):
        return best._replace(delimiter=None)
    return best


class Table:
    """`names` is empty if there is no header. `sample` has the fields of the first rows."""

    def __init__(self, request: ReadRequest) -> None:
        self.request, self.notes = request, list[str]()
        self.claimed: int | None = None  # the number of rows, if a line above them gives it
        lines, candidates, length = list[str](), 0, 0
        with Lines(request.path) as text:
            while candidates < _SAMPLE_ROWS and length < _SAMPLE_CHARACTERS and (line := text.next()):
                if len(lines) > _MOST_LEADING_LINES:
                    raise InputError(f"it is text, but has no rows of numbers in its first {_MOST_LEADING_LINES} lines")
                lines.append(line)
                is_row = bool(line.strip() and Dialect().split(line[:_JUDGED_CHARACTERS]))
                candidates, length = candidates + is_row, length + is_row * len(line)
            is_whole_file = not line
        self.dialect = _choose_dialect([line[:_JUDGED_CHARACTERS] for line in lines if line.strip()])
        self._refuse_transposed(lines)
        if is_whole_file:
            lines = self._without_footer(lines)
        rows = {number: fields for number, line in enumerate(lines) if (fields := self.dialect.split(line))}
        self._find_rows(rows)
        self.sample = [fields for number, fields in rows.items() if number >= self.first and len(fields) == self.width]
        self.names = self._header(lines[: self.first])
        self._take_numeric_header(lines, rows)
        self._check_titles({number: fields for number, fields in rows.items() if number < self.first})

    def _refuse_transposed(self, lines: list[str]) -> None:
        starts = [self.dialect.split(line[:_JUDGED_CHARACTERS]) for line in lines if line.strip()]
        rows = [fields for fields in starts if len(fields) >= _LEAST_TRANSPOSED]
        is_numbers = all(_numeric_count(self.dialect, fields) >= len(fields) - 2 for fields in rows)
        if (
            1 < len(rows) <= _MOST_AXIS_ROWS
            and len(rows) + 1 >= sum(map(bool, starts))
            and is_numbers
            and not self.request.columns
        ):
            raise InputError(
                f"it has {len(rows)} long rows, so the table looks transposed; save it with one particle in each row, "
                "or choose the coordinates with --columns"
            )

    def _find_rows(self, rows: Mapping[int, list[str]]) -> None:
        numeric = {number: _numeric_count(self.dialect, fields) for number, fields in rows.items()}
        shapes = Counter(
            (numeric[number], len(rows[number])) for number in sorted(rows, reverse=True) if numeric[number]
        )
        if not shapes:
            raise InputError("it is text, but has no rows of numbers")
        usual, self.width = shapes.most_common(1)[0][0]
        # A row that is nearly like the rest is a damaged one, not a title.
        self.first = next(
            number
            for number, fields in rows.items()
            if (len(fields) == self.width and 2 * numeric[number] >= usual)
            or numeric[number] == len(fields) > 1
            or numeric[number] >= usual
        )

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.sample if column < len(row)]

    def is_words(self, column: int) -> bool:
        return all(self.dialect.number(cell) is None for cell in self.cells(column))

    def is_whole(self, column: int) -> bool:
        return all(map(is_whole, self.cells(column)))

    def _header(self, lines: list[str]) -> list[str]:
        """The last line above the rows that names x or a size, even in a comment; else the last, if it fits."""
        if self.request.header is False:
            return []
        for line in reversed(lines):
            text = without_units(plain(line).rstrip().lstrip("#%/! "))
            for dialect in (self.dialect, Dialect(","), Dialect()):
                names = self._with_row_names([canonical(name) for name in dialect.split_all(text)], line)
                meanings = set(map(meaning, names))
                is_comment = not self.dialect.split(line)
                if not meanings & {"x", "radius", "diameter"} or (
                    len(names) != self.width
                    and (is_comment or "x" not in meanings or ("y" not in meanings and len(names) > 1))
                ):
                    continue
                if len(names) < self.width or (len(names) > self.width and self.dialect.delimiter is None):
                    hint = "; are decimal commas mixed with commas between the columns?" * (
                        self.dialect.delimiter == ","
                    )
                    raise InputError(f"the header names {len(names)} columns, but the rows have {self.width}{hint}")
                self.width = len(names)
                return names
        line = next((line for line in reversed(lines) if self.dialect.split(line)), "")
        names = self._with_row_names([canonical(name) for name in self.dialect.split(line)], line)
        return names if len(names) == self.width and not all(map(is_whole, names)) else []

    def _with_row_names(self, names: list[str], line: str) -> list[str]:
        """R leaves the column of row names out of the header."""
        if not names or len(names) != self.width - 1 or not self.sample:
            return names
        counted = len(self.sample) > 1 and self.cells(0) == [str(row + 1) for row in range(len(self.sample))]
        if line.startswith('"') or (meaning(names[0]) == "x" and (counted or self.is_words(0))):
            return ["", *names] if counted or self.is_words(0) or self.is_whole(0) else names
        return names

    def _take_numeric_header(self, lines: list[str], rows: Mapping[int, list[str]]) -> None:
        """Unless told otherwise, pandas names the columns 0, 1, 2."""
        request, fields = self.request, rows[self.first]
        if self.names or request.header is False:
            return
        counting = [str(column) for column in range(self.width)]
        if not (
            request.header or fields == ["", *counting[:-1]] or (fields == counting and "0" in (request.columns or ()))
        ):
            if fields not in (counting, [*counting[1:], str(self.width)]) or self.width < 2 or len(self.sample) < 2:
                return
            doubt = f"line {self.first + 1}, {lines[self.first].strip()}, may be a point or the numbers of the columns"
            # A program that writes 1.0 in the other rows would not write 1 in this one.
            if any(not any(map(is_whole, self.cells(column)[1:])) for column in range(self.width)) and (
                fields == counting or self.dialect.delimiter
            ):
                raise InputError(f"{doubt}; give --header yes or --header no, with --columns if need be")
            if fields == counting:
                request.doubts.append(f"{doubt}; it is taken as a point, unless --header yes is given")
            return
        self.names, self.sample = [canonical(field) for field in fields], self.sample[len(fields) == self.width :]
        self.first += 1
        self.names += [""] * (self.width - len(self.names))

    def _check_titles(self, titles: dict[int, list[str]]) -> None:
        """Above the rows there may be a title and a count. More than that is some other format."""
        above = list(titles.items())[: -1 if self.names else None]
        if above:
            self.notes.append(f"the rows start at line {self.first + 1}")
        if self.request.columns or "x" in map(meaning, self.names):
            return
        counts = [int(fields[0]) for _, fields in above if len(fields) == 1 and is_whole(fields[0])]
        numeric = [
            number
            for number, fields in above
            if self.dialect.number(fields[0].split()[0] if fields[0] else "") is not None
        ]
        if len(numeric) == len(counts) and counts[:-1] in ([], [self.width]):  # Qhull gives the dimension first
            self.claimed, numeric = counts[-1] if counts else None, []
        if numeric or len(above) > _MOST_TITLES + len(counts):
            raise InputError(
                f"it seems to be a format with a header of its own, not a plain table: see line "
                f"{(numeric or [above[0][0]])[0] + 1}; "
                f"if the rows from line {self.first + 1} on are the particles, choose their coordinates with --columns"
            )

    def _without_footer(self, lines: list[str]) -> list[str]:
        """Drops the last rows that --footer counts, or else those labelled as a total or a mean."""
        footer, stop, dropped = self.request.footer, len(lines), 0
        for number in reversed(range(len(lines))):
            if fields := self.dialect.split(lines[number]):
                if dropped == footer or (footer is None and not any(map(_SUMMARY.fullmatch, fields))):
                    break
                stop, dropped = number, dropped + 1
        return lines[:stop] if dropped <= (footer or _MOST_SUMMARIES) else lines

    def find(self, column: str) -> int:
        """By name, or by number from 1."""
        if column.isdecimal() and not ("0" in (self.request.columns or ()) and column in self.names):
            if not 1 <= int(column) <= self.width:
                raise InputError(f"columns are numbered from 1 to {self.width}, so there is no column {column}")
            return int(column) - 1
        name = canonical(column)
        matches = [place for place, each in enumerate(self.names) if each == name] or self.meant(meaning(name))
        if len(matches) > 1:
            raise InputError(f"several columns are named {name!r}; choose by number with --columns")
        return matches[0] if matches else self.names.index(find_name(name, self.names, "the table"))

    def meant(self, wanted: str | None) -> list[int]:
        """The columns that have this very name, or else one that means it."""
        exact = [place for place, name in enumerate(self.names) if name == wanted]
        return exact or [place for place, name in enumerate(self.names) if wanted and meaning(name) == wanted]

    def read(self, axes: Sequence[int], others: Mapping[str, tuple[int, str]]) -> Columns:
        layout, comm = Layout(self.width, axes, others), self.request.comm
        labels = [(self.names or [""] * self.width)[column] or str(column + 1) for column in range(self.width)]
        ignored = [label for column, label in enumerate(labels) if column not in layout.types()]
        self.notes += [f"ignored the columns {', '.join(ignored[:20])}"] * bool(ignored)
        parts, footer = [self.dialect.parse([], 1, layout)], 0
        with Lines(self.request.path) as text:
            text.skip(self.first)
            for number, lines, last in text.own_chunks(comm, 64 + 4 * (self.request.footer or 0)):
                rows = self._without_footer(lines) if last else lines
                footer = footer or (number + len(rows)) * (len(rows) < len(lines))
                parts.append(self.dialect.parse(rows, number, layout))
        if footer := comm.max(footer):
            self.notes.append(f"left out the closing rows from line {footer} on")
        columns = joined(parts)
        total = comm.sum(len(columns["positions"]))
        if self.claimed not in (None, total):
            raise InputError(
                f"a line above its {total} rows gives a count of {self.claimed}, so it is truncated or no plain table; "
                "to read the rows as they are, choose their coordinates with --columns"
            )
        return columns
