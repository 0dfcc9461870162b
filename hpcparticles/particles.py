"""Particles, with what their file says about them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.hints import Corners, Flags, Setting
from hpcparticles.result import summary_line
from hpcparticles.units import Units


@dataclass(repr=False)
class Particles:
    """This rank's rows of a file, from `start` on, of `total`. The jobs take it in place of an array of positions.

    `masses` and `ids` are None where the file gives none, and `fields` has the other values that were asked for.
    `box` is the two corners of the file's box, and `periodic` what the file declares of each axis. A tilted
    box has `lattice`, whose rows are its edges, and `origin` in place of `box`. `notes` says what was ignored or
    assumed.
    """

    kind = "sample"
    positions: np.ndarray
    masses: np.ndarray | None = None
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    format: str = "arrays"
    box: Corners | None = None
    notes: list[str] = field(default_factory=list)
    start: int = 0
    total: int = 0
    settings: dict[str, Corners | Flags] = field(default_factory=dict)  # what a saved tessellation was made with
    ids: np.ndarray | None = None
    periodic: tuple[bool, ...] | None = None
    lattice: np.ndarray | None = None
    origin: np.ndarray | None = None
    units: Units | None = None
    parameters: dict[str, Setting] = field(default_factory=dict)
    ranks: int = 1

    def __repr__(self) -> str:
        return summary_line(self, f"{self.total or len(self.positions)} from {self.format}", self.ranks)


PointsLike: TypeAlias = ArrayLike | Particles
