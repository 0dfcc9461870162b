"""One parameter that takes many values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import real_array

MOST_VALUES = 10_000
# The columns of a sweep's table after its values, and the figure of the runs that each one has.
COLUMNS = {
    "coverage": "coverage_mean",
    **{name: name for name in ("coverage_error", "exponent", "exponent_error", "saturated_runs", "outline_gap")},
}
_NUMERIC = ("size", "scales", "disks", "coverage", "time")


class Sweep(NamedTuple):
    name: str
    values: list[float]

    @classmethod
    def checked(cls, sweep: Mapping[str, ArrayLike]) -> Sweep:
        if not isinstance(sweep, Mapping) or len(sweep) != 1:
            raise InputError(f"sweep must have one name with its values, as in {{'x': [1, 2]}}, not {sweep!r}")
        ((name, given),) = sweep.items()
        if not (isinstance(name, str) and name.isidentifier()) or name in COLUMNS:
            raise InputError(f"the name in sweep must be a word such as x, and no column of its table, not {name!r}")
        values = np.ravel(real_array(given, "sweep")).astype(float)
        if not (0 < len(values) <= MOST_VALUES and np.isfinite(values).all()):
            raise InputError(f"sweep takes from 1 to {MOST_VALUES} finite values")
        return cls(name, values.tolist())

    def points(self, arguments: dict[str, Any]) -> list[dict[str, Any]]:
        """The arguments at each value."""
        mark = f"{{{self.name}}}"
        if not any(mark in text for name in ("shape", *_NUMERIC) for text in _texts(arguments[name])):
            raise InputError(
                f"sweep varies {self.name}, but {mark} stands nowhere; put it in shape, as in chain:2:{mark}, "
                f"or in place of a number of {', '.join(_NUMERIC)}"
            )

        def filled(entry: object, number: float, is_numeric: bool) -> object:
            if isinstance(entry, list | tuple):
                return [filled(each, number, is_numeric) for each in entry]
            if not isinstance(entry, str):
                return entry
            return number if is_numeric and entry == mark else entry.replace(mark, repr(number))

        numbers = [int(value) if value.is_integer() else value for value in self.values]
        return [
            arguments | {name: filled(arguments[name], number, name in _NUMERIC) for name in ("shape", *_NUMERIC)}
            for number in numbers
        ]

    def table(self, rows: list[dict[str, float]]) -> dict[str, np.ndarray]:
        """From the figures at each value. One that some values lack is NaN there."""
        present = {column: figure for column, figure in COLUMNS.items() if any(figure in row for row in rows)}
        columns = {column: np.array([row.get(figure, np.nan) for row in rows]) for column, figure in present.items()}
        return {self.name: np.array(self.values)} | columns


def _texts(entry: object) -> list[str]:
    if isinstance(entry, list | tuple):
        return [text for each in entry for text in _texts(each)]
    return [entry] if isinstance(entry, str) else []
