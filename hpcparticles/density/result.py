"""The result of the density job."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.hints import Corners
from hpcparticles.result import Result


@dataclass(frozen=True, repr=False)
class Density(Result):
    """This rank's slab of the grid: the rows from `start` on of an array of `shape`.

    The rows of `axes` are the directions of the array's axes. `origin`, the lower corner, and `spacing` are measured
    along them. `mass_in` is the total that the particles in the box bring, and `mass_out` the total on the grid.
    `fields` has the further maps, by name, and `center` is that of a view. Every length and mass of the result is in
    `length_unit` and `mass_unit`, where those are known.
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
    fields: dict[str, Array] = field(default_factory=dict)
    center: np.ndarray | None = None
    length_unit: str | None = None
    mass_unit: str | None = None

    @property
    def units(self) -> str | None:
        """Of the density, if they are known."""
        if not (self.length_unit and self.mass_unit) or "weight" in self.parameters or "mean" in self.parameters:
            return None
        length = self.length_unit if self.length_unit.isalpha() else f"({self.length_unit})"
        return f"{self.mass_unit}/{length}**{len(self.shape)}"

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))} by {self.parameters.get('method')}, mass {self.mass_out:.9g}"
