"""The stencils job."""

from __future__ import annotations

import dataclasses

from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, checked_points, read_points
from hpcparticles.jobs.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.stencils.diagnostics import OnSurface
from hpcparticles.jobs.stencils.operators import Operators, coefficient_table, named_sums
from hpcparticles.jobs.stencils.ordering import Order, rows_along_curve, rows_by_cuthill_mckee
from hpcparticles.jobs.stencils.product import Product
from hpcparticles.jobs.stencils.request import Metric, StencilsRequest
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.jobs.stencils.surface import Surface, SurfaceLike
from hpcparticles.jobs.stencils.table import Table
from hpcparticles.jobs.stencils.weights import DEFAULT_DEGREE
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows, placed
from hpcparticles.spatial.curves import CURVES


@collective(rows=["points", "at", "ids", "surface", "operators"], with_units=["points", "at", "box"])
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
    distances: bool = True,
    bandwidth: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stencils:
    """The k nearest nodes of each node of an (N, 1), (N, 2) or (N, 3) array: itself, then by distance, then by row.

    `search` is "grid", with `resolution` cells along the box's longest side, "tree" or "auto". `operators` names
    those to find weights for: a derivative by its axes, from "dx" to "dzzzz", "laplacian", "biharmonic", "value" and
    "hyperviscosity". In a dict, each name is a sum such as {"dxx": a, "dy": b}, with numbers or one for each row.
    The weights are exact for polynomials up to `degree`, and for the `basis`: "r3", "r5" and so on, or "gaussian",
    exp(-epsilon² r²). By default it is "r3", or "r5" for derivatives past the second.

    With `surface`, which is "sphere", "estimate" or the nodes' normals, they act along it. With `at`, the stencils and
    weights are those of these points, not of the nodes. With a `metric`, a matrix M or its diagonal, distances are
    |M (x - y)|, and derivatives are still those in x.
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        given, sums = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic), named_sums(operators)
        given_at = None if at is None else given.second_set(at, "points of at")
        request = StencilsRequest(
            k, order, search, resolution, sums, degree, basis, epsilon, surface, metric, given_at, distances, bandwidth
        )
        driver = request.planned_driver(driver, given.count)
        with driver.phase("order"):
            source = ParticleSource(driver, given)
            checked_k(k, source.total)
        try:
            return _build(driver, request, source, ids)
        except OnSurface:
            if not request.only_interpolates:
                raise
        return _build(driver, dataclasses.replace(request, surface="estimate"), source, ids)


def _filled_table(
    driver: Driver, request: StencilsRequest, source: ParticleSource, metric: Metric, rows: Array | None
) -> tuple[Table, Array | None]:
    """With the points of `at`, if there are any. `rows` are the nodes' new numbers."""
    surface = None if request.surface is None else Surface(driver, source, request.surface)
    problem = request.problem(driver.backend, metric)
    at = None if request.at is None else read_points(driver, request.at).points
    coefficients = coefficient_table(
        driver, problem.sums if problem else {}, len(source.input.own_rows) if at is None else len(at)
    )
    shared: dict[str, Array | None] = {
        "new_rows": rows,
        "normals": surface.normals if surface else None,
        "coefficients": source.select(coefficients) if at is None else None,
    }
    nodes = Nodes(metric.source(source), request.search, request.resolution, **shared)
    table = Table(nodes, len(source.points if at is None else at), int(request.k), request.distances, problem, surface)
    if at is None:
        table.fill_around_nodes(measured=request.bandwidth)
        return table, None
    if surface:
        surface.require_on(at, "points of at")
    table.fill_around(
        Queries(nodes, checked_points(driver, metric.points(driver.backend, at), [nodes.dims], "points of at")),
        coefficients,
    )
    return table, at.copy()


def _build(driver: Driver, request: StencilsRequest, source: ParticleSource, ids: ArrayLike | None) -> Stencils:
    bounds, given, metric = (
        driver.comm.bounds(len(source.points)),
        source.input.particles.positions,
        Metric.of(request.metric, source.box),
    )
    own = slice(*bounds[driver.comm.rank :][:2])
    with driver.phase("order"):
        rows = rows_along_curve(driver, source, request.order) if request.order in CURVES else None
        ordered = [
            each.copy() if rows is None else placed(driver, rows, bounds, each)
            for each in (source.points, source.input_rows())
        ]
        if rows is None and source.total < source.input.bounds[-1]:
            rows = driver.backend.xp.arange(own.start, own.stop)
    table, at = _filled_table(driver, request, source, metric, rows)
    if request.order == "rcm":
        with driver.phase("order"):
            rows = rows_by_cuthill_mckee(driver, table.columns["indices"])
            table.renumber(rows, rows[own])
            ordered = [placed(driver, rows[own], bounds, each) for each in ordered]
    own_ids = source.ids(ids)
    if own_ids is not None:
        own_ids = fetch_rows(driver, ordered[1], source.input.bounds, driver.backend.asarray(own_ids))
    columns = {name: like_input(column, given) for name, column in table.columns.items()}
    return Stencils(
        points=like_input(ordered[0], given),
        indices=columns.pop("indices"),
        distances=columns.pop("distances", None),
        permutation=like_input(ordered[1], given),
        operators=columns,
        start=own.start,
        total=source.total,
        box=(source.box.lo, source.box.hi),
        bandwidth=tuple(driver.comm.max(table.widths).tolist()) if request.bandwidth and at is None else None,
        ids=like_input(own_ids, given),
        at=like_input(at, given),
        parameters=source.parameters | request.parameters(table.problem, metric),
        ranks=driver.comm.size,
        domain=source.domain,
        base_units=source.input.units,
        _product=Product(driver.comm, driver.backend.threads),
    )
