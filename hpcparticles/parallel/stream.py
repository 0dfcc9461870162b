"""Particles that are read a piece at a time, as often as a job goes through them."""

from __future__ import annotations

import functools
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.particles import ParticleFile, Particles, RowIndex
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.communicator import Communicator, even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import checked_column, checked_extent, real_array, report_left_out, settled_box
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.parallel.source import chosen_boundaries, own_box, positions_of
from hpcparticles.parallel.supply import Column, Given, Supply, values_of
from hpcparticles.spatial.box import Box, Region, periodic_axes

_MOST_PIECE_ROWS, _LEAST_PIECE_ROWS = 1 << 19, 1 << 10

Run = tuple[int, int]  # of input rows


class _Tally:
    """What a pass over all rows finds."""

    def __init__(self) -> None:
        self.extent = Box(np.full(3, np.inf), np.full(3, -np.inf))
        self.sums: Counter[str] = Counter()

    def add(self, piece: Piece, extent: Box, inside: Array | None) -> None:
        self.extent = Box(np.minimum(self.extent.lo, extent.lo), np.maximum(self.extent.hi, extent.hi))
        for name, values in piece.columns.items():
            self.sums[name] += float((values if inside is None else values[inside]).sum())  # type: ignore[assignment]
        if inside is not None:
            lost = int((~inside).sum())
            lost_mass = float(piece.columns["mass"][~inside].sum()) if "mass" in piece.columns else lost
            self.sums.update({"lost": lost, "lost mass": lost_mass})  # type: ignore[dict-item]

    def share(self, comm: Communicator, columns: Iterable[str]) -> None:
        names = [*columns, "lost", "lost mass"]
        self.sums = Counter(dict(zip(names, comm.sum(np.array([self.sums[name] for name in names], float)).tolist())))
        self.extent = Box(comm.min(self.extent.lo), comm.max(self.extent.hi))


class StreamedSupply(Supply):
    """From a file, or from arrays of which a job could not afford a copy."""

    selects = True
    assumed_density = 0.15  # asking again would take another pass

    def __init__(self, driver: Driver, given: Given, columns: Mapping[str, Column]) -> None:
        self.driver, self.backend, self.comm = driver, driver.backend, driver.comm
        self._file = given.positions if isinstance(given.positions, ParticleFile) else None
        self._header = header = given.header
        self._columns = dict(columns)
        if given.has_masses(driver):
            self._columns = {"mass": Column("masses", given.masses), **columns}
        self._positions = real_array(positions_of(given.positions), "positions")
        if self._positions.shape[1:] != (3,) and (self._file or self._positions.size):
            raise InputError(f"positions must have shape (N, 3), not {self._positions.shape}")
        bounds = even_bounds(self._file.total, self.comm.size) if self._file else self.comm.bounds(len(self._positions))
        self.rows, self._own = bounds[-1], (bounds[self.comm.rank], bounds[self.comm.rank + 1])
        if not self.rows:
            raise InputError("there are no particles")
        self._tally: _Tally | None = None
        periodic = chosen_boundaries(self.comm, header, given.periodic)
        measure = functools.cache(lambda: self._survey(None).extent)
        box = own_box(header, periodic, measure) if given.box is None else given.box
        self.box = settled_box(self.comm, box, periodic_axes(periodic, 3), measure)
        self.has_walls, self.total = box is not None, self.rows
        if not all(self.box.periodic) and not (self._tally and self.box.holds(self._tally.extent)):
            tally = self._survey(self.box)
            self.total -= int(tally.sums["lost"])
            report_left_out(self.comm, self.rows, self.rows - self.total, tally.sums["lost mass"], tally.extent)

    def _values(self, column: Column, particles: Particles, run: Run) -> object:
        values = values_of(particles, column)
        in_file = self._file is not None and (values is None or isinstance(column.values, str))
        if values is None:  # only masses may be left to the particles
            values = 1.0 if particles.masses is None else particles.masses
        if in_file or (array := real_array(values, column.label)).ndim == 0:
            return values
        count = self._own[1] - self._own[0]
        if array.shape != (count,):
            raise InputError(f"{column.label} must have one entry for each of the {count} particles, not {array.shape}")
        return array[run[0] - self._own[0] : run[1] - self._own[0]]

    def _read(self, run: Run) -> Piece:
        """As the input has them."""
        start, stop = run
        particles = self._file.read(start, stop) if self._file else self._header
        points = particles.positions if self._file else self._positions[start - self._own[0] : stop - self._own[0]]
        columns = {
            name: checked_column(
                self.backend, self._values(column, particles, run), stop - start, start, column.label, column.signed
            )
            for name, column in self._columns.items()
        }
        points = self.backend.asarray(points.reshape(-1, 3), np.float32 if points.dtype == np.float32 else np.float64)
        return Piece(points, columns, start)

    def _in_pieces(self, runs: Sequence[Run]) -> Iterator[Piece]:
        step = int(np.clip(self.driver.block_points // (2 * self.comm.size), _LEAST_PIECE_ROWS, _MOST_PIECE_ROWS))
        cut = [(first, min(first + step, stop)) for start, stop in runs for first in range(start, stop, step)]
        count = max(self.comm.max(len(cut)), 1)
        for number, run in enumerate(cut + [(self._own[0],) * 2] * (count - len(cut))):
            self.driver.progress(number / count)
            yield self._read(run)

    def _all_rows(self, walls: Box | None = None) -> Iterator[Piece]:
        """The first pass checks and tallies them."""
        tally = _Tally() if self._tally is None else None
        for piece in self._in_pieces([self._own]):
            if tally:
                extent = checked_extent(self.backend, piece.points, piece.first)
                tally.add(piece, extent, walls.contains(self.backend, piece.points) if walls else None)
            yield piece
        if tally:
            tally.share(self.comm, self._columns)
            self._tally = tally

    def _survey(self, walls: Box | None) -> _Tally:
        self._tally = None
        for _ in self._all_rows(walls):
            pass
        assert self._tally
        return self._tally

    def _in_box(self, piece: Piece) -> Piece:
        if self.total < self.rows:
            piece = piece.take(self.backend.xp.flatnonzero(self.box.contains(self.backend, piece.points)))
        points = self.backend.asarray(piece.points, np.float64)
        if self.box.wraps:
            points = self.box.wrap(self.backend, points, in_place=piece.points.dtype != np.float64)
        return piece._replace(points=points)

    def pieces(self) -> Pieces:
        return Pieces(self._all_rows).changed(self._in_box)

    def sum_of(self, column: str) -> float:
        if column not in self._columns:
            return self.total
        return self._tally.sums[column] if self._tally else math.nan

    def around(self, region: Region) -> Pieces:
        def select(piece: Piece) -> Piece:
            return self._in_box(piece.take(region.rows(self.backend, piece.points)))

        if self._index is not None:
            strays: list[int] = []
            pieces = Pieces(lambda: self._indexed_rows(region, strays)).changed(select).kept(self.driver)
            if not self.comm.any(strays):
                return pieces
            if self.comm.rank == 0:
                message = "some particles are not where the file's index says, so all of the file is read"
                warnings.warn(message, InputWarning, stacklevel=2)
            self._index = None
        return Pieces(self._all_rows).changed(select).kept(self.driver)

    @functools.cached_property
    def _index(self) -> RowIndex | None:
        """It serves where the box is known without the particles, and every column is the file's own."""
        in_file = all(isinstance(each.values, str) or not np.ndim(each.values) for each in self._columns.values())  # type: ignore[arg-type]
        if not (self._file and all(self.box.periodic)) or self.comm.any(not in_file):
            return None
        return self.comm.broadcast(self._file._index() if self.comm.rank == 0 else None)

    def _indexed_rows(self, region: Region, strays: list[int]) -> Iterator[Piece]:
        """The runs that meet a region. Each is held against the index, and `strays` gets those that belie it."""
        assert self._index
        counts, lo, hi = self._index
        ends, chosen = np.cumsum(counts), np.flatnonzero(region.meets(lo, hi) & (counts > 0))
        chosen = chosen[self.comm.share(len(chosen))]
        groups = np.split(chosen, np.flatnonzero(ends[chosen[:-1]] < (ends - counts)[chosen[1:]]) + 1)
        runs = [(int(ends[some[0]] - counts[some[0]]), int(ends[some[-1]])) for some in groups if len(some)]
        for piece in self._in_pieces(runs):
            checked_extent(self.backend, piece.points, piece.first)
            first, last = np.searchsorted(ends, [piece.first, piece.first + len(piece.points) - 1], "right")
            for cell in range(first, last + 1) if len(piece.points) else ():
                own = piece.points[max(ends[cell] - counts[cell] - piece.first, 0) : ends[cell] - piece.first]
                bounds = Region.of(self.box, (lo[cell] + hi[cell]) / 2, (hi[cell] - lo[cell]) * 0.5001)
                strays += [cell] * (len(bounds.rows(self.backend, own)) < len(own))
            yield piece
