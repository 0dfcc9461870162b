"""The files of a snapshot that comes in parts: base.0.hdf5, base.1.hdf5, … or base.0, base.1, …"""

from __future__ import annotations

import glob
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from hpcparticles.errors import InputError

_PART = re.compile(r"(.+)\.(\d+)(\.hdf5|\.h5)?")
# Those of Rockstar are halos_SNAPSHOT.PART.ascii, and those of AHF are NAME.PART.zREDSHIFT.AHF_halos.
_LIST_PART = re.compile(r"(.+)\.(\d+(?=\.ascii)|\d{4}(?=\.z))((?:\.ascii|\.z[\d.]+\.AHF_halos)(?:\.gz|\.bz2|\.xz)?)")
# Consistent Trees divides the box alike along each axis.
_TREE_PART = re.compile(r"tree_(\d{1,3})_(\d{1,3})_(\d{1,3})\.dat(?:\.gz|\.bz2|\.xz)?")


def _tree_siblings(path: Path) -> dict[tuple[int, ...], Path]:
    """By their places in the box. There are none unless this is a file of trees."""
    names = [each.name for each in path.parent.iterdir()] if _TREE_PART.fullmatch(path.name) else []
    matches = filter(None, map(_TREE_PART.fullmatch, [*sorted(names, reverse=True), path.name]))
    return {tuple(map(int, match.groups())): path.with_name(match[0]) for match in matches}


def tree_parts(path: Path) -> list[Path]:
    parts = _tree_siblings(path)
    divisions = 1 + max(map(max, parts), default=-1)
    for place in itertools.product(range(divisions), repeat=3):
        if place not in parts:
            raise InputError(
                f"the part tree_{'_'.join(map(str, place))}.dat is missing, one of {divisions**3}; "
                "to read this part alone, give it another name"
            )
    return [parts[place] for place in sorted(parts)] or [path]


def _siblings(path: Path, pattern: re.Pattern[str]) -> dict[int, Path]:
    """The parts that are named as this one is, by number."""
    match = pattern.fullmatch(path.name)
    if match is None:
        return {}
    others = filter(None, (pattern.fullmatch(each.name) for each in path.parent.iterdir()))
    return {int(other[2]): path.with_name(other[0]) for other in others if other.group(1, 3) == match.group(1, 3)}


def first_part(folder: Path) -> Path:
    names = sorted((path.name for path in folder.iterdir()), reverse=True)
    matches = list(filter(None, map(_PART.fullmatch, names))) or filter(None, map(_LIST_PART.fullmatch, names))
    firsts = {match.group(1, 3): match[0] for match in matches}
    if not firsts and (trees := list(filter(_TREE_PART.fullmatch, names))):
        return folder / trees[-1]
    if len(firsts) != 1:
        found = ", ".join(sorted(firsts.values())[:10]) or "none"
        raise InputError(f"it is a folder, which must hold the numbered parts of one snapshot; it has {found}")
    return folder / next(iter(firsts.values()))


def list_parts(path: Path) -> list[Path]:
    """Of a halo list, whose header does not count them."""
    parts = _siblings(path, _LIST_PART) or {0: path}
    if missing := set(range(len(parts))) - set(parts):
        raise InputError(f"the part numbered {min(missing)} is missing")
    return [parts[number] for number in sorted(parts)]


def all_parts(path: Path, count: int) -> list[Path]:
    if count <= 1:
        return [path]
    match = _PART.fullmatch(path.name)
    if match is None or int(match[2]) >= count:
        raise InputError(f"its header says the snapshot has {count} parts, but its name is not that of one of them")
    parts = []
    for number in range(count):
        parts.append(path.with_name(f"{match[1]}.{number}{match[3] or ''}"))
        if not parts[-1].is_file():
            raise InputError(f"the part {parts[-1].name} is missing, one of {count}")
    return parts


def require_all_particles(path: Path, parts: int, claimed: Sequence[int], found: Sequence[int]) -> list[str]:
    """Compares a header's totals, by particle type, with the rows of all parts. Returns the notes.

    A lone file that says it is whole may be a cut-out, which keeps the totals of the snapshot that it came from.
    """
    notes = []
    for kind, (total, count) in enumerate(zip(claimed, found)):
        if total and count and total != count:
            notes.append(f"its header counts {total} particles of type {kind} in all, and {count} were found")
        if 0 < count < total and (parts > 1 or _PART.fullmatch(path.name)):
            raise InputError(f"{notes[-1]}, so a part is missing or belongs to another snapshot")
    return notes


def related_files(path: Path) -> list[Path]:
    """Every file that reading `path` may involve."""
    try:
        if path.is_dir():
            patterns = (_PART, _LIST_PART, _TREE_PART)
            return [each for each in path.iterdir() if any(pattern.fullmatch(each.name) for pattern in patterns)]
        generic_io_parts = path.parent.glob(f"{glob.escape(path.name.partition('#')[0])}#*")
        numbered = [*_siblings(path, _PART).values(), *_siblings(path, _LIST_PART).values()]
        return [path, *generic_io_parts, *numbered, *_tree_siblings(path).values()]
    except OSError:
        return [path]
