"""What an output's suffix asks for. A suffix that names a format is obeyed or refused."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from hpcparticles.errors import InputError
from hpcparticles.job_table import JOBS, PARTICLE_WRITERS

HDF5 = "results.write_hdf5"
PICTURE = "pictures.write_picture"
PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")
MOVIE_SUFFIXES = (".gif", ".mp4")
_NAMED_FORMATS = """
    .h5 .hdf5 .hdf .he5 .png .svg .svgz .pdf .jpg .jpeg .tif .tiff .eps .ps .gif .bmp .webp .avif .ppm .pgm .exr .html
    .csv .tsv .txt .json .xml .yaml .yml .toml .md .tex .xls .xlsx .ods .parquet .feather .arrow .sqlite .pkl .pickle
    .npy .npz .mat .mtx .mm .fits .fit .asdf .nc .zarr .vtk .vti .vtu .vtp .xdmf .xmf .ply .obj .stl .dxf .gcode .hpgl
    .xyz .extxyz .dump .lammpstrj .gsd .gro .pdb .cif .gz .bz2 .xz .zst .zip .tar .mp4
""".split()  # noqa: SIM905


def names_a_format(path: Path) -> bool:
    """As `.out` or `.0042` does not."""
    return path.suffix.lower() in _NAMED_FORMATS


def require_suffix(path: Path, allowed: Collection[str]) -> str:
    """The suffix if it is allowed, or "" if it names no format at all."""
    suffix = path.suffix.lower()
    if suffix in allowed:
        return suffix
    if names_a_format(path):
        raise InputError(f"{path} cannot be written as {suffix}; the name must end in one of {', '.join(allowed)}")
    return ""


def writer_for(kind: str, path: Path) -> str:
    """The module and the function that write this kind of result to that name."""
    own = JOBS[kind].writers if kind in JOBS else PARTICLE_WRITERS
    pictures = {} if ".png" in own else dict.fromkeys(PICTURE_SUFFIXES, PICTURE)  # a job may be its own picture
    writers = dict.fromkeys((".h5", ".hdf5"), HDF5) | pictures | own
    return writers.get(require_suffix(path, writers), HDF5)
