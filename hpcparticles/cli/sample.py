"""Draws particles from a uniform cube, an NFW halo, or a halo of eleven NFW components."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import seed_number, whole_number
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.memory.plan import require_memory
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles sample cnfw -n 20000 -o halo.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", choices=models.MODELS)
    parser.add_argument("-n", type=shared.count, required=True, help="how many particles")
    shared.add_seed(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    count = whole_number("-n", options.n, 1)
    seed = seed_number(options.seed)
    with Session.open(world, options, [options.output, options.png]) as session:
        require_memory(session.driver, 24 * count, f"a sample of {count} particles", "ask for fewer or use more nodes")
        require_space(session.comm, options.output, 24 * count)
        with session.monitor.phase("sample"):
            positions = models.sample(options.model, session.comm.share(count), seed, session.driver.backend.threads)
        settings = {"model": options.model, "seed": seed}
        session.save(
            hp.Particles(positions, box=models.model_box(options.model), parameters=settings, ranks=session.comm.size)
        )
        session.summary["particles"] = f"{count} of unit mass, {options.model}"
