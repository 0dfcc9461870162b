"""Draws particles from a uniform cube, an NFW halo, a halo of eleven NFW components, or a cosmic web with halos."""

from __future__ import annotations

import argparse

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, style
from hpcparticles.data.types import Comm
from hpcparticles.errors import seed_number, whole_number
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.memory.plan import require_memory
from hpcparticles.outputs.formats import HDF5, writer_for
from hpcparticles.outputs.output import require_space
from hpcparticles.outputs.pictures import write_picture
from hpcparticles.outputs.samples import write_gadget

EXAMPLE = "hpcparticles sample cnfw -n 20000 -o halo.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", choices=[*models.MODELS, "web"], help="web is written as a Gadget snapshot")
    parser.add_argument("-n", type=shared.count, default=64**3, help="how many particles (default 262144)")
    shared.add_seed(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    count = whole_number("-n", options.n, 1)
    seed = seed_number(options.seed)
    with Session.open(world, options, [options.output, options.png]) as session:
        make = _make_web if options.model == "web" else _make_model
        make(session, count, seed)


def _make_model(session: Session, count: int, seed: int) -> None:
    model = session.options.model
    require_memory(session.driver, 24 * count, f"a sample of {count} particles", "ask for fewer or use more nodes")
    require_space(session.comm, session.options.output, 24 * count)
    with session.monitor.phase("sample"):
        positions = models.sample(model, session.comm.share(count), seed, session.driver.backend.threads)
    settings = {"model": model, "seed": seed}
    session.save(hp.Particles(positions, box=models.model_box(model), parameters=settings, ranks=session.comm.size))
    session.summary["particles"] = f"{count} of unit mass, {model}"


def _make_web(session: Session, count: int, seed: int) -> None:
    """It is small, so the first rank makes all of it."""
    from hpcparticles.jobs.density.evaluation import web  # SciPy is slow to load

    comm, options = session.comm, session.options
    size = web.BYTES_PER_PARTICLE * count * comm.size
    require_memory(session.driver, size, f"a web of {count} particles", "ask for fewer")
    require_space(comm, options.output, 32 * count)
    with session.monitor.phase("sample"):
        particles = web.cosmic_web(count, seed) if comm.rank == 0 else web.cosmic_web(1)._rows(np.arange(0))
    particles.parameters, particles.ranks = {"model": "web", "seed": seed}, comm.size
    session.summary |= {"particles": f"{count} of dark matter, web", "units": particles.units}
    if writer_for(particles.kind, options.output) != HDF5:
        session.save(particles)
        return
    with session.writing() as files:
        write_gadget(files, options.output, particles)
        if options.png:
            write_picture(files, options.png, particles, style(options))
