"""The output files of a run: checked before the work starts, and given their names together, once all are complete."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from hpcparticles.errors import InputError, format_bytes
from hpcparticles.outputs.partial_files import LIVE_FILES, Leftovers, partial_name
from hpcparticles.outputs.protection import InputFiles, explaining, refusal, require_place, require_replaceable
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.files import create_file, io_hints
from hpcparticles.parallel.pretended import PretendedRanks


def require_space(comm: Communicator, path: Path, size: float) -> None:
    """Every command calls it before its job, which also tells a dry run the size of the output."""
    if isinstance(comm, PretendedRanks):
        comm.output_bytes = size
    elif comm.rank == 0 and size > (free := shutil.disk_usage(path.resolve().parent).free):
        raise InputError(
            f"{path} needs {format_bytes(size)}, and its disk has {format_bytes(free)} free; "
            "write elsewhere or ask for less"
        )
    comm.check()


def _take_permissions(partial: Path, target: Path, more: int = 0) -> None:
    with contextlib.suppress(OSError):  # there may be no old file, and some mounts have no modes
        old = target.stat()
        with contextlib.suppress(OSError):
            os.chown(partial, -1, old.st_gid)
        partial.chmod(stat.S_IMODE(old.st_mode) | more)


def flush(path: Path, flags: int = os.O_RDWR) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _Output(NamedTuple):
    name: Path  # as the user gave it
    target: Path  # absolute, and past any links
    partial: Path


def _rename_all(outputs: list[_Output]) -> None:
    """The earlier files wait under other names until the last has been replaced, so that a failure restores them."""
    *first, last = outputs
    set_aside = []
    with contextlib.ExitStack() as undo:
        for _, target, partial in first:
            if target.exists():
                earlier = partial.with_suffix(".earlier")
                target.replace(earlier)
                undo.callback(earlier.replace, target)
                set_aside.append(earlier)
            else:
                undo.callback(target.unlink, missing_ok=True)
            partial.replace(target)
        last.partial.replace(last.target)
        undo.pop_all()
    for earlier in set_aside:
        earlier.unlink()


class OutputFiles:
    """Files that are written under hidden names in a `with` block. If it ends well all take their own, and else none.

    Every method is collective, and belongs inside the communicator's `guard`.
    """

    def __init__(self, comm: Communicator, overwrite: bool = False, inputs: Iterable[Path] = ()) -> None:
        self.comm = comm
        self._overwrite = overwrite
        self._inputs = {path: InputFiles(path) for path in inputs}
        self._outputs: dict[Path, _Output] = {}  # by target
        self._leftovers: dict[Path, Leftovers] = {}  # by folder
        self._replaceable: set[tuple[Path, tuple[int, ...]]] = set()  # so that no file is opened twice to be judged

    @property
    def names(self) -> list[Path]:
        return [output.name for output in self._outputs.values()]

    def add_input(self, path: Path) -> None:
        self._inputs.setdefault(path, InputFiles(path))

    def _require_free(self, path: Path) -> None:
        require_place(path)
        if self._overwrite or not path.exists():
            return
        if any(path in files for files in self._inputs.values()):
            raise refusal(f"the output {path} is also an input")
        status = path.stat()
        version = (status.st_dev, status.st_ino, status.st_ctime_ns)
        if (path, version) not in self._replaceable:
            require_replaceable(path)
            self._replaceable.add((path, version))

    def check(self, paths: Iterable[Path], checkpoint: Path | None = None) -> None:
        """Finds before the work what would stop the writing. The checkpoint's file is for `Checkpoint` to judge."""
        targets = set()
        for path in paths if self.comm.rank == 0 else ():
            with explaining(path), LIVE_FILES.changing():
                target = path.resolve()
                if target in targets:
                    raise InputError(f"{path} is named for two outputs")
                targets.add(target)
                if path == checkpoint:
                    require_place(path)
                else:
                    self._require_free(path)
                trial = partial_name(target)
                trial.touch()
                trial.unlink()
        io_hints()
        self.comm.check()

    def _new_output(self, path: Path) -> _Output:
        with explaining(path):
            target = path.resolve()
            if target in self._outputs:
                raise InputError(f"{path} is named for two outputs")
            self._require_free(path)
        if target.parent not in self._leftovers:
            self._leftovers[target.parent] = Leftovers(target.parent)
        self._leftovers[target.parent].remove(target)
        return _Output(path, target, partial_name(target))

    @contextlib.contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """An empty hidden file, which is to take the place of `path`."""
        comm = self.comm
        output = comm.broadcast(self._new_output(path) if comm.rank == 0 else None)
        with explaining(path), LIVE_FILES.changing():
            self._outputs[output.target] = output
            LIVE_FILES.paths.add(output.partial)
            if comm.rank == 0:
                create_file(comm, output.partial)
                _take_permissions(output.partial, output.target, stat.S_IRUSR | stat.S_IWUSR)
        yield output.partial
        comm.check()
        flush(output.partial)  # on every rank, since it reaches only the cache of its own node
        comm.check()

    def _commit(self) -> None:
        outputs = list(self._outputs.values())
        if self.comm.rank == 0:
            for name, target, partial in outputs:
                with explaining(name):
                    self._require_free(name)  # again, since files and inputs may have come since
                _take_permissions(partial, target)
        self.comm.check()
        with LIVE_FILES.changing():
            self.comm.check()  # from here on, a signal lets no rank remove a file
            if self.comm.rank == 0 and outputs:
                _rename_all(outputs)
            self.comm.check()
        for folder in self._leftovers:
            with contextlib.suppress(OSError):
                flush(folder, os.O_RDONLY)

    def __enter__(self) -> OutputFiles:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        partials = [output.partial for output in self._outputs.values()]
        is_committed = False
        try:
            if kind is None:
                self._commit()
                is_committed = True
        finally:
            for partial in () if is_committed else partials:
                with contextlib.suppress(OSError):
                    partial.unlink()
            LIVE_FILES.paths.difference_update(partials)
