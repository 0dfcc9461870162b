"""Results for each particle as extended XYZ and as LAMMPS dumps, for OVITO and ASE."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result, Table
from hpcparticles.outputs.columns import coded, plain_columns, scalar_columns
from hpcparticles.outputs.names import distinct_names, identifier
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import Coded, Column, separated_rows
from hpcparticles.outputs.writing import once, write_sections
from hpcparticles.parallel.communicator import Communicator

_SYMBOLS = """
    X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr Nb
    Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg
    Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
""".split()  # noqa: SIM905
_ATOMIC_NUMBERS = {symbol: number for number, symbol in enumerate(_SYMBOLS)}  # X stands for no element

# Names that ASE, OVITO or our reader, in any case of letters, would take for something else than a value of each atom.
_XYZ_RESERVED = """
    species symbols element atom_types type id pos positions x y z numbers mass masses move_mask
    energy free_energy magmom stress dipole dielectric_tensor polarization
""".split()  # noqa: SIM905
_XYZ_ALIASES = {"charge": "charges"}  # which ASE takes for the same
_PAST_XYZ_INTEGERS = 1 << 31  # ASE's are of 32 bits
_PAST_WHOLE_DOUBLES = 1 << 53

# ASE takes these from a dump by name, and otherwise only the columns that LAMMPS names with a prefix.
_DUMP_ATTRIBUTES = (("vx", "vy", "vz"), ("fx", "fy", "fz"), ("q",))
_DUMP_PREFIXED = re.compile(r"(?!c_q\[)(?P<prefix>[cfv]|[di]2?)_\w+(\[\d+\])*", re.ASCII)
# OVITO and our reader know these by their bare names, and ASE needs the prefix.
_DUMP_DOUBLED = ("radius", "mass", "volume")


class _Atoms(NamedTuple):
    """A result in three dimensions. A plane lies in a box of depth 1, so that its cells' volumes are their areas."""

    ids: np.ndarray
    types: np.ndarray
    elements: Coded | None
    positions: np.ndarray
    values: Table  # all other columns
    origin: np.ndarray
    edges: np.ndarray
    periodic: np.ndarray


def take_positions(table: Table, dims: int) -> np.ndarray:
    """Removes the coordinates from the table, and gives them in three dimensions."""
    positions = np.zeros((len(table["x"]), 3))
    for axis, name in enumerate("xyz"[:dims]):
        positions[:, axis] = table.pop(name)
    return positions


def _take(table: Table, name: str, kinds: str) -> np.ndarray | None:
    """Removes a column if it can be what its name says, as a field that was interpolated from ids cannot."""
    if name in table and table[name].dtype.kind in kinds and table[name].ndim == 1:
        return table.pop(name)
    return None


def _single_word(text: str) -> str:
    return "".join(each if each.isprintable() and each not in " \"'#" else "_" for each in text) or "_"


def _as_words(comm: Communicator, text: np.ndarray) -> Coded:
    places, words = coded(comm, text)
    return Coded(places, distinct_names(words, _single_word))


def _atoms_of(comm: Communicator, result: Result | Particles) -> _Atoms:
    cloud = result._cloud(comm)
    table = plain_columns(comm, cloud.table)
    dims = len(cloud.origin)
    positions = take_positions(table, dims)
    count = len(positions)
    frame = result.parameters.get("frame")
    if frame is not None and "frame" in table and not comm.any((table["frame"] != frame).any()):
        del table["frame"]  # it tells the frames of a CSV apart, and this file has only one
    ids = _take(table, "id", "iu")
    if ids is None:
        ids = comm.bounds(count)[comm.rank] + np.arange(count)
    names = _take(table, "element", "U")
    elements = None if names is None else _as_words(comm, names)
    types = _take(table, "type", "iu")
    if types is None:
        types = np.ones(count, int) if elements is None else elements.values + 1
    origin = np.full(3, -0.5)
    origin[:dims] = cloud.origin
    edges = np.eye(3)
    edges[:dims, :dims] = cloud.edges
    periodic = np.zeros(3, bool)
    periodic[:dims] = cloud.periodic
    return _Atoms(ids, types, elements, positions, table, origin, edges, periodic)


def _spaced(values: np.ndarray) -> str:
    return " ".join(map(str, np.ravel(values).tolist()))


def _are_symbols(elements: Coded) -> bool:
    return all(word in _ATOMIC_NUMBERS for word in elements.words)


class _Property(NamedTuple):
    code: str
    columns: list[Column]


def _integer_code(comm: Communicator, values: np.ndarray) -> str:
    """The digits are the same under each code; it only tells the reader what type holds them all."""
    greatest = comm.max(float(max(int(values.max(initial=0)), -int(values.min(initial=0)))))
    if greatest < _PAST_XYZ_INTEGERS:
        return "I"
    return "R" if greatest < _PAST_WHOLE_DOUBLES else "S"


def _property(comm: Communicator, values: np.ndarray) -> _Property:
    components = [values] if values.ndim == 1 else list(values.T)
    if values.dtype.kind == "U":
        return _Property("S", [_as_words(comm, each) for each in components])
    if values.dtype.kind == "b":
        return _Property("L", [Coded(each, ("F", "T")) for each in components])
    return _Property("R" if values.dtype.kind == "f" else _integer_code(comm, values), [*components])


def _own_properties(comm: Communicator, atoms: _Atoms) -> dict[str, _Property]:
    elements = atoms.elements or Coded(np.zeros(len(atoms.ids), int), ["X"])
    properties = {
        "species": _Property("S", [elements]),
        "pos": _property(comm, atoms.positions),
        "id": _property(comm, atoms.ids),
        "type": _property(comm, atoms.types),
    }
    if not _are_symbols(elements):
        # Given atomic numbers, ASE drops the species unread, so it gets the names once more.
        numbers = [str(_ATOMIC_NUMBERS.get(word.capitalize(), 0)) for word in elements.words]
        properties["Z"] = _Property("I", [Coded(elements.values, numbers)])
        properties["species_name"] = properties["species"]
    return properties


def _xyz_name(name: str) -> str:
    spelled = identifier(name)
    return f"{spelled}_value" if spelled.lower() in _XYZ_RESERVED else spelled


def _xyz_properties(comm: Communicator, atoms: _Atoms) -> dict[str, _Property]:
    table = {name: values for name, values in atoms.values.items() if values.shape[1:] != (0,)}
    properties = _own_properties(comm, atoms)
    if (masses := _take(table, "mass", "fiu")) is not None:
        properties["masses"] = _property(comm, masses)
    others = [_property(comm, values) for values in table.values()]

    def claims(place: int, name: str) -> list[str]:
        """ASE names a vector's components by their numbers."""
        width = len(others[place].columns)
        components = [f"{name}{number}" for number in range(width)] if width > 1 else []
        return [_XYZ_ALIASES.get(name, name), *components]

    names = distinct_names(list(table), _xyz_name, [*properties, "pos0", "pos1", "pos2"], claims)
    return properties | dict(zip(names, others))


def write_xyz(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    comm = files.comm
    atoms = _atoms_of(comm, result)
    properties = _xyz_properties(comm, atoms)
    keys = [
        f'Lattice="{_spaced(atoms.edges)}"',
        f'Origin="{_spaced(atoms.origin)}"',
        "Properties=" + ":".join(f"{name}:{each.code}:{len(each.columns)}" for name, each in properties.items()),
        f'pbc="{_spaced(np.where(atoms.periodic, "T", "F"))}"',
    ]
    if (timestep := result.parameters.get("timestep")) is not None:
        keys.append(f"timestep={timestep}")
    head = f"{comm.sum(len(atoms.ids))}\n{' '.join(keys)}\n"
    columns = [column for each in properties.values() for column in each.columns]
    write_sections(files, path, [once(comm, head), separated_rows(columns, " ")])


def _box_item(atoms: _Atoms) -> list[str]:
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
    return [f"ITEM: BOX BOUNDS {words}{_spaced(np.where(atoms.periodic, 'pp', 'ff'))}", *map(_spaced, rows)]


def _dump_name(name: str, values: np.ndarray) -> str:
    """As LAMMPS names a custom property: d_ for reals and i_ for integers, or d2_ and i2_ for vectors."""
    is_real = values.dtype.kind == "f"
    match = _DUMP_PREFIXED.fullmatch(name)
    if match and not (is_real and match["prefix"].startswith("i")):
        return name
    letter = "d" if is_real else "i"
    return f"{letter}_{identifier(name)}" if values.ndim == 1 else f"{letter}2_{identifier(name)}"


def _dump_values(values: Table) -> Table:
    numbers = {name for name, column in values.items() if column.dtype.kind in "fiu" and column.ndim == 1}
    attributes = {name for group in _DUMP_ATTRIBUTES if numbers.issuperset(group) for name in group}

    def spell(name: str) -> str:
        return name if name in attributes else _dump_name(name, values[name])

    # A name that is an identifier has the first right to its prefixed form.
    names = sorted(values, key=lambda name: identifier(name) != name)
    spelled = dict(zip(names, distinct_names(names, spell)))
    table = {spelled[name]: column for name, column in values.items()}
    table |= {name: values[name] for name in _DUMP_DOUBLED if name in numbers}
    return scalar_columns(table, "{}[{}]", first=1)


def write_dump(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    """ASE takes no text in a dump but chemical symbols. Other words become numbers, which the header explains."""
    comm = files.comm
    atoms = _atoms_of(comm, result)
    columns: dict[str, Column] = {"id": atoms.ids, "type": atoms.types, **dict(zip("xyz", atoms.positions.T))}
    values = dict(atoms.values)
    if atoms.elements and _are_symbols(atoms.elements):
        columns["element"] = atoms.elements
    elif atoms.elements:
        names = np.array(atoms.elements.words, str)[atoms.elements.values]
        values = dict(zip(distinct_names(["element", *values]), [names, *values.values()]))
    legends = []
    for name, column in _dump_values(values).items():
        columns[name] = column
        if column.dtype.kind == "U":
            places, words = _as_words(comm, column)
            columns[name] = places + 1
            legends += [f"ITEM: NAMES OF {name}", " ".join(words)]
    timestep = result.parameters.get("timestep")
    if timestep is None:
        timestep = result.parameters.get("frame") or 0
    head = ["ITEM: TIMESTEP", str(timestep), "ITEM: NUMBER OF ATOMS", str(comm.sum(len(atoms.ids)))]
    head += [*_box_item(atoms), *legends, f"ITEM: ATOMS {' '.join(columns)}\n"]
    write_sections(files, path, [once(comm, "\n".join(head)), separated_rows(list(columns.values()), " ")])
