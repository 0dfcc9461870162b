"""Saves and loads the result of any job."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterable
from pathlib import Path

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError
from hpcparticles.job_table import JOBS
from hpcparticles.outputs.fields import StoredResult, contents_of
from hpcparticles.outputs.formats import writer_for
from hpcparticles.outputs.hdf5 import open_result, write_result
from hpcparticles.outputs.output import check_outputs
from hpcparticles.outputs.samples import contents_of_particles, restore_particles
from hpcparticles.outputs.tables import write_tables
from hpcparticles.outputs.vtk import add_vtk_hdf
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.dispatch import require_result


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
    comm: Comm | None = None,
) -> None:
    """Writes a result as its command does, in the format that the suffix names.

    `.h5`, or no known suffix, gives the file that `load` reads. `.png`, `.svg` and `.pdf` give the picture, which for
    stipples is the dots alone: an SVG `width` wide, such as "200mm", or a PNG `scale` times as large as the image.
    `.csv` gives a table, where the result has one, and `.npz` and `.mtx` the matrices of stencils. Grids go to
    `.fits` and `.vti`, values at points to `.xyz`, `.dump` and `.vtp`, and the shapes of cells to `.vtu`.
    `.gcode` drives a plotter, with the commands `pen_up` and `pen_down`, at `feed` millimeters a minute.
    With `comm`, all ranks write their parts into the one file.
    """
    ranks, path = Communicator.of(comm), Path(path)
    with ranks.guard():
        require_result(result)
        if result.ranks != ranks.size and not getattr(result, "_replicated", False):
            raise InputError(
                f"the result is held by {result.ranks} ranks and saved by {ranks.size}; pass the job's comm"
            )
        module, function = writer_for(result.kind, path).split(".")
        check_outputs(ranks, [path])
        options = {name: value for name, value in {"width": width, "scale": scale}.items() if value is not None}
        if options and function != "write_dots":
            raise InputError("width and scale apply to stipples, in an SVG or a PNG")
        pen = {
            name: value
            for name, value in {"pen_up": pen_up, "pen_down": pen_down, "feed": feed}.items()
            if value is not None
        }
        if pen and function != "write_gcode":
            raise InputError("pen_up, pen_down and feed apply to stipples, in G-code")
        getattr(importlib.import_module(f"hpcparticles.outputs.{module}"), function)(
            ranks, path, result, **options, **pen
        )


def write_hdf5(comm: Communicator, path: Path, result: Result | Particles) -> None:
    attributes, datasets = (
        contents_of_particles(result, comm) if isinstance(result, Particles) else contents_of(result, comm)
    )
    grid = None if isinstance(result, Particles) else result._grid()
    add = functools.partial(add_vtk_hdf, grid) if grid and grid.paths and not grid.is_stack else lambda file: None
    write_result(comm, path, result.kind, result.parameters | attributes, datasets, add)


@collective(own=["results"])
def save_frames(results: Iterable[Result], path: PathLike, *, comm: Comm | None = None) -> None:
    """Saves the cells of a trajectory's frames, which may be computed as they are taken.

    A `.csv` holds all of them, with a column for the frame. Any other name gets each frame's number before its suffix.
    """
    ranks, path = Communicator.of(comm), Path(path)
    with ranks.guard():
        if path.suffix.lower() == ".csv":
            check_outputs(ranks, [path])
            return write_tables(ranks, path, results)
        for number, result in enumerate(results):
            frame = result.parameters.get("frame")
            save(
                result, path.with_name(f"{path.stem}.{number if frame is None else frame:0>4}{path.suffix}"), comm=comm
            )


@collective()
def load(path: PathLike, *, comm: Comm | None = None) -> Result | Particles:
    """The result in a file of any release, as the type that its job returns. With `comm`, each rank gets its part."""
    return read_result(Communicator.of(comm), Path(path))


def read_result(comm: Communicator, path: Path, mapped: bool = False) -> Result | Particles:
    with comm.guard(), open_result(path) as file:
        kind = file.attrs["kind"]
        if kind == Particles.kind:
            return restore_particles(StoredResult(file, comm, mapped))
        if kind not in JOBS:
            cause = "--resume goes on from it" if kind == "checkpoint" else "it needs a later hpcparticles"
            raise InputError(f"it is a {kind} file, not a result; {cause}")
        module = importlib.import_module(f"hpcparticles.jobs.{kind}.result")
        return StoredResult(file, comm, mapped).restore(getattr(module, JOBS[kind].result))
