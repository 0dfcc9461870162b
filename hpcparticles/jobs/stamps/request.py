"""Checks what a stamps job is asked for, and makes a camera of it for each stamp."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.converter import Converter
from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Counts
from hpcparticles.errors import InputError, seed_number, whole_number
from hpcparticles.jobs.density.request import GridOptions, camera_of
from hpcparticles.parallel.intake import real_array

_SIGHT_PURPOSE = 7  # of the random numbers


@dataclass(frozen=True)
class Targets:
    """What the stamps are centered on. `rows` are their places in what the caller gave."""

    centers: np.ndarray
    rows: np.ndarray
    count: int
    catalog: Catalog | None = None

    @classmethod
    def of(cls, converter: Converter, centers: object, min_mass: float | str | None) -> Targets:
        if not isinstance(centers, Catalog):
            if min_mass is not None:
                raise InputError("min_mass needs a halo catalog as the centers")
            points = _checked_centers(centers.positions if isinstance(centers, Particles) else centers)
            return cls(points, np.arange(len(points)), len(points))
        catalog = centers._in_units(converter)
        least = (
            -np.inf
            if min_mass is None
            else (Converter(catalog.units, False) if catalog.units else converter).mass(min_mass, "min_mass")
        )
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

    def lengths(self, converter: Converter, name: str, value: Any) -> list[Any]:  # noqa: ANN401
        match = (
            re.fullmatch(r"\s*([\d.]*)\s*\*?\s*(R(?:\d+[mc]?|vir))\s*", value, re.IGNORECASE)
            if isinstance(value, str)
            else None
        )
        if match is None:
            is_single = np.ndim(value) == 0
            return self.each(name, converter.length(value, name) if is_single else value, is_single)
        radii = {kind.lower(): each for kind, each in (self.catalog.radii if self.catalog else {}).items()}
        if (kind := match[2].lower().removesuffix("c")) not in radii:
            known = ", ".join(self.catalog.radii) if self.catalog else "none"
            raise InputError(
                f"{name} is in units of {match[2]}, which needs a halo catalog that has it; this has {known}"
            )
        own = radii[kind][self.rows]
        if not (own > 0).all():
            raise InputError(
                f"{(~(own > 0)).sum()} halos have no {match[2]}, as that in row {self.rows[(own > 0).argmin()]}; "
                f"raise min_mass"
            )
        return (float(match[1] or 1) * own).tolist()

    def directions(self, name: str, value: Any) -> list[Any]:  # noqa: ANN401
        is_single = (
            value is None
            or isinstance(value, str)
            or not np.iterable(value)
            or all(np.isscalar(each) and not isinstance(each, str) for each in value)
        )
        return self.each(name, value, is_single)


def _checked_centers(centers: object) -> np.ndarray:
    points = to_host(real_array(centers, "centers")).astype(float)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"centers must have shape (n, 3), or be densest:N or a catalog, not {points.shape}")
    if not np.isfinite(points).all():
        row = int(np.isfinite(points).all(axis=1).argmin())
        raise InputError(f"row {row} of the centers is not finite: {points[row].tolist()}")
    return points


def peak_count(centers: object) -> int | None:
    if not isinstance(centers, str):
        return None
    match = re.fullmatch(r"densest(?::([1-9]\d*))?", centers)
    if match is None:
        raise InputError(f"centers must be an array, a catalog, or densest:N with N from 1 up, not {centers!r}")
    return int(match[1] or 1)


def random_sights(seed: int, row: int, count: int) -> np.ndarray:
    """Even over the sphere, and keyed by the seed, the center's row and their own number."""
    heights, turns = CpuBackend().uniform(seed, _SIGHT_PURPOSE, (row << 24) + np.arange(count), 2).T
    across = np.sqrt(1 - (2 * heights - 1) ** 2)
    return np.column_stack([across * np.cos(2 * np.pi * turns), across * np.sin(2 * np.pi * turns), 2 * heights - 1])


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

    def framings(self, converter: Converter, targets: Targets) -> list[GridOptions]:
        """Center by center, with its lines of sight in turn."""
        if self.width is None or (
            self.sights is not None and not (isinstance(self.project, str) and self.project == "z")
        ):
            raise InputError("stamps need a width, and take either project or sights")
        widths, depths = (targets.lengths(converter, name, getattr(self, name)) for name in ("width", "depth"))
        projects, ups = (targets.directions(name, getattr(self, name)) for name in ("project", "up"))
        framings = []
        for row, center, width, depth, project, up in zip(
            targets.rows.tolist(), targets.centers, widths, depths, projects, ups
        ):
            if project is None:
                raise InputError("a stamp is an image, so it needs a line of sight")
            lines = (
                [project]
                if self.sights is None
                else random_sights(seed_number(self.seed), row, whole_number("sights", self.sights, 1, 1 << 24))
            )
            try:
                framings += [
                    GridOptions.of(self.grid, line, None, camera_of(converter, center, width, depth, up, line, None))
                    for line in lines
                ]
            except InputError as error:
                raise InputError(f"{error}, for the center in row {row}") from None
        return framings
