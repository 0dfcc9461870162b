"""The density of several snapshots, of a trajectory's frames or of a turn, as a series or a movie."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import mapping
from hpcparticles.cli.dry_run import Unread
from hpcparticles.cli.session import Session, style
from hpcparticles.cli.snapshots import Input, Snapshots, time_of
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError, whole_number
from hpcparticles.jobs.density import steady
from hpcparticles.jobs.density.request import checked_center
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS
from hpcparticles.jobs.density.views.view import parse_grid
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.outputs.formats import MOVIE_SUFFIXES, require_suffix
from hpcparticles.outputs.movies import checked_fps, write_movie
from hpcparticles.outputs.output import require_space
from hpcparticles.outputs.partial_files import LIVE_FILES, partial_name
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks
from hpcparticles.plots.memory import Picture

Made = TypeVar("Made")
Settings = dict[str, Any]  # keywords of estimate_density
_ENTRY = "image"
_MOST_TURN_FRAMES = 100_000


def _check(options: argparse.Namespace, is_movie: bool) -> None:
    require_suffix(options.output, (".h5", ".hdf5", *MOVIE_SUFFIXES))
    for name in ("png", "checkpoint", "resume"):
        if getattr(options, name):
            raise InputError(f"--{name} does not go with a series or a movie")
    if is_movie or options.fps is not None:
        checked_fps(options.output, options.fps)
    if options.turn is not None:
        whole_number("turn", options.turn, 1, _MOST_TURN_FRAMES)
        for name in ("window", "like"):
            if getattr(options, name, None):
                raise InputError(f"--turn does not go with --{name}; give --center and --width")


def _sight_keyword(settings: Settings) -> str:
    return "project" if settings.get("slice") is None else "slice"


class _Film:
    """Makes the frames. Each goes to one rank if it fits there, and else all ranks make it together."""

    def __init__(self, session: Session, snapshots: Snapshots, settings: Settings) -> None:
        self.session, self.comm, self.snapshots, self.settings = session, session.comm, snapshots, settings
        self.turn: int | None = session.options.turn
        self.count = self.turn if len(snapshots) == 1 and self.turn else len(snapshots)
        self.deals = len(snapshots) >= self.comm.size > 1 and self._fits_on_one_rank()
        self.centers = [settings["center"]] * len(snapshots)

    def _plan_largest(self, **settings: object) -> None:
        with contextlib.suppress(Foreseen):
            hp.estimate_density(Unread(self.snapshots.largest), **self.settings | settings)

    def _bytes_on_one_rank(self) -> float:
        ranks = PretendedRanks(1)
        self._plan_largest(comm=ranks, memory=None)
        return self.comm.max(ranks.memory_bytes or np.inf)

    def _fits_on_one_rank(self) -> bool:
        return self._bytes_on_one_rank() <= MemoryLimit.of(self.session.driver, self.settings["memory"]).budget_bytes

    def end_dry_run(self, ranks: PretendedRanks) -> NoReturn:
        if self.deals:
            ranks.memory_bytes = self._bytes_on_one_rank()
            self.session.assumed.append("each frame on one rank; under a lower --memory the ranks share each")
        else:
            self._plan_largest()
        raise Foreseen

    def _rounds(self, noun: str, make: Callable[[int, Input, Settings], Made], first: int = 0) -> Iterator[list[Made]]:
        """This rank's frame of each round, if it has one. `make` gets its number, its particles and where to run."""
        count = len(self.snapshots)
        place, ranks = (self.comm.rank, self.comm.size) if self.deals else (0, 1)
        running = self.session.running | ({"comm": None} if self.deals else {})
        numbers = range(first + place, count, ranks)
        own = zip(numbers, self.snapshots.opened(numbers, running["comm"]))
        for done in range(first, count, ranks):
            self.session.monitor.frames = noun, done, count
            yield [make(number, particles, running) for number, particles in itertools.islice(own, 1)]
        self.session.monitor.frames = None

    def aim(self) -> None:
        """Settles what would else jump from frame to frame: the center, and a box that follows the particles."""
        settings, first = self.settings, self.snapshots.first
        follows = isinstance(settings["center"], str) and settings["center"] == "densest"
        is_placed = any(settings.get(name) is not None for name in ("center", "window", "like", "box"))
        wraps = np.any(first.periodic if settings["periodic"] is None else settings["periodic"])
        needs_box = not is_placed and not wraps and first.lattice is None and len(self.snapshots) > 1
        needs_view = self.turn and (settings["center"] is None or settings["width"] is None)
        if not (follows or needs_box or needs_view):
            return

        def survey(_: int, particles: Input, running: Settings) -> steady.Survey:
            return steady.survey(Driver(**running), particles, settings["box"], settings["periodic"], follows)

        surveys: list[steady.Survey] = []
        with self.session.monitor.phase("aim"):
            for own in self._rounds("survey", survey):
                surveys += itertools.chain(*self.comm.allgather(own)) if self.deals else own
        whole = steady.box_around(surveys)
        if follows:
            self.centers = steady.followed_peak(surveys)
        elif settings["center"] is None and (self.turn or settings["width"] is not None):
            self.centers = [(whole.lo + whole.hi) / 2] * len(surveys)
        elif needs_box:
            settings["box"] = whole.lo, whole.hi
        if self.turn and settings["width"] is None:
            settings["width"] = float(whole.size.min() if wraps else np.linalg.norm(whole.size))

    def _labeled(self, image: hp.Density, number: int) -> tuple[float, hp.Density]:
        """With its time in the series."""
        if self.turn:
            image.parameters["angle"] = self._angle(number)
        if len(self.snapshots) == 1 and self.turn:
            return self._angle(number), image
        if (time := time_of(image.parameters)) is not None:
            return time, image
        if image.parameters.get("frame") is None or self.session.options.frames is None:
            image.parameters["frame"] = number
        return float(cast(int, image.parameters["frame"])), image

    def _angle(self, number: int) -> float:
        return 360 * number / self.turn if self.turn else 0

    def _image(self, number: int, particles: Input, running: Settings, axes: np.ndarray | None = None) -> hp.Density:
        """The `axes` of the first frame hold for the others, even if those would find another plane of their own."""
        settings = self.settings | running | {"center": self.centers[number]}
        keyword = _sight_keyword(settings)
        is_found = isinstance(settings[keyword], str) and settings[keyword] in FOUND_SIGHTS
        if axes is not None and (self.turn or is_found):
            settings |= {keyword: steady.turned_sight(axes, self._angle(number)), "up": axes[1]}
        return hp.estimate_density(particles, **settings)

    def _rest_of_turn(self, particles: Input, first: hp.Density) -> Iterator[tuple[float, hp.Density]]:
        """This rank's run of the other frames. As stamps about one center, they share one index of the particles."""
        settings = {name: value for name, value in self.settings.items() if name not in ("center", "window", "like")}
        keyword = _sight_keyword(settings)
        sights = [steady.turned_sight(first.axes, self._angle(number)) for number in range(1, self.count)]
        settings = {name: value for name, value in settings.items() if value is not None}
        settings |= {keyword: sights, "up": first.axes[1], "method": first.parameters["method"]}
        center = checked_center(particles.units or hp.Units(), self.centers[0])
        stack = hp.stamps(particles, np.tile(center, (len(sights), 1)), **settings)
        for place, axes in enumerate(stack.axes[:, :2]):
            image = dataclasses.replace(
                first,
                values=stack.values[place],
                fields={name: maps[place] for name, maps in stack.fields.items()},
                axes=axes,
                origin=axes @ first.center - first.spacing * first.shape / 2,
                mass_out=float(stack.mass_out[place]),
                parameters=first.parameters | {keyword: sights[stack.start + place]},
                start=0,
                ranks=1,
            )
            yield self._labeled(image, 1 + stack.start + place)

    def _append(self, path: Path, own: Sequence[tuple[float, hp.Density]], are_shared: bool) -> None:
        """Frames that all ranks share, or else those of rank after rank."""
        with self.session.monitor.phase("write"):
            for rank in [self.comm.rank] if are_shared else range(self.comm.size):
                for time, image in own if rank == self.comm.rank else ():
                    hp.Series(path, comm=self.session.world if are_shared else None).append(time, **{_ENTRY: image})
                self.comm.check()

    def write(self, path: Path) -> hp.Density:
        """An earlier file is replaced once the first frame is made, which is returned."""
        (particles,) = self.snapshots.opened(range(1), self.session.world)
        first = self._image(0, particles, self.session.running)
        hp.Series(path, overwrite=True, comm=self.session.world)
        self._append(path, [self._labeled(first, 0)], are_shared=True)
        if len(self.snapshots) < self.count:
            self._append(path, list(self._rest_of_turn(particles, first)), are_shared=False)
        del particles

        def make(number: int, particles: Input, running: Settings) -> tuple[float, hp.Density]:
            return self._labeled(self._image(number, particles, running, first.axes), number)

        for own in self._rounds("frame", make, first=1):
            self._append(path, own, are_shared=not self.deals)
        return first


@contextlib.contextmanager
def _hidden_beside(session: Session, output: Path) -> Iterator[Path]:
    path = session.comm.broadcast(partial_name(output.resolve()))
    LIVE_FILES.paths.add(path)
    try:
        yield path
        session.comm.check()
    finally:
        path.unlink(missing_ok=True)
        LIVE_FILES.paths.discard(path)


def run(world: Comm | None, options: argparse.Namespace, settings: Settings) -> None:
    output = options.output
    is_movie = output.suffix.lower() in MOVIE_SUFFIXES
    _check(options, is_movie)
    is_image = any(settings.get(name) is not None for name in ("project", "slice", "like"))
    if (is_movie or options.turn) and not is_image:
        settings["project"], is_image = "z", True
    with Session.open(world, options, [output], [options.input, *options.further_inputs], makes_series=True) as session:
        with session.monitor.phase("read"):
            snapshots = Snapshots(session, mapping.needed_fields(options))
        maps = max(len(options.weight + options.mean), 1)
        settings |= session.bounds(Picture(maps, int(np.max(settings["grid"]))))
        settings |= session.domain(snapshots.first) | session.running
        film = _Film(session, snapshots, settings)
        session.frame_count = film.count
        frame_bytes = 8 * maps * np.prod(parse_grid(settings["grid"])[: 2 if is_image else 3], dtype=float)
        if isinstance(session.comm, PretendedRanks):
            session.comm.output_bytes = frame_bytes
            session.comm.scratch_bytes = film.count * frame_bytes if is_movie else 0
            film.end_dry_run(session.comm)
        require_space(session.comm, output, film.count * frame_bytes)
        film.aim()
        if is_movie:
            with _hidden_beside(session, output) as path:
                first = film.write(path)
                with session.monitor.phase("draw"), session.writing() as files:
                    write_movie(files, output, hp.Series(path, comm=world), _ENTRY, options.fps, style(options))
        else:
            first = film.write(output)
            session.written.append(output)
        shape = " × ".join(map(str, first.shape))
        dealt = ", each on one rank" if film.deals else ""
        session.summary["frames"] = f"{film.count} of {shape} by {first.parameters['method']}{dealt}"
