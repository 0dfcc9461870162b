"""What surrounds a job in a command: the driver, the input, progress, checkpoints and the summary."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from hpcparticles.backend.memory import peak_memory, return_freed_memory
from hpcparticles.cli.garbage import without_garbage_collection
from hpcparticles.cli.messages import UNIT_FLAGS, with_flags
from hpcparticles.cli.progress import showing_progress
from hpcparticles.data.domain import describe_domain
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.result import Result
from hpcparticles.data.types import Comm, Running
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, format_bytes, whole_number
from hpcparticles.inputs.readers.catalogs import open_centers
from hpcparticles.inputs.readers.dispatch import (
    each_frame,
    open_particles,
    read_particles,
    request_for_frames,
    skim_particles,
)
from hpcparticles.inputs.several_files import SharedOptions
from hpcparticles.job_table import JOBS
from hpcparticles.memory.limit import bytes_for_reading, setting_aside
from hpcparticles.outputs.checkpoints import Checkpoint
from hpcparticles.outputs.formats import MOVIE_SUFFIXES, PICTURE, PICTURE_SUFFIXES, require_suffix, writer_for
from hpcparticles.outputs.names import printable
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.pictures import write_picture
from hpcparticles.outputs.results import write, write_frames
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks
from hpcparticles.parallel.summaries import images_of_at_most
from hpcparticles.plots.memory import Picture
from hpcparticles.plots.style import Style

if TYPE_CHECKING:
    from hpcparticles.jobs.pack.result import Packing

Input = TypeVar("Input", bound=Particles | ParticleFile)
Found = TypeVar("Found")
_MOST_LISTED_FILES = 8
_MOST_RANKS = 1 << 20
_PICTURE_SHARE = 0.75  # of what a bound leaves, beyond which a picture gets a coarser sketch
_WRITER_BYTES = {".fits": 24 << 20, ".vti": 8 << 20}  # for their libraries and buffers
_SECOND_FILES = ("at", "other", "centers")
_SELECTION = ("types", "frame", "dataset", "columns", "header", "footer")


def print_table(lines: Mapping[str, object]) -> None:
    width = max(map(len, lines), default=0)
    for name, value in lines.items():
        print(printable(f"{name:<{width}}  {with_flags(value)}", "?"))


def plural(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def style(options: argparse.Namespace) -> Style:
    given = (getattr(options, name, None) for name in ("limits", "cmap", "color_scale", "title", "figsize", "dpi"))
    return Style.of(*given)


def selection(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _SELECTION}


def running(world: Comm | None, options: argparse.Namespace) -> Running:
    return {"comm": world, "backend": options.backend, "threads": options.threads, "blocks": options.blocks}


def _listed_files(paths: Sequence[Path]) -> str:
    if len(paths) > _MOST_LISTED_FILES:
        return f"{len(paths)} files, from {paths[0]} to {paths[-1]}"
    return ", ".join(map(str, paths))


class Session:
    def __init__(self, world: Comm | None, options: argparse.Namespace, inputs: Sequence[Path] = ()) -> None:
        self.world = world
        self.comm = Communicator.of(world)
        self.options = options
        self._inputs = inputs
        self.written: list[Path] = []
        self.running = running(world, options)
        self.is_dry = options.dry_run
        if self.is_dry:
            self._pretend()
        elif options.ranks is not None:
            raise InputError("--ranks belongs to --dry-run; to run on several ranks, start it with mpiexec or srun")
        self.assumed: list[str] = []  # by a dry run
        self.frame_count = 1  # that the output of a dry run would hold
        self.driver = Driver(**self.running)  # refuses bad options, and sizes that cannot fit, before any reading
        self.monitor = self.driver.monitor
        if self.is_dry:
            from hpcparticles.cli.dry_run import stop_at_work

            self.monitor.on_phase = functools.partial(stop_at_work, options.command in JOBS)
        self.summary: dict[str, object] = {}
        self._until_the_end = contextlib.ExitStack()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        world: Comm | None,
        options: argparse.Namespace,
        outputs: Sequence[Path | None],
        inputs: Sequence[Path] = (),
        makes_series: bool = False,
    ) -> Iterator[Session]:
        start = time.perf_counter()
        session = cls(world, options, inputs)
        checkpoint = checkpoint_path(options) if hasattr(options, "checkpoint") else None
        with session.writing() as files:
            files.check(filter(None, outputs), checkpoint)
        if options.command in (*JOBS, Particles.kind) and not makes_series:
            writer_for(options.command, options.output)
        if getattr(options, "png", None):
            require_suffix(options.png, PICTURE_SUFFIXES)
        if getattr(options, "json", None):
            require_suffix(options.json, [".json"])
        style(options)
        progress = showing_progress(session.monitor, options.quiet or session.is_dry or session.comm.rank > 0)
        try:
            with session.monitor.watching(), progress, session._until_the_end:
                yield session
        except Foreseen:
            session._print_forecast()
        else:
            session._summarize(time.perf_counter() - start)

    def _pretend(self) -> None:
        """Files are read by this process alone, and the job gets the pretended ranks."""
        options = self.options
        ranks = self.comm.size if options.ranks is None else whole_number("ranks", options.ranks, 1, _MOST_RANKS)
        self.world, self.comm = None, PretendedRanks(ranks)
        self.running["comm"] = cast(Comm, self.comm)
        if options.threads is None and ranks > 1:
            self.running["threads"] = 1

    def _print_forecast(self) -> None:
        from hpcparticles.cli.dry_run import forecast

        backend = self.driver.backend
        workers = f"{plural(self.comm.size, 'rank')} × {plural(backend.threads, 'thread')}"
        lines = forecast(cast(PretendedRanks, self.comm), self.options, self.frame_count, self.assumed)
        print_table(self.summary | {"dry run": f"for {workers}, on the {backend.name}; nothing was written"} | lines)

    def _summarize(self, seconds: float) -> None:
        backend = self.driver.backend
        monitor = self.monitor
        comm = self.comm
        names = comm.broadcast(list(monitor.seconds))
        slowest = comm.max(np.array([monitor.seconds.get(name, 0.0) for name in names]))
        phases = ", ".join(f"{name} {each:.2f}" for name, each in zip(names, slowest))
        workers = f"{plural(comm.size, 'rank')} × {plural(backend.threads, 'thread')}"
        blocks = plural(monitor.blocks or comm.size, "block")
        on_gpus = comm.sum(int(backend.name == "gpu"))
        mixed = f"; {on_gpus} ranks on GPUs" if 0 < on_gpus < comm.size else ""
        self.summary |= {
            "ran on": f"{monitor.backend or backend.description}; {workers}, {blocks}{mixed}",
            "seconds": f"{seconds:.2f} ({phases})",
            "memory": f"{format_bytes(comm.max(peak_memory()))} at most on a rank",
            "wrote": _listed_files(self.written),
        }
        if not self.options.quiet:
            print_table(self.summary)

    def read(self, fields: Sequence[str] = (), ids: bool = True) -> Particles:
        return self.with_unit_flags(self._taken(read_particles, "input", self.options.input, fields=fields, ids=ids))

    def open_input(self, fields: Sequence[str] = ()) -> Particles | ParticleFile:
        return self.with_unit_flags(self._taken(open_particles, "input", self.options.input, fields=fields))

    def frames(self, fields: Sequence[str] = (), ids: bool = True) -> Iterator[Particles]:
        """Each of --frames, or else the input's one frame."""
        options = self.options
        if options.frames is None:
            yield self.read(fields, ids)
            return
        if options.frame is not None:
            raise InputError("--frames does not go with --frame")
        request = request_for_frames(
            options.input, options.frames, self.world, fields=fields, ids=ids, **selection(options)
        )
        for done, particles in enumerate(each_frame(dataclasses.replace(request, skims=self.is_dry))):
            self.frame_count = len(request.found_frames.numbers)
            count = plural(self.frame_count, "frame")
            self.summary["input"] = "; ".join([f"{options.input}: {particles.format}, {count}", *particles.notes])
            self.monitor.frames = "frame", done, self.frame_count
            yield self.with_unit_flags(self._unread(particles) if self.is_dry else particles)
        self.monitor.frames = None

    def open_second(self, name: str, path: Path | None, fields: Sequence[str] = ()) -> Any:  # noqa: ANN401
        """A second set of points, if there is one. It keeps its own units, and else takes those of the first."""
        second = path and self._taken(open_centers if name == "centers" else open_particles, name, path, fields=fields)
        self._shared_options.require_all_used()
        return second

    def bounds(self, picture: Picture) -> dict[str, Any]:
        """The memory and the scratch folder to give the job, which then leaves room to write and draw its result."""
        options = self.options
        if (room := bytes_for_reading(options.memory)) is not None:
            size: float = _WRITER_BYTES.get(options.output.suffix.lower(), 0)
            is_movie = options.output.suffix.lower() in MOVIE_SUFFIXES
            if options.png or is_movie or writer_for(options.command, options.output) == PICTURE:
                picture = picture.within(_PICTURE_SHARE * room - size, style(options))
                size += picture.bytes_in(style(options))
                self._until_the_end.enter_context(images_of_at_most(max(picture.side, 1)))
            self._until_the_end.enter_context(setting_aside(size))
        return {"memory": options.memory, "scratch": options.scratch or options.output.resolve().parent}

    def _taken(self, reader: Callable[..., Found], name: str, path: Path, **keywords: object) -> Found:
        keywords["memory"] = bytes_for_reading(getattr(self.options, "memory", None))
        if self.is_dry and name != "centers":
            reader = cast(Callable[..., Found], skim_particles)
        with self.monitor.phase("read"):
            try:
                found = self._shared_options.read(functools.partial(reader, path, **keywords, comm=self.world))
            except MemoryError as error:
                raise InputError(f"{path} does not fit in memory ({error}); use more nodes") from None
        if not any(getattr(self.options, flag, None) for flag in _SECOND_FILES):
            self._shared_options.require_all_used()
        if isinstance(found, Particles | ParticleFile):
            self.summary[name] = "; ".join([f"{path}: {found.format}, {plural(found.total, 'particle')}", *found.notes])
        return self._unread(found) if self.is_dry and name != "centers" else found

    def _unread(self, found: Any) -> Any:  # noqa: ANN401 - it passes for what the command expects
        from hpcparticles.cli.dry_run import Unread

        return Unread(found)

    @functools.cached_property
    def _shared_options(self) -> SharedOptions:
        return SharedOptions(selection(self.options))

    def with_unit_flags(self, particles: Input) -> Input:
        given = {name: getattr(self.options, flag) for name, flag in UNIT_FLAGS.items()}
        if any(value is not None for value in given.values()):
            particles.units = (particles.units or Units()).overridden(**given)
        return particles

    def domain(self, particles: Particles | ParticleFile) -> dict[str, Any]:
        """The box and boundaries to give the job."""
        options = self.options
        header = particles.header if isinstance(particles, ParticleFile) else particles
        names = "xyz"[: header.positions.shape[1]]
        periodic = options.periodic
        if options.periodic_axes == "file" and particles.periodic is None:
            raise InputError(f"{options.input} does not say which axes are periodic; name them in --periodic-axes")
        if options.periodic_axes not in (None, "file"):
            chosen = options.periodic_axes.replace("none", "").replace(",", "")
            if not set(chosen) <= set(names):
                raise InputError(f"--periodic-axes takes none, file or some of {names}, not {options.periodic_axes!r}")
            periodic = tuple(name in chosen for name in names)
        return {"box": options.box, "periodic": periodic}

    def note_box(self, result: Result, unit: str = "") -> None:
        assert result.domain
        self.summary["box"] = describe_domain(result.domain, unit)

    @contextlib.contextmanager
    def writing(self) -> Iterator[OutputFiles]:
        with OutputFiles(self.comm, self.options.overwrite, self._inputs) as files:
            yield files
        self.written += files.names

    def save(self, result: Result | Particles, **writer_options: object) -> None:
        """The output, and the files of --json and --png: all or none. The options are those of `hp.save`."""
        options = self.options
        if getattr(options, "memory", None):
            return_freed_memory()
        with self.writing() as files:
            with self.monitor.phase("write"):
                if writer_for(result.kind, options.output) == PICTURE:
                    write_picture(files, options.output, result, style(options))
                else:
                    write(files, options.output, result, **writer_options)
                if getattr(options, "json", None):
                    from hpcparticles.outputs.record import write_json

                    write_json(files, options.json, cast("Packing", result))
            if getattr(options, "png", None):
                with self.monitor.phase("plot"), without_garbage_collection():
                    write_picture(files, options.png, result, style(options))

    def save_frames(self, results: Iterable[Result]) -> None:
        """Those of `frames`. With no --frames, it is `save`."""
        if self.options.frames is None:
            self.save(next(iter(results)))
            return
        if getattr(self.options, "png", None):
            raise InputError("--frames does not go with --png; for a picture of each frame, give -o NAME.png")
        with self.writing() as files:
            write_frames(files, self.options.output, results, style(self.options))
        self.summary["input"] = f"{self.summary['input']}; the figures are the last frame's"

    def checkpoint(self) -> Checkpoint:
        options = self.options
        kept = Checkpoint(
            checkpoint_path(options),
            interval=options.checkpoint_interval,
            resume=options.resume,
            overwrite=options.overwrite,
            comm=self.world,
        )
        if options.resume:
            self.summary["resumed"] = f"from {kept.path}" if kept.resumed else f"no, there is no {kept.path}"
        return kept


def checkpoint_path(options: argparse.Namespace) -> Path:
    return options.checkpoint or Path(f"{options.output}.checkpoint")
