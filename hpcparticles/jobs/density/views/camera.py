"""From a center, a width and a line of sight to the frame of a view."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.particle_input import Column
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.views.center import densest_point, in_ball
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region

SPIN_SIGHTS = ("along-spin", "across-spin")
FOUND_SIGHTS = ("face-on", "edge-on", *SPIN_SIGHTS)  # those that follow from the particles
VELOCITIES = ("vx", "vy", "vz")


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

    @property
    def columns(self) -> dict[str, Column]:
        """What aiming needs besides the masses."""
        spins = isinstance(self.sight, str) and self.sight in SPIN_SIGHTS
        return {name: Column(name, name, signed=True) for name in VELOCITIES if spins}

    def aim(self, driver: Driver, supply: ParticleSource) -> tuple[np.ndarray, np.ndarray]:
        """The center and the frame."""
        center = (supply.box.lo + supply.box.hi) / 2 if self.center is None else self.center
        if isinstance(center, str):
            center = densest_point(driver, supply)
        if not isinstance(self.sight, str):
            return center, frame_of(np.eye(3)[2] if self.sight is None else self.sight, self.up)
        moments = self._moments(driver, supply, center)
        normal, across = (
            self._spin_axes(moments) if self.sight in SPIN_SIGHTS else self._principal_axes(driver, moments)
        )
        sight, up = (normal, across) if self.sight in ("face-on", "along-spin") else (across, normal)
        return center, frame_of(sight, up if self.up is None else self.up)

    def _moments(self, driver: Driver, supply: ParticleSource, center: np.ndarray) -> np.ndarray:
        """The second moments about the means, of the positions and perhaps the velocities within width / 2."""
        radius, size = self.width / 2, 4 + len(self.columns)
        sums, count = np.zeros((size, size)), 0
        for piece in supply.around(Region.of(supply.box, center, np.full(3, radius))):
            offsets, columns, *_ = in_ball(supply.box, piece, center, radius)
            terms = np.column_stack([offsets, *(columns[name] for name in self.columns), np.ones(len(offsets))])
            sums += terms.T @ (terms * columns["mass"][:, None])
            count += int(np.count_nonzero(columns["mass"]))
        if driver.comm.sum(count) < 3:
            raise InputError(
                f"{self.sight} needs at least three particles within width / 2 of the center, {center.tolist()}"
            )
        sums = driver.comm.sum(sums)
        return sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]

    def _principal_axes(self, driver: Driver, moments: np.ndarray) -> np.ndarray:
        """The least and the middle one."""
        spreads, axes = np.linalg.eigh(moments)
        if spreads[1] - spreads[0] < 1e-6 * spreads[2] and driver.comm.rank == 0:
            warnings.warn(
                f"the mass in the view has no least axis, so {self.sight} is arbitrary", InputWarning, stacklevel=2
            )
        return np.array([axis * np.sign(axis[np.abs(axis).argmax()]) for axis in axes.T[:2]])

    def _spin_axes(self, moments: np.ndarray) -> np.ndarray:
        """The angular momentum's direction, and one across it."""
        mixed = moments[:3, 3:] - moments[:3, 3:].T
        spin = mixed[[1, 2, 0], [2, 0, 1]]
        if not np.linalg.norm(spin) > 1e-9 * np.sqrt(moments[:3, :3].trace() * abs(moments[3:, 3:].trace())):
            raise InputError(f"the mass in the view does not spin, so there is no {self.sight}; try face-on")
        return frame_of(spin / np.linalg.norm(spin), None)[[2, 1]]

    def view(self, box: Box, center: np.ndarray, frame: np.ndarray, grid: np.ndarray, folds: bool) -> View:
        half = np.array([self.width, self.width, self.depth]) / 2
        shown = Box(frame @ center - half, frame @ center + half)
        return View.framed(box, frame, shown, grid, None if self.sight is None else 2, folds)
