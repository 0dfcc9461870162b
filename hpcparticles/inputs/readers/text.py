"""Rows of numbers in text, however it was saved."""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import plain
from hpcparticles.inputs.readers.request import Columns

COMMENT_MARKS = ("#", "%", "//", "!")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# A spreadsheet's #N/A, #DIV/0! or #### at the start of a row of numbers is a bad value, not a comment.
_ERRORS = "N/?[AVD]|N/B|DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|NOM|¡\\w+|¿\\w+"
_ERROR = f"#(?:{_ERRORS})[!?]?"
_ERROR_CELL = re.compile(rf'[\s"]*({_ERROR}"?($|[,;|\t]|(\s+"?({_ERROR}|[-+.,\deE]+)"?)+$)|#{{3,}}"?[\t,;|]"?[-+.\d])')
REAL, WHOLE, WORD = "f8", "i8", "U24"  # what a column can be read as


class Layout(NamedTuple):
    """Which of the `width` fields of a row are the coordinates, and the place and type of the others to read."""

    width: int
    axes: Sequence[int]
    others: Mapping[str, tuple[int, str]]

    def types(self) -> dict[int, str]:
        """A column that is wanted both as a whole and as a real number is read as the latter."""
        types = dict(sorted(self.others.values(), key=lambda pair: pair[1] == REAL))
        return types | dict.fromkeys(self.axes, REAL)

    def columns(self, rows: np.ndarray) -> Columns:
        others = {name: _as_kind(rows[str(place)], kind) for name, (place, kind) in self.others.items()}
        return {"positions": np.column_stack([rows[str(axis)] for axis in self.axes]), **others}


def _as_kind(cells: np.ndarray, kind: str) -> np.ndarray:
    if kind != WORD or cells.dtype.kind != "S":
        return cells.astype(kind)
    # Widening the letters is far quicker than decoding them.
    return np.ascontiguousarray(cells).view(np.uint8).astype(np.uint32).view("U8")


def kind_of(field: str) -> str:
    """How to read a column of which this is a cell."""
    return WORD if Dialect().number(field) is None else REAL


class Dialect(NamedTuple):
    delimiter: str | None = None  # None stands for any white space
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        """The fields, without empty ones at the end; none for an empty row or a comment."""
        line = plain(line).rstrip()
        if line.lstrip(' \t"').startswith(COMMENT_MARKS) and not _ERROR_CELL.match(line):
            return []
        return self.split_all(re.split(r"\s#(?=\s|[^\W\d])", line)[0] if "#" in line else line)

    def split_all(self, line: str) -> list[str]:
        if '"' in line:
            line = " ".join(line.split()) if self.delimiter is None else line
            fields = next(
                csv.reader([line.replace("\0", "?")], delimiter=self.delimiter or " ", skipinitialspace=True), []
            )
        else:
            fields = line.split(self.delimiter)
        fields = [field.strip().strip("'") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def number(self, field: str) -> float | None:
        if self.decimal_comma:
            field = field.replace(".", "?").replace(",", ".")
        return float(field.lower().replace("d", "e")) if _NUMBER.fullmatch(field) else None

    def parse(self, lines: Sequence[str], first_line: int, layout: Layout) -> Columns:
        """`first_line` is the number of the first line, for messages."""
        types = layout.types()
        try:
            return layout.columns(self._parse_quickly(lines, layout.width, types))
        except ValueError:
            rows = [
                self._parse_row(fields, number, layout.width, types)
                for number, fields in enumerate(map(self.split, lines), first_line)
                if fields
            ]
            return layout.columns(np.array(rows, [(str(column), kind) for column, kind in types.items()]))

    def _parse_quickly(self, lines: Sequence[str], width: int, types: dict[int, str]) -> np.ndarray:
        text = "".join(lines)
        if any(mark in text for mark in COMMENT_MARKS) or (self.decimal_comma and "." in text):
            raise ValueError
        if self.decimal_comma and self.delimiter != ",":
            text = text.replace(",", ".")
        if WORD not in types.values():
            text = text.replace("D", "e")
        is_plain = '"' not in text and "'" not in text and text.isascii()
        if is_plain and (rows := self._parse_plainly(text, len(lines), width, types)) is not None:
            return rows
        # Each column has a place in the row's type, so that a row of the wrong length is noticed.
        row = np.dtype([(str(column), types.get(column, "U1")) for column in range(width)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a chunk of empty lines
            warnings.filterwarnings("error", ".*integer via a float")  # older NumPy would round in silence
            return np.loadtxt(text.split("\n"), row, None, self.delimiter, ndmin=1, quotechar='"')

    def _parse_plainly(self, text: str, most: int, width: int, types: dict[int, str]) -> np.ndarray | None:
        kinds = np.array([(None, REAL, WHOLE, WORD).index(types.get(column)) for column in range(width)], np.uint8)
        data = np.frombuffer(f"{text}\n".encode(), np.uint8)
        cells, count = np.empty((most + 1, len(types)), np.int64), np.empty(1, np.int64)
        CpuBackend().launch(
            "inputs.parse_rows", 1, data, len(data), ord(self.delimiter or " "), kinds, width, cells, count
        )
        row = np.dtype([(str(column), "S8" if kind == WORD else kind) for column, kind in sorted(types.items())])
        return None if count[0] < 0 else cells[: count[0]].view(row)[:, 0]

    def _parse_row(self, fields: list[str], number: int, width: int, types: dict[int, str]) -> tuple[float | str, ...]:
        # A row may leave its last cells empty, if they are not needed and delimiters would show a gap.
        if len(fields) > width or len(fields) < (width if self.delimiter is None else max(types) + 1):
            hint = "; are decimal commas mixed with commas between the columns?" * (
                self.delimiter == "," and len(fields) > width
            )
            raise InputError(f"line {number} has {len(fields)} fields where {width} were expected{hint}")
        return tuple(self._parse_cell(fields[column], kind, number, column) for column, kind in types.items())

    def _parse_cell(self, field: str, kind: str, line: int, column: int) -> float | str:
        if kind == WORD:
            return field
        if kind == WHOLE and is_whole(field) and abs(int(field)) < 1 << 63:
            return int(field)
        value = self.number(field)
        if value is not None and (kind == REAL or (value.is_integer() and abs(value) < 1 << 53)):
            return value
        mixed = kind == REAL and re.fullmatch(r"[+-]?\d[\d.,' ]*", field)
        hint = "; it has a thousands separator, or another decimal mark than the rest" if mixed else ""
        raise InputError(
            f"line {line}, column {column + 1}: {field[:40]!r} is not a {'whole ' * (kind == WHOLE)}number{hint}"
        )


def is_whole(field: str) -> bool:
    return re.fullmatch(r"[+-]?\d{1,19}", field, re.ASCII) is not None
