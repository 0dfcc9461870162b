"""Results as CSV, and packings as extended XYZ."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import hpcparticles as hp
from hpcparticles.backend import to_host
from hpcparticles.io.output import write_text, write_texts
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.particles import Particles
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


def _spectrum_columns(spectrum: hp.Spectrum, comm: Communicator) -> dict[str, np.ndarray]:
    columns = {
        name: np.broadcast_to(getattr(spectrum, name), spectrum.k.shape)
        for name in ("k", "power", "modes", "shot_noise")
    }
    return {name: column[: None if comm.rank == 0 else 0] for name, column in columns.items()}


def _cell_columns(cells: hp.Tessellation, comm: Communicator) -> dict[str, np.ndarray]:
    count, flat = len(cells.volumes), len(cells.box[0]) == 2
    frame = cells.parameters.get("frame")
    columns: dict[str, np.ndarray | None] = {"frame": None if frame is None else np.full(count, frame)}
    rows = np.arange(count) + comm.bounds(count)[comm.rank]
    columns["id"] = rows if cells.ids is None else cells.ids

    def add(names: Iterable[str], table: np.ndarray | None) -> None:
        columns.update({} if table is None else dict(zip(names, to_host(table).T)))

    add("xyz", cells.positions)
    columns |= {
        "radius": cells.radii,
        "area" if flat else "volume": cells.volumes,
        "perimeter" if flat else "area": cells.areas,
    }
    columns["edges" if flat else "faces"] = np.diff(to_host(cells.neighbor_offsets))
    add((f"centroid_{axis}" for axis in "xyz"), cells.centroids)
    add((f"n{edges}" for edges in range(3, 11)), cells.index)
    return {name: to_host(column) for name, column in columns.items() if column is not None}


def _ball_columns(packing: hp.Packing, comm: Communicator) -> dict[str, np.ndarray]:
    centers, radii, rows = packing.balls()
    kinds = np.zeros(len(rows), int) if packing.kinds is None else to_host(packing.kinds)[rows]
    shapes = rows + comm.bounds(len(packing.poses))[comm.rank]
    return dict(zip("xyz", centers.T)) | {
        "radius": radii,
        "shape": shapes,
        "kind": kinds,
        "time": to_host(packing.times)[rows],
    }


def write_atoms(comm: Communicator, path: Path, packing: hp.Packing) -> None:
    """A packing in the plane lies in a box of depth 1, so that the volumes of its cells are their areas."""
    columns, missing = _ball_columns(packing, comm), (0, 3 - len(packing.size))
    count = len(columns["x"])
    columns = {"species": np.full(count, "X"), "x": columns["x"], "y": columns["y"], "z": np.full(count, 0.5)} | columns
    lattice = " ".join(map(str, np.diag(np.pad(packing.size, missing, constant_values=1)).ravel().tolist()))
    flags = " ".join("FT"[int(flag)] for flag in np.pad(packing.periodic, missing))
    properties = "species:S:1:pos:R:3:radius:R:1:shape:I:1:kind:I:1:time:R:1"
    head = f'{comm.sum(count)}\nLattice="{lattice}" Properties={properties} pbc="{flags}"\n'
    write_text(comm, path, head, csv_rows(columns, " "), "")


_COLUMNS: dict[str, Callable[[Any, Communicator], dict[str, np.ndarray]]] = {
    "spectrum": _spectrum_columns,
    "tessellate": _cell_columns,
    "pack": _ball_columns,
}


def write_table(comm: Communicator, path: Path, results: Iterable[Result | Particles]) -> None:
    """The rows of one result after another, under one header."""

    def texts() -> Iterator[str]:
        for number, result in enumerate(results):
            columns = _COLUMNS[result.kind](result, comm)
            yield (",".join(columns) + "\n") * (number == comm.rank == 0) + csv_rows(columns)

    write_texts(comm, path, texts())
