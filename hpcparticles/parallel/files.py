"""Files that all ranks write together, with MPI-IO."""

from __future__ import annotations

import contextlib
import os
import resource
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


def mpi_name(path: Path) -> str:
    """ROMIO takes what stands before a colon for the kind of file system, so such a name must state its kind."""
    from mpi4py import MPI

    uses_romio = "Open MPI" not in MPI.get_vendor()[0] or "romio" in os.environ.get("OMPI_MCA_io", "")  # noqa: SIM112
    return f"ufs:{path}" if ":" in str(path) and uses_romio else str(path)


def create_file(comm: Communicator, path: Path) -> None:
    """On one rank. Stripes are fixed when a file is made, so with hints MPI makes it."""
    if comm.size > 1 and io_hints():
        from mpi4py import MPI

        with io_info() as info:
            MPI.File.Open(
                MPI.COMM_SELF, mpi_name(path), MPI.MODE_WRONLY | MPI.MODE_CREATE, cast(MPI.Info, info)
            ).Close()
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
    nothing = np.empty(0, np.uint8)
    writes += [(0, nothing)] * (comm.max(len(writes)) - len(writes))  # every rank must make as many calls
    # In a collective write, a rank that fails may leave the others waiting inside the library.
    independent = comm.any(resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY)
    with io_info() as info:
        file = MPI.File.Open(comm.mpi, mpi_name(path), MPI.MODE_WRONLY, cast(MPI.Info, info))
        write = file.Write_at if independent else file.Write_at_all
        failure: Exception | None = None
        # An error comes on one rank alone, which must still join the other writes and the closing.
        for offset, piece in writes:
            if failure:
                piece = nothing
            status = MPI.Status()
            try:
                write(offset, piece, status)
                if len(piece) and status.Get_count(MPI.BYTE) != len(piece):
                    raise OSError("a write was cut short; is the disk full?")
            except (MPI.Exception, OSError) as error:
                failure = failure or error
        file.Close()
        if failure:
            raise failure
