"""LAMMPS dumps in text."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result, Table
from hpcparticles.inputs.readers.request import ELEMENT_COLUMNS, TYPE_COLUMNS
from hpcparticles.outputs.atoms import Atoms, are_symbols, as_words, atoms_of, spaced
from hpcparticles.outputs.columns import scalar_columns
from hpcparticles.outputs.names import distinct_names, identifier
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import Column, separated_rows
from hpcparticles.outputs.writing import once, write_sections
from hpcparticles.parallel.communicator import Communicator

# ASE takes these by name, and otherwise only the columns that LAMMPS names with a prefix.
_ATTRIBUTES = (("vx", "vy", "vz"), ("fx", "fy", "fz"), ("q",))
_PREFIXED = re.compile(r"(?!c_q\[)(?P<prefix>[cfv]|[di]2?)_\w+(\[\d+\])*", re.ASCII)
_DOUBLED = ("radius", "mass")  # OVITO and our reader know these by their bare names


def _box_item(atoms: Atoms) -> list[str]:
    """The bounds of a tilted box hold all of it."""
    origin, edges = atoms.origin, atoms.edges
    corners = np.array(list(itertools.product((0, 1), repeat=3))) @ edges + origin
    rows = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
    tilts = edges[[1, 2, 2], [0, 0, 1]]
    words = ""
    if np.triu(edges, 1).any() or (edges.diagonal() <= 0).any():
        words = "abc origin "
        rows = np.column_stack([edges, origin])
    elif tilts.any():
        words = "xy xz yz "
        rows = np.column_stack([rows, tilts])
    return [f"ITEM: BOX BOUNDS {words}{spaced(np.where(atoms.periodic, 'pp', 'ff'))}", *map(spaced, rows)]


def _prefixed(name: str, values: np.ndarray, is_real: bool) -> str:
    """As LAMMPS names a custom property: d_ for reals and i_ for integers, or d2_ and i2_ for vectors."""
    match = _PREFIXED.fullmatch(name)
    if match and not (is_real and match["prefix"].startswith("i")):
        return name
    spelled = identifier(name)
    is_element = name == "element" and values.dtype.kind == "U"
    if spelled.lower() in (*TYPE_COLUMNS, *ELEMENT_COLUMNS) and not is_element:
        spelled += "_value"  # our reader looks behind the prefix
    letter = "d" if is_real else "i"
    return f"{letter}_{spelled}" if values.ndim == 1 else f"{letter}2_{spelled}"


def _is_real(comm: Communicator, values: np.ndarray) -> bool:
    """Integers from 2^63 on keep their digits, but ASE takes them only under the name of a real."""
    return values.dtype.kind == "f" or (values.dtype == np.uint64 and comm.any(int(values.max(initial=0)) >= 1 << 63))


def _value_columns(comm: Communicator, values: Table) -> Table:
    are_real = {name: _is_real(comm, column) for name, column in values.items()}
    numbers = {name for name, column in values.items() if column.dtype.kind in "fiu" and column.ndim == 1}
    attributes = {name for group in _ATTRIBUTES if numbers.issuperset(group) for name in group}

    def spell(name: str) -> str:
        return name if name in attributes else _prefixed(name, values[name], are_real[name])

    def claims(place: int, name: str) -> list[str]:
        """OVITO tells neither the cases of letters apart, nor underscores at the end."""
        return [name.lower().rstrip("_")]

    # A name that is an identifier in small letters has the first right to its prefixed form.
    names = sorted(values, key=lambda name: (identifier(name) != name, not name.islower()))
    spelled = dict(zip(names, distinct_names(names, spell, claims=claims)))
    table = {spelled[name]: column for name, column in values.items()}
    table |= {name: values[name] for name in _DOUBLED if name in numbers}
    return scalar_columns(table, "{}[{}]", first=1)


def write_dump(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    """ASE takes no text in a dump but chemical symbols. Other words become numbers, which the header explains."""
    comm = files.comm
    atoms = atoms_of(comm, result)
    columns: dict[str, Column] = {"id": atoms.ids, "type": atoms.types, **dict(zip("xyz", atoms.positions.T))}
    values = dict(atoms.values)
    if atoms.elements and are_symbols(atoms.elements):
        columns["element"] = atoms.elements
    elif atoms.elements:
        names = np.array(atoms.elements.words, str)[atoms.elements.values]
        values = dict(zip(distinct_names(["element", *values]), [names, *values.values()]))
    legends = []
    for name, column in _value_columns(comm, values).items():
        columns[name] = column
        if column.dtype.kind == "U":
            places, words = as_words(comm, column)
            columns[name] = places + 1
            legends += [f"ITEM: NAMES OF {name}", " ".join(words)]
    timestep = result.parameters.get("timestep")
    if timestep is None:
        timestep = result.parameters.get("frame") or 0
    head = ["ITEM: TIMESTEP", str(timestep), "ITEM: NUMBER OF ATOMS", str(comm.sum(len(atoms.ids)))]
    if style := result.parameters.get("lammps_units"):
        head += ["ITEM: UNITS", str(style)]
    head += [*_box_item(atoms), *legends, f"ITEM: ATOMS {' '.join(columns)}\n"]
    write_sections(files, path, [once(comm, "\n".join(head)), separated_rows(list(columns.values()), " ")])
