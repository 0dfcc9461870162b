"""Output files: checked before the work starts, and given their names only when complete."""

from __future__ import annotations

import contextlib
import errno
import functools
import glob
import math
import os
import re
import secrets
import shutil
import socket
import stat
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import psutil

from hpcparticles.backend import Array
from hpcparticles.backend.disk import CHUNK_BYTES, row_chunks
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.parallel.communicator import Communicator, byte_pieces
from hpcparticles.parallel.files import create_file, io_hints, write_at


def _same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


@functools.cache
def _machine() -> str:
    """Where process numbers mean the same."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.partial")


def remove_leftovers(path: Path) -> None:
    """Of runs that are known to be dead: on this machine by their process, and elsewhere by a day's silence."""
    for other in path.parent.glob(f".{glob.escape(path.name[:200])}.*.partial"):
        token = re.fullmatch(r"(?:(\w{8})-(\d+)-)?[0-9a-f]{8}", other.name[len(path.name[:200]) + 2 : -len(".partial")])
        with contextlib.suppress(OSError):
            if token and (
                _has_ended(int(token[2])) if token[1] == _machine() else time.time() - other.stat().st_mtime > 86400
            ):
                other.unlink()


def _has_ended(process: int) -> bool:
    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(process)


def _take_permissions(partial: Path, path: Path, more: int = 0) -> None:
    with contextlib.suppress(OSError):  # there may be no old file, and some mounts have no modes
        old = path.stat()
        with contextlib.suppress(OSError):
            os.chown(partial, -1, old.st_gid)
        partial.chmod(stat.S_IMODE(old.st_mode) | more)


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_outputs(comm: Communicator, outputs: Sequence[Path | None], inputs: Sequence[Path] = ()) -> None:
    named = [path for path in outputs if path is not None] if comm.rank == 0 else []
    for number, path in enumerate(named):
        try:
            if any(_same_file(path, source) for source in inputs):
                raise InputError(f"the output {path} is also an input")
            if any(_same_file(path, other) for other in named[:number]):
                raise InputError(f"{path} is named for two outputs")
            if path.exists() and not path.is_file():
                raise InputError(f"the output {path} is a folder or a device, not a file")
            if not path.resolve().parent.is_dir():
                raise InputError(f"the folder of the output {path} does not exist")
            trial = _partial_name(path.resolve())
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise InputError(f"cannot write {path}: {os.strerror(error.errno or 0).lower()}") from None
    io_hints()
    comm.check()


def require_space(comm: Communicator, path: Path, size: float) -> None:
    if comm.rank == 0 and size > (free := shutil.disk_usage(path.resolve().parent).free):
        raise InputError(
            f"{path} needs {format_bytes(size)}, and its disk has {format_bytes(free)} free; "
            "write elsewhere or ask for less"
        )
    comm.check()


@contextlib.contextmanager
def replacing(comm: Communicator, path: Path) -> Iterator[Path]:
    """A hidden file that takes the place of `path` once every rank has finished with it."""
    path = path.resolve()
    partial = comm.broadcast(_partial_name(path))
    try:
        if comm.rank == 0:
            remove_leftovers(path)
            create_file(comm, partial)
            _take_permissions(partial, path, stat.S_IRUSR | stat.S_IWUSR)
        yield partial
        comm.check()
        _flush(partial, os.O_RDWR)  # on every rank, since it reaches only the cache of its own node
        comm.check()
        if comm.rank == 0:
            _take_permissions(partial, path)
            partial.replace(path)
            with contextlib.suppress(OSError):
                _flush(path.parent, os.O_RDONLY)
        comm.check()
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def reserve(path: Path, size: int) -> None:
    """Claims the space now, so that a full disk fails on one rank before any data is written."""
    # Where a file system cannot, the C library writes the blocks itself, which it refuses for a file open to append.
    with path.open("rb+") as stream:
        try:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


def write_pieces(comm: Communicator, path: Path, pieces: Sequence[tuple[int, np.ndarray]]) -> None:
    """Every rank writes its arrays at their byte offsets in one existing file."""
    if comm.size > 1:
        write_at(comm, path, pieces)
        return
    with path.open("rb+") as stream:
        for offset, array in pieces:
            stream.seek(offset)
            stream.writelines(piece.data for piece in byte_pieces(np.ascontiguousarray(array)))


def write_texts(comm: Communicator, path: Path, texts: Iterable[str]) -> None:
    """Every rank's first text in turn, then every rank's second, and so on."""
    with replacing(comm, path) as partial:
        size = 0
        for text in texts:
            data = text.encode()
            bounds = comm.bounds(len(data))
            if comm.rank == 0:
                reserve(partial, size + bounds[-1])
            write_pieces(comm, partial, [(size + bounds[comm.rank], np.frombuffer(data, np.uint8))])
            size += bounds[-1]


def write_text(comm: Communicator, path: Path, head: str, own: str, tail: str) -> None:
    """The head, each rank's own text in turn, and the tail."""
    write_texts(comm, path, [head * (comm.rank == 0) + own + tail * (comm.rank == comm.size - 1)])


def in_rounds(comm: Communicator, values: Array) -> Iterator[tuple[int, np.ndarray]]:
    """As `row_chunks`, with as many chunks on every rank, so that each can be written collectively."""
    step = max(CHUNK_BYTES // max(values.dtype.itemsize * math.prod(values.shape[1:]), 1), 1)
    count, own = comm.max(-(-len(values) // step)), row_chunks(values)
    for _ in range(count):
        yield next(own, (0, np.empty((0, *values.shape[1:]), values.dtype)))


Stretches = Iterable[tuple[int, np.ndarray]]  # byte offsets and arrays, as many on every rank


def write_binary(comm: Communicator, path: Path, size: int, texts: Mapping[int, bytes], stretches: Stretches) -> None:
    """A file of `size` bytes, with some texts at their offsets, and zeros wherever nothing is written."""
    with replacing(comm, path) as partial:
        if comm.rank == 0:
            os.truncate(partial, size)
            reserve(partial, size)
        own = [(offset, np.frombuffer(text, np.uint8)) for offset, text in texts.items() if comm.rank == 0]
        write_pieces(comm, partial, own)
        for stretch in stretches:
            write_pieces(comm, partial, [stretch])
