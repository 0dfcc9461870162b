"""Describes this installation or a file, or checks that every job works here."""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import hpcparticles as hp
from hpcparticles.backend.cpu import supported_levels, vector_level
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import print_table, running, selection
from hpcparticles.data.domain import describe_boundaries, describe_box
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError, positive_number
from hpcparticles.inputs.readers.dispatch import read_particles
from hpcparticles.outputs.hdf5 import describe_result, hdf5_mode, is_result
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.launcher import mpi_library
from hpcparticles.parallel.summaries import extent_of
from hpcparticles.version import __version__

EXAMPLE = "hpcparticles info --check"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, nargs="?", metavar="FILE", help="a particle file or a result")
    parser.add_argument(
        "--check", action="store_true", help="run each job small on these ranks, and compare with one CPU"
    )
    parser.add_argument(
        "--size", type=float, default=1, metavar="F", help="of those jobs; 200 gives times that mean something"
    )
    shared.add_selection(parser)
    shared.add_common(parser, None)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    if options.input is not None:
        if options.check:
            raise InputError("--check tests the installation, so it takes no file")
        print_table(_describe_file(world, options))
        return
    driver = Driver(**running(world, options))
    print_table(
        {
            "hpcparticles": f"{__version__}, Python {platform.python_version()}",
            "MPI library": mpi_library() or "none, so one process only",
            "ranks": driver.comm.size,
            "HDF5": hdf5_mode(),
            "vector level": f"{vector_level()}, of {', '.join(supported_levels())}",
            "threads": driver.backend.threads,
            "back end": driver.backend.description,
        }
    )
    if options.check:
        from hpcparticles.selfcheck.report import check_jobs

        check_jobs(running(world, options), max(positive_number("--size", options.size), 1))


def _describe_file(world: Comm | None, options: argparse.Namespace) -> dict[str, str]:
    lines: dict[str, str] = describe_result(options.input) if is_result(options.input) else {}
    if lines and "/positions" not in lines:
        return lines
    comm = Communicator.of(world)
    particles = read_particles(options.input, **selection(options), comm=world)
    extent = extent_of(comm, particles.positions)
    return lines | {
        "format": "; ".join([particles.format, *particles.notes]),
        "particles": f"{particles.total} in {len(extent.lo)}D",
        "mass": _describe_mass(comm, particles),
        "extent": describe_box((extent.lo, extent.hi)),
        "box": _describe_domain(particles),
        "ids": "none" if particles.ids is None else "yes",
        "units": "none" if particles.units is None else str(particles.units),
    }


def _describe_mass(comm: Communicator, particles: hp.Particles) -> str:
    if particles.masses is None:
        return f"{particles.total:.12g} (1 each, as the file gives none)"
    return f"{comm.sum(float(particles.masses.sum(dtype=float))):.12g}"


def _describe_domain(particles: hp.Particles) -> str:
    text = "none" if particles.box is None else describe_box(particles.box)
    if particles.lattice is not None and particles.origin is not None:
        text = f"tilted, with edges {particles.lattice.tolist()} from {particles.origin.tolist()}"
    return text if particles.periodic is None else f"{text}, declared {describe_boundaries(particles.periodic)}"
