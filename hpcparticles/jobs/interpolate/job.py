"""What `interpolate` and `Interpolator` share: the points as they were read, and the steps of one call."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.conversion import as_length
from hpcparticles.data.types import BoxLike, Setting
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.interpolate.evaluation import Linear, Method, Nearest, Targets
from hpcparticles.jobs.interpolate.flow import flow_fields
from hpcparticles.jobs.interpolate.request import InterpolationMethod, Missing, Values, grid_lines, grid_points
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

_METHODS: dict[str, type[Method]] = {"linear": Linear, "nearest": Nearest}
# Looking for gaps among so many values takes about as long as a target does, or as a tenth of a call.
_VALUES_PER_TARGET, _VALUES_PER_CALL = 4096, 1 << 15
Places = np.ndarray | tuple[int, ...]  # this rank's points, or the shape of a grid


class ScatteredPoints:
    """If they are `reused`, each method is prepared as it is built."""

    def __init__(self, driver: Driver, particle_input: ParticleInput, reused: bool) -> None:
        source = ParticleSource(driver, particle_input, takes_tilted=True)
        self.driver, self.domain, self.reused = driver, source.domain, reused
        self.frame = ExactFrame(source.box, source.domain._tilted)
        self._points, self._ids = self.frame.place(source.points), source.input_rows()
        particles = source.input.particles
        without_rows = dataclasses.replace(particles, positions=particles.positions[:0].copy())
        self.input = dataclasses.replace(source.input, particles=without_rows)
        self._parameters = source.parameters | {"length_unit": particle_input.units.length_label}
        self._on_all: dict[str, Method] = {}
        self._on_some: dict[tuple[str, ...], Method] = {}  # by the gaps of the last values that had any

    def _built(self, method: InterpolationMethod, rows: np.ndarray | slice) -> Method:
        built = _METHODS[method](self.driver, self.frame, self._points[rows], self._ids[rows], self.input.bounds)
        if self.reused:
            built.prepare()
        return built

    def method(self, name: InterpolationMethod) -> Method:
        if name not in self._on_all:
            self._on_all[name] = self._built(name, slice(None))
        return self._on_all[name]

    def _around_gaps(self, name: InterpolationMethod, known: Values) -> list[tuple[Method, list[int]]]:
        """Columns that lack the same rows share a method."""
        comm, is_known = self.driver.comm, ~np.isnan(known.rows[self._ids - self.input.own_rows.start])
        groups: dict[tuple[str, ...], list[int]] = {}
        digests = comm.allgather([hashlib.sha256(np.packbits(column).data).hexdigest() for column in is_known.T])
        for column, key in enumerate(zip(*digests)):
            groups.setdefault((name, *key), []).append(column)
        self._on_some = {key: method for key, method in self._on_some.items() if key in groups}
        found = []
        for key, columns in groups.items():
            rows = np.flatnonzero(is_known[:, columns[0]])
            if not comm.any(len(rows) < len(is_known)):
                found.append((self.method(name), columns))
                continue
            if key not in self._on_some:
                self._on_some[key] = self._built_without_gaps(name, rows, known.label(columns[0]))
            found.append((self._on_some[key], columns))
        return found

    def _built_without_gaps(self, name: InterpolationMethod, rows: np.ndarray, label: str) -> Method:
        if not self.driver.comm.sum(len(rows)):
            raise InputError(f"every row of {label} is missing")
        try:
            return self._built(name, rows)
        except InputError as error:
            raise InputError(f"without the missing rows of {label}, {error}") from None

    def _evaluate(self, method: Method, values: np.ndarray, targets: Targets, gradient: bool) -> np.ndarray:
        values, differing = method.with_means(values)
        if differing and self.driver.comm.rank == 0:
            message = f"{differing} points coincide with others that have different values; each place has the mean"
            warnings.warn(message, InputWarning, stacklevel=5)
        return method.evaluate(values, targets, gradient)

    def results(
        self, known: Values, targets: Targets, name: InterpolationMethod, missing: Missing, gradient: bool
    ) -> np.ndarray:
        """For each target the values, and then perhaps their gradients in the frame."""
        comm, count, dims = self.driver.comm, known.rows.shape[1], self.frame.dims
        are_few = known.rows.size > _VALUES_PER_TARGET * len(targets.points) + _VALUES_PER_CALL
        results = None
        if are_few and self.reused and name == "linear" and comm.size == 1:
            # A gap elsewhere changes nothing, since a Delaunay simplex stays one when other points are left out.
            results = self._evaluate(self.method(name), known.rows, targets, gradient)
            if np.isfinite(results).all():
                return results
        if not comm.any(known.has_gaps(self.driver.backend, self.input.own_rows.start, missing)):
            return self._evaluate(self.method(name), known.rows, targets, gradient) if results is None else results
        results = np.empty((len(targets.points), count * (1 + dims) if gradient else count))
        for method, columns in self._around_gaps(name, known):
            slopes = [count + dims * column + axis for column in columns for axis in range(dims) if gradient]
            values = np.ascontiguousarray(known.rows[:, columns])
            results[:, columns + slopes] = self._evaluate(method, values, targets, gradient)
        return results

    def _grid_targets(self, shape: tuple[int, ...], window: Box | None) -> Targets:
        comm, tilted = self.driver.comm, self.domain._tilted
        if tilted and window is None:
            return Targets(grid_points(comm, tilted, shape), are_ordered=True)
        box = window or self.domain._box
        lines = grid_lines(comm, box.lo, box.size, shape)
        if tilted:
            return Targets(np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape)), are_ordered=True)
        return Targets(self.frame.place_grid(self.driver.backend, lines), are_placed=True, are_ordered=True)

    def interpolate(
        self,
        values: ArrayLike | Sequence[str],
        places: Places,
        window: BoxLike | None,
        method: InterpolationMethod,
        missing: Missing,
        gradient: bool,
        flow: bool,
        recorded: dict[str, Setting],
    ) -> Interpolation:
        """The options have been checked."""
        comm, dims, box, tilted = self.driver.comm, self.frame.dims, self.domain._box, self.domain._tilted
        known = Values.of(self.input, values, flow)
        if flow and known.shape != (dims,):
            raise InputError(f"a flow needs one component of the velocity for each of the {dims} axes")
        if window is not None:
            box, tilted = Box.parse(as_length(window, self.input.units, "window"), dims, name="window"), None
        with self.driver.phase("interpolate"):
            if isinstance(places, tuple):
                targets, at = self._grid_targets(places, None if window is None else box), None
                shape = (len(targets.points) // math.prod(places[1:]), *places[1:])
            else:
                targets, at, shape = Targets(places), places.copy(), (len(places),)
            found = self.results(known, targets, method, missing, gradient or flow)
        gradients, fields, count = None, {}, known.rows.shape[1]
        if gradient or flow:
            gradients = (found[:, count:] * self.frame.scale).reshape(*shape, *known.shape, dims)
            found = found[:, :count].copy()
            fields = flow_fields(gradients) if flow else {}
        bounds, sample = comm.bounds(shape[0]), self.input.particles.positions
        settings = {"method": method, "names": known.names, "missing": None if missing == "refuse" else missing}
        return Interpolation(
            values=like_input(found.reshape(*shape, *known.shape), sample),
            gradients=like_input(gradients, sample),
            at=like_input(at, sample),
            box=(box.lo, box.hi),
            start=bounds[comm.rank],
            total=bounds[-1],
            fields={name: like_input(each, sample) for name, each in fields.items()},
            lattice=tilted.edges if tilted else None,
            origin=tilted.origin if tilted else None,
            parameters=known.units | self._parameters | recorded | settings,
            ranks=comm.size,
            domain=self.domain,
            base_units=self.input.units,
        )
