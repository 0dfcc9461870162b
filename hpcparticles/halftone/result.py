"""The result of the halftone job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.result import Result, Sketch
from hpcparticles.storage import Attribute, Rows, as_tuple


@dataclass(frozen=True, repr=False)
class Stipples(Result):
    """This rank's share of the `count` dots, as x and y in pixels. Each stands for `dot_area` black pixels.

    `psnr`, if it was measured, has rows of a blur's σ and the PSNR in dB, in color that of the worst ink. `inks`, in
    color, has each dot's: 0 cyan, 1 magenta, 2 yellow and 3 black.
    """

    kind = "halftone"
    points: Annotated[Array, Rows("points")]
    size: Annotated[tuple[int, int], Attribute(restore=as_tuple)]
    count: Annotated[int, Attribute("dots")]
    dot_area: Annotated[float, Attribute()]
    iterations: Annotated[int, Attribute()]
    psnr: Annotated[np.ndarray | None, Attribute()] = None
    inks: Annotated[Array | None, Rows("inks")] = None

    def _summary(self) -> str:
        return f"{self.count} dots on {self.size[0]} × {self.size[1]} pixels"

    def _sketch(self, comm: Communicator) -> Sketch:
        inks = {} if self.inks is None else {"inks": comm.concatenate(to_host(self.inks))}
        return {"points": comm.concatenate(to_host(self.points)), **inks}
