"""The result of the density job."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.hints import Corners
from hpcparticles.result import Result


@dataclass(frozen=True, repr=False)
class Density(Result):
    """This rank's slab of the grid: the rows from `start` on of an array of `shape`.

    The rows of `axes` are the directions of the array's axes. `origin`, the lower corner, and `spacing` are measured
    along them. `mass_in` is the total that the particles in the box bring, and `mass_out` the total on the grid.
    """

    kind = "density"
    values: Array
    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]
    start: int
    axes: np.ndarray
    box: Corners
    mass_in: float
    mass_out: float

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))} by {self.parameters.get('method')}, mass {self.mass_out:.9g}"
