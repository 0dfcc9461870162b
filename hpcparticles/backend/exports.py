"""Constants and formulas of the headers, for Python."""

from __future__ import annotations

import ctypes
import functools
import re
from collections.abc import Callable
from typing import Any

from hpcparticles.backend.cpu import kernel_library, supported_levels
from hpcparticles.backend.declarations import kernel_source
from hpcparticles.backend.parameters import SCALARS

_CONSTANTS = re.compile(r"^EXPORT\(([^)]*)\);", re.MULTILINE)
_FORMULA = re.compile(r"^FORMULA (?:constexpr )?(\w+) (\w+)\(([^)]*)\)", re.MULTILINE)
_TYPES = {**SCALARS, "int": ctypes.c_int, "bool": ctypes.c_bool}


class _Number(ctypes.Structure):
    """`ExportedNumber` in portable.h."""

    _fields_ = (("is_real", ctypes.c_bool), ("real", ctypes.c_double), ("whole", ctypes.c_int64))


class Exports:
    """Has an attribute for each name in an `EXPORT(...)` of a subpackage's headers, and for each `FORMULA`.

    The values come from the CPU's library, on first use. So they must not depend on the vector level or on TEAM_SIZE:
    a formula takes the team's size as an argument.
    """

    def __init__(self, subpackage: str) -> None:
        self._subpackage = subpackage

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401 - a number or a function
        if name.startswith("_"):
            raise AttributeError(name)
        values = exported_values(self._subpackage, supported_levels()[-1])
        if name not in values:
            raise AttributeError(f"the headers of {self._subpackage} export no {name}")
        setattr(self, name, values[name])
        return values[name]


@functools.cache
def exported_values(subpackage: str, level: str) -> dict[str, float | Callable[..., float]]:
    library = kernel_library(subpackage, level)
    source = kernel_source(subpackage)
    values: dict[str, float | Callable[..., float]] = {}
    for listed in _CONSTANTS.findall(source):
        names = [name.strip().rpartition("::")[2] for name in listed.split(",")]
        numbers = (_Number * len(names))()
        library[f"exported_{names[0]}"](numbers)
        for name, number in zip(names, numbers):
            values[name] = number.real if number.is_real else number.whole
    for result, name, parameters in _FORMULA.findall(source):
        formula = library[name]
        formula.restype = _TYPES[result]
        formula.argtypes = [_TYPES[parameter.split()[0]] for parameter in parameters.split(",") if parameter]
        values[name] = formula
    return values
