"""Saves and loads the result of any job."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import INPUT_PATHS, Result
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError
from hpcparticles.outputs.formats import PICTURE, writer_for
from hpcparticles.outputs.hdf5 import open_result, write_result
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.series import Series
from hpcparticles.outputs.stored import layout_of, require_whole, restored
from hpcparticles.outputs.tables import write_tables
from hpcparticles.outputs.vtk import add_vtk_hdf
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.dispatch import require_result
from hpcparticles.plots.style import Style


@collective()
def save(
    result: Result | Particles,
    path: PathLike,
    *,
    width: str | None = None,
    scale: float | None = None,
    pen_up: str | None = None,
    pen_down: str | None = None,
    feed: float | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> None:
    """Writes a result as its command does, in the format that the suffix names.

    Parameters
    ----------
    result : Result or Particles
    path : str or path
        `.h5`, or no known suffix, gives the file that `load` reads. `.png`, `.svg` and `.pdf` give the picture, which
        for stipples is the dots alone. `.csv` gives a table, where the result has one, and `.npz` and `.mtx` the
        matrices of stencils. Grids go to `.fits` and `.vti`, values at points to `.xyz`, `.dump` and `.vtp`, and the
        shapes of cells to `.vtu`. `.gcode` drives a plotter.
    width : str, optional
        Of an SVG of stipples, such as "200mm".
    scale : float, optional
        Of a PNG of stipples, against the image.
    pen_up, pen_down : str, optional
        The commands of G-code that lift and lower the pen.
    feed : float, optional
        The plotter's speed, in millimeters a minute.
    overwrite : bool, default False
        Also replace the result's input, an HDF5 file of another program, a write-protected file or a checkpoint.
    comm : mpi4py communicator, optional
        All ranks write their parts into the one file.

    Raises
    ------
    InputError
        If the result has no such format, if an option does not apply to the format, if the file cannot be written, or
        if only `overwrite` may replace it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import hpcparticles as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hp.save(hp.pack("disk", 10), pathlib.Path(folder, "disks.h5"))
    ...     hp.load(pathlib.Path(folder, "disks.h5")).saturated
    True
    """
    ranks = Communicator.of(comm)
    with ranks.guard(), OutputFiles(ranks, overwrite) as files:
        write(files, Path(path), result, width=width, scale=scale, pen_up=pen_up, pen_down=pen_down, feed=feed)


def _accept(files: OutputFiles, result: Result | Particles) -> None:
    require_whole(result, files.comm)
    for name in INPUT_PATHS:
        if isinstance(source := result.parameters.get(name), str):
            files.add_input(Path(source))


def write(files: OutputFiles, path: Path, result: Result | Particles, **options: object) -> None:
    """The options are those of `save`."""
    _accept(files, result)
    module, function = writer_for(result.kind, path).split(".")
    given = {name: value for name, value in options.items() if value is not None}
    if given.keys() & {"width", "scale"} and function != "write_dots":
        raise InputError("`width` and `scale` apply to stipples, in an SVG or a PNG")
    if given.keys() & {"pen_up", "pen_down", "feed"} and function != "write_gcode":
        raise InputError("`pen_up`, `pen_down` and `feed` apply to stipples, in G-code")
    writer = getattr(importlib.import_module(f"hpcparticles.outputs.{module}"), function)
    writer(files, path, result, **given)


def write_hdf5(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    add = None
    if isinstance(result, Result) and (grid := result._grid()) and grid.paths and not grid.is_stack:
        add = functools.partial(add_vtk_hdf, grid)
    write_result(files, path, layout_of(result, files.comm), add)


@collective(own=["results"])
def save_frames(
    results: Iterable[Result], path: PathLike, *, overwrite: bool = False, comm: Comm | None = None
) -> None:
    """Saves the cells of a trajectory's frames. No file is replaced until all have been written.

    Parameters
    ----------
    results : iterable of Result
        They may be computed as they are taken.
    path : str or path
        A `.csv` holds all of them, with a column for the frame. Any other name gets each frame's number before its
        suffix.
    overwrite : bool, default False
        As for `save`.
    comm : mpi4py communicator, optional

    Raises
    ------
    InputError
        As `save` does.

    Examples
    --------
    >>> import os, tempfile
    >>> import numpy as np, hpcparticles as hp
    >>> frames = np.random.default_rng(0).random((2, 50, 3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hp.save_frames((hp.tessellate(frame, box=1) for frame in frames), f"{folder}/cells.xyz")
    ...     sorted(os.listdir(folder))
    ['cells.0000.xyz', 'cells.0001.xyz']
    """
    ranks = Communicator.of(comm)
    with ranks.guard(), OutputFiles(ranks, overwrite) as files:
        write_frames(files, Path(path), results)


def write_frames(files: OutputFiles, path: Path, results: Iterable[Result], style: Style | None = None) -> None:
    def accepted() -> Iterator[Result]:
        for result in results:
            _accept(files, result)
            writer_for(result.kind, path)
            yield result

    if path.suffix.lower() == ".csv":
        write_tables(files, path, accepted())
        return
    for number, result in enumerate(results):
        require_result(result)
        frame = result.parameters.get("frame")
        numbered = path.with_name(f"{path.stem}.{number if frame is None else frame:0>4}{path.suffix}")
        write(files, numbered, result, style=style if writer_for(result.kind, path) == PICTURE else None)


@collective()
def load(path: PathLike, *, comm: Comm | None = None) -> Result | Particles | Series:
    """The result in a file of any release, as the type that its job returns, or a `Series`.

    Parameters
    ----------
    path : str or path
        An HDF5 file that `save` or a command wrote.
    comm : mpi4py communicator, optional
        Each rank then gets its part.

    Returns
    -------
    Result, Particles or Series
        This rank's part of what was saved.

    Raises
    ------
    InputError
        If the file is missing or damaged, or holds no result of this package.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.save(hp.estimate_density([[1, 1, 1], [3, 3, 3]], 4, method="cic", box=4), "grid.h5")
    >>> hp.load("grid.h5").values.shape
    (4, 4, 4)
    """
    return read_result(Communicator.of(comm), Path(path))


def read_result(comm: Communicator, path: Path, mapped: bool = False) -> Result | Particles | Series:
    with comm.guard(), open_result(path) as file:
        if file.attrs["kind"] != "series":
            return restored(file, path, comm, mapped)
    return Series._for_reading(path, comm, mapped)
