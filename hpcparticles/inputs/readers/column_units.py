"""The units that a table gives for its columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hpcparticles.data.conversion import convert
from hpcparticles.data.particles import Particles
from hpcparticles.data.unit_names import plain_spelling, unit_named
from hpcparticles.data.units import CENTIMETERS, Units, stated_units
from hpcparticles.errors import InputError

AXIS_UNIT = "axis_unit"  # among the parameters, for coordinates in a unit that is no known length
_NO_TIME = Units(scale_factor=None)
_COMMON = {"length": {*CENTIMETERS, "mm", "um", "nm", "Angstrom"}, "mass": {"kg", "g", "Msun", "1e10 Msun", "u"}}


def is_unit_of(text: str, quantity: str) -> bool:
    unit = unit_named(text)
    if unit.base in _COMMON[quantity]:  # which spares the import of Astropy
        return True
    return unit.astropy is not None and unit.astropy.physical_type == quantity


def is_unit_of_mass(text: str | None) -> bool:
    """A column with no unit may be a mass too."""
    return text is None or is_unit_of(text, "mass")


def astropy_units(description: Sequence[str]) -> dict[str, str]:
    """By column, from the lines of YAML with which Astropy describes a table."""
    from astropy.table.meta import get_header_from_yaml

    described = get_header_from_yaml(description)["datatype"]
    return {column["name"]: column["unit"] for column in described if "unit" in column}


def state_units(
    particles: Particles, axes: Sequence[str | None], others: Mapping[str, str | None], are_chosen: bool
) -> None:
    """Brings the axes to one unit, and records the units. `others` has those of "masses" and of the fields.

    Axes that are no lengths, such as degrees, stay as they are, if they are alike or the user chose them.
    """
    length = None
    axes = [plain_spelling(unit) if unit else None for unit in axes]
    if all(unit and is_unit_of(unit, "length") for unit in axes):
        length = str(axes[0])
        for axis, unit in enumerate(axes):
            if unit != length:
                particles.positions = particles.positions.astype(float, copy=False)
                particles.positions[:, axis] *= convert(1.0, str(unit), length, _NO_TIME, f"the axis {'xyz'[axis]}")
    elif len(set(axes)) > 1 and not are_chosen:
        raise InputError(
            f"its coordinates have different units: {', '.join(unit or 'none' for unit in axes)}; "
            "to use them as they are, choose them with `columns`"
        )
    elif axes[0] and not are_chosen:
        particles.parameters[AXIS_UNIT] = axes[0]
    mass = others.get("masses") if is_unit_of_mass(others.get("masses")) else None
    if mass and unit_named(mass).is_logarithmic and particles.masses is not None:
        mass = str(unit_named(mass)._replace(is_logarithmic=False))
        particles.masses = 10.0 ** particles.masses.astype(float)
    particles.units = stated_units(length, mass and plain_spelling(mass))
    particles.field_units = {name: unit for name in particles.fields if (unit := others.get(name))}
