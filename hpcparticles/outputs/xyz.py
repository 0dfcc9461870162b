"""Extended XYZ."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.data.units import Units
from hpcparticles.inputs.readers.request import ELEMENT_COLUMNS, TYPE_COLUMNS
from hpcparticles.outputs.atoms import ATOMIC_NUMBERS, Atoms, are_symbols, as_words, atoms_of, spaced, take_column
from hpcparticles.outputs.names import distinct_names, identifier, printable
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import Coded, Column, separated_rows
from hpcparticles.outputs.writing import once, write_sections
from hpcparticles.parallel.communicator import Communicator

_PAST_INTEGERS = 1 << 31  # ASE's are of 32 bits
_PAST_WHOLE_DOUBLES = 1 << 53

# Names, in any case of letters, that ASE, OVITO or our reader would take for something else than a value of each atom.
_RESERVED = """
    symbols atom_types id pos position positions x y z numbers mass masses move_mask velo_mag
    energy free_energy magmom stress dipole dielectric_tensor polarization
""".split()  # noqa: SIM905


class _Quantity(NamedTuple):
    """One that OVITO or ASE knows by name. They force a column of that name into its shape, and keep only one."""

    title: str
    other_names: tuple[str, ...] = ()  # in any case of letters
    width: int = 1
    is_whole: bool = False


_QUANTITIES = [
    _Quantity("Aspherical Shape", ("aspherical_shape",), 3),
    _Quantity("Angular Momentum", ("angular_momentum",), 3),
    _Quantity("Angular Velocity", ("omega",), 3),
    _Quantity("Centrosymmetry", ("centro_symmetry",)),
    _Quantity("Charge", ("charge", "charges")),
    _Quantity("Cluster", ("cluster",), is_whole=True),
    _Quantity("Color", ("color",), 3),
    _Quantity("Coordination", ("n_neighb",), is_whole=True),
    _Quantity("Deformation Gradient", ("deform",), 9),
    _Quantity("Dipole Orientation", ("dipoles",), 3),
    _Quantity("Displacement", ("disp",), 3),
    _Quantity("Force", ("force", "forces"), 3),
    _Quantity("Molecule Identifier", ("molecule",), is_whole=True),
    _Quantity("Orientation", ("orientation",), 4),
    _Quantity("Periodic Image", ("map_shift",), 3, is_whole=True),
    _Quantity("Radius", ("radius",)),
    _Quantity("Selection", ("selection",), is_whole=True),
    _Quantity("Strain Tensor", ("strain",), 6),
    _Quantity("Structure Type", ("structure_type",), is_whole=True),
    _Quantity("Torque", ("torque",), 3),
    _Quantity("Transparency", ("transparency",)),
    _Quantity("Velocity", ("velo",), 3),
]


class _Property(NamedTuple):
    code: str
    columns: list[Column]


def _integer_code(comm: Communicator, values: np.ndarray) -> str:
    """The digits are the same under each code; it only tells the reader what type holds them all."""
    greatest = comm.max(float(max(int(values.max(initial=0)), -int(values.min(initial=0)))))
    if greatest < _PAST_INTEGERS:
        return "I"
    return "R" if greatest < _PAST_WHOLE_DOUBLES else "S"


def _property(comm: Communicator, values: np.ndarray) -> _Property:
    components = [values] if values.ndim == 1 else list(values.T)
    if values.dtype.kind == "U":
        return _Property("S", [as_words(comm, each) for each in components])
    if values.dtype.kind == "b":
        return _Property("L", [Coded(each, ("F", "T")) for each in components])
    return _Property("R" if values.dtype.kind == "f" else _integer_code(comm, values), [*components])


def _own_properties(comm: Communicator, atoms: Atoms) -> dict[str, _Property]:
    elements = atoms.elements or Coded(np.zeros(len(atoms.ids), int), ["X"])
    properties = {
        "species": _Property("S", [elements]),
        "pos": _property(comm, atoms.positions),
        "id": _property(comm, atoms.ids),
        "type": _property(comm, atoms.types),
    }
    if not are_symbols(elements):
        # Given atomic numbers, ASE drops the species unread, so it gets the names once more.
        numbers = [str(ATOMIC_NUMBERS.get(word.capitalize(), 0)) for word in elements.words]
        properties["Z"] = _Property("I", [Coded(elements.values, numbers)])
        properties["species_name"] = properties["species"]
    return properties


def _known_quantity(name: str) -> _Quantity | None:
    return next((each for each in _QUANTITIES if name == each.title or name.lower() in each.other_names), None)


def _fits(column: _Property, quantity: _Quantity) -> bool:
    return len(column.columns) == quantity.width and column.code in ("IL" if quantity.is_whole else "ILR")


def _spelled(name: str, column: _Property) -> str:
    spelled = identifier(name)
    quantity = _known_quantity(spelled)
    if spelled.lower() in (*_RESERVED, *TYPE_COLUMNS, *ELEMENT_COLUMNS) or (quantity and not _fits(column, quantity)):
        return f"{spelled}_value"
    return spelled


def _properties(comm: Communicator, atoms: Atoms) -> dict[str, _Property]:
    table = {name: values for name, values in atoms.values.items() if values.shape[1:] != (0,)}
    properties = _own_properties(comm, atoms)
    if (masses := take_column(table, "mass", "fiu")) is not None:
        properties["masses"] = _property(comm, masses)
    others = {name: _property(comm, values) for name, values in table.items()}
    widths = [len(each.columns) for each in others.values()]

    def claims(place: int, name: str) -> list[str]:
        """ASE names a vector's components by their numbers, and OVITO drops underscores at the end."""
        components = [f"{name}{number}" for number in range(widths[place])] if widths[place] > 1 else []
        quantity = _known_quantity(name)
        return [quantity.title if quantity else name.rstrip("_"), *components]

    taken = [*properties, "pos0", "pos1", "pos2"]
    names = distinct_names(list(others), lambda name: _spelled(name, others[name]), taken, claims)
    return properties | dict(zip(names, others.values()))


def _unit_keys(result: Result | Particles) -> list[str]:
    """Without them, our reader would take the format's Angstroms for granted, as other programs do."""
    units = (result.units if isinstance(result, Particles) else result.base_units) or Units()
    if units.assumed and units.length == "Angstrom":
        return []
    named = {"length_unit": units.length_label or "none", "mass_unit": units.mass}
    texts = {key: printable(unit).replace('"', "_") for key, unit in named.items() if unit}
    return [f'{key}="{text}"' for key, text in texts.items()]


def write_xyz(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    comm = files.comm
    atoms = atoms_of(comm, result)
    properties = _properties(comm, atoms)
    keys = [
        f'Lattice="{spaced(atoms.edges)}"',
        f'Origin="{spaced(atoms.origin)}"',
        "Properties=" + ":".join(f"{name}:{each.code}:{len(each.columns)}" for name, each in properties.items()),
        f'pbc="{spaced(np.where(atoms.periodic, "T", "F"))}"',
        *_unit_keys(result),
    ]
    if (timestep := result.parameters.get("timestep")) is not None:
        keys.append(f"timestep={timestep}")
    head = f"{comm.sum(len(atoms.ids))}\n{' '.join(keys)}\n"
    columns = [column for each in properties.values() for column in each.columns]
    write_sections(files, path, [once(comm, head), separated_rows(columns, " ")])
