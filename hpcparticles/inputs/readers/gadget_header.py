"""What the header groups of a Gadget, AREPO, GIZMO or SWIFT file say of its box and units."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from hpcparticles.data.types import Setting
from hpcparticles.data.unit_names import Unit, unit_named
from hpcparticles.data.units import ROUNDING, Background, Units, length_name, mass_name
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.gadget_gas import TEMPERATURE, Gas
from hpcparticles.inputs.readers.gadget_units import KILOMETER, GadgetSettings, speed_name, times_of
from hpcparticles.inputs.readers.request import FileBox

# The powers of h and of the scale factor, and the unit in cgs, as each code calls them on a dataset.
_H_NAMES = ("h_scaling", "h-scale exponent", "h-scale-exponent")
_A_NAMES = ("a_scaling", "a-scale exponent", "aexp-scale-exponent")
_CGS_NAMES = ("to_cgs", "CGSConversionFactor", "Conversion factor to CGS (not including cosmological corrections)")
_SWIFT_LENGTH, _SWIFT_TIME = "Unit length in cgs (U_L)", "Unit time in cgs (U_t)"
MASS_NAMES = ("Masses", "Mass", "DynamicalMasses")
_GIZMO_KERNELS = {3: "cubic", 4: "quartic", 5: "quintic", 6: "wendland2", 7: "wendland4", 9: "wendland6"}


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


def cell_of(file: h5py.File) -> FileBox | None:
    sides = header_values(file, "BoxSize").astype(float)
    if len(sides) not in (1, 3):
        return None
    if len(sides) == 1:
        # AREPO stretches the box, and Gadget-4 shrinks it.
        sides = sides * [
            (setting(file, f"LONG_{axis}") or 1) / 2 ** (setting(file, f"LONG_{axis}_BITS") or 0) for axis in "XYZ"
        ]
    periodic = setting(file, "PeriodicBoundariesOn", "InitialConditions:periodic", "PERIODIC", "BOX_PERIODIC")
    return FileBox.upright(np.zeros(3), sides, None if periodic is None else (bool(periodic),) * 3)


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
        raise InputError(f"its particle types give their {datasets[0]} in different units; choose one with `types`")
    return values[0] if values else None


def _unit_setting(file: h5py.File, group: str, name: str) -> float | None:
    attributes = file[group].attrs if group in file else {}
    return float(np.ravel(attributes[name])[0]) if name in attributes else None


def _swift_speed(file: h5py.File) -> float | None:
    centimeters, seconds = (_unit_setting(file, "Units", name) for name in (_SWIFT_LENGTH, _SWIFT_TIME))
    return centimeters / seconds if centimeters and seconds else None


def _swift_units(file: h5py.File, centimeters: float, grams: float) -> Units:
    """Its velocities are peculiar ones. Its H is in the run's own unit of time, which may not be the snapshot's."""
    length, mass = length_name(centimeters), mass_name(grams)
    scale_factor, rate = setting(file, "Scale-factor") or 1.0, setting(file, "H [internal units]")
    if not rate:
        return Units(length, mass, None, scale_factor)
    seconds, own_seconds = (_unit_setting(file, group, _SWIFT_TIME) for group in ("Units", "InternalCodeUnits"))
    rate *= seconds / own_seconds if seconds and own_seconds else 1
    hubble, matter = setting(file, "h"), setting(file, "Omega_m")
    matter = matter or (setting(file, "Omega_cdm") or 0) + (setting(file, "Omega_b") or 0)
    matter += setting(file, "Omega_nu_0") or 0
    dark_energy = setting(file, "Omega_lambda") or 0, setting(file, "w_0") or -1.0, setting(file, "w_a") or 0.0
    background = Background(100 * (hubble or 0), matter, *dark_energy) if matter else None
    shift = f"{1 / (scale_factor * rate)!r} {length}"
    return Units(length, mass, hubble or None, scale_factor, velocity_shift=shift, _background=background)


def _gadget_settings(file: h5py.File) -> GadgetSettings:
    hubble, comoving = setting(file, "HubbleParam"), setting(file, "ComovingIntegrationOn")
    centimeters, grams = setting(file, "UnitLength_in_cm"), setting(file, "UnitMass_in_g")
    if not centimeters and (centimeters := setting(file, "UnitLength_In_CGS")):  # GIZMO has divided these by h
        hubble = hubble or 1.0
        centimeters, grams = centimeters * hubble, (setting(file, "UnitMass_In_CGS") or 0) * hubble
    return GadgetSettings(
        setting(file, "Time") or 0,
        setting(file, "Redshift") or 0,
        setting(file, "Omega0", "Omega_Matter") or 0,
        setting(file, "OmegaLambda", "Omega_Lambda") or 0,
        hubble,
        None if comoving is None else bool(comoving),
        centimeters,
        grams,
        setting(file, "UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS"),
        setting(file, "Hubble"),
    )


def units_of(file: h5py.File, kinds: Sequence[int], notes: list[str]) -> Units:
    """A dataset's own attributes come before the header's. `notes` is told where the two differ."""
    centimeters, grams = setting(file, _SWIFT_LENGTH), setting(file, "Unit mass in cgs (U_M)")
    if centimeters and grams:
        return _swift_units(file, centimeters, grams)
    settings = _gadget_settings(file)
    units, names = settings.units, {}
    length_power = _declared(file, kinds, ["Coordinates"], _H_NAMES)
    for what, datasets, size, name_of in (
        ("length", ("Coordinates",), settings.centimeters, length_name),
        ("mass", MASS_NAMES, settings.grams, mass_name),
    ):
        own_size = _declared(file, kinds, datasets, _CGS_NAMES)
        if own_size and size and not math.isclose(own_size, size, rel_tol=ROUNDING):
            notes.append(f"the header's unit of {what} is {name_of(size)}, and {datasets[0]} has {name_of(own_size)}")
        power = _declared(file, kinds, datasets, _H_NAMES)
        power = length_power if power is None else power  # for the MassTable
        if power not in (None, 0, -1):
            raise InputError(f"its {datasets[0]} scale with h to the power {power:g}, which is not supported")
        size = own_size or size
        names[what] = settings.unit_name(name_of, size, power != 0) if size and size > 0 else None
    if length_power == 0 and settings.is_comoving and settings.hubble_param not in (None, 0, 1):
        notes.append(f"the header has HubbleParam {settings.hubble_param:g}, and Coordinates has h_scaling 0")
    scale_factor = units.scale_factor
    if _declared(file, kinds, ["Coordinates"], _A_NAMES) == 0 and scale_factor != 1:
        notes.append("the header says that the run is comoving, and Coordinates has a_scaling 0")
        scale_factor = 1.0
    return dataclasses.replace(units, length=names["length"], mass=names["mass"], scale_factor=scale_factor)


def _kernel_of(file: h5py.File) -> str | None:
    """SWIFT has a text such as "Wendland C2", GIZMO a number, and Gadget-4 an option of its build."""
    if (number := setting(file, "Kernel_Function_ID")) is not None:
        return _GIZMO_KERNELS.get(int(number), f"GIZMO's number {number:g}")
    if "HydroScheme" in file and "Kernel function" in file["HydroScheme"].attrs:
        text = np.ravel(file["HydroScheme"].attrs["Kernel function"]).astype(str)[0]
        known = re.match(r"cubic|quartic|quintic|wendland[246]", re.sub(r"[ _-]c?", "", text.lower()))
        return known[0] if known else str(text)
    return next((f"wendland{order}" for order in (2, 4, 6) if setting(file, f"WENDLAND_C{order}_KERNEL")), None)


def run_parameters(file: h5py.File, units: Units) -> dict[str, Setting]:
    """The snapshot's time, and the kernel of its smoothing lengths if it names one."""
    if seconds := _unit_setting(file, "Units", _SWIFT_TIME):
        is_comoving = bool(setting(file, "Cosmological run")) or units.scale_factor != 1
        times = times_of(setting(file, "Scale-factor" if is_comoving else "Time") or 0, is_comoving, seconds)
    else:
        times = _gadget_settings(file).times(units)
    kernel = _kernel_of(file)
    return times | ({"kernel": kernel} if kernel else {})


def gas_of(file: h5py.File, energies: Mapping[str, Any]) -> Gas:
    """`energies` are the attributes of the dataset of internal energies."""
    if setting(file, "Flag_Entropy_ICs"):
        raise InputError("it has entropies in place of internal energies, so it gives no temperature")
    gamma = setting(file, "Adiabatic index", "GAMMA", "EOS_GAMMA") or 5 / 3
    settings, swift_speed = _gadget_settings(file), _swift_speed(file)
    own = {name: float(np.ravel(energies[name])[0]) for name in (*_CGS_NAMES, *_A_NAMES) if name in energies}
    size = next(filter(None, map(own.get, _CGS_NAMES)), (swift_speed or settings.speed or KILOMETER) ** 2)
    a_power = next((own[name] for name in _A_NAMES if name in own), 3 - 3 * gamma if swift_speed else 0)
    scale_factor = (setting(file, "Scale-factor") if swift_speed else settings.units.scale_factor) or 1
    stated = {
        "hydrogen": setting(file, "Hydrogen mass fraction", "HYDROGEN_MASSFRAC"),
        "ionized_above": setting(file, "Hydrogen ionization transition temperature"),
    }
    return Gas(size * scale_factor**a_power, gamma, **{name: value for name, value in stated.items() if value})


def group_units(file: h5py.File) -> Units | None:
    """A group file has the code units of its snapshot, which None stands for. Only a cosmological header tells them."""
    units = units_of(file, [], [])
    return units if units.length and _gadget_settings(file).is_comoving else None


def _stated_unit(attributes: Mapping[str, Any]) -> str | None:
    """From a dataset's size in cgs and its dimensions, as AREPO, Gadget-4 and SWIFT write them."""

    def first(*names: str) -> float:
        return next((float(np.ravel(attributes[name])[0]) for name in names if name in attributes), 0.0)

    speed = first("velocity_scaling")
    powers = {
        "g": first("mass_scaling", "U_M exponent"),
        "cm": first("length_scaling", "U_L exponent") + speed,
        "s": first("U_t exponent") - speed,
        "K": first("U_T exponent"),
        "A": first("U_I exponent"),
    }
    size, powers = first(*_CGS_NAMES), {name: power for name, power in powers.items() if power}
    if not (size > 0 and powers):
        return None
    if powers == {"g": 1}:
        base = mass_name(size)
    elif powers == {"cm": 1}:
        base = length_name(size)
    elif powers == {"cm": 1, "s": -1}:
        base = speed_name(size)
    else:
        names = " ".join(name if power == 1 else f"{name}**{power:g}" for name, power in powers.items())
        base = names if size == 1 else f"{size:.7g} {names}"
    return str(Unit(base, first(*_H_NAMES), first(*_A_NAMES)))


def field_units_of(file: h5py.File, kind: int, names: Sequence[str], units: Units) -> dict[str, str]:
    """Of some fields of one particle type. A length that is in the unit of the coordinates needs none."""
    datasets = {name.lower(): item for name, item in file[f"PartType{kind}"].items()}
    settings, is_swift = _gadget_settings(file), setting(file, _SWIFT_LENGTH) is not None
    found = {}
    for name in names:
        stored = re.sub(r":\d+$", "", name).lower()
        is_velocity = stored in ("vx", "vy", "vz", "velocities", "velocity")
        dataset = datasets.get("velocities", datasets.get("velocity")) if is_velocity else datasets.get(stored)
        if stored == TEMPERATURE and dataset is None:
            dataset = datasets.get("temperatures")
        unit = None if dataset is None else _stated_unit(dataset.attrs)
        if unit is None and is_velocity and is_swift:
            unit = speed_name(speed) if (speed := _swift_speed(file)) else None
        elif unit is None and is_velocity:
            unit = settings.velocity_unit
        elif unit is None and stored in (TEMPERATURE, "temperatures"):
            unit = "K"
        elif unit is None and stored == "internalenergy" and not is_swift and not setting(file, "Flag_Entropy_ICs"):
            unit = settings.energy_unit
        elif unit is None and stored == "starformationrate":
            unit = "Msun/yr"
        elif unit is None and re.search(r"mass(es)?$", stored):
            unit = units.mass
        if unit and not (units.length and unit_named(unit).base == unit_named(units.length).base):
            found[name] = str(unit_named(unit)._replace(h_power=0)) if settings.hubble_param == 1 else unit
    return found
