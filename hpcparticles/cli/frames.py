"""One result from those of many frames."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from hpcparticles.data.result import Result
from hpcparticles.errors import InputError

Made = TypeVar("Made", bound=Result)
_OF_ONE_FRAME = ("frame", "timestep")


def _added(total: Any, values: Any, name: str) -> Any:  # noqa: ANN401 - an array, a number, or a dict of them
    """A key that one frame lacks, as a type may be, counts as zero there."""
    if isinstance(total, dict):
        return total | values | {key: _added(total[key], values[key], name) for key in total if key in values}
    if np.shape(total) != np.shape(values):
        raise InputError(f"the frames' {name} have the shapes {np.shape(total)} and {np.shape(values)}, so no sum")
    return None if total is None else total + values


def _changed(values: Any, change: Callable[[Any], Any]) -> Any:  # noqa: ANN401
    if isinstance(values, dict):
        return {key: change(each) for key, each in values.items()}
    return None if values is None else change(values)


def sum_of_frames(results: Iterable[Made], *names: str) -> Made:
    """The last result, with the named fields summed over all. Its parameter "frames" counts them."""
    remaining = iter(results)
    last, count = next(remaining), 1
    sums = {name: getattr(last, name) for name in names}
    for last in remaining:
        sums = {name: _added(total, getattr(last, name), name) for name, total in sums.items()}
        count += 1
    if count == 1:
        return last
    parameters = {name: value for name, value in last.parameters.items() if name not in _OF_ONE_FRAME}
    return dataclasses.replace(last, parameters=parameters | {"frames": count}, **sums)


def mean_of_frames(results: Iterable[Made], *names: str) -> Made:
    """As `sum_of_frames`, with means."""
    summed = sum_of_frames(results, *names)
    count = summed.parameters.get("frames", 1)
    means = {name: _changed(getattr(summed, name), lambda total: total / count) for name in names}
    return dataclasses.replace(summed, **means)
