"""Points that are asked for values many times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from hpcparticles.data.particles import PointsLike
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.interpolate.run import interpolate


class Interpolator:
    """Interpolates any values between these points. It takes the options of `interpolate`.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.Interpolator([[0, 0], [1, 0], [0, 1]])([0, 2, 4], [[0.25, 0.25]]).values.tolist()
    [1.5]
    """

    def __init__(self, positions: PointsLike, **options: Any) -> None:  # noqa: ANN401
        self._positions, self._options = positions, options

    def __call__(
        self, values: ArrayLike | Sequence[str], at: PointsLike | None = None, **options: Any
    ) -> Interpolation:  # noqa: ANN401
        return interpolate(self._positions, values, at, **self._options, **options)
