"""The inputs of a series: several files, or the frames of one."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from hpcparticles.cli.session import Session, plural, selection
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.types import Comm, Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.dispatch import (
    each_frame,
    open_particles,
    request_for_frames,
    skim_particles,
    warn_of_unfinished_frame,
)
from hpcparticles.inputs.readers.parts import related_files
from hpcparticles.memory.limit import bytes_for_reading
from hpcparticles.parallel.communicator import Communicator

Input = Particles | ParticleFile


def time_of(parameters: Mapping[str, Setting]) -> float | None:
    """As a file states it. In a cosmological run it is the scale factor."""
    stated = (parameters.get(name) for name in ("time", "timestep"))
    return next((float(cast(float, time)) for time in stated if time is not None), None)


class _Snapshot(NamedTuple):
    path: Path
    time: float | None
    total: int


def _by_number(snapshot: _Snapshot) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(snapshot.path)))]


def _in_order(snapshots: list[_Snapshot]) -> list[_Snapshot]:
    """By time. Files that state none stay as they were given, unless a shell has put run_10 before run_2."""
    if any(each.time is None for each in snapshots):
        names = [str(each.path) for each in snapshots]
        return sorted(snapshots, key=_by_number) if names == sorted(names) else snapshots
    distinct: list[_Snapshot] = []
    by_time = sorted(snapshots, key=lambda each: cast(float, each.time))
    for _, group in itertools.groupby(by_time, lambda each: (each.time, each.total)):
        first, *others = group
        parts = related_files(first.path) if others else []  # a pattern matches every part of a snapshot
        distinct += [first, *(each for each in others if each.path not in parts)]
    return distinct


class Snapshots:
    """Only headers are read at first. `first` and `largest` may have no rows, or only some."""

    def __init__(self, session: Session, fields: Sequence[str]) -> None:
        options = session.options
        self._session = session
        self._keywords = {**selection(options), "fields": fields, "ids": False}
        self._keywords["memory"] = bytes_for_reading(options.memory)
        self._paths = [options.input, *options.further_inputs]
        self._frames: range | None = None
        if options.frames is None:
            self._survey_files()
        elif options.further_inputs:
            raise InputError("--frames goes with one file")
        elif options.frame is not None:
            raise InputError("--frames does not go with --frame")
        else:
            self._survey_trajectory()
        listed = self._paths[0] if len(self._paths) == 1 else f"{self._paths[0]} to {self._paths[-1]}"
        counts = plural(self.first.total, "particle")
        if len(self) > 1:
            counts += f" in the first of {len(self)} frames"
        session.summary["input"] = "; ".join([f"{listed}: {self.first.format}, {counts}", *self.first.notes])

    def _skimmed(self, path: Path) -> Input:
        return self._session.with_unit_flags(skim_particles(path, **self._keywords))

    def _survey_files(self) -> None:
        comm = Communicator.of(self._session.world)
        own = []
        for path in self._paths[comm.share(len(self._paths))]:
            header = self._skimmed(path)
            own.append(_Snapshot(path, time_of(header.parameters), header.total))
        snapshots = _in_order(list(itertools.chain(*comm.allgather(own))))
        self._paths = [each.path for each in snapshots]
        largest = max(snapshots, key=lambda each: each.total).path
        self.first = self._skimmed(self._paths[0])
        self.largest = self.first if largest == self._paths[0] else self._skimmed(largest)

    def _survey_trajectory(self) -> None:
        session = self._session
        request = request_for_frames(self._paths[0], session.options.frames, session.world, **self._keywords)
        first = next(each_frame(dataclasses.replace(request, skims=True, comm=Communicator())))
        self.first = self.largest = session.with_unit_flags(first)
        self._frames = Communicator.of(session.world).broadcast(request.found_frames.numbers)  # the file may be growing
        warn_of_unfinished_frame(request)

    def __len__(self) -> int:
        return len(self._paths if self._frames is None else self._frames)

    def opened(self, places: range, comm: Comm | None) -> Iterator[Input]:
        """One at a time, by these ranks."""
        opened: Iterator[Input]
        if self._frames is None or not places:
            opened = (open_particles(self._paths[place], comm=comm, **self._keywords) for place in places)
        else:
            frames = slice(self._frames[places[0]], self._frames[places[-1]] + 1, self._frames.step * places.step)
            opened = each_frame(request_for_frames(self._paths[0], frames, comm, **self._keywords))
        return map(self._session.with_unit_flags, opened)
