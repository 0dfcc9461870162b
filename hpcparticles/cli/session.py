"""What surrounds a job in a command: the driver, the input, progress, checkpoints and the summary."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.backend.memory import peak_memory
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.io.checkpoints import CheckpointFile
from hpcparticles.io.output import check_outputs
from hpcparticles.io.particles import read_particles
from hpcparticles.io.parts import related_files
from hpcparticles.io.request import Particles
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

_SELECTION = ("types", "frame", "dataset", "columns")


def print_table(lines: dict[str, Any]) -> None:
    width = max(map(len, lines), default=0)
    for name, value in lines.items():
        print("".join(character if character.isprintable() else "?" for character in f"{name:<{width}}  {value}"))


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def describe_box(corners: Any) -> str:
    return " to ".join("({})".format(", ".join(f"{value:.9g}" for value in corner)) for corner in corners)


def extent_of(comm: Communicator, positions: np.ndarray) -> Box:
    columns = [column if len(column) else np.array([np.nan]) for column in positions.T]
    lo, hi = (np.array([bound(column) for column in columns], float) for bound in (np.min, np.max))
    return Box(comm.min(np.nan_to_num(lo, nan=np.inf)), comm.max(np.nan_to_num(hi, nan=-np.inf)))


def selection(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _SELECTION}


class Session:
    def __init__(self, comm: Communicator, options: argparse.Namespace) -> None:
        self.comm, self.options = comm, options
        self.driver = Driver(comm, options.backend, options.threads, options.blocks)
        self.summary: dict[str, Any] = {}
        self.parameters: dict[str, Any] = {}  # for the result file

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        comm: Communicator,
        options: argparse.Namespace,
        outputs: Sequence[Path | None],
        inputs: Sequence[Path] = (),
    ) -> Iterator[Session]:
        start = time.perf_counter()
        check_outputs(
            comm, outputs, [file for path in inputs for file in related_files(path)] if comm.rank == 0 else []
        )
        session = cls(comm, options)
        with session._progress_bar():
            yield session
        session._summarize(time.perf_counter() - start, outputs)

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[None]:
        if self.options.quiet or self.comm.rank or not sys.stderr.isatty():
            yield
            return
        from tqdm import tqdm

        with tqdm(
            total=1.0, delay=1, leave=False, miniters=0, bar_format="{desc:<12}{percentage:3.0f}% {bar} {elapsed}"
        ) as bar:

            def show(phase: str, fraction: float) -> None:
                bar.set_description_str(phase, refresh=False)
                bar.update(min(fraction, 1) - bar.n)

            self.driver.on_progress = show
            yield

    def _summarize(self, seconds: float, outputs: Sequence[Path | None]) -> None:
        driver, comm = self.driver, self.comm
        names = comm.broadcast(list(driver.seconds))
        phases = ", ".join(
            f"{name} {each:.2f}"
            for name, each in zip(names, comm.max([driver.seconds.get(name, 0.0) for name in names]))
        )
        workers = f"{plural(comm.size, 'rank')} × {plural(driver.backend.threads, 'thread')}"
        on_gpus = comm.sum(int(driver.backend.name == "gpu"))
        mixed = f"; {on_gpus} ranks on GPUs" if 0 < on_gpus < comm.size else ""
        self.summary |= {
            "ran on": f"{driver.backend.description}; {workers}, {plural(driver.block_count, 'block')}{mixed}",
            "seconds": f"{seconds:.2f} ({phases})",
            "memory": f"{format_bytes(comm.max(peak_memory()))} at most on a rank",
            "wrote": ", ".join(str(path) for path in outputs if path and path.exists()),
        }
        if not self.options.quiet:
            print_table(self.summary)

    def read(self, fields: Sequence[str] = ()) -> tuple[Particles, dict[str, Any]]:
        """The particles, and the box and boundaries to give the job."""
        options = self.options
        with self.driver.phase("read"):
            particles = read_particles(options.input, **selection(options), fields=fields, comm=self.comm)
            periodic = options.periodic or particles.settings.get("periodic", False)
            box = particles.settings.get("box") if options.box is None else np.array(options.box)
            if (
                box is None
                and particles.box is not None
                and (periodic or Box(*particles.box).holds(extent_of(self.comm, particles.positions)))
            ):
                box = particles.box
        self.summary["input"] = "; ".join(
            [f"{options.input}: {particles.format}, {plural(particles.total, 'particle')}", *particles.notes]
        )
        self.parameters |= {
            "input": str(options.input),
            "particles": particles.total,
            "periodic": periodic,
            **selection(options),
        }
        return particles, {"box": box, "periodic": periodic}

    def note_box(self, corners: tuple[np.ndarray, np.ndarray]) -> None:
        self.parameters["box"] = np.array(corners)
        self.summary["box"] = f"{describe_box(corners)}, {'periodic' if self.parameters['periodic'] else 'open'}"

    def keep_checkpoints(self) -> CheckpointFile:
        options = self.options
        if not options.checkpoint_interval >= 0:
            raise InputError("--checkpoint-interval must not be negative")
        checkpoints = CheckpointFile(
            self.comm, checkpoint_path(options), options.command, options.checkpoint_interval, options.resume
        )
        self.driver.checkpoints = checkpoints
        if options.resume:
            self.summary["resumed"] = (
                f"from {checkpoints.path}" if checkpoints.resumed else f"no, there is no {checkpoints.path}"
            )
        return checkpoints


def checkpoint_path(options: argparse.Namespace) -> Path:
    return options.checkpoint or Path(f"{options.output}.checkpoint")
