"""Results as CSV."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from hpcparticles.io.output import write_texts
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.result import Result

_CHUNK_ROWS = 1 << 15


def csv_rows(columns: Mapping[str, np.ndarray], separator: str = ",") -> str:
    """Every number in the shortest form that reads back exactly."""
    count = len(next(iter(columns.values())))
    chunks = (
        zip(*(map(str, column[start : start + _CHUNK_ROWS].tolist()) for column in columns.values()))
        for start in range(0, count, _CHUNK_ROWS)
    )
    return "".join("\n".join(map(separator.join, rows)) + "\n" for rows in chunks)


def write_tables(comm: Communicator, path: Path, results: Iterable[Result]) -> None:
    """The rows of one result after another, under one header."""

    def texts() -> Iterator[str]:
        for number, result in enumerate(results):
            columns = result._table(comm)
            yield (",".join(columns) + "\n") * (number == comm.rank == 0) + csv_rows(columns)

    write_texts(comm, path, texts())


def write_table(comm: Communicator, path: Path, result: Result) -> None:
    write_tables(comm, path, [result])
