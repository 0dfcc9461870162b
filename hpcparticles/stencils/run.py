"""The stencils job."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.hints import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.neighbors.queries import Queries
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import take_in, total_rows
from hpcparticles.parallel.route import fetch_rows, placed
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.spatial.curves import CURVES
from hpcparticles.stencils.ordering import ORDERS, Order, rows_along_curve, rows_by_cuthill_mckee
from hpcparticles.stencils.product import Product
from hpcparticles.stencils.result import Stencils
from hpcparticles.stencils.surface import Surface, SurfaceLike, surface_kind
from hpcparticles.stencils.table import Table
from hpcparticles.stencils.weights import DAMPING, DEFAULT_BASIS, DEFAULT_DEGREE, WeightProblem


@collective(rows=["points", "at", "ids", "surface"])
def build_stencils(
    points: PointsLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    order: Order = "input",
    search: Search = "auto",
    resolution: int | None = None,
    operators: Sequence[str] = (),
    degree: int = DEFAULT_DEGREE,
    surface: SurfaceLike | None = None,
    at: ArrayLike | None = None,
    basis: str = DEFAULT_BASIS,
    epsilon: float | None = None,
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
    those to find weights for: "dx" to "dz", "dxx" to "dzz", "laplacian", "value" and "hyperviscosity". They are exact
    for polynomials up to `degree`, and for the `basis`: "r3", "r5" and so on, or "gaussian", exp(-epsilon² r²).

    With `surface`, which is "sphere", "estimate" or the nodes' normals, they act along it. With `at`, the stencils and
    weights are those of these points, not of the nodes.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(points)) as driver:
        source = Source.of(driver.comm, points, box, periodic)
        points, operators = source.positions, [operators] if isinstance(operators, str) else list(operators)
        if one_of("order", order, ORDERS) == "rcm" and at is not None:
            raise InputError("the order rcm needs the nodes' own stencils, so it does not go with at")
        if DAMPING in operators and at is not None:
            raise InputError("hyperviscosity acts on the nodes themselves, so it does not go with at")
        _plan(driver, points, at, whole_number("k", k, 1), 1 + bool(distances) + len(operators), order)
        with driver.phase("order"):
            intake = take_in(driver, points, [1, 2, 3], source.box, source.periodic)
            k, dims, bounds = checked_k(k, intake.total), intake.points.shape[1], driver.comm.bounds(len(intake.points))
            along = None if surface is None else Surface(driver, intake, surface)
            problem = (
                WeightProblem(driver.backend, operators, k, dims, bool(along), degree, basis, epsilon)
                if operators
                else None
            )
            rows, own = (
                rows_along_curve(driver, intake, order) if order in CURVES else None,
                slice(*bounds[driver.comm.rank :][:2]),
            )
            ordered = [
                each.copy() if rows is None else placed(driver, rows, bounds, each)
                for each in (intake.points, intake.ids(driver))
            ]
            if rows is None and intake.total < intake.bounds[-1]:
                rows = driver.backend.xp.arange(own.start, own.stop)
        nodes = Nodes(driver, intake, search, resolution, rows=rows, normals=along.normals if along else None)
        queries = None if at is None else Queries(driver, nodes, at, "points of at")
        table = Table(nodes, len((queries or intake).points), k, distances, problem, along)
        if queries is None:
            table.fill_around_nodes(measured=bandwidth)
        else:
            if along:
                along.require_on(queries.points, "points of at")
            table.fill_around(queries)
        if order == "rcm":
            with driver.phase("order"):
                rows = rows_by_cuthill_mckee(driver, table.columns["indices"])
                table.renumber(rows, rows[own])
                ordered = [placed(driver, rows[own], bounds, each) for each in ordered]
        settings: dict[str, Setting] = {"k": k, "order": order, "search": search, "resolution": resolution}
        if operators:
            settings |= {"degree": degree, "basis": basis, "epsilon": epsilon, "surface": surface_kind(surface)}
        own_ids = source.ids(ids, intake.given_rows(driver))
        if own_ids is not None:
            own_ids = fetch_rows(driver, ordered[1], intake.bounds, driver.backend.asarray(own_ids))
        columns = {name: like_input(column, points) for name, column in table.columns.items()}
        return Stencils(
            points=like_input(ordered[0], points),
            indices=columns.pop("indices"),
            distances=columns.pop("distances", None),
            permutation=like_input(ordered[1], points),
            operators=columns,
            start=own.start,
            total=intake.total,
            box=(intake.box.lo, intake.box.hi),
            bandwidth=tuple(driver.comm.max(table.widths).tolist()) if bandwidth and at is None else None,
            ids=like_input(own_ids, points),
            at=like_input(queries.points.copy(), points) if queries else None,
            parameters=source.parameters(intake) | settings,
            ranks=driver.comm.size,
            _product=Product(driver.comm, driver.backend.threads),
        )


def _plan(driver: Driver, points: object, at: object, k: int, tables: int, order: str) -> None:
    count = total_rows(driver, points)
    rows = count if at is None else total_rows(driver, at)
    # A table of weights is followed by its matrix, and blocks add their ghosts.
    size = 140 * count + 8 * rows * min(k, count) * (tables + 1.8 * (tables > 3)) + 100 * count * (driver.comm.size > 1)
    driver.require_memory(size, f"{rows} stencils of {k} nodes", "use a smaller k or more nodes")
    if order == "rcm":
        gathered = 30 * count * min(k, count) * driver.comm.size / driver.comm.tasks_on_node()
        driver.require_memory(gathered, "rcm, which gathers the graph,", "use a curve order")
    driver.plan_blocks(count, size)
