"""Tells a file's format from its content, and hands it to that format's reader."""

from __future__ import annotations

from collections.abc import Iterator

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers import (
    column_stores,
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
from hpcparticles.inputs.readers.lines import encoding_of, head_of, packer_of
from hpcparticles.inputs.readers.request import ReadRequest
from hpcparticles.inputs.reading import open_hdf5

_HEAD_BYTES = 1 << 16
_BY_MAGIC = {
    b"\x93NUMPY": numpy_files.read_npy,
    b"PK\x03\x04": numpy_files.read_npz,
    b"MATLAB 5": matlab.read_matlab,
    b"HACC0": generic_io.read_generic_io,
    b"SIMPLE  =": column_stores.read_fits,
    b"PAR1": column_stores.read_parquet,
}


def read_any(request: ReadRequest) -> Particles | Iterator[Particles]:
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


def _read_binary(request: ReadRequest, head: bytes) -> Particles | Iterator[Particles] | None:
    for magic, reader in _BY_MAGIC.items():
        if head.startswith(magic):
            return reader(request)
    if head.startswith(hoomd.MAGIC):
        return hoomd.read_gsd(request)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(request.path):
        with request.holding(open_hdf5(request.path, stays_open=bool(request.deferred))) as file:
            if request.dataset is None and gadget_hdf5.is_snapshot(file):
                return gadget_hdf5.read_snapshot(request, file)
            if request.dataset is None and "h5md" in file:
                raise InputError(f"it is {foreign.H5MD}")
            return (matlab.read_matlab_hdf5 if head.startswith(b"MATLAB") else plain_hdf5.read_hdf5)(request, file)
    if gadget_binary.byte_order(head):
        return gadget_binary.read_gadget_binary(request)
    return tipsy.read_tipsy(request, head) if tipsy.byte_order(head) else None


def _read_text(request: ReadRequest, head: bytes, encoding: str | None) -> Particles | Iterator[Particles]:
    lines = head.decode(encoding or "latin-1", "replace").splitlines()
    first = next((line.strip() for line in lines if line.strip()), "")
    if first == "ply":
        return ply.read_ply(request, is_text=encoding is not None)
    if encoding is None:
        if gadget_binary.has_other_header(head):
            raise InputError("it has Fortran records, but the first is no header of Gadget-2 or Gadget-4")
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
