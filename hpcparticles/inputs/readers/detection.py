"""Tells a file's format from its content, and hands it to that format's reader."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers import (
    column_stores,
    foreign,
    gadget_binary,
    gadget_hdf5,
    generic_io,
    halo_groups,
    hoomd,
    matlab,
    numpy_files,
    plain_hdf5,
    surfaces,
    tipsy,
)
from hpcparticles.inputs.readers.halos import Halos
from hpcparticles.inputs.readers.request import ReadRequest
from hpcparticles.inputs.readers.text_file import head_of, packer_name, text_of
from hpcparticles.inputs.reading import open_hdf5

Content: TypeAlias = Particles | Halos | Iterator[Particles]
_JUDGED_LINES = 2000
_BY_MAGIC: dict[bytes, Callable[[ReadRequest], Content]] = {
    b"\x93NUMPY": numpy_files.read_npy,
    b"PK\x03\x04": numpy_files.read_npz,
    b"MATLAB 5": matlab.read_matlab,
    b"HACC0": generic_io.read_generic_io,
    b"SIMPLE  =": column_stores.read_fits,
    b"PAR1": column_stores.read_parquet,
    hoomd.MAGIC: hoomd.read_gsd,
}


def read_any(request: ReadRequest) -> Content:
    if request.path.exists() and not request.path.is_file():
        raise InputError("it is not a regular file; save the data to one first")
    packer = packer_name(request.path)
    try:
        head = head_of(request.path)
    except (EOFError, OSError):
        if packer is None:
            raise
        raise InputError(f"it is compressed with {packer}, and truncated or damaged") from None
    if not head:
        raise InputError("the file is empty")
    foreign.refuse_foreign_bytes(head)
    if packer is None and (content := _read_binary(request, head)):
        return content
    text = text_of(head)
    if format := surfaces.surface_format(request.path, head, text):
        return surfaces.read_vertices(request, format)
    if packer and (not text or head.startswith(tuple(_BY_MAGIC))):
        raise InputError(f"it is a binary file compressed with {packer}; unpack it first")
    if not text and gadget_binary.has_other_header(head):
        raise InputError("it has Fortran records, but the first is no header of Gadget-2 or Gadget-4")
    if not text:
        raise InputError("it is not in a format that hpcparticles reads, nor text in UTF-8, UTF-16 or Windows-1252")
    from hpcparticles.inputs.readers.text_detection import read_text  # a binary file need not wait for these readers

    return read_text(request, text.split("\n", _JUDGED_LINES)[:_JUDGED_LINES])


def _read_binary(request: ReadRequest, head: bytes) -> Content | None:
    for magic, reader in _BY_MAGIC.items():
        if head.startswith(magic):
            return reader(request)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(request.path):
        with request.holding(open_hdf5(request.path, stays_open=bool(request.deferred))) as file:
            return _read_hdf5(request, file, head)
    if gadget_binary.byte_order(head):
        return gadget_binary.read_gadget_binary(request)
    return tipsy.read_tipsy(request, head) if tipsy.byte_order(head) else None


def _read_hdf5(request: ReadRequest, file: h5py.File, head: bytes) -> Content:
    has_dataset = request.dataset is not None and request.dataset.partition(",")[0] in file
    if not has_dataset and (halos := halo_groups.read_halo_groups(request.at_once(), file)):
        return halos
    if request.dataset is None and gadget_hdf5.is_snapshot(file):
        return gadget_hdf5.read_snapshot(request, file)
    if request.dataset is None and "h5md" in file:
        raise InputError(f"it is {foreign.H5MD}")
    if head.startswith(b"MATLAB"):
        return matlab.read_matlab_hdf5(request, file)
    return plain_hdf5.read_hdf5(request, file)
