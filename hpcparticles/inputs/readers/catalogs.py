"""Reads a halo catalog, or any table of centers, whole on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcparticles.data.catalog import Catalog
from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.data.units import Units
from hpcparticles.errors import InapplicableOption
from hpcparticles.inputs.readers.column_units import AXIS_UNIT
from hpcparticles.inputs.readers.dispatch import checked_frames, make_request, open_content
from hpcparticles.inputs.readers.halos import Halos
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator


def _read(path: PathLike, comm: Communicator, **options: object) -> tuple[Particles, Halos | None]:
    with comm.guard(), reading(path):
        request = make_request(Path(path), comm, **options)
        content = open_content(request)
        if isinstance(content, Halos) and request.types is not None:
            raise InapplicableOption("types", "`types` does not apply to a halo catalog")
        (centers,) = checked_frames(request, content)
    return centers, content if isinstance(content, Halos) else None


def _units_of(centers: Particles, halos: Halos | None) -> Units | None:
    if halos:
        return halos.units
    axis_unit = centers.parameters.get(AXIS_UNIT)
    return Units(str(axis_unit)) if axis_unit else centers.units


def _gathered(comm: Communicator, centers: Particles, halos: Halos | None) -> Catalog:
    masses = halos.masses if halos and centers.masses is None else centers.masses
    return Catalog(
        comm.concatenate(centers.positions).astype(float, copy=False),
        np.arange(centers.total) if centers.ids is None else comm.concatenate(centers.ids),
        np.full(centers.total, np.nan) if masses is None else comm.concatenate(masses),
        {name: comm.concatenate(radii) for name, radii in halos.radii.items()} if halos else {},
        _units_of(centers, halos),
        comm.concatenate(halos.parents) if halos and halos.parents is not None else None,
        centers.box,
        centers.periodic,
    )


def open_centers(path: PathLike, *, comm: Comm | None = None, **options: object) -> Catalog | Particles:
    """A halo catalog, or else the particles of any other file. The options are those of `read_particles`."""
    centers, halos = _read(path, Communicator.of(comm), **options)
    return _gathered(Communicator.of(comm), centers, halos) if halos else centers


@collective()
def read_catalog(
    path: PathLike,
    *,
    dataset: str | None = None,
    columns: Sequence[int | str] | str | None = None,
    header: bool | None = None,
    footer: int | None = None,
    comm: Comm | None = None,
) -> Catalog:
    """The halos that a halo finder lists, or the centers in any table. Pass it to `stamps` as the centers.

    Parameters
    ----------
    path : str or Path
        A catalog of `find_halos`, Gadget-4, AREPO, SWIFT, Rockstar, Consistent Trees, AHF or VELOCIraptor, of which
        one part stands for all; or any file that `read_particles` reads.
    dataset, columns, header, footer : optional
        As for `read_particles`.
    comm : MPI.Comm, optional
        Every rank gets the whole catalog.

    Returns
    -------
    Catalog
        With the file's units. The masses are M200c where the file has them, except for those of the finder's own
        definition in Rockstar, Consistent Trees and AHF, and those of the groups from `find_halos`.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or of an unknown format, if an option does not apply to its format,
        or if one of its parts is missing.

    Examples
    --------
    >>> import hpcparticles as hp, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "centers.txt")
    ...     _ = path.write_text("7 1.5 2.5 3.5\\n9 4.5 5.5 6.5\\n")
    ...     hp.read_catalog(path, columns="id,x,y,z").ids.tolist()
    [7, 9]
    """
    options = {"dataset": dataset, "columns": columns, "header": header, "footer": footer}
    centers, halos = _read(path, Communicator.of(comm), **options)
    return _gathered(Communicator.of(comm), centers, halos)
