"""Results for each particle as extended XYZ and as LAMMPS dumps, for OVITO and ASE."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Cloud, Result, Table
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.outputs.output import write_text
from hpcparticles.outputs.tables import csv_rows
from hpcparticles.parallel.communicator import Communicator


def write_packing_xyz(comm: Communicator, path: Path, packing: Packing) -> None:
    """A packing in the plane lies in a box of depth 1, so that the volumes of its cells are their areas."""
    columns, missing = packing._table(comm), (0, 3 - len(packing.size))
    count = len(columns["x"])
    columns = {"species": np.full(count, "X"), "x": columns["x"], "y": columns["y"], "z": np.full(count, 0.5)} | columns
    lattice = " ".join(map(str, np.diag(np.pad(packing.size, missing, constant_values=1)).ravel().tolist()))
    flags = " ".join("FT"[int(flag)] for flag in np.pad(packing.periodic, missing))
    properties = "species:S:1:pos:R:3:radius:R:1:shape:I:1:kind:I:1:time:R:1"
    head = f'{comm.sum(count)}\nLattice="{lattice}" Properties={properties} pbc="{flags}"\n'
    write_text(comm, path, head, csv_rows(columns, " "), "")


def positions_in_space(table: Table) -> np.ndarray:
    return np.column_stack([table.get(axis, np.zeros(len(table["x"]))) for axis in "xyz"]).astype(float)


def numbered_names(comm: Communicator, names: np.ndarray) -> np.ndarray:
    """From 1, in alphabetical order over all ranks."""
    return np.searchsorted(sorted(set().union(*comm.allgather(np.unique(names).tolist()))), names) + 1


def _word(text: str) -> str:
    return re.sub(r"[^\w.+-]", "_", text, flags=re.ASCII) or "_"


def _in_space(comm: Communicator, cloud: Cloud) -> tuple[Table, np.ndarray, np.ndarray, np.ndarray]:
    """The table, which starts with id, type, x, y and z, and the box. A plane lies in a box of depth 1."""
    table, missing = dict(cloud.table), 3 - len(cloud.origin)
    count = len(table["x"])
    if "type" not in table:
        table["type"] = numbered_names(comm, table["element"]) if "element" in table else np.ones(count, int)
    first = {"id": table.get("id", comm.bounds(count)[comm.rank] + np.arange(count)), "type": table["type"]}
    table = (
        first | dict(zip("xyz", positions_in_space(table).T)) | {_word(name): values for name, values in table.items()}
    )
    for name, values in table.items():
        if values.dtype.kind == "U":
            words, places = np.unique(values, return_inverse=True)
            table[name] = np.array([_word(each) for each in words.tolist()], str)[places]
    edges = np.pad(cloud.edges, (0, missing)) + np.diag(np.arange(3) >= len(cloud.origin))
    periodic = np.pad(np.broadcast_to(np.asarray(cloud.periodic, bool), len(cloud.origin)), (0, missing))
    return table, np.pad(cloud.origin, (0, missing), constant_values=-0.5), edges, periodic


def _spaced(values: np.ndarray) -> str:
    return " ".join(map(str, np.ravel(values).tolist()))


def write_xyz(comm: Communicator, path: Path, result: Result | Particles) -> None:
    table, origin, edges, periodic = _in_space(comm, result._cloud(comm))
    table.pop("frame", None)
    species = table.pop("element", np.full(len(table["x"]), "X"))
    table = {"species": species} | {axis: table.pop(axis) for axis in "xyz"} | table
    codes = {name: {"f": "R", "U": "S"}.get(values.dtype.kind, "I") for name, values in list(table.items())[4:]}
    properties = "".join(f":{'masses' if name == 'mass' else name}:{code}:1" for name, code in codes.items())
    keys = f'Lattice="{_spaced(edges)}" Origin="{_spaced(origin)}" Properties=species:S:1:pos:R:3{properties}'
    head = f'{comm.sum(len(species))}\n{keys} pbc="{_spaced(np.where(periodic, "T", "F"))}"\n'
    write_text(comm, path, head, csv_rows(table, " "), "")


def _bounds(origin: np.ndarray, edges: np.ndarray) -> tuple[str, np.ndarray]:
    """The words of the box's item, and its three rows. A tilted box's bounds hold all of it."""
    if np.triu(edges, 1).any() or (edges.diagonal() <= 0).any():
        return "abc origin ", np.column_stack([edges, origin])
    corners = np.array(list(itertools.product((0, 1), repeat=3))) @ edges + origin
    bounds, tilts = np.column_stack([corners.min(axis=0), corners.max(axis=0)]), edges[[1, 2, 2], [0, 0, 1]]
    return ("xy xz yz ", np.column_stack([bounds, tilts])) if tilts.any() else ("", bounds)


def write_dump(comm: Communicator, path: Path, result: Result | Particles) -> None:
    table, origin, edges, periodic = _in_space(comm, result._cloud(comm))
    table.pop("frame", None)
    words, rows = _bounds(origin, edges)
    head = [
        *("ITEM: TIMESTEP", result.parameters.get("frame") or 0, "ITEM: NUMBER OF ATOMS", comm.sum(len(table["x"]))),
        *(f"ITEM: BOX BOUNDS {words}{_spaced(np.where(periodic, 'pp', 'ff'))}", *map(_spaced, rows)),
        f"ITEM: ATOMS {' '.join(table)}\n",
    ]
    write_text(comm, path, "\n".join(map(str, head)), csv_rows(table, " "), "")
