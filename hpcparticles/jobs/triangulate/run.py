"""The triangulate job."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import like_input
from hpcparticles.backend.arrays import to_host
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.request import planned_driver
from hpcparticles.jobs.triangulate.result import Triangulation
from hpcparticles.jobs.triangulate.solver import Triangulator
from hpcparticles.jobs.triangulate.triangulation import SIMPLICES_PER_POINT
from hpcparticles.jobs.triangulate.vertices import VertexBlock, Vertices
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.lattice import TiltedBox


@collective(rows=["positions"], with_units=["positions", "box"])
def triangulate(
    positions: PointsLike,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Triangulation:
    """The Delaunay triangulation of points in space or in the plane.

    Points on one sphere, as in a lattice, get one fixed answer, whatever the ranks and the order of the rows.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, or a path
        This rank's points. Of those that coincide, only the first is used.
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

    Returns
    -------
    Triangulation
        With `simplices` of shape (S, d + 1), and in a periodic box their `images`.

    Raises
    ------
    InputError
        If the points enclose nothing, or their simplices grow quadratically in number.

    References
    ----------
    Bowyer (1981) and Watson (1981), The Computer Journal 24, 162 and 167.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.triangulate([[0, 0], [1, 0], [0, 1]]).simplices.tolist()
    [[0, 1, 2]]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic)
        listed = MemoryEstimate(bytes_of(simplices=2 * 32 * SIMPLICES_PER_POINT[3]) * particle_input.count)
        driver = planned_driver(
            driver, particle_input, listed, f"triangulating {particle_input.count} points", "use more nodes"
        )
        source = ParticleSource(driver, particle_input, takes_tilted=True)
        array, tilted = source.input.particles.positions, source.domain._tilted
        own = (tilted or source.box).wrap(driver.backend, np.ascontiguousarray(to_host(array), float))
        frame = ExactFrame(source.box, tilted)
        homes = source.select(own) if tilted else None
        vertices = Vertices(driver, frame, frame.place(source.points), source.input_rows(), homes)
        with driver.phase("triangulate"):
            Triangulator(driver, vertices.blocks, vertices.frame).prove_stars()
        with driver.phase("collect"):
            simplices, images = _collected(driver, vertices, tilted)
        return Triangulation(
            like_input(simplices, array),
            like_input(own.copy() if tilted else own, array),
            (source.box.lo, source.box.hi),
            like_input(images, array),
            parameters=source.parameters,
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=particle_input.units,
        )


def _collected(driver: Driver, vertices: Vertices, tilted: TiltedBox | None) -> tuple[np.ndarray, np.ndarray | None]:
    box, dims = vertices.frame.box, vertices.frame.dims
    image_type = np.int64 if tilted else np.int8  # near neighbors may be many sheared edges apart

    def of_block(block: VertexBlock) -> tuple[np.ndarray, np.ndarray]:
        triangulation = block.triangulation
        assert triangulation is not None
        block.drop_triangulation()
        if not box.wraps:
            return triangulation.simplices_by_label(block.ids), np.empty((0, dims + 1, dims), np.int8)
        rows, points = triangulation.simplices_by_row(), block.points[:, :dims]
        images = np.zeros(points.shape, image_type)
        if tilted:
            images[:] = np.rint((points / vertices.frame.scale - block.homes) @ tilted.duals.T)
        else:
            images[(points >= box.hi) & box.periodic] = 1
            images[(points < box.lo) & box.periodic] = -1
        return block.ids[rows], np.take(images, rows, axis=0)

    parts = driver.map(of_block, [block for block in vertices.blocks if block.owned])
    nothing = np.empty((0, dims + 1), np.int64), np.empty((0, dims + 1, dims), image_type)
    simplices, images = map(driver.backend.join, zip(*(parts or [nothing])))
    return simplices, images if box.wraps else None
