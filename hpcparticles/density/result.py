"""The result of the density job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.hints import Corners, Setting
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import coarse_image
from hpcparticles.result import Result, Sketch
from hpcparticles.storage import CORNERS, Attribute, Derived, Rows


@dataclass(frozen=True, repr=False)
class Density(Result):
    """This rank's slab of the grid: the rows from `start` on of an array of `shape`.

    The rows of `axes` are the directions of the array's axes. `origin`, the lower corner, and `spacing` are measured
    along them. `mass_in` is the total that the particles in the box bring, and `mass_out` the total on the grid.
    `fields` has the further maps, by name, and `center` is that of a view. Every length and mass of the result is in
    `length_unit` and `mass_unit`, where those are known.
    """

    kind = "density"
    values: Annotated[Array, Rows("density")]
    origin: Annotated[np.ndarray, Attribute("density/origin")]
    spacing: Annotated[np.ndarray, Attribute("density/spacing")]
    shape: Annotated[tuple[int, ...], Derived("shape", "density")]
    start: Annotated[int, Derived("start", "density")]
    axes: Annotated[np.ndarray, Attribute("density/axes")]
    box: Annotated[Corners, CORNERS]
    mass_in: Annotated[float, Attribute()]
    mass_out: Annotated[float, Attribute()]
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)
    center: Annotated[np.ndarray | None, Attribute()] = None
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None

    @property
    def units(self) -> str | None:
        """Of the density, if they are known."""
        if not (self.length_unit and self.mass_unit) or "weight" in self.parameters or "mean" in self.parameters:
            return None
        length = self.length_unit if self.length_unit.isalpha() else f"({self.length_unit})"
        return f"{self.mass_unit}/{length}**{len(self.shape)}"

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))} by {self.parameters.get('method')}, mass {self.mass_out:.9g}"

    def _labels(self) -> dict[str, Setting]:
        return {"density/units": self.units}

    def _sketch(self, comm: Communicator) -> Sketch:
        maps = {"": self.values, **self.fields}
        return {name: coarse_image(comm, values, self.start, self.shape) for name, values in maps.items()}
