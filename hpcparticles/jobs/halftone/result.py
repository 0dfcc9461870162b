"""The result of the halftone job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Result, Sketch
from hpcparticles.data.storage import Attribute, Rows, as_tuple
from hpcparticles.parallel.communicator import Communicator


@dataclass(frozen=True, repr=False)
class Stipples(Result):
    """This rank's n dots of a halftone, or samples of a density.

    Attributes
    ----------
    points : array of shape (n, 2)
        x and y, in pixels.
    size : pair of int
        The width and the height of the picture, in pixels.
    count : int
        The dots of all ranks.
    dot_area : float
        How many black pixels a dot stands for. With a `dot_size`, the dots' mean area.
    iterations : int
        The steps that were taken.
    psnr : ndarray or None
        If it was measured, rows of a blur's σ and the PSNR in dB. In color, that of the worst ink.
    inks : array of shape (n,), or None
        In color, each dot's: 0 cyan, 1 magenta, 2 yellow and 3 black.
    radii : array of shape (n,), or None
        With a `dot_size`, each dot's, in pixels.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> dots = hp.stipple(np.full((6, 9), 0.5), iterations=2)
    >>> dots.points.shape, dots.size
    ((27, 2), (9, 6))
    """

    kind = "halftone"
    points: Annotated[Array, Rows("points")]
    size: Annotated[tuple[int, int], Attribute(restore=as_tuple)]
    count: Annotated[int, Attribute("dots")]
    dot_area: Annotated[float, Attribute()]
    iterations: Annotated[int, Attribute()]
    psnr: Annotated[np.ndarray | None, Attribute()] = None
    inks: Annotated[Array | None, Rows("inks")] = None
    radii: Annotated[Array | None, Rows("radii")] = None

    def _summary(self) -> str:
        return f"{self.count} dots on {self.size[0]} × {self.size[1]} pixels"

    def _on_page(self, points: np.ndarray) -> np.ndarray:
        """In millimeters from the page's upper left corner, if there is a page."""
        if self.parameters.get("page") is None:
            return points
        page, pixel = (np.asarray(self.parameters[name], float) for name in ("page", "pixel"))
        return (page - pixel * self.size) / 2 + pixel * points

    @property
    def _pixel(self) -> float:
        """A pixel's side in the unit of `_on_page`."""
        return cast(float, self.parameters.get("pixel") or 1.0)

    def _columns(self) -> dict[str, np.ndarray]:
        table = dict(zip("xy", self._on_page(to_host(self.points)).T))
        if self.radii is not None:
            table["radius"] = self._pixel * to_host(self.radii)
        if self.inks is not None:
            table["ink"] = to_host(self.inks)
        return table

    def _cloud(self, comm: Communicator) -> Cloud:
        sides = self.size if self.parameters.get("page") is None else self.parameters["page"]
        return Cloud(self._columns(), np.zeros(2), np.diag(np.asarray(sides, float)))

    def _travel(self, comm: Communicator) -> float:
        """The length of the path through the dots of each ink, in their order."""
        points = self._on_page(to_host(self.points))
        rows = np.column_stack([points, np.zeros(len(points)) if self.inks is None else to_host(self.inks)])
        earlier = [last for last in comm.allgather(rows[-1:])[: comm.rank] if len(last)]
        steps = np.diff(np.concatenate([*earlier[-1:], rows]), axis=0)
        return comm.sum(float(np.hypot(steps[:, 0], steps[:, 1])[steps[:, 2] == 0].sum()))

    def _sketch(self, comm: Communicator) -> Sketch:
        columns = {"points": self.points, "inks": self.inks, "radii": self.radii}
        return {name: comm.concatenate(to_host(column)) for name, column in columns.items() if column is not None}
