"""The one source of a job's particles: checked, in their domain, a chunk at a time."""

from __future__ import annotations

import copy
import functools
import math
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.data.domain import Domain, between_walls, settle_domain, wrapped
from hpcparticles.data.particles import PointsLike, RowIndex
from hpcparticles.data.result import INPUT_PATHS
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.checks import checked_extent, real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.row_index import holds_its_rows, runs_meeting
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.summaries import joined_crc32
from hpcparticles.spatial.box import Box, Region
from hpcparticles.spatial.lattice import TiltedBox

_LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 1 << 10, 1 << 19
_NEAR_THE_BOX = 1 / 16  # of a side; so far out, an estimator that folds its own indices takes a particle as it is
_TIMES = ("frame", "timestep", "time", "redshift", "gigayears")
_RECORDED = (*INPUT_PATHS, *_TIMES, "types", "dataset", "columns", "lammps_units")


def _of_all_ranks(comm: Communicator, extent: Box) -> Box:
    if comm.size == 1:
        return extent
    corners = comm.max(np.array([-extent.lo, extent.hi]))
    return Box(-corners[0], corners[1])


def unpacking_bytes(particle_input: ParticleInput) -> float:
    """What reading a compressed file takes beside the rows that are asked for."""
    return particle_input.file._unpacking_bytes() if particle_input.file else 0


class _Survey:
    """What a pass over all rows finds."""

    extent: Box  # once a chunk has been added

    def __init__(self) -> None:
        self.sums: dict[str, float] = defaultdict(float)

    def add_extent(self, extent: Box) -> None:
        if hasattr(self, "extent"):
            extent = Box(np.minimum(self.extent.lo, extent.lo), np.maximum(self.extent.hi, extent.hi))
        self.extent = extent

    def add_sums(self, chunk: Chunk, inside: Array | None) -> None:
        for name, values in chunk.columns.items():
            self.sums[name] += float((values if inside is None else values[inside]).sum())
        if inside is not None:
            lost = int((~inside).sum())
            self.sums["lost"] += lost
            self.sums["lost mass"] += float(chunk.columns["mass"][~inside].sum()) if "mass" in chunk.columns else lost

    def share(self, comm: Communicator, names: Sequence[str]) -> None:
        self.extent = _of_all_ranks(comm, self.extent)
        if names:
            self.sums.update(zip(names, comm.sum(np.array([self.sums[name] for name in names])).tolist()))


class ParticleSource:
    """What lies outside the domain is wrapped along a periodic axis, and else left out, with a warning.

    Particles in memory are one chunk. `streamed` ones are read anew at each pass, from their file, or from arrays of
    which the job could not afford a copy. `as_given` saves that copy for a job that folds its own indices: single
    precision stays, and so do particles near the box. A second set of particles may be put `within` the first's domain.
    """

    def __init__(
        self,
        driver: Driver,
        particle_input: ParticleInput,
        streamed: bool = False,
        as_given: bool = False,
        takes_tilted: bool = False,
        within: Domain | None = None,
    ) -> None:
        if not particle_input.count:
            raise InputError("there are no particles")
        self.driver, self.backend, self.comm = driver, driver.backend, driver.comm
        self.input = particle_input if streamed else particle_input.loaded()
        self.rows = self.total = particle_input.count  # of the input, and of those in the domain, on all ranks
        self.selects = streamed  # whether a part of the particles costs less than all
        # Over the mean, when a view first asks. A guess that is too high makes it ask again, which is another pass.
        self.assumed_density = 0.15 if streamed else 0.4
        self._as_given = as_given
        self._move: Callable[[Chunk], Chunk] | None = None
        self._surveyed: _Survey | None = None
        self._whole = (
            None if streamed else self.input.read(self.backend, particle_input.own_rows, keeps_single=as_given)
        )
        if not streamed:
            self._survey(None)
        self.domain = within or settle_domain(
            particle_input.asked, self.input.particles, particle_input.dims, self._measure
        )
        if self.domain._tilted and not takes_tilted:
            raise InputError("the box is tilted (triclinic), and this job takes only an upright one")
        self._count_left_out()
        if self._whole:
            self._whole = self._in_domain(self._whole)

    @property
    def box(self) -> Box:
        return self.domain._box

    @property
    def has_walls(self) -> bool:
        return self.domain.has_walls

    @property
    def parameters(self) -> dict[str, Setting]:
        """What a result records of its input."""
        recorded = {name: value for name, value in self.input.particles.parameters.items() if name in _RECORDED}
        flags = self.domain.periodic
        if (scale_factor := self.input.units.scale_factor) and scale_factor != 1:
            recorded.setdefault("redshift", 1 / scale_factor - 1)
        recorded |= {"left_out": self.rows - self.total} if self.total < self.rows else {}
        recorded |= {"input_unit": self.input.units.length} if self.input.units.length else {}
        return recorded | {"particles": self.rows, "periodic": flags[0] if len(set(flags)) == 1 else flags}

    def _read(self, runs: Sequence[range]) -> Iterator[Chunk]:
        """As the input has them. Every rank gets as many chunks."""
        if self._whole:
            yield self._whole
            return
        step = int(np.clip(self.driver.block_points // (2 * self.comm.size), _LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS))
        parts = [run[first : first + step] for run in runs for first in range(0, len(run), step)]
        count = max(self.comm.max(len(parts)), 1)
        for number in range(count):
            self.driver.progress(number / count)
            rows = parts[number] if number < len(parts) else self.input.own_rows[:0]
            yield self.input.read(self.backend, rows, keeps_single=True)

    def _all_rows(self, walls: Domain | None = None) -> Iterator[Chunk]:
        """The first pass checks and surveys them."""
        if self._surveyed:
            yield from self._read([self.input.own_rows])
            return
        survey, needs_sums = _Survey(), walls is not None or self._whole is None
        for chunk in self._read([self.input.own_rows]):
            survey.add_extent(checked_extent(self.backend, chunk.points, chunk.first, self.input.name))
            if needs_sums:
                survey.add_sums(chunk, between_walls(walls, self.backend, chunk.points) if walls else None)
            yield chunk
        survey.share(self.comm, [*self.input.columns, "lost", "lost mass"] if needs_sums else [])
        self._surveyed = survey

    def _survey(self, walls: Domain | None) -> _Survey:
        self._surveyed = None
        for _ in self._all_rows(walls):
            pass
        assert self._surveyed
        return self._surveyed

    def _measure(self, tilted: TiltedBox | None) -> Box:
        if tilted is None:
            return (self._surveyed or self._survey(None)).extent
        survey = _Survey()
        for chunk in self._all_rows():
            fractions = self.backend.xp.stack(tilted.fractions(self.backend, chunk.points), axis=1)
            survey.add_extent(checked_extent(self.backend, fractions, chunk.first, self.input.name))
        return _of_all_ranks(self.comm, survey.extent)

    def _count_left_out(self) -> None:
        box = self.box
        if all(box.periodic):
            return
        if self._surveyed and not self.domain._tilted:
            extent = self._surveyed.extent
            sides = zip(box.periodic, box.lo.tolist(), extent.lo.tolist(), extent.hi.tolist(), box.hi.tolist())
            if all(wraps or (lo <= least and greatest <= hi) for wraps, lo, least, greatest, hi in sides):
                return
        survey = self._survey(self.domain)
        lost = int(survey.sums["lost"])
        self.total = self.rows - lost
        if not self.total:
            extent = survey.extent
            raise InputError(f"none of the {lost} particles is in the box; they span {extent.lo} to {extent.hi}")
        if lost and self.comm.rank == 0:
            message = f"{lost} particles of mass {survey.sums['lost mass']:.9g} lie outside the box and are left out"
            warnings.warn(message, InputWarning, stacklevel=5)

    def _needs_wrapping(self) -> bool:
        box = self.box
        if not box.wraps or self.domain._tilted or not self._surveyed:
            return box.wraps
        extent = self._surveyed.extent
        if self._as_given and Box(box.lo - _NEAR_THE_BOX * box.size, box.hi + _NEAR_THE_BOX * box.size).holds(extent):
            return False
        return bool((((extent.lo < box.lo) | (extent.hi >= box.hi)) & box.periodic).any())

    def _in_domain(self, chunk: Chunk) -> Chunk:
        backend = self.backend
        if self.total < self.rows:
            chunk = chunk.take(backend.xp.flatnonzero(between_walls(self.domain, backend, chunk.points)))
        if not self._needs_wrapping():
            return chunk if self._as_given else chunk._replace(points=backend.asarray(chunk.points, np.float64))
        is_a_copy = self.input.particles.positions.dtype != np.float64
        points = backend.asarray(chunk.points, np.float64)
        return chunk._replace(points=wrapped(self.domain, backend, points, in_place=is_a_copy))

    def chunks(self) -> Chunks:
        """They have the input's columns."""
        if self._whole:
            return Chunks.of(self._whole)
        chunks = Chunks(self._all_rows).changed(self._in_domain)
        return chunks.changed(self._move) if self._move else chunks

    def sum_of(self, column: str) -> float:
        """Over all particles in the domain. It is NaN if an index has saved reading them."""
        if column not in self.input.columns:
            return self.total
        if self._whole:
            return self.comm.sum(float(self._whole.columns[column].sum()))
        return self._surveyed.sums[column] if self._surveyed else math.nan

    def reaching(self, region: Region) -> Chunks:
        """All the particles that come within their "radii" of a region, and perhaps others."""
        return self.chunks()

    def around(self, *regions: Region) -> Chunks:
        """All the particles in any of some regions, and perhaps others."""
        if not self.selects:
            return self.chunks()

        def select(chunk: Chunk) -> Chunk:
            rows = [region.rows(self.backend, chunk.points) for region in regions]
            return self._in_domain(chunk.take(rows[0] if len(rows) == 1 else self.backend.distinct(rows)))

        if self._index is not None:
            misplaced: list[int] = []
            chunks = Chunks(lambda: self._indexed_rows(regions, misplaced)).changed(select).kept(self.driver)
            if not self.comm.any(misplaced):
                return chunks
            if self.comm.rank == 0:
                message = "some particles are not where the file's index says, so all of the file is read"
                warnings.warn(message, InputWarning, stacklevel=2)
            self._index = None
        return Chunks(self._all_rows).changed(select).kept(self.driver)

    @functools.cached_property
    def _index(self) -> RowIndex | None:
        """It serves where the box is known without the particles, and every column is the file's own."""
        file, columns = self.input.file, self.input.columns.values()
        has_arrays = any(np.ndim(column.values) for column in columns)  # type: ignore[arg-type]
        if not (file and all(self.box.periodic)) or self.input.scale != 1 or self.comm.any(has_arrays):
            return None
        return self.comm.broadcast(file._index() if self.comm.rank == 0 else None)

    def _indexed_rows(self, regions: Sequence[Region], misplaced: list[int]) -> Iterator[Chunk]:
        """Those that the index puts near the regions. `misplaced` gets the first row of each chunk that belies it."""
        assert self._index
        for chunk in self._read(runs_meeting(self.comm, self._index, regions)):
            checked_extent(self.backend, chunk.points, chunk.first, self.input.name)
            if not holds_its_rows(self.backend, self._index, self.box, chunk):
                misplaced.append(chunk.first)
            yield chunk

    def digest(self) -> list[int]:
        """A checksum of the positions and of each column, which is the same on any ranks. It takes a pass."""
        own = self.input.own_rows
        step = int(np.clip(self.driver.block_points // 2, _LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS))
        checksums, sizes = ([0] * (1 + len(self.input.columns)) for _ in range(2))
        for first in range(0, len(own), step):
            chunk = self.input.read(self.backend, own[first : first + step])
            for place, values in enumerate([chunk.points, *chunk.columns.values()]):
                checksums[place] = zlib.crc32(to_host(values).data, checksums[place])
                sizes[place] += values.nbytes
        return [joined_crc32(self.comm, checksum, size) for checksum, size in zip(checksums, sizes)]

    def moved(self, move: Callable[[Chunk], Chunk], domain: Domain) -> ParticleSource:
        """The same particles at other places, which `move` gives and which are then wrapped into `domain`."""
        source = copy.copy(self)

        def in_place(chunk: Chunk) -> Chunk:
            chunk = move(chunk)
            return chunk._replace(points=wrapped(domain, self.backend, chunk.points, in_place=True))

        source.domain, source.selects = domain, False
        if self._whole:
            source._whole = in_place(self._whole)
        else:
            source._move = in_place
        return source

    # The rest is for jobs that hold their particles in memory.

    @property
    def points(self) -> Array:
        assert self._whole
        return self._whole.points

    def input_rows(self) -> Array:
        """Of the `points`, in the whole input."""
        assert self._whole
        return self._whole.ids(self.backend)

    def select(self, values: Array | None) -> Array | None:
        """From values for all of this rank's rows, those of the `points`."""
        assert self._whole
        return values if values is None or self._whole.rows is None else values[self._whole.rows]

    def ids(self, given: ArrayLike | None) -> Array | None:
        """For all of this rank's rows: the caller's, or else the input's."""
        ids, count = self.input.particles.ids if given is None else real_array(given, "ids"), len(self.input.own_rows)
        if ids is not None and (ids.shape != (count,) or (count and ids.dtype.kind not in "iu")):
            raise InputError(f"ids must be one whole number for each of the {count} particles")
        return ids if ids is None or ids.dtype == np.uint64 else ids.astype(np.int64, copy=False)


class PointSet(NamedTuple):
    """Points that no domain confines, such as queries."""

    points: Array
    bounds: list[int]  # each rank's first row, and the length of all
    extent: Box


def read_points(driver: Driver, particle_input: ParticleInput) -> PointSet:
    points = particle_input.loaded().read(driver.backend, particle_input.own_rows).points
    extent = checked_extent(driver.backend, points, particle_input.own_rows.start, particle_input.name)
    return PointSet(points, particle_input.bounds, _of_all_ranks(driver.comm, extent))


def checked_points(driver: Driver, values: PointsLike, dims: Collection[int], name: str = "positions") -> PointSet:
    return read_points(driver, ParticleInput.of(driver.comm, values, dims, name=name))
