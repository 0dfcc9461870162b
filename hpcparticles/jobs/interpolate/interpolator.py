"""Points that are triangulated once, and asked for values many times."""

from __future__ import annotations

import dataclasses
import io
import math
import pickle
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Backend, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import read_points
from hpcparticles.jobs.interpolate.evaluation import Targets
from hpcparticles.jobs.interpolate.job import Places, ScatteredPoints
from hpcparticles.jobs.interpolate.request import (
    InterpolationMethod,
    Missing,
    Values,
    check_options,
    check_places,
    grid_shape,
    results_memory,
)
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.triangulate.request import planned_driver
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.agreement import collective, require_agreement
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import LARGEST_COORDINATE

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Interpolator:
    """Triangulates points once, to interpolate any values between them at any places.

    `field(values, at)` gives what `interpolate(positions, values, at)` does. On several ranks, all of them make each
    call, with their own places. In one process it can be pickled. Threads must take turns to use it.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, or a path
        This rank's points. They are copied.
    method : {"linear", "nearest"}, default "linear"
        Linear within each Delaunay simplex, or the value of the nearest point.
    missing : {"refuse", "skip"}, default "refuse"
        What to do about values that are NaN or masked; see `interpolate`.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the points' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Raises
    ------
    InputError
        If the points enclose nothing, or do not fit in memory.

    References
    ----------
    Mücke, Saias and Zhu (1999), Computational Geometry 12, 63, for walks that start at the nearest of some landmarks.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> field = hp.Interpolator([[0, 0], [1, 0], [0, 1]])
    >>> field([0, 2, 4], [[0.25, 0.25]]).values.tolist()
    [1.5]
    >>> field.weights([[0.25, 0.25]]).toarray().tolist()
    [[0.5, 0.25, 0.25]]
    >>> field.locate([[0.25, 0.25], [1, 1]]).tolist()
    [[0, 1, 2], [-1, -1, -1]]
    """

    @collective(rows=["positions"], with_units=["positions", "box"])
    def __init__(
        self,
        positions: PointsLike,
        *,
        method: InterpolationMethod = "linear",
        missing: Missing = "refuse",
        box: BoxLike | None = None,
        periodic: Flags | None = None,
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
    ) -> None:
        with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
            check_options(method, missing, gradient=False)
            particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic)
            what = f"triangulating {particle_input.count} points"
            # A block for each thread would be built sooner, but every call would have to send its places to them.
            driver = planned_driver(driver, particle_input, MemoryEstimate(0), what, "use more nodes", per_thread=False)
            self._method, self._missing, self._running = method, missing, (backend, threads)
            self._points = ScatteredPoints(driver, particle_input, reused=True)
            self._points.method(method)
        self._blank: Interpolation | None = None  # what the results of plain arrays have in common

    def __repr__(self) -> str:
        return f"<Interpolator: {self._points.input.count} points by {self._method}>"

    def __call__(
        self,
        values: ArrayLike | Sequence[str],
        at: PointsLike | None = None,
        *,
        grid: Counts | None = None,
        window: BoxLike | None = None,
        method: InterpolationMethod | None = None,
        missing: Missing | None = None,
        gradient: bool = False,
        flow: bool = False,
    ) -> Interpolation:
        """Takes and gives what `interpolate` does. By default, `method` and `missing` are as it was built.

        Values with gaps need a triangulation of their other points. That is kept until values with other gaps come.
        A call at a few places among very many points costs only what it uses, so it may not notice a gap elsewhere.
        """
        has_options = grid is not None or window is not None or method or missing or gradient or flow
        is_plain = not has_options and self._are_plain(values, at)
        if is_plain and self._blank:
            return self._plainly(cast(np.ndarray, values), cast(np.ndarray, at), self._blank)
        driver = self._points.driver
        method, missing = method or self._method, missing or self._missing
        with self._working():
            settings = {"values": values, "grid": grid, "window": window, "method": method, "missing": missing}
            self._agree("__call__", settings | {"gradient": gradient, "flow": flow})
            check_options(method, missing, gradient or flow)
            check_places(driver.comm, at, grid, window)
            places = self._points_at(cast(PointsLike, at)) if grid is None else self._grid(grid)
            recorded = second_input(at)
            result = self._points.interpolate(values, places, window, method, missing, gradient, flow, recorded)
        if is_plain and type(result.values) is np.ndarray:
            self._blank = dataclasses.replace(result, values=np.empty(0), at=None)
        return result

    def _are_plain(self, values: Any, at: Any) -> bool:  # noqa: ANN401 - any kind of array
        """Whether there is nothing to convert or to agree on. The general way in takes longer than a query."""
        driver = self._points.driver
        if driver.comm.size > 1 or driver.device or not type(values) is type(at) is np.ndarray:
            return False
        has_shape = values.dtype == at.dtype == float and at.shape[1:] == (self._points.frame.dims,)
        return bool(has_shape and np.abs(at).max(initial=0) < LARGEST_COORDINATE)

    def _plainly(self, values: np.ndarray, at: np.ndarray, blank: Interpolation) -> Interpolation:
        known, places = Values.of(self._points.input, values, False), at.copy()
        found = self._points.results(known, Targets(places), self._method, self._missing, False)
        result = object.__new__(Interpolation)
        own = {"values": found.reshape(len(at), *known.shape), "at": places, "total": len(at)}
        vars(result).update(vars(blank), **own, fields={}, parameters=blank.parameters.copy())
        return result

    def weights(self, at: PointsLike) -> csr_matrix:
        """The matrix whose product with any values interpolates them.

        Parameters
        ----------
        at : array of shape (M, d), Particles, or a path
            This rank's places.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (M, N)
            N counts the points of all ranks. The row of a place outside the hull has one NaN, so its product is NaN.
        """
        from scipy.sparse import csr_matrix, identity

        comm, count = self._points.driver.comm, self._points.input.count
        with self._working():
            rows, weights = self._weights("weights", at)
            twins = comm.concatenate(self._points.method(self._method).vertices.twins)
        weights[rows[:, 0] < 0, 1:] = 0
        offsets = np.arange(len(rows) + 1) * rows.shape[1]
        matrix = csr_matrix((weights.ravel(), rows.clip(0).ravel(), offsets), shape=(len(rows), count))
        if len(twins):
            groups = identity(count, format="csr") + csr_matrix((np.ones(len(twins)), twins.T), shape=(count, count))
            matrix = matrix @ csr_matrix(groups.multiply(1 / groups.sum(axis=1)))
        matrix.sum_duplicates()  # in a small periodic box, several corners are images of one point
        matrix.eliminate_zeros()
        return matrix

    def locate(self, at: PointsLike) -> Array:
        """The simplex around each place.

        Parameters
        ----------
        at : array of shape (M, d), Particles, or a path
            This rank's places.

        Returns
        -------
        array of shape (M, d + 1)
            The input rows of its corners, in rising order, or -1 outside the hull. A place on an edge or at a point of
            the hull gets any simplex that holds it. The method "nearest" gives one column, the nearest point's row.
        """
        with self._working():
            rows, _ = self._weights("locate", at)
            return like_input(np.sort(rows, axis=1), self._points.input.particles.positions)

    def _working(self) -> AbstractContextManager[None]:
        driver = self._points.driver
        return driver.but(backend=driver.device).working() if driver.device else driver.comm.guard()

    def _agree(self, name: str, settings: dict[str, object]) -> None:
        require_agreement(self._points.driver.comm, {"the function": f"Interpolator.{name}", **settings}, ["values"])

    def _weights(self, name: str, at: PointsLike) -> tuple[np.ndarray, np.ndarray]:
        self._agree(name, {})
        return self._points.method(self._method).weights(Targets(self._points_at(at)))

    def _points_at(self, at: PointsLike) -> np.ndarray:
        return read_points(self._points.driver, self._points.input.second_set(at, "points of at")).points

    def _grid(self, grid: Counts) -> Places:
        shape = grid_shape(grid, self._points.frame.dims)
        size = results_memory(math.prod(shape), 1, 0).whole
        require_memory(self._points.driver, size, f"interpolating at {math.prod(shape)} points", "use a smaller grid")
        return shape

    def __getstate__(self) -> dict[str, Any]:
        driver = self._points.driver
        if driver.comm.size > 1:
            raise InputError(f"an Interpolator on {driver.comm.size} ranks cannot be pickled, since each has a part")
        pickler = _Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        pickler.dump(self._points)
        return vars(self) | {"_points": (file.getvalue(), driver.block_count)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        points, blocks = state["_points"]
        unpickler = _Unpickler(io.BytesIO(points))
        unpickler.driver = Driver(None, *state["_running"]).on_host().but(block_count=blocks)
        vars(self).update(state, _points=unpickler.load())


class _Pickler(pickle.Pickler):
    """Leaves out what belongs to this process. The one that loads the pickle puts in its own."""

    def persistent_id(self, value: object) -> str | None:
        kinds = {Driver: "driver", Backend: "backend", Communicator: "comm"}
        return next((name for kind, name in kinds.items() if isinstance(value, kind)), None)


class _Unpickler(pickle.Unpickler):
    driver: Driver

    def persistent_load(self, name: str) -> object:
        return self.driver if name == "driver" else getattr(self.driver, name)
