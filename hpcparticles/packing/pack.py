"""The pack job."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, InputWarning, plane_size, positive_number, seed_number, whole_number
from hpcparticles.hints import BackendName, Comm, Setting, Sizes
from hpcparticles.packing.adsorption import PHASES, RECORD, Adsorption
from hpcparticles.packing.block import TIME, X, cell_side
from hpcparticles.packing.shape import Shape
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.route import sorted_rows
from hpcparticles.result import Result

_VOXELS_PER_SHAPE, _LEAST_VOXEL_LIMIT = 400, 1 << 25


@dataclass(frozen=True, repr=False)
class Packing(Result):
    """This rank's share of the shapes, in order of arrival.

    A pose (x, y, angle) turns `disks` about the origin and then moves them. `times` count attempts per area of one
    shape. `history` has a column for each figure of the rounds, and `coverages` an entry for each run.
    """

    kind = "pack"
    poses: Array
    times: Array
    disks: np.ndarray
    size: tuple[float, float]
    area: float
    count: int
    coverage: float
    saturated: bool
    history: dict[str, np.ndarray]
    coverages: np.ndarray

    def _summary(self) -> str:
        return (
            f"{self.count} shapes, coverage {self.coverage:.6f}, {'saturated' if self.saturated else 'not saturated'}"
        )


@collective
def pack(
    shape: str | ArrayLike,
    size: Sizes,
    *,
    seed: int = 0,
    batch: int | None = None,
    split_threshold: float | None = None,
    max_voxels: int | None = None,
    runs: int = 1,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Packing:
    """Adds shapes at random to a periodic square, or a rectangle of two sizes, until no more fit.

    `shape` is "disk", "dimer", "chain:K", "chain:K:SPACING" or rows of x, y and radius. A round tries about `batch`
    candidates, and voxels split when less than `split_threshold` of them succeed. Past `max_voxels`, at 16 bytes
    each, the run ends unsaturated. Several `runs` take the seeds from `seed` on, and the result is the last one's.
    """
    with Driver.running(comm, backend, threads, blocks, sample=shape) as driver:
        parsed, sides, seed = Shape.parse(shape), np.array(plane_size(size)), seed_number(seed)
        if sides.min() <= 2 * parsed.radius:
            raise InputError(
                f"the box is too small: each side must exceed the shape's diameter, {2 * parsed.radius:.6g}"
            )
        batch = None if batch is None else whole_number("batch", batch, 1)
        parameters: dict[str, Setting] = {"batch": batch, "split_threshold": split_threshold, "max_voxels": max_voxels}
        if split_threshold is None:
            split_threshold = 0.03 if parsed.symmetry else 0.15  # with angles, a split makes eight voxels, not four
        if positive_number("split_threshold", split_threshold) > 1:
            raise InputError(f"split_threshold is a share of the candidates, so at most 1, not {split_threshold}")
        expected = _plan(driver, parsed, float(sides.prod()))
        default_limit = max(_VOXELS_PER_SHAPE * expected, _LEAST_VOXEL_LIMIT)
        limit = default_limit if max_voxels is None else whole_number("max_voxels", max_voxels, 1)

        checkpoints = checkpoint or Checkpoints()
        finished = checkpoints.finished_runs("pack")
        if len(finished) >= whole_number("runs", runs, 1):
            raise InputError(f"the checkpoint is past {runs} runs; remove it or ask for more")
        while len(finished) < runs:
            run = _saturate(driver, parsed, sides, seed + len(finished), batch, split_threshold, limit, checkpoints)
            finished.append([float(run.notes["shapes"] * parsed.area / sides.prod()), not run.voxel_count])
        coverages = np.array(finished)[:, 0]
        parameters |= {"seed": run.seed, "runs": runs, "shape": shape if isinstance(shape, str) else "disks"}
        if runs > 1:
            parameters["saturated_runs"] = sum(saturated for _, saturated in finished)
            parameters["coverage_mean"] = float(coverages.mean())
            parameters["coverage_error"] = float(coverages.std(ddof=1) / runs**0.5)

        with driver.phase("sort"):
            poses, count = run.poses(), run.notes["shapes"]
            poses = sorted_rows(
                driver, poses[:, TIME].copy(), poses[:, X].copy(), poses, even_bounds(count, driver.comm.size)
            )
        names = [*RECORD, *(f"{phase}_seconds" for phase in PHASES)]
        return Packing(
            poses=like_input(poses[:, :TIME].copy(), shape),
            times=like_input(poses[:, TIME].copy(), shape),
            disks=parsed.disks,
            size=(float(sides[0]), float(sides[1])),
            area=parsed.area,
            count=count,
            coverage=float(count * parsed.area / sides.prod()),
            saturated=not run.voxel_count,
            history={name: np.array(column) for name, column in zip(names, zip(*run.notes["history"]))},
            coverages=coverages,
            parameters=parameters,
            ranks=driver.comm.size,
        )


def _saturate(
    driver: Driver,
    shape: Shape,
    sides: np.ndarray,
    seed: int,
    batch: int | None,
    threshold: float,
    limit: int,
    checkpoints: Checkpoints,
) -> Adsorption:
    settings = {
        "disks": shape.disks.tolist(),
        "size": sides.tolist(),
        "seed": seed,
        "batch": batch,
        "threshold": threshold,
    }
    with driver.phase("start"):
        run = Adsorption(driver, shape, sides, seed, checkpoints.restore("pack", settings))
    ending = ""
    while run.voxel_count and not ending:
        if not run.advance(batch, threshold):
            ending = "the voxels reached the limit of precision"
        elif run.voxel_count > limit:
            ending = f"there were over {limit} voxels; raise max_voxels to go on"
        elif run.voxel_count and checkpoints.due():
            checkpoints.save(run.state())
        driver.progress(run.notes["level"] / run.deepest)
    if ending and driver.comm.rank == 0:
        warnings.warn(f"the packing is not saturated: {ending}", InputWarning, stacklevel=3)
    return run


def _plan(driver: Driver, shape: Shape, area: float) -> int:
    """Returns about how many shapes will fit."""
    expected = 0.55 * area / max(shape.area, shape.radius**2 / 4)
    size = 64 * area / cell_side(shape) ** 2 + expected * (24 * len(shape.disks) + (1200 if shape.symmetry else 300))
    driver.require_memory(size, f"a packing of about {expected:.3g} shapes", "use a smaller box or more nodes")
    driver.plan_blocks(int(expected), size, per_thread=True)
    return int(expected)
