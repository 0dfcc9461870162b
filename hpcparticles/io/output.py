"""Output files: checked before the work starts, and given their names only when complete."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcparticles.errors import InputError, format_bytes
from hpcparticles.parallel.communicator import Communicator, byte_pieces


def _same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _partial_name(path: Path, token: str) -> Path:
    return path.with_name(f".{path.name[:200]}.{token}.partial")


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
            trial = _partial_name(path.resolve(), secrets.token_hex(4))
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise InputError(f"cannot write {path}: {os.strerror(error.errno or 0).lower()}") from None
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
    partial = _partial_name(path, comm.broadcast(secrets.token_hex(4)))
    if comm.rank == 0:
        # What a killed run left behind.
        for leftover in path.parent.glob(f".{glob.escape(path.name[:200])}.{'?' * 8}.partial"):
            with contextlib.suppress(OSError):
                leftover.unlink()
    try:
        yield partial
        comm.check()
        if comm.rank == 0:
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
        comm.check()
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def reserve(path: Path, size: int) -> None:
    """Claims the space now, so that a full disk fails on one rank before any data is written."""
    with path.open("ab") as stream:
        try:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


def write_pieces(comm: Communicator, path: Path, pieces: Sequence[tuple[int, np.ndarray]]) -> None:
    """Every rank writes its arrays at their byte offsets in one existing file."""
    if comm.size > 1:
        comm.write_at(str(path), pieces)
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
