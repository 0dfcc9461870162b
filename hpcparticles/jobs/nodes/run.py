"""The nodes job."""

from __future__ import annotations

import functools
import os

import numpy as np

from hpcparticles.data.domain import upright_domain
from hpcparticles.data.types import BackendName, BoxLike, Comm, Setting
from hpcparticles.errors import InputError, seed_number
from hpcparticles.jobs.nodes.cells import Region
from hpcparticles.jobs.nodes.edges import BoundaryNodes, crease_points, edge_nodes
from hpcparticles.jobs.nodes.facets import Rings, components
from hpcparticles.jobs.nodes.filling import Filling, nearest_nodes, uncrowded
from hpcparticles.jobs.nodes.request import DomainLike, Spacing, for_agreement, is_sphere, shape_of
from hpcparticles.jobs.nodes.result import Nodes
from hpcparticles.jobs.nodes.shape import Function, Implicit, Shape, dots, lengths, place_text
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.agreement import collective, require_agreement
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks

_NODE_BYTES = {2: bytes_of(points=130, neighbors=160, tree=60), 3: bytes_of(points=130, neighbors=272, tree=60)}
_NEAREST_ON_EDGES = 0.52  # in spacings; just over the promised half, so that few corners are lost
_FACING_COSINE = -0.9
# In spacings.
_ACROSS_SLOT = 0.75  # a point so far out from one bank is nearer to the other, if the slot is under a spacing wide
_ALONG_BANK, _OFF_BANK = 0.5, 0.1  # a bank is flat; a bore that is narrower than a spacing falls away by more
_NEAREST_ON_BANK = 0.6
_LINKED = 1.8  # in spacings: more than the widest step along a boundary
_LINKS = 8
_AROUND_CREASE = {2: 3, 3: 9}  # a node and its first ring
_NEAREST_ON_CREASES = 0.75  # in spacings; their steps then come to about one


@collective(own=["domain", "spacing"])
def place_nodes(
    domain: DomainLike,
    spacing: float | Function,
    *,
    box: BoxLike | None = None,
    interior: bool = True,
    seed: int = 0,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Nodes:
    """Even nodes in a shape and on its boundary.

    No two are nearer than half a spacing, unless a slot parts them. No point of the shape is farther from a node than
    one spacing in the plane or on a surface, or 1.15 in space.

    Parameters
    ----------
    domain : list of rings, (vertices, triangles), path, function or "sphere"
        Rings have shape (n, 2), and a point inside an odd number of them is inside. A closed surface is wound either
        way, and may be an STL, OBJ, PLY or OFF file. A function takes (n, d) points to their signed distances,
        negative inside. "sphere" is the surface of the unit sphere. Every rank gives all of it.
    spacing : float or function
        The usual distance from a node to its nearest. A function takes (n, d) points of the shape to theirs.
    box : pair of corners, optional
        Bounds a signed distance function, which needs it.
    interior : bool, default True
        If False, only the boundary gets nodes, and a surface may be open.
    seed : int, default 0
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.
        The nodes do not depend on them: each rank places all on the host, and keeps its share.

    Returns
    -------
    Nodes

    Raises
    ------
    InputError
        If rings or a solid's faces cross or lie on each other, a surface has a hole, the spacing is not positive, or
        the nodes would not fit in memory.

    References
    ----------
    The repulsion is that of Persson and Strang, A Simple Mesh Generator in MATLAB (2004).

    Examples
    --------
    >>> import hpcparticles as hp
    >>> nodes = hp.place_nodes([[(0, 0), (1, 0), (1, 1), (0, 1)]], 0.1)
    >>> int((nodes.boundary == 0).sum()), nodes.points[:2].tolist()
    (40, [[0.0, 0.0], [1.0, 0.0]])
    """
    with Driver.running(comm, backend, threads, blocks) as job:
        driver = job.on_host()
        require_agreement(driver.comm, {"domain": for_agreement(domain), "spacing": for_agreement(spacing)})
        seed, interior = seed_number(seed), bool(interior) and not is_sphere(domain)
        with driver.phase("read"):
            shape = shape_of(driver.backend, domain, box, may_be_open=not interior)
        spacings = Spacing(spacing, shape)
        outer, inner = (Filling(driver, Region(shape, is_boundary), spacings, seed) for is_boundary in (True, False))
        estimates = [each.estimate() for each in ([outer, inner] if interior else [outer])]
        _, place, least = min(estimates, key=lambda each: each[2])
        where = "" if spacings.constant else f" at {place_text(place[: shape.dims])}"
        require_room = functools.partial(_require_room, driver, shape.dims, f"{least:.3g}{where}")
        count = sum(each[0] for each in estimates)
        require_room(count)
        if isinstance(driver.comm, PretendedRanks):
            driver.comm.output_bytes = count * bytes_of(points=8 * shape.dims, normals=8 * shape.dims, boundary=8)
            raise Foreseen
        with driver.phase("boundary"):
            rim = _boundary_nodes(driver, shape, spacings, functools.partial(outer.fill, require_room=require_room))
            if interior and not isinstance(shape, Rings):
                rim = _with_both_banks(driver, shape, spacings, rim)
            rim = rim.take(rim.patches.argsort(kind="stable"))
        with driver.phase("interior"):
            points = np.concatenate([rim.points, inner.fill(rim.points, require_room)]) if interior else rim.points
        own, inside = driver.comm.share(len(points)), len(points) - len(rim.points)
        parameters: dict[str, Setting] = {"spacing": spacings.constant, "interior": interior, "seed": seed}
        if isinstance(domain, str | os.PathLike) and not is_sphere(domain):
            parameters["input"] = os.fspath(domain)
        return Nodes(
            points=points[own, : shape.dims].copy(),
            normals=np.pad(rim.normals[:, : shape.dims], ((0, inside), (0, 0)))[own].copy(),
            boundary=np.r_[rim.patches, np.full(inside, -1)][own].copy(),
            box=(shape.lo, shape.hi),
            start=own.start,
            total=len(points),
            parameters=parameters,
            domain=upright_domain(shape.lo, shape.hi, has_walls=False),
            ranks=driver.comm.size,
        )


def _require_room(driver: Driver, dims: int, spacing: str, count: float) -> None:
    size = min(count * _NODE_BYTES[dims] * driver.comm.size, np.finfo(np.float32).max.item())
    require_memory(driver, size, f"about {count:.2g} nodes, for a `spacing` of {spacing},", "give a larger one")


def _boundary_nodes(
    driver: Driver, shape: Shape, spacing: Spacing, fill: functools.partial[np.ndarray]
) -> BoundaryNodes:
    edges = edge_nodes(shape.chains(spacing), spacing)

    def face_each_other(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The banks of a slot both need their nodes, however narrow it is."""
        return shape.detours(edges.points[first], edges.points[second]) < _FACING_COSINE

    reaches = _NEAREST_ON_EDGES * spacing(edges.points)
    nodes = edges.take(uncrowded(driver, edges.points, reaches, may_stay=face_each_other))
    if not isinstance(shape, Rings):
        points = fill(nodes.points)
        if not len(points) + len(nodes.points):
            raise InputError("`domain` is empty, or thinner everywhere than `spacing` can show")
        if isinstance(shape, Implicit):
            points = _with_creases(driver, shape, spacing, points, fill)
        normals, patches = shape.faces(points)
        if patches is None:
            found, distances = nearest_nodes(driver, points, _LINKS)
            rows, places = np.nonzero(distances < _LINKED * spacing(points)[:, None])
            patches = components(len(points), rows, found[rows, places])
        nodes = BoundaryNodes.joined([nodes, BoundaryNodes(points, normals, patches)])
    return nodes


def _with_both_banks(driver: Driver, shape: Shape, spacing: Spacing, nodes: BoundaryNodes) -> BoundaryNodes:
    """Filling takes a narrow slot for one sheet, and shares its nodes between the banks. Each gets the other's too."""
    spacings = spacing(nodes.points)
    feet, is_near = shape.feet(nodes.points + _ACROSS_SLOT * spacings[:, None] * nodes.normals, spacings)
    ways = feet - nodes.points
    rows = np.flatnonzero(is_near & (dots(ways, nodes.normals) > 0) & (lengths(ways) < spacings))
    normals, patches = shape.faces(feet[rows])
    is_bank = dots(normals, nodes.normals[rows]) < _FACING_COSINE
    for axis in np.r_[np.eye(3)[: shape.dims], -np.eye(3)[: shape.dims]]:
        steps = _ALONG_BANK * spacings[rows, None] * (axis - normals * (normals @ axis)[:, None])
        is_bank &= shape.feet(feet[rows] + steps, _OFF_BANK * spacings[rows])[1]
    if not is_bank.any():
        return nodes
    opposite = BoundaryNodes(feet[rows], normals, nodes.patches[rows] if patches is None else patches).take(is_bank)
    both = BoundaryNodes.joined([nodes, opposite])

    def face_each_other(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        is_ahead = dots(both.points[second] - both.points[first], both.normals[first] - both.normals[second]) > 0
        return is_ahead & (dots(both.normals[first], both.normals[second]) < _FACING_COSINE)

    reaches = _NEAREST_ON_BANK * spacing(both.points)
    return both.take(uncrowded(driver, both.points, reaches, len(nodes.points), face_each_other))


def _with_creases(
    driver: Driver, shape: Shape, spacing: Spacing, points: np.ndarray, fill: functools.partial[np.ndarray]
) -> np.ndarray:
    """If the nodes show sharp edges or corners, those get nodes, and the rest are placed anew."""
    neighbors = nearest_nodes(driver, points, _AROUND_CREASE[shape.dims])[0]
    creases = crease_points(shape, points, neighbors, spacing(points))
    if not len(creases):
        return points
    creases = creases[uncrowded(driver, creases, _NEAREST_ON_CREASES * spacing(creases))]
    return np.concatenate([creases, fill(creases)])
