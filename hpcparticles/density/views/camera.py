"""From a center, a width and a line of sight to the frame of a view."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.density.views.center import densest_point, offsets_from
from hpcparticles.density.views.view import View
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

PRINCIPAL_SIGHTS = ("face-on", "edge-on")


def frame_of(sight: np.ndarray, up: np.ndarray | None) -> np.ndarray:
    """Rows of right, up and sight."""
    if up is None:
        up = np.eye(3)[2 if np.hypot(*sight[:2]) > 1e-6 else 1]
    right = np.cross(up, sight)
    if np.linalg.norm(right) < 1e-6:
        raise InputError("up lies along the line of sight; choose a direction across it")
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(sight, right), sight]) + 0.0


@dataclass(frozen=True)
class Camera:
    """Lengths are in the particles' units. `sight` is None for a 3D grid, and `center` for the middle of the box."""

    center: np.ndarray | str | None
    width: float
    depth: float
    sight: np.ndarray | str | None
    up: np.ndarray | None

    def aim(self, comm: Communicator, box: Box, points: Array, masses: Array | None) -> tuple[np.ndarray, np.ndarray]:
        """The center and the frame."""
        center = (box.lo + box.hi) / 2 if self.center is None else self.center
        if isinstance(center, str):
            center = densest_point(comm, box, to_host(points), None if masses is None else to_host(masses))
        if not isinstance(self.sight, str):
            return center, frame_of(np.eye(3)[2] if self.sight is None else self.sight, self.up)
        least, middle, _ = self._principal_axes(comm, box, center, points, masses)
        sight, up = (least, middle) if self.sight == "face-on" else (middle, least)
        return center, frame_of(sight, up if self.up is None else self.up)

    def _principal_axes(
        self, comm: Communicator, box: Box, center: np.ndarray, points: Array, masses: Array | None
    ) -> np.ndarray:
        rows, offsets = offsets_from(box, to_host(points), center, self.width / 2)
        weights = np.ones(len(rows)) if masses is None else to_host(masses)[rows]
        terms = np.column_stack([offsets, np.ones(len(rows))])
        sums = comm.sum(terms.T @ (terms * weights[:, None]))
        if comm.sum(int(np.count_nonzero(weights))) < 3:
            raise InputError(
                f"{self.sight} needs at least three particles within width / 2 of the center, {center.tolist()}"
            )
        spreads, axes = np.linalg.eigh(sums[:3, :3] - np.outer(sums[3, :3], sums[3, :3]) / sums[3, 3])
        if spreads[1] - spreads[0] < 1e-6 * spreads[2] and comm.rank == 0:
            warnings.warn(
                f"the mass in the view has no least axis, so {self.sight} is arbitrary", InputWarning, stacklevel=2
            )
        return np.array([axis * np.sign(axis[np.abs(axis).argmax()]) for axis in axes.T])

    def view(self, box: Box, center: np.ndarray, frame: np.ndarray, grid: np.ndarray, folds: bool) -> View:
        half = np.array([self.width, self.width, self.depth]) / 2
        shown = Box(frame @ center - half, frame @ center + half)
        return View.framed(box, frame, shown, grid, None if self.sight is None else 2, folds)
