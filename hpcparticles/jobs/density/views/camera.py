"""From a center, a width and a line of sight to the frame of a view."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.inputs.velocities import VELOCITIES
from hpcparticles.jobs.density.views.center import densest_point, in_ball
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region

SPIN_SIGHTS = ("along-spin", "across-spin")
FOUND_SIGHTS = ("face-on", "edge-on", *SPIN_SIGHTS)  # those that follow from the particles
_PARALLEL = 1e-6  # the sine of an angle that counts as none
# A difference of two second moments, or a spin, that is below this share of its scale is rounding or symmetry.
_EQUAL_SPREADS, _NO_SPIN = 1e-6, 1e-9


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As `np.cross`, in a tenth of its time, which counts for many stamps."""
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def frame_of(sight: np.ndarray, up: np.ndarray | None) -> np.ndarray:
    """Rows of right, up and sight."""
    if up is None:
        up = np.eye(3)[2 if np.hypot(*sight[:2]) > _PARALLEL else 1]
    right = _cross(up, sight)
    length = np.linalg.norm(right)
    if length < _PARALLEL:
        raise InputError("`up` lies along the line of sight; choose a direction across it")
    right /= length
    return np.array([right, _cross(sight, right), sight]) + 0.0  # with no negative zeros


def velocities_for(sight: object) -> list[str]:
    """The fields from which that line of sight is found."""
    return list(VELOCITIES) if isinstance(sight, str) and sight in SPIN_SIGHTS else []


def point_in(driver: Driver, source: ParticleSource, center: np.ndarray | str | None, box: Box) -> np.ndarray:
    """The densest one for a text, and the middle of the box for None."""
    if isinstance(center, str):
        return densest_point(driver, source)
    return (box.lo + box.hi) / 2 if center is None else center


@dataclass(frozen=True)
class Camera:
    """Lengths are in the particles' units. `sight` is None for a 3D grid, and `center` for the middle of the box."""

    center: np.ndarray | str | None
    width: float
    depth: float
    sight: np.ndarray | str | None
    up: np.ndarray | None

    @property
    def columns(self) -> list[str]:
        """What aiming needs besides the masses."""
        return velocities_for(self.sight)

    def aim(self, driver: Driver, source: ParticleSource) -> tuple[np.ndarray, np.ndarray]:
        """The center and the frame."""
        center = point_in(driver, source, self.center, source.box)
        if not isinstance(self.sight, str):
            return center, frame_of(np.eye(3)[2] if self.sight is None else self.sight, self.up)
        moments = self._moments(driver, source, center)
        if self.sight in SPIN_SIGHTS:
            normal, across = self._spin_axes(moments)
        else:
            normal, across = self._principal_axes(driver, moments)
        sight, up = (normal, across) if self.sight in ("face-on", "along-spin") else (across, normal)
        return center, frame_of(sight, up if self.up is None else self.up)

    def _moments(self, driver: Driver, source: ParticleSource, center: np.ndarray) -> np.ndarray:
        """The second moments about the means, of the positions and perhaps the velocities within width / 2."""
        radius = self.width / 2
        size = 3 + len(self.columns) + 1  # the last term is 1, which gives the means
        sums = np.zeros((size, size))
        count = 0
        for chunk in source.around(Region.of(source.box, center, np.full(3, radius))):
            offsets, columns, *_ = in_ball(source.box, chunk, center, radius)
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
        if spreads[1] - spreads[0] < _EQUAL_SPREADS * spreads[2] and driver.comm.rank == 0:
            warnings.warn(
                f"the mass in the view has no least axis, so {self.sight} is arbitrary", InputWarning, stacklevel=2
            )
        return np.array([axis * np.sign(axis[np.abs(axis).argmax()]) for axis in axes.T[:2]])

    def _spin_axes(self, moments: np.ndarray) -> np.ndarray:
        """The angular momentum's direction, and one across it."""
        mixed = moments[:3, 3:] - moments[:3, 3:].T
        spin = mixed[[1, 2, 0], [2, 0, 1]]
        if not np.linalg.norm(spin) > _NO_SPIN * np.sqrt(moments[:3, :3].trace() * abs(moments[3:, 3:].trace())):
            raise InputError(f"the mass in the view does not spin, so there is no {self.sight}; try face-on")
        return frame_of(spin / np.linalg.norm(spin), None)[[2, 1]]

    def view(
        self, box: Box, center: np.ndarray, frame: np.ndarray, shape: np.ndarray, folds: bool | np.ndarray
    ) -> View:
        half = np.array([self.width, self.width, self.depth]) / 2
        shown = Box(frame @ center - half, frame @ center + half)
        return View.framed(box, frame, shown, shape, None if self.sight is None else 2, folds)
