"""The files of a snapshot that comes in parts: base.0.hdf5, base.1.hdf5, … or base.0, base.1, …"""

from __future__ import annotations

import glob
import re
from pathlib import Path

from hpcparticles.errors import InputError

_PART = re.compile(r"(.+)\.(\d+)(\.hdf5|\.h5)?")


def first_part(folder: Path) -> Path:
    parts = {
        (match[1], match[3]): path
        for path in sorted(folder.iterdir(), reverse=True)
        if (match := _PART.fullmatch(path.name))
    }
    if len(parts) != 1:
        found = ", ".join(sorted(path.name for path in parts.values())[:10]) or "none"
        raise InputError(f"it is a folder, which must hold the numbered parts of one snapshot; it has {found}")
    return next(iter(parts.values()))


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


def related_files(path: Path) -> list[Path]:
    """Every file that reading `path` may involve."""
    match = _PART.fullmatch(path.name)
    try:
        if path.is_dir():
            return [each for each in path.iterdir() if _PART.fullmatch(each.name)]
        if match is None:  # GenericIO numbers its parts after a hash
            return [path, *path.parent.glob(f"{glob.escape(path.name.partition('#')[0])}#*")]
        siblings = [
            each
            for each in path.parent.iterdir()
            if (other := _PART.fullmatch(each.name)) and other.group(1, 3) == match.group(1, 3)
        ]
    except OSError:
        return [path]
    return [path, *siblings]
