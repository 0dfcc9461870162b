"""The density of several snapshots, of a trajectory's frames or of a turn, as a series or a movie."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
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
from hpcparticles.jobs.density.framing import map_shape_of
from hpcparticles.jobs.density.request import checked_center
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.outputs.formats import MOVIE_SUFFIXES, names_a_format
from hpcparticles.outputs.movies import checked_fps, write_movie
from hpcparticles.outputs.output import OutputFiles, require_space
from hpcparticles.outputs.partial_files import LIVE_FILES, partial_name
from hpcparticles.outputs.series import start_series
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks
from hpcparticles.plots.memory import Picture

Made = TypeVar("Made")
Settings = dict[str, Any]  # keywords of estimate_density
_ENTRY = "image"
_SUFFIXES = (".h5", ".hdf5", *MOVIE_SUFFIXES)
_NO_TURN_IN_A_PLANE = "--turn needs particles in space, and these lie in a plane"
_MOST_TURN_FRAMES = 100_000


def _check(options: argparse.Namespace, is_movie: bool) -> None:
    if names_a_format(options.output) and options.output.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"several frames make a series or a movie, which {options.output} cannot hold; "
            f"end its name in one of {', '.join(_SUFFIXES)}"
        )
    for name in ("png", "checkpoint", "resume"):
        if getattr(options, name):
            raise InputError(f"--{name} does not go with a series or a movie")
    if is_movie or options.fps is not None:
        checked_fps(options.output, options.fps)
    if options.turn is not None:
        whole_number("turn", options.turn, 1, _MOST_TURN_FRAMES)
        for name in ("window", "like"):
            if getattr(options, name):
                raise InputError(f"--turn does not go with --{name}; give --center and --width")


def _sight_keyword(settings: Settings) -> str:
    return "project" if settings["slice"] is None else "slice"


def _corner(view: hp.Density, axes: np.ndarray) -> np.ndarray:
    """The `origin` that the view would have with other axes."""
    return axes @ view.center - view.spacing * view.shape / 2


class _Film:
    """Makes the frames. Each goes to one rank if it fits there, and else all ranks make it together."""

    def __init__(self, session: Session, snapshots: Snapshots, settings: Settings) -> None:
        self.session, self.comm, self.snapshots, self.settings = session, session.comm, snapshots, settings
        self.turn: int | None = session.options.turn
        self.count = self.turn if len(snapshots) == 1 and self.turn else len(snapshots)
        self.deals = len(snapshots) >= self.comm.size > 1 and self._fits_on_one_rank()
        self.centers = [settings["center"]] * len(snapshots)

    def _plan_largest(self, changes: Settings) -> None:
        largest = self.snapshots.largest
        if self.turn and self.settings["width"] is None:  # `aim` finds it, and any other gives the same plan
            changes = changes | {"width": 1.0 if largest.box is None else float(np.ptp(largest.box, axis=0).min())}
        with contextlib.suppress(Foreseen):
            hp.estimate_density(Unread(largest), **self.settings | changes)

    def _bytes_on_one_rank(self) -> float:
        ranks = PretendedRanks(1)
        self._plan_largest({"comm": ranks, "memory": None})
        return self.comm.max(ranks.memory_bytes or np.inf)

    def _fits_on_one_rank(self) -> bool:
        return self._bytes_on_one_rank() <= MemoryLimit.of(self.session.driver, self.settings["memory"]).budget_bytes

    def end_dry_run(self, ranks: PretendedRanks) -> NoReturn:
        if self.deals:
            ranks.memory_bytes = self._bytes_on_one_rank()
            self.session.assumed.append("each frame on one rank; under a lower --memory the ranks share each")
        else:
            self._plan_largest({})
        raise Foreseen

    def _rounds(self, noun: str, make: Callable[[int, Input, Settings], Made], first: int = 0) -> Iterator[list[Made]]:
        """This rank's frame of each round, if it has one. `make` gets its number, its particles and where to run."""
        count = len(self.snapshots)
        place, ranks = (self.comm.rank, self.comm.size) if self.deals else (0, 1)
        running: Settings = {**self.session.running, "comm": None if self.deals else self.session.world}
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
        is_aimed = settings["width"] is not None and settings["center"] is not None
        is_placed = is_aimed or any(settings[name] is not None for name in ("window", "like", "box"))
        wraps = np.any(first.periodic if settings["periodic"] is None else settings["periodic"])
        needs_box = not is_placed and not wraps and first.lattice is None and len(self.snapshots) > 1
        needs_view = self.turn and (settings["center"] is None or settings["width"] is None)
        if not (follows or needs_box or needs_view):
            return
        self._plan_largest({"comm": PretendedRanks(self.comm.size)})  # so that a refusal comes before the long search

        def survey(_: int, particles: Input, running: Settings) -> steady.Survey:
            given = {name: settings[name] for name in ("box", "periodic", "memory", "scratch")}
            return steady.survey(Driver(**running), particles, with_peaks=follows, **given)

        surveys: list[steady.Survey] = []
        with self.session.monitor.phase("aim"):
            for own in self._rounds("survey", survey):
                surveys += itertools.chain(*self.comm.allgather(own)) if self.deals else own
        whole = steady.box_around(surveys)
        if self.turn and len(whole.lo) == 2:
            raise InputError(_NO_TURN_IN_A_PLANE)
        if follows:
            self.centers = steady.followed_peak(surveys)
        elif settings["center"] is None and (self.turn or settings["width"] is not None):
            self.centers = [(whole.lo + whole.hi) / 2] * len(surveys)
        if needs_box and not self.turn and settings["width"] is None:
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
        settings = self.settings | running | {"center": self.centers[number % len(self.snapshots)]}
        keyword = _sight_keyword(settings)
        is_found = isinstance(settings[keyword], str) and settings[keyword] in FOUND_SIGHTS
        if axes is not None and (self.turn or is_found):
            settings |= {keyword: steady.turned_sight(axes, self._angle(number)), "up": axes[1]}
        return hp.estimate_density(particles, **settings)

    def _rest_of_turn(self, particles: Input, first: hp.Density, count: int) -> Iterator[tuple[float, hp.Density]]:
        """This rank's run of the frames up to `count`. As stamps, they share one index of the particles."""
        keyword = _sight_keyword(self.settings)
        sights = [steady.turned_sight(first.axes, self._angle(number)) for number in range(1, count)]
        settings = {name: value for name, value in self.settings.items() if value is not None and name != "center"}
        settings |= {keyword: sights, "up": first.axes[1]}
        settings |= {name: first.parameters[name] for name in ("method", "grid")}
        center = checked_center(particles.units or hp.Units(), self.centers[0])
        stack = hp.stamps(particles, np.tile(np.asarray(center), (len(sights), 1)), **settings)
        for place, axes in enumerate(stack.axes[:, :2]):
            image = dataclasses.replace(
                first,
                values=stack.values[place],
                fields={name: maps[place] for name, maps in stack.fields.items()},
                axes=axes,
                origin=_corner(first, axes),
                mass_out=float(stack.mass_out[place]),
                parameters=first.parameters | {keyword: sights[stack.start + place]},
                start=0,
                ranks=1,
            )
            yield self._labeled(image, 1 + stack.start + place)

    def _from_behind(self, path: Path) -> Iterator[tuple[float, hp.Density]]:
        """The second half of a turn, which is the first half in a mirror."""
        series, keyword = cast(hp.Series, hp.load(path)), _sight_keyword(self.settings)
        for number in range(self.count // 2):
            front = series[number][_ENTRY]
            axes = front.axes * [[-1], [1]] + 0.0  # with no negative zeros
            image = dataclasses.replace(
                front,
                values=front.values[::-1],
                fields={name: values[::-1] for name, values in front.fields.items()},
                axes=axes,
                origin=_corner(front, axes),
                parameters=front.parameters | {keyword: np.cross(*axes)},
            )
            yield self._labeled(image, number + self.count // 2)

    def _append_turn(self, path: Path, particles: Input, first: hp.Density) -> None:
        options = self.session.options
        depends_on_side = any("vlos" in text.lower() for text in options.weight + options.mean)
        is_mirrored = self.count % 2 == 0 and not depends_on_side
        made = self.count // 2 if is_mirrored else self.count
        if particles.lattice is not None:  # stamps take no tilted box
            for number in range(1, made):
                image = self._image(number, particles, dict(self.session.running), first.axes)
                self._append(path, [self._labeled(image, number)], are_shared=True)
        elif made > 1:
            self._append(path, list(self._rest_of_turn(particles, first, made)), are_shared=False)
        if is_mirrored:
            self._append(path, self._from_behind(path) if self.comm.rank == 0 else [], are_shared=False)

    def _append(self, path: Path, own: Iterable[tuple[float, hp.Density]], are_shared: bool) -> None:
        """Frames that all ranks share, or else those of rank after rank."""
        with self.session.monitor.phase("write"):
            for rank in [self.comm.rank] if are_shared else range(self.comm.size):
                for time, image in own if rank == self.comm.rank else ():
                    hp.Series(path, comm=self.session.world if are_shared else None).append(time, **{_ENTRY: image})
                self.comm.check()

    def write(self, path: Path) -> hp.Density:
        """An earlier file is replaced once the first frame is made, which is returned."""
        (particles,) = self.snapshots.opened(range(1), self.session.world)
        first = self._image(0, particles, dict(self.session.running))
        with OutputFiles(self.comm, self.session.options.overwrite) as files:
            start_series(files, path, is_replaceable=True)
        self._append(path, [self._labeled(first, 0)], are_shared=True)
        if len(self.snapshots) < self.count:
            self._append_turn(path, particles, first)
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


def _snapshots(session: Session) -> Snapshots:
    """A file's own field comes before any other reading of its name."""
    as_written, parsed = (mapping.needed_fields(session.options, literal) for literal in (True, False))
    if as_written != parsed:
        with contextlib.suppress(InputError), session.comm.guard():
            return Snapshots(session, as_written)
    return Snapshots(session, parsed)


def run(world: Comm | None, options: argparse.Namespace, settings: Settings) -> None:
    output = options.output
    is_movie = output.suffix.lower() in MOVIE_SUFFIXES
    _check(options, is_movie)
    inputs = [options.input, *options.further_inputs, *filter(None, [options.like])]
    with Session.open(world, options, [output], inputs, makes_series=True) as session:
        with session.monitor.phase("read"):
            snapshots = _snapshots(session)
        is_image = any(settings[name] is not None for name in ("project", "slice", "like"))
        is_in_space = Unread(snapshots.first).positions.shape[1] == 3
        if options.turn and not is_in_space:
            raise InputError(_NO_TURN_IN_A_PLANE)
        if (is_movie or options.turn) and is_in_space and not is_image:
            settings["project"] = "z"
        shape = map_shape_of(settings)[: 3 if is_in_space else 2]
        maps = max(len(options.weight + options.mean), 1)
        settings |= session.bounds(Picture(maps, max(shape)))
        settings |= session.domain(snapshots.first) | session.running
        film = _Film(session, snapshots, settings)
        session.frame_count = film.count
        frame_bytes = 8 * maps * float(math.prod(shape))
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
        sides = " × ".join(map(str, first.shape))
        dealt = ", each on one rank" if film.deals else ""
        session.summary["frames"] = f"{film.count} of {sides} by {first.parameters['method']}{dealt}"
