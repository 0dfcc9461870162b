"""The pack job."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, InputWarning, plane_size, positive_number, seed_number, whole_number
from hpcparticles.packing.adsorption import PHASES, RECORD, Adsorption
from hpcparticles.packing.block import cell_side
from hpcparticles.packing.shape import Shape
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import sorted_rows

_VOXELS_PER_SHAPE, _LEAST_VOXEL_LIMIT = 400, 1 << 25


@dataclass(frozen=True)
class Packing:
    """This rank's share of the shapes, in order of arrival.

    A pose (x, y, angle) turns `disks` about the origin and then moves them. `times` count attempts per area of one
    shape. `history` has a column for each figure of the rounds.
    """

    poses: Array
    times: Array
    disks: np.ndarray
    size: tuple[float, float]
    area: float
    count: int
    coverage: float
    saturated: bool
    history: dict[str, np.ndarray]


def pack(
    shape: Any,
    size: Any,
    *,
    seed: int = 0,
    batch: int | None = None,
    split_threshold: float | None = None,
    max_voxels: int | None = None,
    comm: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Packing:
    """Adds shapes at random to a periodic square, or a rectangle of two sizes, until no more fit.

    `shape` is "disk", "dimer", "chain:K", "chain:K:SPACING" or rows of x, y and radius. A round tries about `batch`
    candidates, and voxels split when less than `split_threshold` of them succeed. Past `max_voxels`, at 16 bytes
    each, the run ends unsaturated.
    """
    with Driver.running(comm, backend, threads, blocks, sample=shape) as driver:
        parsed, sides, seed = Shape.parse(shape), np.array(plane_size(size)), seed_number(seed)
        if sides.min() <= 2 * parsed.radius:
            raise InputError(
                f"the box is too small: each side must exceed the shape's diameter, {2 * parsed.radius:.6g}"
            )
        batch = None if batch is None else whole_number("batch", batch, 1)
        if split_threshold is None:
            split_threshold = 0.03 if parsed.symmetry else 0.15  # with angles, a split makes eight voxels, not four
        if positive_number("split_threshold", split_threshold) > 1:
            raise InputError(f"split_threshold is a share of the candidates, so at most 1, not {split_threshold}")
        expected = _plan(driver, parsed, float(sides.prod()))
        default_limit = max(_VOXELS_PER_SHAPE * expected, _LEAST_VOXEL_LIMIT)
        limit = default_limit if max_voxels is None else whole_number("max_voxels", max_voxels, 1)

        settings = {
            "disks": parsed.disks.tolist(),
            "size": sides.tolist(),
            "seed": seed,
            "batch": batch,
            "threshold": split_threshold,
        }
        with driver.phase("start"):
            run = Adsorption(driver, parsed, sides, seed, driver.checkpoints.restore(settings))
        ending = ""
        while run.voxel_count and not ending:
            if not run.advance(batch, split_threshold):
                ending = "the voxels reached the limit of precision"
            elif run.voxel_count > limit:
                ending = f"there were over {limit} voxels; raise max_voxels to go on"
            elif run.voxel_count and driver.checkpoints.due():
                driver.checkpoints.save(run.state())
            driver.progress(run.notes["level"] / run.deepest)
        if ending and driver.comm.rank == 0:
            warnings.warn(f"the packing is not saturated: {ending}", InputWarning, stacklevel=2)

        with driver.phase("sort"):
            poses, count = run.poses(), run.notes["shapes"]
            poses = sorted_rows(
                driver, poses[:, 3].copy(), poses[:, 0].copy(), poses, even_bounds(count, driver.comm.size)
            )
        names = [*RECORD, *(f"{phase}_seconds" for phase in PHASES)]
        return Packing(
            poses=like_input(poses[:, :3].copy(), shape),
            times=like_input(poses[:, 3].copy(), shape),
            disks=parsed.disks,
            size=(float(sides[0]), float(sides[1])),
            area=parsed.area,
            count=count,
            coverage=float(count * parsed.area / sides.prod()),
            saturated=not run.voxel_count,
            history={name: np.array(column) for name, column in zip(names, zip(*run.notes["history"]))},
        )


def _plan(driver: Driver, shape: Shape, area: float) -> int:
    """Returns about how many shapes will fit."""
    expected = 0.55 * area / max(shape.area, shape.radius**2 / 4)
    size = 64 * area / cell_side(shape) ** 2 + expected * (24 * len(shape.disks) + (1200 if shape.symmetry else 300))
    driver.require_memory(size, f"a packing of about {expected:.3g} shapes", "use a smaller box or more nodes")
    driver.plan_blocks(int(expected), size, per_thread=True)
    return int(expected)
