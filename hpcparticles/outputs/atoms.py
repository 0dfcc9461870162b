"""Results for each particle as atoms in a box, which extended XYZ and LAMMPS dumps hold for OVITO and ASE."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result, Table
from hpcparticles.outputs.columns import coded, plain_columns
from hpcparticles.outputs.names import distinct_names
from hpcparticles.outputs.text_rows import Coded
from hpcparticles.parallel.communicator import Communicator

_SYMBOLS = """
    X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr Nb
    Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg
    Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
""".split()  # noqa: SIM905
ATOMIC_NUMBERS = {symbol: number for number, symbol in enumerate(_SYMBOLS)}  # X stands for no element


class Atoms(NamedTuple):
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


def take_column(table: Table, name: str, kinds: str) -> np.ndarray | None:
    """Removes a column if it can be what its name says, as a field that was interpolated from ids cannot."""
    if name in table and table[name].dtype.kind in kinds and table[name].ndim == 1:
        return table.pop(name)
    return None


def _single_word(text: str) -> str:
    return "".join(each if each.isprintable() and each not in " \"'#" else "_" for each in text) or "_"


def as_words(comm: Communicator, text: np.ndarray) -> Coded:
    places, words = coded(comm, text)
    return Coded(places, distinct_names(words, _single_word))


def atoms_of(comm: Communicator, result: Result | Particles) -> Atoms:
    cloud = result._cloud(comm)
    table = plain_columns(comm, cloud.table)
    dims = len(cloud.origin)
    positions = take_positions(table, dims)
    count = len(positions)
    frame = result.parameters.get("frame")
    if frame is not None and "frame" in table and not comm.any((table["frame"] != frame).any()):
        del table["frame"]  # it tells the frames of a CSV apart, and this file has only one
    ids = take_column(table, "id", "iu")
    if ids is None:
        ids = comm.bounds(count)[comm.rank] + np.arange(count)
    names = take_column(table, "element", "U")
    elements = None if names is None else as_words(comm, names)
    types = take_column(table, "type", "iu")
    if types is None:
        types = np.ones(count, int) if elements is None else elements.values + 1
    origin = np.full(3, -0.5)
    origin[:dims] = cloud.origin
    edges = np.eye(3)
    edges[:dims, :dims] = cloud.edges
    periodic = np.zeros(3, bool)
    periodic[:dims] = cloud.periodic
    return Atoms(ids, types, elements, positions, table, origin, edges, periodic)


def spaced(values: np.ndarray) -> str:
    return " ".join(map(str, np.ravel(values).tolist()))


def are_symbols(elements: Coded) -> bool:
    return all(word in ATOMIC_NUMBERS for word in elements.words)
