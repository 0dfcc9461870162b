"""Halo catalogs in HDF5: the groups of Gadget-4, AREPO and SWIFT, the properties of VELOCIraptor, and our own."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from hpcparticles.data.recording import recorded_domain, recorded_units
from hpcparticles.data.units import CENTIMETERS, SOLAR_MASS_GRAMS, Units, length_name, mass_name
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.gadget_header import cell_of, group_units, header_values, part_count, units_of
from hpcparticles.inputs.readers.halos import MASS, PARENT, Halos, halos_from
from hpcparticles.inputs.readers.named_arrays import per_particle, require_stored
from hpcparticles.inputs.readers.parts import all_parts
from hpcparticles.inputs.readers.plain_hdf5 import datasets_in
from hpcparticles.inputs.readers.request import Columns, ReadRequest, Segment
from hpcparticles.inputs.reading import open_hdf5
from hpcparticles.inputs.saved_results import put_in_domain

# For each of our columns, the datasets that may hold it, the best first.
_GADGET = {
    MASS: ["Group_M_Crit200", "GroupMass"],
    "#R200": ["Group_R_Crit200"],
    "#R500": ["Group_R_Crit500"],
    "#R200m": ["Group_R_Mean200"],
    "#Rvir": ["Group_R_TopHat200"],
}
_SWIFT = {"ids": ["GroupIDs"], MASS: ["Masses"], "#Rfof": ["Radii"]}
_VELOCIRAPTOR = {
    "ids": ["ID"],
    PARENT: ["hostHaloID"],
    MASS: ["Mass_200crit", "Mvir", "Mass_tot"],
    "#R200": ["R_200crit"],
    "#R500": ["SO_R_500_rhocrit"],
    "#R200m": ["R_200mean"],
    "#Rvir": ["R_BN98", "Rvir"],
}


def _read_groups(
    request: ReadRequest,
    paths: Sequence[Path],
    folder: str,
    axes: Sequence[str],
    wanted: Mapping[str, list[str]],
    claimed: np.ndarray,
) -> Columns:
    """`claimed` is the header's count of all groups, or empty."""

    def read_rows(path: Path, first: int, stop: int) -> Columns:
        with open_hdf5(path) as file:
            datasets = datasets_in(file[folder])
            count = len(datasets[axes[0].partition(":")[0]])
            chosen = {key: name for key, names in wanted.items() for name in reversed(names) if name in datasets}
            chosen |= {name: name for name in request.fields}
            for name in [*axes, *chosen.values()]:
                require_stored(datasets.get(name.partition(":")[0]))
            columns = {key: per_particle(datasets, name, count, slice(first, stop)) for key, name in chosen.items()}
            positions = [per_particle(datasets, axis, count, slice(first, stop)) for axis in axes]
        types = {key: np.int64 if key in ("ids", PARENT) else float for key in columns}
        return {"positions": np.column_stack(positions).astype(float)} | {
            key: values.astype(types[key]) for key, values in columns.items()
        }

    def count_in(path: Path) -> int:
        with open_hdf5(path) as file:
            positions = file.get(f"{folder}/{axes[0].partition(':')[0]}")
            return len(positions) if positions is not None and positions.shape else 0

    counts = request.comm.broadcast([count_in(path) for path in paths] if request.comm.rank == 0 else None)
    if not sum(counts) or claimed.tolist() not in ([], [sum(counts)]):
        raise InputError(f"it has the positions of {sum(counts)} groups, and its header counts {claimed.sum():.0f}")
    return request.assemble([Segment(count, functools.partial(read_rows, path)) for path, count in zip(paths, counts)])


def _read_friends_of_friends(request: ReadRequest, file: h5py.File, is_swift: bool) -> Halos:
    """They have the code units of their snapshot, and none is a subhalo."""
    paths = all_parts(request.path, 1 if header_values(file, "Virtual", 0)[0] else part_count(file))
    folder, center, wanted = ("Groups", "Centres", _SWIFT) if is_swift else ("Group", "GroupPos", _GADGET)
    claimed = header_values(file, "NumGroups_Total" if is_swift else "Ngroups_Total")
    columns = _read_groups(request, paths, folder, [f"{center}:{axis}" for axis in range(3)], wanted, claimed)
    count = len(columns["positions"])
    columns.setdefault("ids", np.arange(count) + request.comm.bounds(count)[request.comm.rank])
    columns[PARENT] = np.full(count, -1)
    units = units_of(file, [], []) if is_swift else group_units(file)
    return halos_from(columns, "SWIFT groups" if is_swift else "Gadget groups", units, cell_of(file))


def _attribute(file: h5py.File, *names: str) -> float | None:
    """Older files have numbers at the root, and newer ones texts in groups."""
    places = [file[name].attrs for name in ("UnitInfo", "SimulationInfo", "/") if name in file]
    return next((float(np.ravel(place[name])[0]) for name in names for place in places if name in place), None)


def _read_velociraptor(request: ReadRequest, file: h5py.File) -> Halos:
    """Its numbers are physical, or else comoving and over h. They become comoving in either case."""
    kpc, suns = _attribute(file, "Length_unit_to_kpc"), _attribute(file, "Mass_unit_to_solarmass")
    is_comoving = bool(_attribute(file, "Comoving_or_Physical"))
    scale = _attribute(file, "ScaleFactor", "Time") if _attribute(file, "Cosmological_Sim") != 0 else 1.0
    if not kpc or not (scale or is_comoving):
        raise InputError("it is a catalog of VELOCIraptor that lacks its Length_unit_to_kpc or its ScaleFactor")
    paths = all_parts(request.path, int(np.ravel(file.get("Num_of_files", 1))[0]))
    claimed = np.ravel(file.get("Total_num_of_groups", ()))
    columns = _read_groups(request, paths, "/", ["Xc", "Yc", "Zc"], _VELOCIRAPTOR, claimed)
    for name, values in columns.items():
        if not is_comoving and (name == "positions" or name.startswith("#R")):
            values /= scale
    over_h = "/h" if is_comoving else ""
    length = length_name(kpc * CENTIMETERS["kpc"]) + over_h
    mass = mass_name(suns * SOLAR_MASS_GRAMS) + over_h if suns else None
    return halos_from(columns, "VELOCIraptor", Units(length, mass, _attribute(file, "h_val") or None, scale or None))


def _read_own(request: ReadRequest, file: h5py.File) -> Halos:
    if not len(file["centers"]):
        raise InputError("it is a catalog with no halos")
    wanted = {"ids": ["ids"], MASS: ["masses"]} | {f"#{name}": [f"radii/{name}"] for name in file.get("radii", ())}
    columns = _read_groups(request, [request.path], "/", [f"centers:{axis}" for axis in range(3)], wanted, np.empty(0))
    columns[PARENT] = np.full(len(columns["positions"]), -1)
    halos = halos_from(columns, "hpcparticles halos", recorded_units(file.attrs))
    put_in_domain(halos.particles, "halos", recorded_domain(file.attrs))
    return halos


def read_halo_groups(request: ReadRequest, file: h5py.File) -> Halos | None:
    """None if it is some other file."""
    if "format_version" in file.attrs and str(file.attrs.get("kind")) == "halos":
        request.allow("a halo catalog")
        return _read_own(request, file)
    header = file["Header"].attrs if "Header" in file else {}
    has_particles = any(name.startswith("PartType") for name in file)
    is_swift = "NumGroups_Total" in header or ("Header" in file and "Groups/Centres" in file)
    is_gadget = "Header" in file and ("Group" in file or "Ngroups_Total" in header)
    if has_particles or not (is_swift or is_gadget or "Total_num_of_groups" in file):
        return None
    request.allow("a halo catalog")
    if is_swift or is_gadget:
        return _read_friends_of_friends(request, file, is_swift)
    if "Xc" not in file and np.ravel(file.get("Num_of_groups", 1))[0]:
        raise InputError("it is an output of VELOCIraptor with no centers; give its .properties file")
    return _read_velociraptor(request, file)
