"""Operators as files of other solvers: SciPy's .npz and Matrix Market."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.outputs.names import distinct_names
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import separated_rows
from hpcparticles.outputs.writing import Section, once, write_sections
from hpcparticles.parallel.communicator import Communicator

_SECTION_ENTRIES = 1 << 20  # whose text a rank holds at once
_PERMUTATION_HEAD = "# For each node in the numbering of the matrix, its row in the input, counted from 0\n"


def matrix_paths(path: Path, operators: list[str]) -> dict[str, Path]:
    """Several operators each get their name before the suffix."""
    operators = list(dict.fromkeys(operators))
    if not operators:
        raise InputError(f"{path} would hold an operator's matrix, and no operator was asked for")
    if len(operators) == 1:
        return {operators[0]: path}
    names = distinct_names(operators, lambda name: re.sub(r"[/\0\ud800-\udfff]", "_", name))
    return {operator: path.with_name(f"{path.stem}.{name}{path.suffix}") for operator, name in zip(operators, names)}


def _is_renumbered(comm: Communicator, stencils: Stencils) -> bool:
    rows = to_host(stencils.permutation)
    return comm.any((rows != stencils.start + np.arange(len(rows))).any())


def _market_sections(comm: Communicator, stencils: Stencils, operator: str) -> Iterator[Section]:
    bounds = comm.bounds(len(stencils.indices))
    k = stencils.indices.shape[1]
    _, columns, weights = stencils.csr(operator)
    yield once(comm, f"%%MatrixMarket matrix coordinate real general\n{bounds[-1]} {stencils.total} {bounds[-1] * k}\n")
    for start in range(0, comm.max(len(weights)), _SECTION_ENTRIES):
        entries = slice(start, start + _SECTION_ENTRIES)
        rows = bounds[comm.rank] + np.arange(*entries.indices(len(weights))) // k
        yield separated_rows([rows + 1, columns[entries].astype(np.int64) + 1, weights[entries]], " ")


def write_matrix_market(files: OutputFiles, path: Path, stencils: Stencils) -> None:
    """A new numbering goes into a file beside the matrices."""
    comm = files.comm
    for operator, own_path in matrix_paths(path, list(stencils.operators)).items():
        write_sections(files, own_path, _market_sections(comm, stencils, operator))
    numbering = path.with_suffix(".permutation.txt")
    # An earlier run's numbering must not stay beside these matrices.
    if _is_renumbered(comm, stencils) or comm.broadcast(numbering.exists()):
        rows = separated_rows([to_host(stencils.permutation)], " ")
        write_sections(files, numbering, [once(comm, _PERMUTATION_HEAD), rows])


def _parts_by_rank(comm: Communicator, own: np.ndarray) -> Iterator[np.ndarray]:
    """They arrive on rank 0, one at a time."""
    for rank in range(comm.size):
        yield comm.gather_rows(own if rank == comm.rank else own[:0])


def _write_archive(comm: Communicator, path: Path, shape: tuple[int, int], arrays: dict[str, np.ndarray]) -> None:
    """A zip file has a checksum over each member, so the ranks' parts pass through rank 0."""
    lengths = {name: comm.sum(len(own)) for name, own in arrays.items()}
    if comm.rank > 0:
        for own in arrays.values():
            list(_parts_by_rank(comm, own))
        return
    with zipfile.ZipFile(path, "w") as archive:
        for name, own in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = np.lib.format.header_data_from_array_1_0(own) | {"shape": (lengths[name],)}
                np.lib.format.write_array_header_1_0(member, header)
                for part in _parts_by_rank(comm, own):
                    member.write(part.view(np.uint8).data)
        for name, value in {"format": b"csr", "shape": shape}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.array(value))


def write_npz(files: OutputFiles, path: Path, stencils: Stencils) -> None:
    """A new numbering is one more array in each file, which SciPy passes over."""
    comm = files.comm
    bounds = comm.bounds(len(stencils.indices))
    k = stencils.indices.shape[1]
    index_type = np.int32 if max(bounds[-1] * k, stencils.total) < 1 << 31 else np.int64
    row_ends = k * np.arange(bounds[comm.rank] + 1, bounds[comm.rank + 1] + 1)
    row_starts = np.insert(row_ends, 0, 0) if comm.rank == 0 else row_ends
    numbering = {"permutation": to_host(stencils.permutation)} if _is_renumbered(comm, stencils) else {}
    for operator, own_path in matrix_paths(path, list(stencils.operators)).items():
        _, columns, weights = stencils.csr(operator)
        arrays = {"indptr": row_starts.astype(index_type), "indices": columns.astype(index_type), "data": weights}
        with files.writing(own_path) as partial:
            _write_archive(comm, partial, (bounds[-1], stencils.total), arrays | numbering)
