"""Saves and loads the result of any job."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import hpcparticles as hp
from hpcparticles.errors import InputError
from hpcparticles.hints import Comm, PathLike
from hpcparticles.io.formats import Format, output_format
from hpcparticles.io.hdf5 import open_result, write_result
from hpcparticles.io.layouts import LAYOUTS, Stored
from hpcparticles.io.matrices import write_matrices
from hpcparticles.io.output import check_outputs
from hpcparticles.io.pictures import save_picture
from hpcparticles.io.record import write_record
from hpcparticles.io.tables import write_atoms, write_table
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.particles import Particles
from hpcparticles.plots.dispatch import require_result
from hpcparticles.result import Result


@collective
def save(
    result: Result | Particles,
    path: PathLike,
    *,
    width: str | None = None,
    scale: float | None = None,
    comm: Comm | None = None,
) -> None:
    """Writes a result as its command does, in the format that the suffix names.

    `.h5`, or no known suffix, gives the file that `load` reads. `.png`, `.svg` and `.pdf` give the picture, which for
    stipples is the dots alone: an SVG `width` wide, such as "200mm", or a PNG `scale` times as large as the image.
    `.csv` gives a table, where the result has one, `.xyz` the disks or spheres of a packing,
    and `.npz` and `.mtx` the matrices of stencils.
    With `comm`, all ranks write their parts into the one file.
    """
    ranks, path = Communicator.of(comm), Path(path)
    with ranks.guard():
        require_result(result)
        if result.ranks != ranks.size and result.kind != "spectrum":  # which every rank has whole
            raise InputError(
                f"the result is held by {result.ranks} ranks and saved by {ranks.size}; pass the job's comm"
            )
        format = output_format(result.kind, path)
        check_outputs(ranks, [path])
        if result.kind != "halftone" and (width, scale) != (None, None):
            raise InputError("width and scale apply to stipples")
        if result.kind == "halftone":
            from hpcparticles.io import dots

            dots.check_sizing(
                path, width, scale, bool(result.parameters.get("dither")), result.parameters.get("pen") is not None
            )
            if format in (Format.DOTS, Format.TABLE):
                assert isinstance(result, hp.Stipples)
                return dots.write_dots(ranks, path, result, width, scale)
        if format is Format.TABLE:
            return write_table(ranks, path, [result])
        if format is Format.MATRIX:
            assert isinstance(result, hp.Stencils)
            return write_matrices(ranks, path, result)
        if format in (Format.RECORD, Format.ATOMS):
            assert isinstance(result, hp.Packing)
            return (write_record if format is Format.RECORD else write_atoms)(ranks, path, result)
        if format is Format.PICTURE:
            return save_picture(ranks, result, path)
        attributes, datasets = LAYOUTS[result.kind].contents(result, ranks)
        write_result(ranks, path, result.kind, result.parameters | attributes, datasets)


@collective
def save_frames(results: Iterable[Result], path: PathLike, *, comm: Comm | None = None) -> None:
    """Saves the cells of a trajectory's frames, which may be computed as they are taken.

    A `.csv` holds all of them, with a column for the frame. Any other name gets each frame's number before its suffix.
    """
    ranks, path = Communicator.of(comm), Path(path)
    with ranks.guard():
        if path.suffix.lower() == ".csv":
            check_outputs(ranks, [path])
            return write_table(ranks, path, results)
        for number, result in enumerate(results):
            frame = result.parameters.get("frame")
            save(
                result, path.with_name(f"{path.stem}.{number if frame is None else frame:0>4}{path.suffix}"), comm=comm
            )


@collective
def load(path: PathLike, *, comm: Comm | None = None) -> Result | Particles:
    """The result in a file of any release, as the type that its job returns. With `comm`, each rank gets its part."""
    return read_result(Communicator.of(comm), Path(path))


def read_result(comm: Communicator, path: Path, mapped: bool = False) -> Result | Particles:
    with comm.guard(), open_result(path) as file:
        kind = file.attrs["kind"]
        if kind not in LAYOUTS:
            cause = "--resume goes on from it" if kind == "checkpoint" else "it needs a later hpcparticles"
            raise InputError(f"it is a {kind} file, not a result; {cause}")
        return LAYOUTS[kind].load(Stored(file, comm, mapped))
