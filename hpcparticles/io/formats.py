"""What an output's suffix asks for. A suffix that names a format is obeyed or refused."""

from __future__ import annotations

import enum
from collections.abc import Collection
from pathlib import Path

from hpcparticles.errors import InputError


class Format(enum.Enum):
    HDF5 = enum.auto()
    PICTURE = enum.auto()
    DOTS = enum.auto()
    TABLE = enum.auto()
    RECORD = enum.auto()
    MATRIX = enum.auto()
    ATOMS = enum.auto()


PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")
_COMMON = dict.fromkeys((".h5", ".hdf5"), Format.HDF5) | dict.fromkeys(PICTURE_SUFFIXES, Format.PICTURE)
_OWN = {
    "halftone": {".svg": Format.DOTS, ".png": Format.DOTS, ".csv": Format.TABLE},
    "tessellate": {".csv": Format.TABLE},
    "spectrum": {".csv": Format.TABLE},
    "stencils": {".npz": Format.MATRIX, ".mtx": Format.MATRIX},
    "pack": {".json": Format.RECORD, ".csv": Format.TABLE, ".xyz": Format.ATOMS, ".extxyz": Format.ATOMS},
}
_NAMED_FORMATS = """
    .h5 .hdf5 .hdf .he5 .png .svg .svgz .pdf .jpg .jpeg .tif .tiff .eps .ps .gif .bmp .webp .avif .ppm .pgm .exr .html
    .csv .tsv .txt .json .xml .yaml .yml .toml .md .tex .xls .xlsx .ods .parquet .feather .arrow .sqlite .pkl .pickle
    .npy .npz .mat .mtx .mm .fits .fit .asdf .nc .zarr .vtk .vti .vtu .vtp .xdmf .xmf .ply .obj .stl .dxf .gcode .hpgl
    .xyz .extxyz .dump .lammpstrj .gsd .gro .pdb .cif .gz .bz2 .xz .zst .zip .tar .mp4
""".split()  # noqa: SIM905


def require_suffix(path: Path, allowed: Collection[str]) -> str:
    """The suffix if it is allowed, or "" if it names no format at all, as `.out` or `.0042` does not."""
    suffix = path.suffix.lower()
    if suffix in allowed or suffix not in _NAMED_FORMATS:
        return suffix if suffix in allowed else ""
    raise InputError(f"{path} cannot be written as {suffix}; the name must end in one of {', '.join(allowed)}")


def output_format(kind: str, path: Path) -> Format:
    formats = _COMMON | _OWN.get(kind, {})
    if kind == "halftone":  # its pictures are the dots alone
        formats = {suffix: format for suffix, format in formats.items() if format is not Format.PICTURE}
    return formats.get(require_suffix(path, formats), Format.HDF5)
