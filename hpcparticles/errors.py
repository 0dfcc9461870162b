"""The errors and warnings that users meet, and the checks that every job shares."""

from __future__ import annotations

import importlib
import math
import numbers
import re
from collections.abc import Collection
from types import ModuleType
from typing import TypeVar, cast

Choice = TypeVar("Choice", bound=str)


class InputError(ValueError):
    """The input or the options are wrong. The command exits with status 2.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> try:
    ...     hp.estimate_density([[1, 1, 1]], 0)
    ... except hp.InputError:
    ...     print("refused")
    refused
    """


class InapplicableOption(InputError):
    """A reading option means nothing for a file's format. It may still be meant for another file."""

    def __init__(self, option: str, message: str = "") -> None:
        super().__init__(message)
        self.option = option

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.option, str(self))


class InputWarning(UserWarning):
    """The run goes on, but not quite as asked.

    Examples
    --------
    >>> import warnings
    >>> import hpcparticles as hp
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     cells = hp.tessellate([[1, 1, 1], [9, 9, 9]], box=2)  # one lies outside the walls
    >>> caught[0].category is hp.InputWarning
    True
    """


class RankError(RuntimeError):
    """Another rank failed, so this one stops too."""


class Interrupted(RuntimeError):
    """A signal stopped the run after it had saved a checkpoint.

    Examples
    --------
    >>> import hpcparticles as hp, tempfile
    >>> with tempfile.TemporaryDirectory() as folder, hp.Checkpoint(f"{folder}/run.checkpoint", resume=True) as saved:
    ...     try:
    ...         packing = hp.pack("disk", 10, checkpoint=saved)
    ...     except hp.Interrupted:
    ...         print("the same call will go on from here")
    """


def whole_number(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def one_of(name: str, value: object, choices: Collection[Choice]) -> Choice:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return cast(Choice, value)


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def seed_number(value: object) -> int:
    return whole_number("seed", value, 0)


def plane_size(value: object) -> tuple[float, float]:
    """A width and a height, from both or from one number."""
    sides = [value] if isinstance(value, numbers.Real | str) or not hasattr(value, "__len__") else list(value)  # type: ignore[call-overload]
    if len(sides) not in (1, 2):
        raise InputError(f"size must be one length, or a width and a height, not {value!r}")
    width, height = (positive_number("size", side) for side in (sides[0], sides[-1]))
    if max(width, height) > 1e70:
        raise InputError(f"size is too large: {value!r}")
    return width, height


def parse_bytes(name: str, value: object) -> float:
    """A number of bytes, or a text such as "2GiB" or "400M". As in SLURM, a bare letter is a power of 1024."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgtp])(i?)(b?)|b?)\s*", str(value).lower())
    if match is None or not float(match[1]):
        raise InputError(f"{name} must be a size such as 2GiB or 400MiB, not {value!r}")
    base = 1000 if match[4] and not match[3] else 1024
    return float(match[1]) * base ** " kmgtp".index(match[2] or " ")


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(f"{purpose} needs {package}; install it, or the extra hpcparticles[{extra}]") from None
