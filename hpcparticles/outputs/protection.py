"""Where an output may go, and which files it does not replace unless it is told to."""

from __future__ import annotations

import contextlib
import functools
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import h5py

from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.parts import related_files
from hpcparticles.inputs.reading import open_hdf5, reading
from hpcparticles.outputs.formats import names_a_format
from hpcparticles.outputs.hdf5 import open_result

REPLACEABLE = "replaceable"  # an attribute of a series


def refusal(cause: str) -> InputError:
    return InputError(f"{cause}; give another name, or `overwrite=True` to replace it")


@contextlib.contextmanager
def explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {os.strerror(error.errno or 0).lower()}") from None


def require_place(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is a folder or a device, not a file")
    if not path.resolve().parent.is_dir():
        raise InputError(f"the folder of the output {path} does not exist")


def require_writable(path: Path) -> None:
    """Renaming would get past the file's mode, and so would root."""
    if not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise refusal(f"{path} is write-protected")


def stored_kind(path: Path) -> str | None:
    """None for a file that is not known to be ours."""
    try:
        with open_result(path) as file:
            return str(file.attrs["kind"])
    except InputError:
        return None


def _is_our_snapshot(path: Path) -> bool:
    """A sample in Gadget's format has no kind."""
    with contextlib.suppress(InputError), reading(path), open_hdf5(path) as file:
        return str(file.attrs.get("written_by")) == "hpcparticles"
    return False


def _is_replaceable_series(path: Path) -> bool:
    with open_result(path) as file:
        return bool(file.attrs.get(REPLACEABLE))


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


class InputFiles:
    """The files of one input, such as a snapshot's parts, under whatever names or links they are met."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @functools.cached_property
    def _identities(self) -> set[tuple[int, int]]:
        return {_identity(each) for each in related_files(self._path) if os.path.exists(each)}

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._identities


def require_replaceable(path: Path) -> None:
    """Of a file that exists and is no input."""
    require_writable(path)
    if not h5py.is_hdf5(path):
        # Such a name would get HDF5, so this is no earlier output. Gadget's and Tipsy's snapshots are named so.
        if path.stat().st_size and not names_a_format(path):
            raise refusal(f"{path} is a file that hpcparticles did not write")
        return
    kind = stored_kind(path)
    if kind is None and not _is_our_snapshot(path):
        raise refusal(f"{path} is an HDF5 file that this hpcparticles did not write")
    if kind == "series" and not _is_replaceable_series(path):
        raise refusal(f"{path} is the series of a simulation")
    if kind == "checkpoint":
        raise refusal(f"{path} is the checkpoint of a run")
