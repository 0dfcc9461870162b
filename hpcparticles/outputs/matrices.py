"""Operators as files of other solvers: SciPy's .npz and Matrix Market."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.outputs.output import check_outputs, replacing, write_texts
from hpcparticles.outputs.tables import csv_rows
from hpcparticles.parallel.communicator import Communicator

_TEXT_ENTRIES = 1 << 20


def matrix_paths(path: Path, operators: list[str]) -> dict[str, Path]:
    """Several operators each get their name before the suffix."""
    if not operators:
        raise InputError(f"{path} would hold an operator's matrix, and no operator was asked for")
    return {
        name: path.with_name(f"{path.stem}.{name}{path.suffix}") if len(set(operators)) > 1 else path
        for name in operators
    }


def write_matrices(comm: Communicator, path: Path, stencils: Stencils) -> None:
    paths = matrix_paths(path, list(stencils.operators))
    check_outputs(comm, list(paths.values()))
    bounds, k = comm.bounds(len(stencils.indices)), stencils.indices.shape[1]
    first, shape = bounds[comm.rank], (bounds[-1], stencils.total)
    for name, own_path in paths.items():
        _, columns, weights = stencils.csr(name)
        if path.suffix.lower() == ".mtx":
            write_texts(comm, own_path, _market_texts(comm, shape, k, first, columns, weights))
        else:
            starts = k * np.arange(first + (comm.rank > 0), bounds[comm.rank + 1] + 1)
            index = np.int32 if max(shape[0] * k, shape[1]) < 1 << 31 else np.int64
            _write_npz(
                comm,
                own_path,
                shape,
                {"indptr": starts.astype(index), "indices": columns.astype(index), "data": weights},
            )


def _market_texts(
    comm: Communicator, shape: tuple[int, int], k: int, first: int, columns: np.ndarray, weights: np.ndarray
) -> Iterator[str]:
    yield f"%%MatrixMarket matrix coordinate real general\n{shape[0]} {shape[1]} {shape[0] * k}\n" * (comm.rank == 0)
    for start in range(0, comm.max(len(weights)), _TEXT_ENTRIES):
        places = np.arange(start, min(start + _TEXT_ENTRIES, len(weights)))
        entries = {"row": first + places // k + 1, "column": columns[places] + 1, "weight": weights[places]}
        yield csv_rows(entries).replace(",", " ")


def _write_npz(comm: Communicator, path: Path, shape: tuple[int, int], parts: dict[str, np.ndarray]) -> None:
    """A zip file has a checksum over each member, so the ranks' parts pass through rank 0, one at a time."""
    with replacing(comm, path) as partial, contextlib.ExitStack() as files:
        archive = files.enter_context(zipfile.ZipFile(partial, "w")) if comm.rank == 0 else None
        for name, own in parts.items():
            header = np.lib.format.header_data_from_array_1_0(own) | {"shape": (comm.sum(len(own)),)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) if archive else contextlib.nullcontext() as member:
                if member:
                    np.lib.format.write_array_header_1_0(member, header)
                for rank in range(comm.size):
                    part = comm.gather_rows(own if rank == comm.rank else own[:0])
                    if member:
                        member.write(part.view(np.uint8).data)
        for name, value in {"format": b"csr", "shape": shape}.items() if archive else ():
            assert archive
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.array(value))
