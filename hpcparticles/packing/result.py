"""The result of the pack job."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.result import Result


@dataclass(frozen=True, repr=False)
class Packing(Result):
    """This rank's share of the shapes, in order of arrival.

    A pose (x, y, angle) turns `disks` about the origin and then moves them; that of a sphere is (x, y, z). In a
    mixture, `kinds` has each pose's kind and `disk_kinds` each disk's. `times` count attempts per `area`, that of the
    mean attempt. `history` has a column for each figure of the rounds, and `coverages` an entry for each run. Over
    several runs, `curves` has the mean `coverage` against `time` and `g` against `r`, each with its `_error`.
    """

    kind = "pack"
    poses: Array
    times: Array
    disks: np.ndarray
    size: tuple[float, ...]
    area: float
    count: int
    coverage: float
    saturated: bool
    history: dict[str, np.ndarray]
    coverages: np.ndarray
    kinds: Array | None = None
    disk_kinds: np.ndarray | None = None
    curves: dict[str, np.ndarray] = field(default_factory=dict)

    def _summary(self) -> str:
        state = "saturated" if self.saturated else "not saturated"
        return f"{self.count} shapes, coverage {self.coverage:.6f}, {state}"

    @property
    def periodic(self) -> np.ndarray:
        """For each axis; the others have walls."""
        return np.resize(np.asarray(self.parameters.get("periodic", True), bool), len(self.size))

    def balls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every disk or sphere of this rank's shapes: its center within the box, its radius, and its row of `poses`."""
        poses = to_host(self.poses)
        kinds = np.zeros(len(poses), int) if self.kinds is None else to_host(self.kinds)
        sizes = np.array([len(self.disks)]) if self.disk_kinds is None else np.bincount(self.disk_kinds)
        rows = np.repeat(np.arange(len(poses)), sizes[kinds])
        x, y, radii = self.disks[np.arange(len(rows)) + (sizes.cumsum()[kinds] - sizes[kinds].cumsum())[rows]].T
        centers = poses[rows, : len(self.size)]
        if len(self.size) == 2:
            offsets = np.exp(1j * poses[rows, 2]) * (x + 1j * y)
            centers += np.column_stack([offsets.real, offsets.imag])
        return np.where(self.periodic, centers % self.size % self.size, centers), radii, rows
