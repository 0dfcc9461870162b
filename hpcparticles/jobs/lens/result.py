"""The result of the lens job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hpcparticles.data.result import Grid, Result, Sketch, Table
from hpcparticles.data.storage import Attribute, Derived, Rows, Whole
from hpcparticles.jobs.lens.profiles import PROFILES
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import coarse_image

MAPS = ("convergence", "deflection_x", "deflection_y", "shear_1", "shear_2", "magnification")


@dataclass(frozen=True, repr=False)
class Lens(Result):
    """This rank's rows of the maps, from `start` on. For stamps, each row is a whole image.

    Lengths and deflections are in the image's `length_unit`; `degrees` is one of those on the sky, if redshifts were
    given. `sides` has the width and the height of each image. `profiles` has, for each image, the mean `radius`,
    `sigma`, `delta_sigma` and `tangential_shear` in rings about its middle, and `stacked` their means over all images.
    `einstein_radius` is the greatest radius within which the mean convergence is 1: 0 if there is none, and NaN if it
    lies past the edge. Of a single image, only the last rank has `sides`, `profiles` and that radius.

    The deflection, the shear and the magnification are NaN where mass beyond the image's edge would matter.
    """

    kind = "lens"

    convergence: Annotated[np.ndarray, Rows("convergence")]
    deflection_x: Annotated[np.ndarray, Rows("deflection_x")]
    deflection_y: Annotated[np.ndarray, Rows("deflection_y")]
    shear_1: Annotated[np.ndarray, Rows("shear_1")]
    shear_2: Annotated[np.ndarray, Rows("shear_2")]
    magnification: Annotated[np.ndarray, Rows("magnification")]
    shape: Annotated[tuple[int, ...], Derived("shape", "convergence")]
    start: Annotated[int, Derived("start", "convergence")]
    sides: Annotated[np.ndarray, Rows("sides")]
    profiles: Annotated[dict[str, np.ndarray], Rows("profiles/*")]
    einstein_radius: Annotated[np.ndarray, Rows("einstein_radius")]
    stacked: Annotated[dict[str, np.ndarray], Whole("stacked/*")]
    critical_density: Annotated[float, Attribute()]
    origin: Annotated[np.ndarray | None, Attribute()] = None
    spacing: Annotated[np.ndarray | None, Attribute()] = None
    degrees: Annotated[float | None, Attribute()] = None
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None

    @property
    def deflection(self) -> np.ndarray:
        """Along x and y, on an axis before those of the image."""
        return np.stack([self.deflection_x, self.deflection_y], axis=-3)

    @property
    def shear(self) -> np.ndarray:
        """γ₁ and γ₂, on an axis before those of the image."""
        return np.stack([self.shear_1, self.shear_2], axis=-3)

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's part of the maps. Coordinates are in widths if the images' differ."""
        return self._grid().to_xarray(self.parameters)

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))}, critical density {self.critical_density:.6g}"

    def _grid(self) -> Grid:
        maps = {name: getattr(self, name) for name in MAPS}
        units = {"deflection_x": self.length_unit, "deflection_y": self.length_unit}
        if self.spacing is None:  # the images' widths differ, and so are the unit
            spacing, length_unit, degrees = 1 / np.array(self.shape[-2:]), None, None
        else:
            spacing, length_unit, degrees = self.spacing, self.length_unit, self.degrees
        origin = -spacing * self.shape[-2:] / 2 if self.origin is None else self.origin
        paths = {name: name for name in MAPS}
        return Grid(maps, self.shape, self.start, origin, spacing, None, units, length_unit, paths, degrees)

    def _image_table(self, comm: Communicator) -> Table:
        angles = {"width_degrees": self.sides[:, 0] * self.degrees} if self.degrees else {}
        return {"width": self.sides[:, 0], **angles, "einstein_radius": self.einstein_radius}

    def _table(self, comm: Communicator) -> Table:
        """The profiles, ring by ring."""
        images, rings = self.profiles["radius"].shape
        numbers = np.repeat(comm.bounds(images)[comm.rank] + np.arange(images), rings)
        return {"image": numbers} | {name: self.profiles[name].ravel() for name in PROFILES}

    def _sketch(self, comm: Communicator) -> Sketch:
        """Of the first image."""
        if len(self.shape) == 3:
            first = slice(1 if self.start == 0 else 0)
            convergence = comm.concatenate(np.array(self.convergence[first]))[0]
            determinant = comm.concatenate(1 / np.array(self.magnification[first]))[0]
        else:
            convergence = coarse_image(comm, self.convergence, self.start, self.shape)
            determinant = coarse_image(comm, 1 / self.magnification, self.start, self.shape)
        return {"convergence": convergence, "determinant": determinant, "sides": comm.concatenate(self.sides[:1])[0]}
