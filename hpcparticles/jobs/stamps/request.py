"""Checks what a stamps job is asked for, and makes a camera of it for each stamp."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.disk import require_scratch
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.conversion import as_length, as_mass
from hpcparticles.data.types import Comm, Counts
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, seed_number, whole_number
from hpcparticles.inputs.centers import all_points, catalog_in_units
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.density.request import DensityRequest, GridOptions, camera_of
from hpcparticles.jobs.density.views.camera import Camera
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.memory.plan import foresee
from hpcparticles.parallel.driver import Driver

STORE_SHARE_OF_MEMORY = 0.2  # that finished stamps may take, before they go to the disk
_SIGHT_PURPOSE = 7  # of the random numbers
_MOST_SIGHTS = 1 << 24  # for each center
_RADIUS_MULTIPLE = re.compile(r"\s*(\d+\.?\d*|\.\d+|)\s*\*?\s*(R(?:\d+[mc]?|vir))\s*", re.IGNORECASE)  # as 4R200
_PAST_PRINTING = 1.001  # so that a bound with four digits is not rounded below its number
_MOST_LISTED_PEAKS = 1 << 20
_STAMP_BYTES = 2500  # of each stamp's view and fetch, which every rank holds


@dataclass(frozen=True)
class Targets:
    """What the stamps are centered on. `rows` are their places in what the caller gave."""

    centers: np.ndarray
    rows: np.ndarray
    count: int
    catalog: Catalog | None = None

    @classmethod
    def of(cls, particle_input: ParticleInput, centers: Any, min_mass: object) -> Targets:  # noqa: ANN401 - any kind of points
        """In the units of the particles."""
        if isinstance(centers, str | os.PathLike):
            from hpcparticles.inputs.readers.catalogs import open_centers  # h5py is slow to load

            centers = open_centers(centers, comm=cast(Comm, particle_input.comm))
        if not isinstance(centers, Catalog):
            if min_mass is not None:
                raise InputError("`min_mass` needs a halo catalog as the `centers`, and a table gives only positions")
            points = _checked_centers(all_points(particle_input, centers, "centers"))
            return cls(points, np.arange(len(points)), len(points))
        if not len(centers.ids):
            raise InputError("the catalog has no halos")
        catalog = catalog_in_units(particle_input, centers)
        assert catalog.units
        least = -np.inf if min_mass is None else as_mass(min_mass, catalog.units, "min_mass")
        rows = np.flatnonzero(~(catalog.masses < least))
        if not len(rows):
            raise InputError(
                f"no halo has a mass of {min_mass}; the greatest is {catalog.masses.max():.4g} in the snapshot's unit"
            )
        return cls(_checked_centers(catalog.centers)[rows], rows, len(catalog.ids), catalog)

    def each(self, name: str, value: Any, is_single: bool) -> list[Any]:  # noqa: ANN401 - a length or a direction
        """From one value, or from one for each center."""
        if is_single:
            return [value] * len(self.rows)
        if len(value) != self.count:
            raise InputError(f"{name} must be one value, or one for each of the {self.count} centers, not {len(value)}")
        return [value[row] for row in self.rows.tolist()]

    def named_radii(self, name: str, value: object) -> np.ndarray | None:
        """What a text such as "4R200" stands for. None if the value is no such text."""
        match = _RADIUS_MULTIPLE.fullmatch(value) if isinstance(value, str) else None
        if match is None:
            return None
        radii = {kind.lower(): each for kind, each in (self.catalog.radii if self.catalog else {}).items()}
        if (kind := match[2].lower().removesuffix("c")) not in radii:
            known = ", ".join(self.catalog.radii) if self.catalog and radii else "no radii"
            raise InputError(
                f"{name} is in units of {match[2]}, which needs a halo catalog that has it; this has {known}"
            )
        return float(match[1] or 1) * radii[kind][self.rows].astype(float)

    def lengths(self, units: Units, name: str, value: Any) -> list[Any]:  # noqa: ANN401
        own = self.named_radii(name, value)
        if own is None:
            value = as_length(value, units, name)
            return self.each(name, value, np.ndim(value) == 0)
        if not (own > 0).all():
            assert self.catalog
            lacking = self.rows[~(own > 0)]
            raise InputError(
                f"{len(lacking)} halos lack the radius in {value}, as that in row {lacking[0]}; "
                f"give a `min_mass` above {self.catalog.masses[lacking].max() * _PAST_PRINTING:.4g}, or a length"
            )
        return own.tolist()

    def directions(self, name: str, value: Any) -> list[Any]:  # noqa: ANN401
        return self.each(name, value, is_one_direction(value))


def camera_in(grid: GridOptions) -> Camera:
    """Every stamp has one."""
    assert grid.camera
    return grid.camera


def is_one_direction(value: Any) -> bool:  # noqa: ANN401
    if value is None or isinstance(value, str) or not np.iterable(value):
        return True
    return all(np.isscalar(each) and not isinstance(each, str) for each in value)


def require_space_for_stamps(driver: Driver, limit: MemoryLimit, request: DensityRequest, count: int) -> float:
    """Before a view is made for any of them. Returns the bytes that their views take on each rank."""
    what = f"a stack of {count} stamps"
    size = (1 + len(request.quantities.further)) * request.grid.map_bytes * count / driver.comm.size
    if size > limit.budget_bytes > 0:
        require_scratch(limit.scratch, size, what)
    on_disk = size > STORE_SHARE_OF_MEMORY * limit.budget_bytes
    foresee(driver, memory_bytes=0 if on_disk else size, scratch_bytes=size if on_disk else 0)
    limit.require_of_node(_STAMP_BYTES * count, what, "ask for fewer at a time")
    return _STAMP_BYTES * count


def _checked_centers(centers: object) -> np.ndarray:
    points = to_host(real_array(centers, "centers")).astype(float)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"centers must have shape (n, 3), or be a catalog, not {points.shape}")
    if not np.isfinite(points).all():
        row = int(np.isfinite(points).all(axis=1).argmin())
        raise InputError(f"row {row} of the centers is not finite: {points[row].tolist()}")
    return points


def peak_count(centers: object) -> int | None:
    if not isinstance(centers, str) or (not centers.startswith("densest") and Path(centers).exists()):
        return None
    match = re.fullmatch(r"densest(?::([1-9]\d*))?", centers)
    if match is None:
        raise InputError(f"centers must be an array, a catalog, a file, or densest:N with N from 1 up, not {centers!r}")
    return int(match[1] or 1)


def random_sights(seed: int, row: int, count: int) -> np.ndarray:
    """Even over the sphere, and keyed by the seed, the center's row and their own number."""
    numbers = CpuBackend().uniform(seed, _SIGHT_PURPOSE, row * _MOST_SIGHTS + np.arange(count), 2)
    heights = 2 * numbers[:, 0] - 1
    azimuths = 2 * np.pi * numbers[:, 1]
    across = np.sqrt(1 - heights**2)
    return np.column_stack([across * np.cos(azimuths), across * np.sin(azimuths), heights])


@dataclass(frozen=True)
class StampViews:
    """The keywords of a view, each one value or one for each center."""

    grid: Counts
    width: Any
    depth: Any
    project: Any
    up: Any
    sights: int | None
    seed: int
    slice: Any = None

    def __post_init__(self) -> None:
        has_project = not (isinstance(self.project, str) and self.project == "z")
        if self.width is None:
            raise InputError("stamps need a `width`")
        if self.slice is not None and (has_project or self.depth is not None):
            raise InputError("a `slice` has no thickness, so it takes neither `project` nor `depth`")
        if self.sights is not None and (has_project or not (self.slice is None or self.slice is True)):
            raise InputError("`sights` chooses the directions, so give no `project`, and for slices only `slice=True`")

    @property
    def _directions(self) -> Any:  # noqa: ANN401 - one, or one for each center
        return self.project if self.slice is None or self.slice is True else self.slice

    def sights_each(self) -> int:
        return 1 if self.sights is None else whole_number("sights", self.sights, 1, _MOST_SIGHTS)

    def most_demanding(self, units: Units, targets: Targets, peaks: int | None) -> GridOptions:
        """The view that a plan is made for: one that needs velocities, if any does, and as wide as the widest."""
        if peaks:  # their places are not known yet
            lengths_vary = np.ndim(self.width) > 0 or np.ndim(self.depth) > 0
            is_varied = lengths_vary or not (is_one_direction(self._directions) and is_one_direction(self.up))
            rows = np.arange(min(peaks, _MOST_LISTED_PEAKS) if is_varied else 1)
            targets = Targets(np.zeros((len(rows), 3)), rows, peaks)
        grids = replace(self, sights=self.sights and 1).grids(units, targets)
        cameras = [camera_in(each) for each in grids]
        chosen = next((place for place, camera in enumerate(cameras) if camera.columns), 0)
        widest = max(camera.width for camera in cameras)
        return replace(grids[chosen], camera=replace(cameras[chosen], width=widest))

    def grids(self, units: Units, targets: Targets) -> list[GridOptions]:
        """Center by center, each with all its lines of sight."""
        is_slice = self.slice is not None
        widths, depths = (targets.lengths(units, name, getattr(self, name)) for name in ("width", "depth"))
        projects = targets.directions("slice" if is_slice else "project", self._directions)
        ups = targets.directions("up", self.up)
        grids = []
        for row, center, width, depth, project, up in zip(
            targets.rows.tolist(), targets.centers, widths, depths, projects, ups
        ):
            if project is None:
                raise InputError("a stamp is an image, so it needs a line of sight")
            lines = [project] if self.sights is None else random_sights(seed_number(self.seed), row, self.sights_each())
            try:
                cameras = [camera_of(units, center, width, depth, up, line, None, is_slice) for line in lines]
                grids += [GridOptions.of(self.grid, line, None, each, is_slice) for line, each in zip(lines, cameras)]
            except InputError as error:
                raise InputError(f"{error}, for the center in row {row}") from None
        return grids
