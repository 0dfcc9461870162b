"""Checks that all ranks make the same call, since different settings would give a wrong result or hang."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from hpcparticles.backend import is_device_array, to_host
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.result import Result
from hpcparticles.data.unit_names import has_units
from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.first_use import current_job

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
_MOST_SETTINGS = 40
_LISTED_ENTRIES = 64
_OF_EACH_RANK = {"self", "comm", "backend", "threads"}


def _plain(value: object, rows: bool = False) -> object:
    """In a form whose text is the same for equal settings, such as 1 and 1.0, or a list and an array."""
    if value is None or isinstance(value, str):
        return value if value is None else str(value)
    if isinstance(value, Mapping):
        return [
            (str(name), _plain(each, rows and (isinstance(each, Mapping) or np.ndim(each) > 0)))
            for name, each in value.items()
        ]
    if isinstance(value, ParticleFile):
        return value.parameters.get("input"), value.total
    if isinstance(value, Particles):
        geometry = [_plain(getattr(value, name)) for name in ("box", "lattice", "origin", "periodic", "units")]
        return geometry if any(each is not None for each in geometry) else "rows"
    if isinstance(value, Catalog):
        return _plain({each.name: getattr(value, each.name) for each in dataclasses.fields(Catalog)})
    if isinstance(value, Result):
        return value.kind
    is_list = isinstance(value, list | tuple)
    if rows and not (is_list and isinstance(next(iter(cast(list, value)), None), str)):
        return "rows"
    if hasattr(value, "unit"):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) or is_device_array(value):
        array = to_host(value)
        if array.size <= _LISTED_ENTRIES or array.dtype.kind not in "fiub":
            return _plain(array.tolist())
        return array.shape, zlib.crc32(np.ascontiguousarray(array).data)
    if is_list:
        return [_plain(each) for each in cast(list, value)]
    if isinstance(value, numbers.Real):
        return int(cast(float, value)) if float(value).is_integer() else float(value)
    if isinstance(value, os.PathLike) or hasattr(value, "path"):
        return os.path.abspath(getattr(value, "path", cast(os.PathLike, value)))
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)


def require_agreement(comm: Communicator, settings: Mapping[str, object], rows: Collection[str] = ()) -> None:
    """One short reduction. Raises on every rank, with the names of the settings that differ."""
    if comm.size == 1:
        return
    texts = [repr(_plain(value, name in rows)) for name, value in settings.items()]
    digests = np.zeros(_MOST_SETTINGS, np.int64)
    digests[: len(texts)] = [int(hashlib.sha1(text.encode()).hexdigest()[:15], 16) for text in texts]
    greatest, least = comm.max(np.array([digests, -digests]))
    places = np.flatnonzero(greatest != -least).tolist()
    if places:
        names = list(settings)
        if places[0] == 0:
            places = [0]  # the functions differ, so their other settings cannot be compared
        spellings = comm.allgather(texts[places[0]][:100])
        other = next((rank for rank, text in enumerate(spellings) if text != spellings[0]), 0)
        raise InputError(
            f"the ranks disagree on {', '.join(names[place] for place in places)}, which must be the same on all: "
            f"rank 0 has {spellings[0]} and rank {other} has {spellings[other]}"
        )


def collective(
    own: Collection[str] = (), rows: Collection[str] = (), with_units: Collection[str] = ()
) -> Callable[[Callable[Parameters, Returned]], Callable[Parameters, Returned]]:
    """For a public function with a `comm`, whose arguments must be the same on all ranks, but for those named.

    Each rank may give what it likes for those in `own`. It gives its own rows of those in `rows`, but all must give
    them in the same way. Only those in `with_units` may be arrays with units. No argument is changed.
    """

    def decorate(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
        signature = inspect.signature(function)
        positional = list(signature.parameters)
        free = {*_OF_EACH_RANK, *own}
        folder = function.__module__.split(".")[-2]

        def compare(comm: Communicator, call: inspect.BoundArguments) -> None:
            call.apply_defaults()
            settings = {name: value for name, value in call.arguments.items() if name not in free}
            if isinstance(path := settings.get("path"), str):
                settings["path"] = os.path.abspath(path)
            require_agreement(comm, {"the function": function.__qualname__, **settings}, rows)

        @functools.wraps(function)
        def agreed(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
            comm = Communicator.of(cast(Any, keywords.get("comm")))
            with comm.guard():
                for name, value in (*zip(positional, arguments), *keywords.items()):
                    if name not in with_units and has_units(value):
                        raise InputError(f"{name} takes plain numbers, and these have units")
                if comm.size > 1:
                    compare(comm, signature.bind(*arguments, **keywords))
            token = current_job.set(folder)
            try:
                return function(*arguments, **keywords)
            finally:
                current_job.reset(token)

        return agreed

    return decorate
