"""What the header groups of a Gadget, AREPO, GIZMO or SWIFT file say of its box and units."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Sequence

import h5py
import numpy as np

from hpcparticles.data.units import Units, length_name, mass_name
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.gadget_units import Epoch, gadget_units
from hpcparticles.inputs.readers.request import Cell

# The powers of h and of the scale factor, and the unit in cgs, as each code calls them on a dataset.
_H_NAMES = ("h_scaling", "h-scale exponent", "h-scale-exponent")
_A_NAMES = ("a_scaling", "a-scale exponent", "aexp-scale-exponent")
_CGS_NAMES = ("to_cgs", "CGSConversionFactor", "Conversion factor to CGS (not including cosmological corrections)")
MASS_NAMES = ("Masses", "Mass", "DynamicalMasses")


def header_values(file: h5py.File, name: str, default: int | tuple[()] = ()) -> np.ndarray:
    return np.ravel(file["Header"].attrs.get(name, default))


def setting(file: h5py.File, *names: str) -> float | None:
    """A number from whichever group a code keeps it in. An option that is only defined counts as 1."""
    for group in ("Header", "Parameters", "Units", "Config", "RuntimePars", "HydroScheme", "Cosmology"):
        for name in set(names) & set(file[group].attrs if group in file else ()):
            value = np.ravel(file[group].attrs[name])[:1].tolist()
            with contextlib.suppress(ValueError, TypeError):
                return float(value[0]) if value and value[0] not in (b"", "") else 1.0
    return None


def cell_of(file: h5py.File) -> Cell | None:
    sides = header_values(file, "BoxSize").astype(float)
    if len(sides) not in (1, 3):
        return None
    if len(sides) == 1:
        # AREPO stretches the box, and Gadget-4 shrinks it.
        sides = sides * [
            (setting(file, f"LONG_{axis}") or 1) / 2 ** (setting(file, f"LONG_{axis}_BITS") or 0) for axis in "XYZ"
        ]
    periodic = setting(file, "PeriodicBoundariesOn", "InitialConditions:periodic", "PERIODIC")
    return Cell.upright(np.zeros(3), sides, (True,) * 3 if periodic else None)


def part_count(file: h5py.File) -> int:
    pattern = re.compile(r"(num|number|n)_?(of)?_?files_?(per_?\w+)?", re.IGNORECASE)
    return max(
        (int(header_values(file, name)[0]) for name in file["Header"].attrs if pattern.fullmatch(name)), default=1
    )


def claimed_totals(file: h5py.File) -> list[int]:
    low, high = (header_values(file, name).tolist() for name in ("NumPart_Total", "NumPart_Total_HighWord"))
    pairs = itertools.zip_longest(map(int, low), map(int, high), fillvalue=0)
    return [count if count >= 1 << 32 else count % (1 << 32) + (word << 32) for count, word in pairs]


def integer_step(file: h5py.File, dtype: np.dtype) -> float:
    """The length of one unit of Gadget-4's IntCoordinates."""
    side = float(header_values(file, "BoxSize", 0)[0])
    if not side > 0 or ("Config" in file and not setting(file, "PERIODIC")):
        raise InputError("it has IntCoordinates, whose scale the file gives only for a periodic box")
    return side / 2.0 ** (8 * dtype.itemsize)


def _declared(file: h5py.File, kinds: Sequence[int], datasets: Sequence[str], names: Sequence[str]) -> float | None:
    """What the datasets of these particle types say of themselves."""
    paths = [path for kind in kinds for dataset in datasets if (path := f"PartType{kind}/{dataset}") in file]
    values = [
        float(np.ravel(file[path].attrs[name])[0]) for path in paths for name in names if name in file[path].attrs
    ]
    if values and not np.allclose(values, values[0], rtol=1e-6, atol=0):
        raise InputError(f"its particle types give their {datasets[0]} in different units; choose one with --types")
    return values[0] if values else None


def _header_units(file: h5py.File) -> tuple[Units, float | None, float | None]:
    """With the centimeters of a length and the grams of a mass, where it names them."""
    centimeters, grams = setting(file, "Unit length in cgs (U_L)"), setting(file, "Unit mass in cgs (U_M)")
    if centimeters and grams:  # SWIFT, whose velocities are peculiar ones
        scale, rate = setting(file, "Scale-factor") or 1.0, setting(file, "H [internal units]")
        shift = f"{1 / (scale * rate)!r} {length_name(centimeters)}" if rate else None
        hubble = setting(file, "h") if rate else None
        return Units(length_name(centimeters), mass_name(grams), hubble, scale, "", shift), centimeters, grams
    hubble, comoving = setting(file, "HubbleParam"), setting(file, "ComovingIntegrationOn")
    centimeters, grams = setting(file, "UnitLength_in_cm"), setting(file, "UnitMass_in_g")
    speed = setting(file, "UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS")
    if not centimeters and (centimeters := setting(file, "UnitLength_In_CGS")):  # GIZMO has divided these by h
        hubble = hubble or 1.0
        centimeters, grams = centimeters * hubble, (setting(file, "UnitMass_In_CGS") or 0) * hubble
    epoch = Epoch(
        setting(file, "Time") or 0,
        setting(file, "Redshift") or 0,
        setting(file, "Omega0", "Omega_Matter") or 0,
        setting(file, "OmegaLambda", "Omega_Lambda") or 0,
    )
    units = gadget_units(centimeters, grams, hubble, None if comoving is None else bool(comoving), epoch, speed)
    return units, centimeters, grams


def units_of(file: h5py.File, kinds: Sequence[int], doubts: list[str]) -> Units:
    """A dataset's own attributes come before the header's."""
    units, *sizes = _header_units(file)
    names, declared = {}, 0
    for what, datasets, size, name_of in zip(
        ("length", "mass"), (("Coordinates",), MASS_NAMES), sizes, (length_name, mass_name)
    ):
        name, own_size = getattr(units, what), _declared(file, kinds, datasets, _CGS_NAMES)
        base, over_h = name.removesuffix("/h"), name.endswith("/h")
        if own_size and not (size and math.isclose(own_size, size, rel_tol=1e-3)):
            doubts += [
                f"the header's unit of {what} is {base}, and that of {datasets[0]} is {name_of(own_size)}, which is "
                f"followed"
            ] * bool(size)
            base, declared = name_of(own_size), declared + 1
        power = _declared(file, kinds, datasets, _H_NAMES)
        power = _declared(file, kinds, ["Coordinates"], _H_NAMES) if power is None else power  # for the MassTable
        if power not in (None, 0, -1):
            raise InputError(f"its {datasets[0]} scale with h to the power {power:g}, which is not supported")
        if power == 0 and over_h and units.hubble and what == "length":
            doubts.append(
                f"the header has HubbleParam {units.hubble:g}, and the datasets have h_scaling 0, which is followed"
            )
        names[what] = base + "/h" * (over_h if power is None else power == -1 and units.hubble != 1)
    scale, power = units.scale_factor, _declared(file, kinds, ["Coordinates"], _A_NAMES)
    if power == 0 and scale != 1:
        doubts.append("the header says that the run is comoving, and Coordinates has a_scaling 0, which is followed")
        scale = 1.0
    assumed = "" if declared == 2 and units.is_guess and ";" not in units.assumed else units.assumed
    return dataclasses.replace(units, length=names["length"], mass=names["mass"], scale_factor=scale, assumed=assumed)
