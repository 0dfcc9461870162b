"""Reads particles from any supported file, whose format it tells from the content."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from hpcparticles.errors import InputError, InputWarning, whole_number
from hpcparticles.hints import Comm, PathLike
from hpcparticles.io.readers import (
    foreign,
    gadget_binary,
    gadget_hdf5,
    generic_io,
    hoomd,
    lammps_data,
    lammps_dump,
    matlab,
    numpy_files,
    obj,
    plain_hdf5,
    ply,
    table,
    tipsy,
    triangle,
    xyz,
)
from hpcparticles.io.readers.lines import encoding_of, head_of, packer_of
from hpcparticles.io.readers.parts import first_part
from hpcparticles.io.readers.request import Request
from hpcparticles.io.reading import open_hdf5, reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.particles import Particles

_HEAD_BYTES = 1 << 16
_MASS_NAMES = ("mass", "masses")
_BY_MAGIC = {
    b"\x93NUMPY": numpy_files.read_npy,
    b"PK\x03\x04": numpy_files.read_npz,
    b"MATLAB 5": matlab.read_matlab,
    b"HACC0": generic_io.read_generic_io,
}


def _names(value: Sequence[int | str] | int | str | None) -> list[str] | None:
    if value is None:
        return None
    entries = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return [str(entry).strip() for entry in entries]


@collective()
def read_particles(
    path: PathLike,
    *,
    types: Sequence[int | str] | str | None = None,
    frame: int | None = None,
    dataset: str | None = None,
    columns: Sequence[int | str] | str | None = None,
    header: bool | None = None,
    footer: int | None = None,
    fields: Sequence[str] = (),
    ids: bool = True,
    comm: Comm | None = None,
) -> Particles:
    """This rank's share of the particles in a file, or in the folder of a snapshot's parts.

    `types` selects particle types, `frame` one of a trajectory, `dataset` an array and `columns` those of a table.
    `header` says whether a table's first row names the columns, and `footer` how many last rows to leave out.
    `fields` names further per-particle values to read. `ids=False` saves reading the ids.
    """
    request = Request(
        Path(path),
        Communicator.of(comm),
        _names(types),
        frame,
        dataset,
        _names(columns),
        header,
        footer,
        _names(fields) or [],
        ids,
    )
    if isinstance(frame, slice):
        raise InputError("frame must be a whole number; read_frames takes a range")
    (particles,) = _each_frame(request, str(path))
    return particles


@collective()
def read_frames(
    path: PathLike, frames: slice = slice(None), *, fields: Sequence[str] = (), comm: Comm | None = None
) -> Iterator[Particles]:
    """The frames of a trajectory, one at a time, as `read_particles` gives them. `parameters["frame"]` numbers each."""
    if not isinstance(frames, slice) or (frames.step is not None and frames.step < 1):
        raise InputError(f"frames must be a slice that steps forward, not {frames!r}")
    return _each_frame(Request(Path(path), Communicator.of(comm), frame=frames, fields=_names(fields) or []), str(path))


def _each_frame(asked: Request, name: str) -> Iterator[Particles]:
    frames = _frames(asked, name)
    while True:
        with asked.comm.guard(), reading(name):
            particles = next(frames, None)
        if particles is None:
            return
        for doubt in asked.doubts if asked.comm.rank == 0 else ():
            warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=1)
        asked.doubts.clear()
        yield particles


def _frames(asked: Request, name: str) -> Iterator[Particles]:
    if asked.frame is not None and not isinstance(asked.frame, slice):
        asked = dataclasses.replace(asked, frame=whole_number("frame", asked.frame, -(1 << 62)))
    if asked.footer is not None:
        whole_number("footer", asked.footer, 0, 10_000)
    if asked.path.is_dir():
        foreign.refuse_foreign_folder(asked.path)
        asked = dataclasses.replace(asked, path=first_part(asked.path))
    found = _read(
        dataclasses.replace(asked, fields=[field for field in asked.fields if field.lower() not in _MASS_NAMES])
    )
    chosen = {
        "types": asked.types and ",".join(asked.types),
        "columns": asked.columns and ",".join(asked.columns),
        "dataset": asked.dataset,
    }
    for particles in [found] if isinstance(found, Particles) else found:
        frame = None if isinstance(asked.frame, slice) else asked.frame
        particles.parameters = {"input": name, "frame": frame, **chosen, **particles.parameters}
        yield _checked(asked, particles)


def _checked(request: Request, particles: Particles) -> Particles:
    bounds = request.comm.bounds(len(particles.positions))
    particles.start, particles.total, particles.ranks = bounds[request.comm.rank], bounds[-1], request.comm.size
    if not particles.total:
        raise InputError("there are no particles")
    for name, values in {"positions": particles.positions, "masses": particles.masses, **particles.fields}.items():
        if (
            values is not None
            and values.size
            and values.dtype.kind == "f"
            and not np.isfinite([values.min(), values.max()]).all()
        ):
            raise InputError(
                f"row {particles.start + np.argwhere(~np.isfinite(values))[0, 0]} of the {name} is NaN or infinite"
            )
    for name in request.fields:
        if name.lower() in _MASS_NAMES:
            particles.fields[name] = np.ones(len(particles.positions)) if particles.masses is None else particles.masses
    return particles


def _read(request: Request) -> Particles | Iterator[Particles]:
    if request.path.exists() and not request.path.is_file():
        raise InputError("it is not a regular file; save the data to one first")
    packer = packer_of(request.path)
    try:
        head = head_of(request.path, _HEAD_BYTES)
    except (EOFError, OSError):
        if packer is None:
            raise
        raise InputError(f"it is compressed with {packer[0]}, and truncated or damaged") from None
    if not head:
        raise InputError("the file is empty")
    foreign.refuse_foreign_bytes(head)
    encoding = encoding_of(head[:4096])
    if packer and (encoding is None or head.startswith((*_BY_MAGIC, b"\x89HDF"))):
        raise InputError(f"it is a binary file compressed with {packer[0]}; unpack it first")
    return (None if packer else _read_binary(request, head)) or _read_text(request, head, encoding)


def _read_binary(request: Request, head: bytes) -> Particles | Iterator[Particles] | None:
    for magic, reader in _BY_MAGIC.items():
        if head.startswith(magic):
            return reader(request)
    if head.startswith(hoomd.MAGIC):
        return hoomd.read_gsd(request)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(request.path):
        with open_hdf5(request.path) as file:
            if request.dataset is None and gadget_hdf5.is_snapshot(file):
                return gadget_hdf5.read_snapshot(request, file)
            if request.dataset is None and "h5md" in file:
                raise InputError(f"it is {foreign.H5MD}")
            return (matlab.read_matlab_hdf5 if head.startswith(b"MATLAB") else plain_hdf5.read_hdf5)(request, file)
    if gadget_binary.byte_order(head):
        return gadget_binary.read_gadget_binary(request)
    return tipsy.read_tipsy(request, head) if tipsy.byte_order(head) else None


def _read_text(request: Request, head: bytes, encoding: str | None) -> Particles | Iterator[Particles]:
    lines = head.decode(encoding or "latin-1", "replace").splitlines()
    first = next((line.strip() for line in lines if line.strip()), "")
    if first == "ply":
        return ply.read_ply(request, is_text=encoding is not None)
    if encoding is None:
        if gadget_binary.has_other_header(head):
            raise InputError(
                "it has Fortran records but not Gadget's 256-byte header; Gadget-4's own binary format is not supported"
            )
        raise InputError("it is not in a format that hpcparticles reads")
    if first.startswith("ITEM:"):
        return lammps_dump.read_dump(request)
    if lammps_data.is_data_file(lines):
        return lammps_data.read_data_file(request)
    if xyz.is_xyz(lines):
        return xyz.read_xyz(request)
    foreign.refuse_foreign_text(lines)
    if triangle.is_node_file(lines):
        return triangle.read_node_file(request)
    return obj.read_obj(request) if obj.is_obj(lines) else table.read_table(request)
