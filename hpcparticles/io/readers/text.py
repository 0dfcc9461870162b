"""Rows of numbers in text, however it was saved."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import Request

COMMENT_MARKS = ("#", "%", "//", "!")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\x1a": None, "“": '"', "”": '"'})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# A spreadsheet's #N/A, #DIV/0! or #### at the start of a row of numbers is a bad value, not a comment.
_ERROR_CELL = re.compile(r'[\s"]*(#(N/?[AVD]|[A-Z][A-Z/0]+[!?])"?($|[\s,;|]+"?[-+.\d#])|#{3,}"?[\t,;|]"?[-+.\d])')
_CHUNK_LINES = 1 << 15


def encoding_of(head: bytes) -> str | None:
    """None if it is not text."""
    guess = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if guess == "utf-8-sig" and head.count(0) > len(head) // 3:
        guess = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None if re.search(r"[\x00-\x08\x0e-\x19]", head.decode(guess, "replace")) else guess


def open_text(path: Path) -> IO[str]:
    with path.open("rb") as stream:
        encoding = encoding_of(stream.read(4096))
    if encoding is None:
        raise InputError("it is not a text file")
    return path.open(encoding=encoding, errors="replace")


def plain(line: str) -> str:
    return line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)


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

    def parse(self, lines: Sequence[str], first_line: int, width: int, wanted: Sequence[int]) -> np.ndarray:
        """The wanted columns of rows of `width` fields. `first_line` is the number of the first, for messages."""
        try:
            return self._parse_quickly(lines, width, wanted)
        except ValueError:
            rows = [
                self._parse_row(fields, number, width, wanted)
                for number, fields in enumerate(map(self.split, lines), first_line)
                if fields
            ]
            return np.array(rows, float).reshape(-1, len(wanted))

    def _parse_quickly(self, lines: Sequence[str], width: int, wanted: Sequence[int]) -> np.ndarray:
        text = "".join(lines)
        if any(mark in text for mark in COMMENT_MARKS) or (self.decimal_comma and "." in text):
            raise ValueError
        if self.decimal_comma and self.delimiter != ",":
            text = text.replace(",", ".")
        # Each column has a place in the row's type, so that a row of the wrong length is noticed.
        row = np.dtype([(str(column), "f8" if column in wanted else "U1") for column in range(width)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a chunk of empty lines
            rows = np.loadtxt(text.replace("D", "e").split("\n"), row, None, self.delimiter, ndmin=1, quotechar='"')
        return np.column_stack([rows[str(column)] for column in wanted])

    def _parse_row(self, fields: list[str], number: int, width: int, wanted: Sequence[int]) -> list[float | None]:
        # A row may leave its last cells empty, if they are not needed and delimiters would show a gap.
        if len(fields) > width or len(fields) < (width if self.delimiter is None else max(wanted) + 1):
            hint = "; are decimal commas mixed with commas between the columns?" * (
                self.delimiter == "," and len(fields) > width
            )
            raise InputError(f"line {number} has {len(fields)} fields where {width} were expected{hint}")
        values = [self.number(fields[column]) for column in wanted]
        if None in values:
            column = wanted[values.index(None)]
            mixed = re.fullmatch(r"[+-]?\d[\d.,' ]*", fields[column])
            hint = "; it has a thousands separator, or another decimal mark than the rest" if mixed else ""
            raise InputError(f"line {number}, column {column + 1}: {fields[column][:40]!r} is not a number{hint}")
        return values


class Lines:
    """A text stream that counts its lines."""

    def __init__(self, stream: IO[str]) -> None:
        self.stream, self.number = stream, 0

    def next(self) -> str:
        """Empty at the end."""
        self.number += 1
        return self.stream.readline()

    def chunks(self, count: int) -> Iterator[tuple[int, list[str]]]:
        """The next `count` lines, in pieces, each with the number of its first line."""
        while count > 0:
            lines = list(itertools.islice(self.stream, min(count, _CHUNK_LINES)))
            if not lines:
                raise InputError(
                    f"the file is truncated: it ends at line {self.number}, {count} rows short of its header's count"
                )
            self.number, count = self.number + len(lines), count - len(lines)
            yield self.number - len(lines) + 1, lines

    def skip(self, count: int) -> None:
        for _ in self.chunks(count):
            pass

    def own_rows(self, request: Request, count: int, width: int, wanted: Sequence[int]) -> np.ndarray:
        """This rank's share of the next `count` lines, each a row."""
        if count > request.path.stat().st_size:
            raise InputError(f"the file is truncated: its header claims {count} rows")
        own = request.own_rows(count)
        self.skip(own.start)
        parts = [np.empty((0, len(wanted)))]
        for first, lines in self.chunks(own.stop - own.start):
            parts.append(Dialect().parse(lines, first, width, wanted))
            if len(parts[-1]) != len(lines):
                raise InputError(f"lines {first} to {first + len(lines) - 1} should all be rows, but some are empty")
        self.skip(count - own.stop)
        return np.concatenate(parts)
