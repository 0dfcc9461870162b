"""All ranks write their bytes into one file."""

from __future__ import annotations

import errno
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.backend.disk import CHUNK_BYTES, row_chunks
from hpcparticles.outputs.text_rows import encoded
from hpcparticles.parallel.communicator import Communicator, byte_pieces
from hpcparticles.parallel.files import write_at

if TYPE_CHECKING:
    from hpcparticles.outputs.output import OutputFiles

Placed = tuple[int, np.ndarray]  # an offset in bytes, and the array that belongs there
Section = Iterable[np.ndarray]  # one rank's chunks of text, as bytes


def reserve(path: Path, size: int, start: int = 0) -> None:
    """Claims the space from `start` on now, so that a full disk fails on one rank before any data is written."""
    # Where a file system cannot, the C library writes the blocks itself, which it refuses for a file open to append.
    with path.open("rb+") as stream:
        try:
            if size > start and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), start, size - start)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


def write_arrays(comm: Communicator, path: Path, arrays: Sequence[Placed]) -> None:
    """Every rank writes its arrays at their offsets in one existing file."""
    if comm.size > 1:
        write_at(comm, path, arrays)
        return
    with path.open("rb+") as stream:
        for offset, array in arrays:
            stream.seek(offset)
            stream.writelines(piece.data for piece in byte_pieces(np.ascontiguousarray(array)))


def once(comm: Communicator, text: str) -> Section:
    """A section that only the first rank writes."""
    return [np.frombuffer(encoded(text), np.uint8)] if comm.rank == 0 else []


def _stream_sections(path: Path, sections: Iterable[Section]) -> None:
    with path.open("rb+") as stream:
        for section in sections:
            stream.writelines(chunk.data for chunk in section)


def _place_sections(comm: Communicator, path: Path, sections: Iterable[Section]) -> None:
    """A rank holds its text of a section, since its place follows from the lengths of the others'."""
    size = 0
    for section in sections:
        chunks = list(section)
        starts = np.cumsum([0, *map(len, chunks)]).tolist()
        bounds = comm.bounds(starts[-1])
        if comm.rank == 0:
            reserve(path, size + bounds[-1])
        write_arrays(comm, path, [(size + bounds[comm.rank] + start, chunk) for start, chunk in zip(starts, chunks)])
        size += bounds[-1]


def write_sections(files: OutputFiles, path: Path, sections: Iterable[Section]) -> None:
    """A text file: the first section of rank after rank, then their second, and so on."""
    with files.writing(path) as partial:
        if files.comm.size == 1:
            _stream_sections(partial, sections)
        else:
            _place_sections(files.comm, partial, sections)


def in_rounds(comm: Communicator, values: Array) -> Iterator[tuple[int, np.ndarray]]:
    """As `row_chunks`, with as many chunks on every rank, so that each can be written collectively."""
    row_bytes = values.dtype.itemsize * math.prod(values.shape[1:])
    step = max(CHUNK_BYTES // max(row_bytes, 1), 1)
    own = row_chunks(values)
    for _ in range(comm.max(math.ceil(len(values) / step))):
        yield next(own, (0, np.empty((0, *values.shape[1:]), values.dtype)))


def write_binary(
    files: OutputFiles, path: Path, size: int, headers: Mapping[int, bytes], arrays: Iterable[Placed]
) -> None:
    """A file of `size` bytes, with zeros wherever nothing is written.

    The headers, by their offsets, are those of the first rank. Every rank must bring as many arrays as the others.
    """
    comm = files.comm
    with files.writing(path) as partial:
        own_headers = []
        if comm.rank == 0:
            os.truncate(partial, size)
            reserve(partial, size)
            own_headers = [(offset, np.frombuffer(header, np.uint8)) for offset, header in headers.items()]
        write_arrays(comm, partial, own_headers)
        for array in arrays:
            write_arrays(comm, partial, [array])
