"""Rows of cells in text. Every number of every text format is converted by the one kernel in text_rows.h."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend, Exports
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.request import Columns, ReadRequest, row_bytes
from hpcparticles.inputs.readers.text_file import LineBlock, TextFile

HEADERS = Exports("inputs")
REAL, WHOLE, WORD = "REAL_CELL", "WHOLE_CELL", "WORD_CELL"
_NUMBERS = [
    re.compile(rf"(?ai)[+-]?((\d+([{mark}]\d*)?|[{mark}]\d+)([ed][+-]?\d+)?|nan|inf|infinity)") for mark in ".,"
]
_TOO_WIDE = "which no type of 64 bits holds together"
_COMMENT = re.compile(r'[\s"]*(#|%|//|!)')
_HASHED_CELL = re.compile(r'("[#%/!][^"]*"|#\w+)[,;|\t].*\d')
# A spreadsheet's #N/A, #DIV/0! or #### at the start of a row is a bad value, not a comment.
_ERROR = r"#(?:N/?[AVDB]|DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|NOM|[¡¿]\w+)[!?]?"
_ERROR_CELL = re.compile(rf'[\s"]*({_ERROR}"?([,;|\t]|({_ERROR}|[-+.,"\deE\s])*$)|#{{3,}}"?[\t,;|]"?[-+.\d])')


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d{1,20}", cell, re.ASCII) is not None


def is_comment(line: str, starts_with_text: bool = False) -> bool:
    """Where the first column may be text, a cell such as #ff0000 starts a row."""
    if starts_with_text and _HASHED_CELL.match(line):
        return False
    return bool(_COMMENT.match(line)) and not _ERROR_CELL.match(line)


class Dialect(NamedTuple):
    """It splits the few lines that tell a file's layout, as the kernel splits the rest."""

    delimiter: str = " "  # a space stands for any run of blanks
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        """The cells, without a remark or empty cells at the end."""
        line = line.partition(" # ")[0] if '"' not in line else line.replace("\0", "?")
        line = " ".join(line.split()) if self.delimiter == " " else line.rstrip()
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)) if '"' in line else None
        cells = [cell.strip(" \t'") for cell in cells or line.split(self.delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        return float(python_spelling(cell)) if self.count_numbers([cell]) else None

    def count_numbers(self, cells: Sequence[str]) -> int:
        return sum(map(bool, map(_NUMBERS[self.decimal_comma].fullmatch, cells)))


def python_spelling(number: str) -> str:
    """Of one that may have a decimal comma, or Fortran's D before its exponent."""
    return number.lower().replace(",", ".").replace("d", "e")


def kind_of(cell: str) -> str:
    """How to read a column of which this is a cell."""
    return WORD if Dialect().number(cell) is None else REAL


class RowReader:
    """Gathers columns from rows of `width` cells. `others` has the place and the kind of each but the positions."""

    def __init__(
        self,
        request: ReadRequest,
        width: int,
        axes: Sequence[int],
        others: Mapping[str, tuple[int, str]],
        dialect: Dialect = Dialect(),  # noqa: B008 - it is immutable
        starts_with_text: bool = False,
    ) -> None:
        self._request = request
        self._axes = axes
        self._others = others
        self._dialect = dialect
        # A column that is wanted both as whole and as real numbers is read as the latter.
        wanted = [*sorted(others.values(), key=lambda pair: pair[1] == REAL), *((axis, REAL) for axis in axes)]
        self._kinds = dict(sorted(dict(wanted).items()))
        # The public members are those of the kernel's RowFormat.
        self.kinds = np.full(width, HEADERS.SKIPPED_CELL, np.uint8)
        self.kinds[list(self._kinds)] = [getattr(HEADERS, kind) for kind in self._kinds.values()]
        self.width = width
        self.least_width = width if dialect.delimiter == " " else max(self._kinds) + 1
        self.delimiter = ord(dialect.delimiter)
        self.decimal_comma = dialect.decimal_comma
        self.starts_with_text = starts_with_text
        self._columns = self._named(np.empty((0, len(self._kinds)), np.int64), b"\n")
        self._count = 0
        self._reserve(0)

    def finish(self) -> Columns:
        """All ranks call it."""
        for values in self._columns.values():
            values.resize((self._count, *values.shape[1:]), refcheck=False)
        comm = self._request.comm
        for name, (column, kind) in self._others.items():
            if kind == WHOLE and comm.any(self.kinds[column] == HEADERS.UNSIGNED_CELL):
                self._make_unsigned(column)
                self._columns[name] = self._columns[name].view(np.uint64)
        return self._columns

    def _reserve(self, count: int) -> None:
        """Before any rows are added."""
        self._columns = {name: np.empty((count, *each.shape[1:]), each.dtype) for name, each in self._columns.items()}

    def add(self, lines: LineBlock) -> int:
        """Returns how many of the lines were rows."""
        cells = np.empty((lines.length, len(self._kinds)), np.int64)
        text = np.frombuffer(lines.data, np.uint8)
        progress = np.zeros(3, np.int64)
        while progress[0] < lines.length:
            CpuBackend().launch("inputs.parse_rows", 1, text, lines.starts, lines.length, self, cells, progress)
            index, _, column = progress.tolist()
            line = lines.line(index) if index < lines.length else ""
            if self._needs_unsigned(line, column):
                self._make_unsigned(column)
                return self.add(lines)
            if not self._is_no_row(line):
                raise InputError(self._fault(line, lines.first + index, column))
            self.refuse_commented_row(line, lines.first + index)
            progress[0] += 1
        self._append(self._named(cells[: progress[1]], lines.data))
        return int(progress[1])

    def _needs_unsigned(self, line: str, column: int) -> bool:
        if not 0 <= column < self.width or self.kinds[column] != HEADERS.WHOLE_CELL or is_comment(line):
            return False
        cell = "".join(self._dialect.split(line)[column : column + 1])
        return is_whole(cell) and 1 << 63 <= int(cell) < 1 << 64

    def _make_unsigned(self, column: int) -> None:
        if self.kinds[column] == HEADERS.UNSIGNED_CELL:
            return
        earlier = [self._columns[name][: self._count] for name, (place, _) in self._others.items() if place == column]
        if any((values < 0).any() for values in earlier):
            raise InputError(f"column {column + 1} has negative numbers and ones from 2^63 on, {_TOO_WIDE}")
        self.kinds[column] = HEADERS.UNSIGNED_CELL

    def refuse_commented_row(self, line: str, number: int) -> None:
        """Where names may hold blanks, one such as "# 3" cannot be told from a row that was made a comment."""
        if not (self.starts_with_text and self._dialect.delimiter != " " and is_comment(line)):
            return
        cells = self._dialect.split(line)
        coordinates = [cells[axis] for axis in self._axes if axis < len(cells) <= self.width]
        if self._dialect.count_numbers(coordinates) == len(self._axes):
            raise InputError(
                f"line {number} may be a comment, or a row whose first cell is {cells[0][:40]!r}; "
                "remove the line, or put that cell in quotation marks"
            )

    def _is_no_row(self, line: str) -> bool:
        return is_comment(line) or not self._dialect.split(line)

    def add_own_rows(self, text: TextFile, count: int) -> None:
        """Adds this rank's share of the next `count` lines, each of which is a row."""
        if text.can_seek and count > text.size:
            raise InputError(f"the file is truncated: its header claims {count} rows")
        own = self._request.own_rows(count, 8 * (len(self._axes) + len(self._others)))
        self._reserve(own.stop - own.start)
        text.skip(own.start)
        for lines in text.blocks(own.stop - own.start):
            if self.add(lines) != lines.length:
                raise InputError(f"lines {lines.first} to {text.number} should all be rows, but some are empty")
        text.skip(count - own.stop)

    def _named(self, cells: np.ndarray, data: bytes) -> Columns:
        places = {column: place for place, column in enumerate(self._kinds)}
        columns = {"positions": cells.view(float).take([places[axis] for axis in self._axes], axis=1)}
        for name, (column, kind) in self._others.items():
            stored = cells[:, places[column]]
            if self._kinds[column] == WORD:
                columns[name] = _words(data, stored)
            else:
                numbers = stored if self._kinds[column] == WHOLE else stored.view(float)
                columns[name] = numbers.astype(np.int64 if kind == WHOLE else float)
        return columns

    def _append(self, more: Columns) -> None:
        """The arrays grow in place, so no second copy of the rows is ever held."""
        start = self._count
        self._count += len(more["positions"])
        self._request.require_memory(self._count * row_bytes(self._columns), f"its first {self._count} rows")
        for name, values in more.items():
            if values.itemsize > self._columns[name].itemsize:
                wider = np.empty(len(self._columns[name]), values.dtype)
                wider[:start] = self._columns[name][:start]
                self._columns[name] = wider
            if self._count > len(self._columns[name]):
                self._columns[name].resize((self._count, *values.shape[1:]), refcheck=False)
            self._columns[name][start : self._count] = values

    def _fault(self, line: str, number: int, column: int) -> str:
        cells = self._dialect.split(line)
        if line.count('"') % 2:
            return f"line {number} has a quotation mark that is not closed; a cell must stay on one line"
        if not self._dialect.count_numbers(cells):
            return (
                f"line {number} has no numbers: {line.strip()[:40]!r}; remove it, as `footer` does with a table's last"
            )
        if len(cells) != self.width and (len(cells) > self.width or self._dialect.delimiter == " "):
            hint = "; are decimal commas mixed with commas between the columns?" if self.delimiter == ord(",") else ""
            return f"line {number} has {len(cells)} fields where {self.width} were expected{hint}"
        place = f"line {number}, column {column + 1}"
        cell = cells[column] if column < len(cells) else ""
        if not cell:
            return f"{place} is empty; fill it in, or remove the row, as `footer` does with the last ones"
        if self._kinds.get(column) == WORD:
            return f"{place} is longer than the limit of {(1 << HEADERS.WORD_LENGTH_BITS) - 1} bytes for a name"
        if self._kinds.get(column) == WHOLE and re.fullmatch(r"[+-]?\d+", cell):
            return f"{place} has {cell[:40]} among its whole numbers, {_TOO_WIDE}"
        if self._kinds.get(column) == WHOLE:
            return f"{place}: {cell[:40]!r} is not a whole number; if the row is a summary, leave it out with `footer`"
        if re.fullmatch(r"[+-]?\d[\d.,' \u202f]*", cell):
            return f"{place}: {cell[:40]!r} has a thousands separator, or another decimal mark than the rest"
        return f"{place}: {cell[:40]!r} is not a number"


def _words(data: bytes, stored: np.ndarray) -> np.ndarray:
    offsets = stored >> HEADERS.WORD_LENGTH_BITS
    lengths = stored - (offsets << HEADERS.WORD_LENGTH_BITS)
    longest = int(lengths.max(initial=1))
    letters = np.empty((len(stored), longest), np.uint8)
    for place in range(longest):
        letters[:, place] = np.frombuffer(data, np.uint8).take(offsets + place, mode="clip")
        letters[lengths <= place, place] = 0
    if letters.max(initial=0) < 128 and not (letters == ord('"')).any():
        return letters.astype(np.uint32).view(f"U{longest}")[:, 0]  # far quicker than decoding
    distinct, places = np.unique(letters.view(f"S{longest}")[:, 0], return_inverse=True)
    try:
        return np.array([word.decode().replace('""', '"') for word in distinct.tolist()])[places]
    except UnicodeDecodeError as error:
        raise InputError(f"the name {error.object!r} is not in UTF-8, as the lines before are; save it so") from None
