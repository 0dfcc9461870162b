"""The stencils job.

Profiled, for k = 50: from a fifth to two fifths of a search's time is the system handing out the result's 800 bytes a
node. Most of the rest is filtering and ranking with vectors. A lattice is slower, because its ties must all be put in
order exactly. The command then waits for the disk, on any number of cores.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, checked_points, read_points
from hpcparticles.jobs.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.nodes.request import DomainLike
from hpcparticles.jobs.stencils.choice import Sight, Spread
from hpcparticles.jobs.stencils.diagnostics import InRows, OnSurface
from hpcparticles.jobs.stencils.operators import Operators, named_sums, term_coefficients
from hpcparticles.jobs.stencils.ordering import Order, rows_along_curve, rows_by_cuthill_mckee
from hpcparticles.jobs.stencils.product import Product
from hpcparticles.jobs.stencils.request import Metric, StencilsRequest
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.jobs.stencils.rows import StencilRows
from hpcparticles.jobs.stencils.surface import Surface, SurfaceLike
from hpcparticles.jobs.stencils.weights import DEFAULT_DEGREE
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows, placed
from hpcparticles.spatial.curves import CURVES

_SPREADS = (16, 64)  # of k: among so many nodes, a stencil on survey lines is picked


@collective(own=["domain"], rows=["points", "at", "ids", "surface", "operators"], with_units=["points", "at", "box"])
def build_stencils(
    points: PointsLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    order: Order = "input",
    search: Search = "auto",
    resolution: int | None = None,
    operators: Operators = (),
    degree: int = DEFAULT_DEGREE,
    surface: SurfaceLike | None = None,
    at: PointsLike | None = None,
    basis: str | None = None,
    epsilon: float | None = None,
    metric: ArrayLike | None = None,
    domain: DomainLike | Sight | None = None,
    distances: bool = True,
    bandwidth: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stencils:
    """The k nearest nodes of each node, and RBF-FD weights on them.

    Parameters
    ----------
    points : array of shape (N, 1), (N, 2) or (N, 3), or particles
        This rank's nodes.
    k : int
        Nodes in a stencil: the node itself, and then the rest by distance and by row.
    box, periodic : a length, (lo, hi) or three edges; bool or one for each axis; both optional
        By default as the input declares, and else the open extent of the nodes. Three edges give a tilted box.
    order : {"input", "raster", "z", "u", "x", "z4", "hilbert", "rcm"}
        The new numbering of the nodes.
    search : {"auto", "grid", "tree"}
        A fixed grid or a k-d tree. The result is the same.
    resolution : int, optional
        Bins of the grid along the box's longest side.
    operators : list of str, or dict
        Those to find weights for: a derivative by its axes, from "dx" to "dzzzz", "laplacian", "biharmonic", "value"
        and "hyperviscosity". In a dict, each name is a sum such as {"dxx": a, "dy": b}, with numbers or one for each
        row.
    degree : int
        The weights are exact for polynomials up to it. It must be at least the order of each derivative, unless
        `epsilon` is given.
    surface : {"sphere", "estimate"} or array of normals, optional
        The operators then act along it. Stencils that span a gap or an edge of it are refused.
    at : array of shape (M, d), or particles, optional
        The stencils and weights are then those of these points, not of the nodes.
    basis : str, optional
        "r3", "r5" and so on, or "gaussian", exp(-epsilon² r²). By default "r3", or "r5" past the second order.
    epsilon : float, optional
        By default each Gaussian stencil takes one that suits its size.
    metric : matrix or its diagonal, optional
        With a matrix M, distances are |M (x - y)|, and derivatives are still those in x.
    domain : rings, (vertices, triangles), path or function, optional
        As for `place_nodes`. A stencil then has the nearest nodes that no crack, slot or gap hides from its center.
    distances, bandwidth : bool
        Whether the result has these.
    ids : array of shape (N,), optional
        Whole numbers that go with the nodes to their new rows.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Stencils

    Raises
    ------
    InputError
        If k is too small for the degree, or the degree for a derivative. If nodes coincide, lie on a surface that was
        not given, or give a stencil no weights; the message has their rows.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> stencils = hp.build_stencils([[0.0], [1.0], [2.0]], 3, operators=["dxx"])
    >>> stencils.indices[1].tolist(), stencils.operators["dxx"][1].round(9).tolist()
    ([1, 0, 2], [-2.0, 1.0, 1.0])
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        particle_input = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        sums = named_sums(operators)
        at_input = None if at is None else particle_input.second_set(at, "points of at")
        request = StencilsRequest(
            k, order, search, resolution, sums, degree, basis, epsilon, surface, metric, at_input, distances, bandwidth
        )
        driver = request.planned_driver(driver, particle_input.count)
        with driver.phase("order"):
            source = ParticleSource(driver, particle_input, takes_tilted=True)
            checked_k(k, source.total)
        if domain is not None:
            if surface is not None or source.box.wraps:
                raise InputError("a `domain` bounds nodes that fill it, so it goes with no `surface` or `periodic`")
            sight = domain if isinstance(domain, Sight) else Sight.of(driver, domain, source.box)
            return _build(driver, dataclasses.replace(request, choice=sight), source, ids)
        try:
            return _build(driver, request, source, ids)
        except (OnSurface, InRows) as refusal:
            for other in _second_tries(request, source, refusal):
                with contextlib.suppress(InputError):
                    return _build(driver, other, source, ids)
            raise


def _second_tries(request: StencilsRequest, source: ParticleSource, refusal: InputError) -> Iterator[StencilsRequest]:
    """For nodes whose nearest are flat. They may lie along survey lines, or be interpolated along their surface."""
    is_smooth = isinstance(refusal, OnSurface)
    if source.points.shape[1] == 2 and (is_smooth or request.only_interpolates):
        yield from (dataclasses.replace(request, choice=Spread(widening)) for widening in _SPREADS)
    if is_smooth and request.only_interpolates:
        yield dataclasses.replace(request, surface="estimate")


def _filled_rows(
    driver: Driver, request: StencilsRequest, source: ParticleSource, metric: Metric, new_rows: Array | None
) -> tuple[StencilRows, Array | None]:
    """With the points of `at`, if there are any."""
    surface = None if request.surface is None else Surface(driver, source, request.surface)
    problem = request.problem(driver.backend, metric)
    at = None if request.at is None else read_points(driver, request.at).points
    given_rows = len(source.input.own_rows) if at is None else len(at)
    coefficients = term_coefficients(driver, problem.sums if problem else {}, given_rows)
    nodes = Nodes(
        metric.source(source),
        request.search,
        request.resolution,
        new_rows=new_rows,
        normals=surface.normals if surface else None,
        coefficients=source.select(coefficients) if at is None else None,
    )
    count = len(source.points if at is None else at)
    choice = request.choice
    if isinstance(choice, Sight):
        unstretch = np.eye(3)
        unstretch[: nodes.dims, : nodes.dims] = np.linalg.inv(metric.matrix)
        choice = dataclasses.replace(choice, unstretch=unstretch)
    rows = StencilRows(nodes, count, int(request.k), request.distances, problem, surface, choice)
    if at is None:
        rows.fill_around_nodes(request.bandwidth)
        return rows, None
    if surface:
        surface.require_on(at, "points of at")
    queries = checked_points(driver, metric.points(driver.backend, at), [nodes.dims], "points of at")
    rows.fill_around(Queries(nodes, queries), coefficients)
    return rows, at.copy()


def _build(driver: Driver, request: StencilsRequest, source: ParticleSource, ids: ArrayLike | None) -> Stencils:
    metric = Metric.of(request.metric, source.box, tilted=source.domain._tilted is not None)
    bounds = driver.comm.bounds(len(source.points))
    own = slice(bounds[driver.comm.rank], bounds[driver.comm.rank + 1])

    def in_new_order(values: Array, places: Array | None) -> Array:
        return values.copy() if places is None else placed(driver, places, bounds, values)

    with driver.phase("order"):
        new_rows = rows_along_curve(driver, source, request.order) if request.order in CURVES else None
        points = in_new_order(source.points, new_rows)
        permutation = in_new_order(source.input_rows(), new_rows)
        if new_rows is None and source.total < source.input.count:
            new_rows = driver.backend.xp.arange(own.start, own.stop)  # those outside the box leave no gaps
    rows, at = _filled_rows(driver, request, source, metric, new_rows)
    if request.order == "rcm":
        with driver.phase("order"):
            all_rows = rows_by_cuthill_mckee(driver, rows.columns["indices"])
            rows.renumber(all_rows, all_rows[own])
            points = in_new_order(points, all_rows[own])
            permutation = in_new_order(permutation, all_rows[own])
    own_ids = source.ids(ids)
    if own_ids is not None:
        own_ids = fetch_rows(driver, permutation, source.input.bounds, driver.backend.asarray(own_ids))
    given = source.input.particles.positions
    columns = {name: like_input(column, given) for name, column in rows.columns.items()}
    return Stencils(
        points=like_input(points, given),
        indices=columns.pop("indices"),
        distances=columns.pop("distances", None),
        permutation=like_input(permutation, given),
        operators=columns,
        start=own.start,
        total=source.total,
        box=(source.box.lo, source.box.hi),
        bandwidth=tuple(driver.comm.max(rows.bandwidths).tolist()) if request.bandwidth and at is None else None,
        ids=like_input(own_ids, given),
        at=like_input(at, given),
        parameters=source.parameters | request.parameters(rows.problem, metric),
        ranks=driver.comm.size,
        domain=source.domain,
        base_units=source.input.units,
        _product=Product(driver.comm, driver.backend.threads),
    )
