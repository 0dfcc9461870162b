"""Files that all ranks write together, with MPI-IO."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator, byte_pieces, message_limit

_HINTS = "HPCPARTICLES_MPIIO_HINTS"


def io_hints() -> dict[str, str]:
    pairs = [pair.partition("=") for pair in os.environ.get(_HINTS, "").replace(",", " ").split()]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"{_HINTS} must be pairs such as striping_factor=16,striping_unit=4194304")
    return {name: value for name, _, value in pairs}


@contextlib.contextmanager
def io_info() -> Iterator[object]:
    """The user's hints as MPI takes them. MPI's errors leave it as those of the system."""
    from mpi4py import MPI

    info = MPI.Info.Create(io_hints())
    try:
        yield info
    except MPI.Exception as error:
        raise OSError(" ".join(str(error).split())) from None
    finally:
        info.Free()


def create_file(comm: Communicator, path: Path) -> None:
    """On one rank. Stripes are fixed when a file is made, so with hints MPI makes it."""
    if comm.size > 1 and io_hints():
        from mpi4py import MPI

        with io_info() as info:
            MPI.File.Open(MPI.COMM_SELF, str(path), MPI.MODE_WRONLY | MPI.MODE_CREATE, cast(MPI.Info, info)).Close()
    else:
        path.touch()


def write_at(comm: Communicator, path: Path, pieces: Sequence[tuple[int, np.ndarray]]) -> None:
    """All ranks write their arrays at byte offsets of one existing file."""
    from mpi4py import MPI

    writes = [
        (offset + number * message_limit(), piece)
        for offset, array in pieces
        for number, piece in enumerate(byte_pieces(np.ascontiguousarray(array)))
    ]
    writes += [(0, np.empty(0, np.uint8))] * (comm.max(len(writes)) - len(writes))
    with io_info() as info:
        file = MPI.File.Open(comm.mpi, str(path), MPI.MODE_WRONLY, cast(MPI.Info, info))
        for offset, piece in writes:
            status = MPI.Status()
            file.Write_at_all(offset, piece, status)
            if len(piece) and status.Get_count(MPI.BYTE) != len(piece):
                raise OSError("a write was cut short; is the disk full?")
        file.Close()
