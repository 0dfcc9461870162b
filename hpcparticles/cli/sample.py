"""Draws particles from a uniform cube, an NFW halo, or a halo of eleven NFW components."""

from __future__ import annotations

import argparse

import numpy as np

from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.density import models
from hpcparticles.errors import seed_number, whole_number
from hpcparticles.io.output import require_space
from hpcparticles.io.results import write_result
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles sample cnfw -n 20000 -o halo.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", choices=models.MODELS)
    parser.add_argument("-n", type=shared.count, required=True, help="how many particles")
    shared.add_seed(parser)
    shared.add_common(parser, "the HDF5 file to write")


def run(comm: Communicator, options: argparse.Namespace) -> None:
    count, seed = whole_number("-n", options.n, 1), seed_number(options.seed)
    with Session.open(comm, options, [options.output]) as session:
        session.driver.require_memory(24 * count, f"a sample of {count} particles", "ask for fewer or use more nodes")
        require_space(comm, options.output, 24 * count)
        with session.driver.phase("sample"):
            positions = models.sample(options.model, comm.share(count), seed, session.driver.backend.threads)
        with session.driver.phase("write"):
            attributes = {
                "model": options.model,
                "particles": count,
                "seed": seed,
                "box": np.array(models.model_box(options.model)),
            }
            write_result(comm, options.output, "sample", attributes, {"positions": positions})
        session.summary["particles"] = f"{count} of unit mass, {options.model}"
