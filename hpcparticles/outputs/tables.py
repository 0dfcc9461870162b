"""Results as CSV."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from hpcparticles.data.result import Result
from hpcparticles.outputs.output import write_texts
from hpcparticles.parallel.communicator import Communicator

_CHUNK_ROWS = 1 << 15


def csv_rows(columns: Mapping[str, np.ndarray], separator: str = ",") -> str:
    """Every number in the shortest form that reads back exactly."""
    count = len(next(iter(columns.values())))
    chunks = (
        zip(*(map(str, column[start : start + _CHUNK_ROWS].tolist()) for column in columns.values()))
        for start in range(0, count, _CHUNK_ROWS)
    )
    return "".join("\n".join(map(separator.join, rows)) + "\n" for rows in chunks)


def _cell(text: str) -> str:
    """A name from a user's file stays one cell, and no spreadsheet takes it for a formula."""
    text = "'" * text.startswith(("=", "+", "-", "@", "\t", "\r")) + text
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[,"\r\n]', text) else text


def _cells(names: np.ndarray) -> np.ndarray:
    words, places = np.unique(names, return_inverse=True)
    return np.array([_cell(each) for each in words.tolist()], str)[places]


def write_tables(comm: Communicator, path: Path, results: Iterable[Result]) -> None:
    """The rows of one result after another, under one header."""

    def texts() -> Iterator[str]:
        for number, result in enumerate(results):
            columns = {
                name: _cells(values) if values.dtype.kind == "U" else values
                for name, values in result._table(comm).items()
            }
            yield (",".join(map(_cell, columns)) + "\n") * (number == comm.rank == 0) + csv_rows(columns)

    write_texts(comm, path, texts())


def write_table(comm: Communicator, path: Path, result: Result) -> None:
    write_tables(comm, path, [result])
