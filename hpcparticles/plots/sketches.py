"""What the picture of a result needs of it: a few small arrays, the same on every rank. Nothing here draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import hpcparticles as hp
from hpcparticles.backend import Array, to_host
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.source import extent_of
from hpcparticles.particles import Particles
from hpcparticles.result import Result

Sketch = dict[str, np.ndarray]
_MOST_PIXELS = 2048
_MOST_POINTS = 1 << 21
_MOST_ROWS = 50_000
_MOST_DISKS = 20_000


def _thinned(comm: Communicator, most: int, **arrays: Array) -> Sketch:
    """Every so many of all ranks' rows, and their numbers as "rows"."""
    bounds = comm.bounds(len(next(iter(arrays.values()))))
    stride = max(-(-bounds[-1] // most), 1)
    own = slice(-bounds[comm.rank] % stride, None, stride)
    thinned = {name: comm.concatenate(to_host(array[own]).astype(float)) for name, array in arrays.items()}
    return thinned | {"rows": np.arange(0, bounds[-1], stride), "total": np.array(bounds[-1])}


def _image(comm: Communicator, density: hp.Density, values: Array) -> np.ndarray:
    """The mean over depth and over blocks of pixels, taken a few rows at a time. It is NaN where there is no value."""
    step = -(-max(density.shape[:2]) // _MOST_PIXELS)
    starts = np.arange(0, density.shape[1], step)
    sums = np.zeros((2, -(-density.shape[0] // step), len(starts)))
    chunk = max((1 << 22) // math.prod(density.shape[1:]), 1)
    for first in range(0, len(values), chunk):
        strip = np.atleast_3d(to_host(values[first : first + chunk]))
        rows = (density.start + first + np.arange(len(strip))) // step
        for target, each in zip(sums, (np.nan_to_num(strip), np.isfinite(strip))):
            lines = np.add.reduceat(each.sum(axis=2), starts, axis=1)
            target[np.unique(rows)] += np.add.reduceat(lines, np.unique(rows, return_index=True)[1])
    totals, counts = comm.sum(sums)
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def _density(density: hp.Density, comm: Communicator) -> Sketch:
    return {name: _image(comm, density, values) for name, values in {"": density.values, **density.fields}.items()}


def _particles(particles: Particles, comm: Communicator) -> Sketch:
    extent = extent_of(comm, particles.positions).thickened()
    return _thinned(comm, _MOST_POINTS, positions=particles.positions) | {
        "box": np.array(particles.box or (extent.lo, extent.hi))
    }


def _polygons(cells: hp.Tessellation, comm: Communicator) -> Sketch:
    """Of cells in the plane: each corner with its cell's number, area and center. Of very many, those in a corner of
    the box."""
    if len(cells.box[0]) != 2 or cells.vertices is None or cells.vertex_offsets is None:
        return {}
    (lo, hi), bounds = cells.box, comm.bounds(len(cells.volumes))
    shown = lo + (hi - lo) * min(_MOST_DISKS / bounds[-1], 1) ** 0.5
    vertices, counts = to_host(cells.vertices), np.diff(to_host(cells.vertex_offsets))
    owners = np.repeat(np.arange(len(counts)), counts)
    centers = (
        np.column_stack([np.bincount(owners, column, len(counts)) for column in vertices.T])
        / np.maximum(counts, 1)[:, None]
    )
    rows = np.flatnonzero(((centers <= shown) | (shown >= hi)).all(axis=1)[owners])
    columns = (
        owners[rows] + bounds[comm.rank],
        to_host(cells.volumes)[owners[rows]],
        vertices[rows],
        centers[owners[rows]],
    )
    return {"corners": comm.concatenate(np.column_stack(columns))}


def _cells(cells: hp.Tessellation, comm: Communicator) -> Sketch:
    assert cells.positions is not None
    faces = cells.neighbor_offsets[1:] - cells.neighbor_offsets[:-1]
    return (
        _polygons(cells, comm)
        | _thinned(comm, _MOST_POINTS, positions=cells.positions, volumes=cells.volumes, faces=faces)
        | {"box": np.array(cells.box)}
    )


def _stencils(stencils: hp.Stencils, comm: Communicator) -> Sketch:
    centers = stencils.points if stencils.at is None else stencils.at
    rows = _thinned(comm, _MOST_ROWS, indices=stencils.indices, points=centers)
    return rows | {"count": np.array(comm.sum(len(centers)))}


def _neighbors(found: hp.Neighbors, comm: Communicator) -> Sketch:
    return _thinned(comm, _MOST_POINTS, distances=found.distances.reshape(-1))


def _dots(dots: hp.Stipples, comm: Communicator) -> Sketch:
    inks = {} if dots.inks is None else {"inks": comm.concatenate(to_host(dots.inks))}
    return {"points": comm.concatenate(to_host(dots.points)), **inks}


def _packing(packing: hp.Packing, comm: Communicator) -> Sketch:
    """Of a large packing, a corner, and of spheres, the cut at half the depth."""
    size, first = np.array(packing.size), comm.bounds(len(packing.poses))[comm.rank]
    centers, radii, rows = packing.balls()
    areas = np.asarray(packing.parameters.get("areas", [packing.area]), float)
    areas = areas[np.zeros(len(packing.poses), int) if packing.kinds is None else to_host(packing.kinds)]
    if len(size) == 3:
        radii = np.sqrt(np.maximum(radii**2 - (centers[:, 2] - size[2] / 2) ** 2, 0))
    disks = np.column_stack([centers[:, :2], radii, rows + first])[radii > 0]
    shown, parts = np.minimum(size[:2], (size[:2].prod() * _MOST_DISKS / max(comm.sum(len(disks)), 1)) ** 0.5), []
    for shift in (np.indices((3, 3)).reshape(2, -1).T - 1) * size[:2]:
        visible = (abs(disks[:, :2] + shift - shown / 2) < shown / 2 + disks[:, 2:3]).all(axis=1)
        parts.append(comm.concatenate(disks[visible] + [*shift, 0, 0]))
    counts = np.unique(np.geomspace(1, packing.count, 2000).astype(int)) if packing.count else np.zeros(0, int)
    picked = counts[(counts > first) & (counts <= first + len(areas))] - first - 1
    covered = sum(comm.allgather(areas.sum())[: comm.rank]) + areas.cumsum()
    growth = comm.concatenate(np.column_stack([to_host(packing.times)[picked], covered[picked] / size.prod()]))
    return {"shown": shown, "disks": np.concatenate(parts), "growth": growth}


_SKETCHES: dict[str, Callable[[Any, Communicator], Sketch]] = {
    "sample": _particles,
    "density": _density,
    "spectrum": lambda spectrum, comm: {},
    "tessellate": _cells,
    "stencils": _stencils,
    "neighbors": _neighbors,
    "halftone": _dots,
    "pack": _packing,
}


def sketch_of(result: Result | Particles, comm: Communicator) -> Sketch:
    return _SKETCHES[result.kind](result, comm)
