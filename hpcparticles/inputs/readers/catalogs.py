"""Halo catalogs: the group files of Gadget-4 and AREPO, and Rockstar's lists."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcparticles.data.catalog import Catalog
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.dispatch import read_particles
from hpcparticles.inputs.readers.gadget_header import group_units, header_values, part_count
from hpcparticles.inputs.readers.lines import Lines, encoding_of, head_of
from hpcparticles.inputs.readers.parts import all_parts, first_part
from hpcparticles.inputs.reading import open_hdf5, reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator

_GROUP_RADII = {
    "R200": "Group_R_Crit200",
    "R500": "Group_R_Crit500",
    "R200m": "Group_R_Mean200",
    "Rvir": "Group_R_TopHat200",
}
_CRITICAL_DENSITY = 2.77536627e11  # today, in Msun/h per (Mpc/h)³
_NUMBER = r"\s*=\s*([-+.\deE]+)"


def _group_catalog(path: Path) -> Catalog:
    with open_hdf5(path) as file:
        paths, claimed = all_parts(path, part_count(file)), header_values(file, "Ngroups_Total")
        units = group_units(file)
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    for part in paths:
        with open_hdf5(part) as file:
            for name in {"GroupPos", "GroupMass", "Group_M_Crit200", *_GROUP_RADII.values()} & set(
                file.get("Group", ())
            ):
                columns[name].append(file["Group"][name][:].astype(float))
    joined = {name: np.concatenate(parts) for name, parts in columns.items()}
    count = len(joined.get("GroupPos", ()))
    if not count or any(len(each) != count for each in joined.values()) or claimed.tolist() not in ([], [count]):
        raise InputError(f"it has the positions of {count} groups, and its header counts {claimed.sum():.0f}")
    radii = {kind: joined[name] for kind, name in _GROUP_RADII.items() if name in joined}
    masses = joined.get("Group_M_Crit200", joined.get("GroupMass", np.full(count, np.nan)))
    return Catalog(joined["GroupPos"], np.arange(count), masses, radii, units)


def _rockstar_names(path: Path) -> list[str] | None:
    with Lines(path) as lines:
        first = lines.next()
    names = [re.sub(r"\(\d+\)$", "", name).lower() for name in first.lstrip("#").split()]
    return names if first.startswith("#") and {"id", "x", "y", "z", "vmax"} <= set(names) else None


def _rockstar_catalog(path: Path, names: list[str]) -> Catalog:
    """Positions are in comoving Mpc/h, radii in comoving kpc/h and masses in Msun/h."""
    with Lines(path) as lines:
        comments = "".join(itertools.takewhile(lambda line: line.startswith("#"), iter(lines.next, "")))
    scale, matter, dark_energy, hubble = (
        float(match[1]) if (match := re.search(rf"\b{name}{_NUMBER}", comments)) else None
        for name in ("a", "Om", "Ol", "h(?:0)?")
    )
    wanted = [name for name in names if re.fullmatch(r"id|x|y|z|scale|[mr](vir|\d+[bc])", name)]
    with Lines(path) as lines:
        rows = np.loadtxt(
            lines.stream,
            [(name, "i8" if name == "id" else "f8") for name in wanted],
            usecols=[names.index(name) for name in wanted],
            ndmin=1,
        )
    if not len(rows):
        raise InputError("it lists no halos")
    scale = scale or (float(rows["scale"][0]) if "scale" in wanted else None)
    radii = {"R" + name[1:].replace("c", "").replace("b", "m"): rows[name] / 1e3 for name in wanted if name[0] == "r"}
    if "m200c" in wanted and "R200" not in radii and scale and matter and dark_energy is not None:
        density = _CRITICAL_DENSITY * (matter + (1 - matter - dark_energy) * scale + dark_energy * scale**3)  # comoving
        radii["R200"] = np.cbrt(rows["m200c"] / (200 * density * 4 * np.pi / 3))
    masses = rows["mvir" if "mvir" in wanted else next(name for name in wanted if name[0] == "m")]
    return Catalog(
        np.column_stack([rows[axis] for axis in "xyz"]),
        rows["id"],
        masses,
        radii,
        Units("Mpc/h", "Msun/h", hubble, scale),
    )


def _catalog_or_none(path: Path) -> Catalog | None:
    path = first_part(path) if path.is_dir() else path
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            is_groups = "Header" in file and ("Group" in file or "Ngroups_Total" in file["Header"].attrs)
        return _group_catalog(path) if is_groups else None
    names = _rockstar_names(path) if encoding_of(head_of(path, 4096)) else None
    return _rockstar_catalog(path, names) if names else None


def read_centers(comm: Communicator, path: Path) -> Catalog | None:
    """None if it is some other file."""
    with comm.guard(), reading(path):
        return comm.broadcast(_catalog_or_none(path) if comm.rank == 0 else None)


@collective()
def read_catalog(path: PathLike, *, comm: Comm | None = None) -> Catalog:
    """The halos in the group files of Gadget-4 or AREPO, given by one part or their folder, or in a Rockstar list.

    The masses are M200c for groups, and Mvir for Rockstar. Pass it to `stamps` as the centers.
    """
    catalog = read_centers(Communicator.of(comm), Path(path))
    if catalog is None:
        raise InputError(f"{path}: it is neither a group file of Gadget-4 or AREPO nor a list of Rockstar")
    return catalog


def open_centers(path: PathLike, *, comm: Comm | None = None, **options: Any) -> Any:  # noqa: ANN401
    """A halo catalog, or else the particles of any other file."""
    return read_centers(Communicator.of(comm), Path(path)) or read_particles(path, **options, comm=comm)
