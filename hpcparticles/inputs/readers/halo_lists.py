"""Halo catalogs in text: those of Rockstar, Consistent Trees and AHF."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcparticles.data.units import CRITICAL_DENSITY, Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.halos import MASS, PARENT, Halos, halos_from
from hpcparticles.inputs.readers.parts import list_parts, tree_parts
from hpcparticles.inputs.readers.request import Columns, FileBox, ReadRequest, find_name, first_of
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import REAL, WHOLE, RowReader
from hpcparticles.parallel.communicator import Communicator

_KPC_IN_MPC = 1e-3
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_MOST_COMMENT_LINES = 10_000


def _names(line: str) -> list[str]:
    return [re.sub(r"\(\d+\)$", "", name).lower() for name in line.lstrip("# ").split()]


def _read_comments(text: TextFile) -> str:
    """The lines above the rows. A file of trees counts them there."""
    lines: list[str] = []
    while len(lines) < _MOST_COMMENT_LINES and re.match(r"#|\s*\d*\s*\n", text.peek()):
        lines.append(text.next())
    return "".join(lines)


def _comments(path: Path) -> str:
    with TextFile(path) as text:
        return _read_comments(text)


def _setting(comments: str, name: str) -> float | None:
    match = re.search(rf"\b(?:{name})\s*[=:]\s*({_NUMBER})", comments)
    return float(match[1]) if match else None


def _read_rows(
    request: ReadRequest, parts: Sequence[Path], names: list[str], wanted: Mapping[str, str | None]
) -> Columns:
    """Of one file each rank takes a share, and of several some whole ones, so the rows keep their order."""
    assert request.columns
    wanted = {**wanted, "masses": "".join(request.columns[3:])}
    wanted = {key: name for key, name in wanted.items() if name} | {name: name for name in request.fields}
    kinds = {"ids": WHOLE, PARENT: WHOLE}
    others = {key: (names.index(find_name(str(name), names)), kinds.get(key, REAL)) for key, name in wanted.items()}
    reader = RowReader(request, len(names), [names.index(axis) for axis in request.columns[:3]], others)
    sharing = request.comm if len(parts) == 1 else Communicator()
    for part in parts if len(parts) == 1 else parts[request.comm.share(len(parts))]:
        with TextFile(part) as text:
            _read_comments(text)
            for lines, _ in text.own_blocks(sharing):
                reader.add(lines)
    return reader.finish()


def _rockstar_parts(path: Path, comments: str, side: float | None) -> list[Path]:
    """Each part of a parallel run gives its bounds, and together those fill the box."""
    if "#Bounds" not in comments:
        return tree_parts(path)
    parts = list_parts(path)
    bounds = [re.findall(_NUMBER, _comments(part).partition("#Bounds")[2].partition("\n")[0]) for part in parts]
    corners = np.array(bounds, float).reshape(len(parts), 2, 3)
    volume = (corners[:, 1] - corners[:, 0]).prod(axis=1).sum()
    if side and volume < (1 - 1e-5) * side**3:  # the bounds have six decimals
        raise InputError(
            f"the {len(parts)} parts found fill {volume / side**3:.0%} of its box, so a part is missing; "
            "put every part in this folder"
        )
    return parts


def _radius_name(definition: str) -> str:
    """Rockstar's 200c is our R200, and its 200b our R200m."""
    return "R" + definition.replace("c", "").replace("b", "m")


def _read_rockstar(request: ReadRequest, names: list[str]) -> Halos:
    """Positions are in comoving Mpc/h, radii in comoving kpc/h and masses in Msun/h."""
    comments = _comments(request.path)
    side = _setting(comments, "[Bb]ox size")
    definitions = [match[1] for name in names if (match := re.fullmatch(r"m(vir|\d+[bcm])", name))]
    wanted = {f"#m{each}": f"m{each}" for each in definitions} | {"#scale": first_of(["scale"], names)}
    wanted |= {"#" + _radius_name(name[1:]): name for name in names if re.fullmatch(r"r(vir|\d+[bcm])", name)}
    wanted |= {"ids": "id", PARENT: first_of(["upid", "pid"], names)}
    parts = request.comm.broadcast(_rockstar_parts(request.path, comments, side) if request.comm.rank == 0 else None)
    columns = _read_rows(request, parts, names, wanted)

    scale = _setting(comments, "a")
    notes = []
    if "#scale" in columns:
        scale = request.comm.max(float(columns["#scale"].max(initial=0))) or None
        is_latest = columns.pop("#scale") == scale
        if request.comm.any(not is_latest.all()):
            columns = {name: values[is_latest] for name, values in columns.items()}
            notes.append(f"the roots of its trees, at the scale factor {scale}")
    for name in [name for name in columns if name.startswith("#R")]:
        columns[name] = columns[name] * _KPC_IN_MPC
    masses = {each: columns.pop(f"#m{each}") for each in dict.fromkeys(definitions)}
    if definitions:
        columns[MASS] = masses[definitions[0]]
    matter, dark_energy = _setting(comments, "Om|Omega_M"), _setting(comments, "Ol|Omega_L")
    for definition, mass in masses.items():
        if definition != "vir" and scale and matter and dark_energy is not None:
            radii = _overdensity_radii(mass, definition, scale, matter, dark_energy)
            columns.setdefault("#" + _radius_name(definition), radii)
    box = FileBox.upright(np.zeros(3), np.full(3, side), (True,) * 3) if side else None  # a cosmological box
    format = "Consistent Trees" if "scale" in names else "Rockstar"
    return halos_from(columns, format, Units("Mpc/h", "Msun/h", _setting(comments, "h0?"), scale), box, notes)


def _overdensity_radii(
    masses: np.ndarray, definition: str, scale: float, matter: float, dark_energy: float
) -> np.ndarray:
    """Comoving, for a definition such as 200c or 200b."""
    density = matter
    if definition.endswith("c"):
        density += (1 - matter - dark_energy) * scale + dark_energy * scale**3
    return np.cbrt(masses / (4 * np.pi / 3 * int(definition[:-1]) * density * CRITICAL_DENSITY))


def _read_ahf(request: ReadRequest, names: list[str]) -> Halos:
    """Lengths are in comoving kpc/h, and masses in Msun/h. Only the file's name has the redshift."""
    if "hosthalo" not in names:
        raise InputError(
            "it is a catalog of AHF before version 1.0, whose units differ; save its centers as a plain table"
        )
    wanted = {"ids": "id", PARENT: "hosthalo", MASS: first_of(["mvir", "mhalo"], names)}
    wanted["#Rvir"] = first_of(["rvir", "rhalo"], names)
    columns = _read_rows(request, list_parts(request.path), names, wanted)
    if not request.comm.any((columns[PARENT] < 0).any()):  # with unique ids, 0 stands for no host
        columns[PARENT].view(np.int64)[columns[PARENT] == 0] = -1
    redshift = re.search(r"\.z(\d+\.\d+)\.AHF", request.path.name)
    return halos_from(
        columns, "AHF", Units("kpc/h", "Msun/h", None, 1 / (1 + float(redshift[1])) if redshift else None)
    )


def read_halo_list(request: ReadRequest, first_line: str) -> Halos | None:
    """None if it is some other text."""
    if ".AHF_halos" in request.path.name:  # only the first part has a header
        first_line = _comments(list_parts(request.path)[0]).partition("\n")[0]
    names = _names(first_line) if first_line.startswith("#") else []
    is_rockstar = {"id", "x", "y", "z", "vmax"} <= set(names)
    if not is_rockstar and not {"xc", "yc", "zc", "npart"} <= set(names):
        return None
    axes = ["x", "y", "z"] if is_rockstar else ["xc", "yc", "zc"]
    numbered = {str(place + 1): name for place, name in enumerate(names)}
    chosen = [numbered.get(name, name.lower()) for name in request.columns or axes]
    if chosen[:3] != axes and all(name.lower() in names for name in request.columns or ()):
        return None  # other columns, such as the velocities, make it a plain table
    request.allow("a halo catalog", *(["columns"] if chosen[:3] == axes and len(chosen) <= 4 else []))
    request = dataclasses.replace(request, columns=chosen)
    return _read_rockstar(request, names) if is_rockstar else _read_ahf(request, names)
