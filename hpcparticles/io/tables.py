"""Results as CSV."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.io.output import write_text
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.particles import Particles
from hpcparticles.result import Result

_CHUNK_ROWS = 1 << 15


def csv_rows(columns: Mapping[str, np.ndarray]) -> str:
    """Every number in the shortest form that reads back exactly."""
    count = len(next(iter(columns.values())))
    chunks = (
        zip(*(map(str, column[start : start + _CHUNK_ROWS].tolist()) for column in columns.values()))
        for start in range(0, count, _CHUNK_ROWS)
    )
    return "".join("\n".join(map(",".join, rows)) + "\n" for rows in chunks)


def columns_of(result: Result | Particles, comm: Communicator) -> dict[str, np.ndarray]:
    assert isinstance(result, hp.Spectrum)
    columns = {
        "k": result.k,
        "power": result.power,
        "modes": result.modes,
        "shot_noise": np.full(len(result.k), result.shot_noise),
    }
    return {name: column[: None if comm.rank == 0 else 0] for name, column in columns.items()}


def write_table(comm: Communicator, path: Path, result: Result | Particles) -> None:
    columns = columns_of(result, comm)
    write_text(comm, path, ",".join(columns) + "\n", csv_rows(columns), "")
