"""Reads particles from any supported file, whose format it tells from the content."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
import numpy as np

from hpcparticles.errors import InputError, whole_number
from hpcparticles.hints import Comm
from hpcparticles.io.readers import arrays, gadget_binary, gadget_hdf5, meshes, tipsy, trajectories
from hpcparticles.io.readers.parts import first_part
from hpcparticles.io.readers.request import Particles, Request
from hpcparticles.io.readers.table import read_table
from hpcparticles.io.readers.text import encoding_of
from hpcparticles.io.reading import reading
from hpcparticles.parallel.communicator import Communicator

_FOREIGN = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"BZh": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"\x89PNG": "a PNG image, not a particle file",
    b"\xff\xd8\xff": "a JPEG image, not a particle file",
    b"%PDF": "a PDF document, not a particle file",
    b"SIMPLE  =": "a FITS file, which is not supported",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
}


def _names(value: Sequence[int | str] | int | str | None) -> list[str] | None:
    if value is None:
        return None
    entries = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return [str(entry).strip() for entry in entries]


def read_particles(
    path: str | os.PathLike[str],
    *,
    types: Sequence[int | str] | str | None = None,
    frame: int | None = None,
    dataset: str | None = None,
    columns: Sequence[int | str] | str | None = None,
    fields: Sequence[str] = (),
    comm: Comm | None = None,
) -> Particles:
    """This rank's share of the particles in a file, or in the folder of a snapshot's parts.

    `types` selects particle types, `frame` one of a trajectory, `dataset` an array and `columns` those of a table.
    `fields` names further per-particle values to read.
    """
    ranks, names = Communicator.of(comm), _names(fields) or []
    with ranks.guard(), reading(path):
        frame = None if frame is None else whole_number("frame", frame, -(1 << 62))
        source = first_part(Path(path)) if Path(path).is_dir() else Path(path)
        others = [name for name in names if name.lower() not in ("mass", "masses")]
        particles = _read(Request(source, ranks, _names(types), frame, dataset, _names(columns), others))
        bounds = ranks.bounds(len(particles.positions))
        particles.start, particles.total = bounds[ranks.rank], bounds[-1]
        chosen = {"types": _names(types), "frame": frame, "dataset": dataset, "columns": _names(columns)}
        particles.parameters["input"], particles.ranks = str(path), ranks.size
        particles.parameters |= {
            name: ",".join(each) if isinstance(each, list) else each for name, each in chosen.items()
        }
        if not particles.total:
            raise InputError("there are no particles")
        for name in set(names) - set(others):
            particles.fields[name] = np.ones(len(particles.positions)) if particles.masses is None else particles.masses
        for name, values in {"positions": particles.positions, "masses": particles.masses, **particles.fields}.items():
            if values is not None and values.size and not np.isfinite([values.min(), values.max()]).all():
                raise InputError(
                    f"row {particles.start + np.argwhere(~np.isfinite(values))[0, 0]} of the {name} is NaN or infinite"
                )
        return particles


def _read(request: Request) -> Particles:
    if request.path.exists() and not request.path.is_file():
        raise InputError("it is not a regular file; save the data to one first")
    with request.path.open("rb") as stream:
        head = stream.read(1 << 16)
    if not head:
        raise InputError("the file is empty")
    for magic, verdict in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"it is {verdict}")
    for magic, reader in (
        (b"\x93NUMPY", arrays.read_npy),
        (b"PK\x03\x04", arrays.read_npz),
        (b"MATLAB 5", arrays.read_matlab),
    ):
        if head.startswith(magic):
            return reader(request)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(request.path):
        with h5py.File(request.path, "r") as file:
            if request.dataset is None and gadget_hdf5.is_snapshot(file):
                return gadget_hdf5.read_snapshot(request, file)
            return arrays.read_hdf5(request, file, matlab=head.startswith(b"MATLAB"))
    if gadget_binary.byte_order(head):
        return gadget_binary.read_gadget_binary(request)
    if tipsy.byte_order(head):
        return tipsy.read_tipsy(request, head)

    encoding = encoding_of(head[:4096])
    lines = head.decode(encoding or "latin-1", "replace").splitlines()
    first = next((line.strip() for line in lines if line.strip()), "")
    if first == "ply":
        return meshes.read_ply(request, is_text=encoding is not None)
    if encoding is None:
        if gadget_binary.has_other_header(head):
            raise InputError(
                "it has Fortran records but not Gadget's 256-byte header; Gadget-4's own binary format is not supported"
            )
        raise InputError("it is not in a format that hpcparticles reads")
    if first.startswith("ITEM:"):
        return trajectories.read_lammps(request)
    if trajectories.is_xyz(lines):
        return trajectories.read_xyz(request)
    return meshes.read_obj(request) if meshes.is_obj(lines) else read_table(request)
