"""Turns whatever goes wrong while a file is read into one message that names it."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import warnings
from collections.abc import Iterator

import h5py
import numpy as np

from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError

# How HDF5, zlib, Pillow and the loader of libraries say it.
_OUT_OF_MEMORY = re.compile(
    r"(?i)out of memory|(can't|cannot|unable to) allocate|allocation failed|failed to map segment"
)


def _can_skip_locks(version: tuple[int, ...]) -> bool:
    return version >= (1, 12, 1) or (1, 10, 7) <= version < (1, 11)


NO_LOCKING = {"locking": False} if _can_skip_locks(h5py.version.hdf5_version_tuple) else {}


def open_hdf5(path: PathLike, stays_open: bool = False) -> h5py.File:
    """Without a lock, which another program may hold and some mounts lack."""
    if stays_open:  # HDF5 would share it with the caller's own h5py, and refuse that any other mode or locking
        return h5py.File(path, "r", driver="stdio", **NO_LOCKING)
    try:
        return h5py.File(path, "r", **NO_LOCKING)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, and HDF5 wants the same setting


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Names the file in every complaint, and makes one of whatever a parser raises on bytes that it cannot follow."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        if not str(error).startswith(f"{path}: "):
            error.args = (f"{path}: {error}",)
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{path}: {os.strerror(error.errno or 2).lower()}") from None
    except MemoryError:
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOMEM or _OUT_OF_MEMORY.search(str(error)):
            raise MemoryError(f"reading {path}: {error}") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: the file is damaged, truncated or of an unsupported kind ({detail})") from error
