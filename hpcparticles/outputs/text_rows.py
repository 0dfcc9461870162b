"""Rows of numbers and words as text. Every text format is written through this."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend, Exports

_HEADERS = Exports("outputs")
_CHUNK_BYTES = 1 << 22  # of space for text, of which about a third is used


class Rounded(NamedTuple):
    """Numbers to so many digits after the point, or else to so many significant ones."""

    values: np.ndarray
    digits: int
    significant: bool = False


class Coded(NamedTuple):
    """Text, as each row's place in a list of words."""

    values: np.ndarray
    words: Sequence[str]


Column = np.ndarray | Rounded | Coded


class _Words(NamedTuple):
    bytes: np.ndarray
    starts: np.ndarray


class _Cells(NamedTuple):
    """A column as the kernel takes it, once its values have that type."""

    values: np.ndarray
    dtype: type
    notation: int
    digits: int = 0


def encoded(text: str) -> bytes:
    """As UTF-8. What that cannot hold, such as a stray byte of a file's name, becomes an escape."""
    return text.encode(errors="backslashreplace")


def _cells_of(column: Column, words: list[str]) -> _Cells:
    """Appends the column's own words to those of the table."""
    if isinstance(column, Coded):
        first = len(words)
        words.extend(column.words)
        return _Cells(first + column.values.astype(np.int64), np.int64, _HEADERS.WORD)
    if isinstance(column, Rounded):
        notation = _HEADERS.SIGNIFICANT if column.significant else _HEADERS.DECIMALS
        return _Cells(column.values, np.float64, notation, column.digits)
    if column.dtype.kind == "f":
        return _Cells(column, np.float64, _HEADERS.SHORTEST)
    if column.dtype.kind == "u":
        return _Cells(column, np.uint64, _HEADERS.UNSIGNED)
    return _Cells(column, np.int64, _HEADERS.SIGNED)


def _packed(words: Iterable[str]) -> _Words:
    texts = [encoded(word) for word in words]
    starts = np.array([0, *itertools.accumulate(map(len, texts))], np.int64)
    return _Words(np.frombuffer(b"".join(texts), np.uint8), starts)


def format_rows(texts: Sequence[str], columns: Sequence[Column]) -> Iterator[np.ndarray]:
    """Chunks of bytes. In each row, one of the texts stands before each column, and the last one ends the row.

    A plain column of reals has the shortest form that reads back exactly, and one of flags has 0 and 1.
    """
    all_words = list(texts)
    all_cells = [_cells_of(column, all_words) for column in columns]
    words = _packed(all_words)
    notations = np.array([each.notation for each in all_cells], np.int32)
    digits = np.array([each.digits for each in all_cells], np.int32)
    cell_bytes = np.diff(words.starts[len(texts) :]).max(initial=_HEADERS.NUMBER_BYTES)
    row_bytes = int(words.starts[len(texts)] + len(columns) * cell_bytes)
    count = len(all_cells[0].values)
    step = max(_CHUNK_BYTES // row_bytes, 1)
    buffer = np.empty(min(step, count) * row_bytes, np.uint8)
    length = np.empty(1, np.int64)
    for first in range(0, count, step):
        rows = min(step, count - first)
        cells = np.empty((len(columns), rows), np.int64)
        for target, each in zip(cells, all_cells):
            target.view(each.dtype)[:] = each.values[first : first + rows]
        CpuBackend().launch(
            "outputs.format_rows", 1, rows, len(columns), cells, notations, digits, words, buffer, length
        )
        yield buffer[: length[0]].copy()


def separated_rows(columns: Sequence[Column], separator: str) -> Iterator[np.ndarray]:
    return format_rows(["", *[separator] * (len(columns) - 1), "\n"], columns)
