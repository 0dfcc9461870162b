"""--dry-run: the command goes on pretended ranks as far as its job's plan, and says what that needs."""

from __future__ import annotations

import argparse
import dataclasses
import shutil
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.types import Ranks
from hpcparticles.errors import format_bytes, parse_bytes
from hpcparticles.memory.limit import INTERPRETER_BYTES
from hpcparticles.outputs.formats import MOVIE_SUFFIXES, PICTURE_SUFFIXES
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks

_PICTURE_BYTES, _MOVIE_FRAME_BYTES = 1 << 20, 1 << 17  # orders of magnitude, at the usual sizes


class Unread(ParticleFile):
    """An input of which a job may know all but its rows. It also passes for `Particles` that have none."""

    def __init__(self, found: Particles | ParticleFile) -> None:
        self._file = found if isinstance(found, ParticleFile) else None
        super().__init__(found.header if isinstance(found, ParticleFile) else found._rows(np.arange(0)))

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if name not in {field.name for field in dataclasses.fields(Particles)}:
            raise AttributeError(name)
        return getattr(self._header, name)

    def read(self, start: int, stop: int) -> NoReturn:
        raise Foreseen

    def _own_share(self, comm: Ranks) -> NoReturn:
        raise Foreseen

    def _with_fields(self, names: Sequence[str]) -> ParticleFile:
        if self._file is None:
            return self
        other = Unread(self._file._with_fields(names))
        other.units, other.periodic = self.units, self.periodic
        return other

    def _unpacking_bytes(self) -> float:
        return self._file._unpacking_bytes() if self._file else 0


def stop_at_work(is_job: bool, phase: str) -> None:
    """A job stops at its plan. The other commands make none, and have said what they need when their work starts."""
    if phase == "write" or not (is_job or phase == "read"):
        raise Foreseen


def _memory(ranks: PretendedRanks, options: argparse.Namespace) -> str:
    if ranks.memory_bytes is None:
        return "not known before the input is read"
    size = ranks.memory_bytes + ranks.result_bytes + (ranks.reserved_bytes or INTERPRETER_BYTES)
    if bound := getattr(options, "memory", None):
        size = min(size, parse_bytes("memory", bound))
    in_all = f", {format_bytes(size * ranks.size)} in all" if ranks.size > 1 else ""
    return f"{format_bytes(size)} on each rank{in_all}"


def _output(ranks: PretendedRanks, options: argparse.Namespace, frames: int) -> str:
    path, size = options.output, ranks.output_bytes
    if path.suffix.lower() in MOVIE_SUFFIXES:
        size = _MOVIE_FRAME_BYTES
    elif path.suffix.lower() in PICTURE_SUFFIXES and options.command != "halftone":  # whose picture is its result
        size = _PICTURE_BYTES
    if size is None:
        return f"{path}, whose size is not known before the work"
    free = shutil.disk_usage(path.resolve().parent).free
    shortage = f", whose disk has only {format_bytes(free)} free" if frames * size > free else ""
    return f"about {format_bytes(frames * size)} in {path}{shortage}"


def forecast(ranks: PretendedRanks, options: argparse.Namespace, frames: int, assumed: Sequence[str]) -> dict[str, str]:
    """The lines of the summary."""
    assumed = ["work that the ranks share evenly, with the usual number of ghosts", *assumed]
    if not getattr(options, "memory", None):
        assumed.append("nodes with room for all of that")
    if ranks.streams and getattr(options, "width", None):
        assumed.append("a view that holds all particles; a small one needs far less")
    if frames > 1:
        assumed.append(f"{frames} frames like the first")
    lines = {"memory": _memory(ranks, options)}
    if ranks.device_bytes:
        lines["GPU memory"] = f"{format_bytes(ranks.device_bytes)} on each rank, or less at some cost in time"
    lines["scratch"] = f"{format_bytes(ranks.scratch_bytes)} in all" if ranks.scratch_bytes else "none"
    return lines | {"output": _output(ranks, options, frames), "assumed": "; ".join(assumed)}
