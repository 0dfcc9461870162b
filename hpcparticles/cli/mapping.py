"""The options that `density` and `stamps` share."""

from __future__ import annotations

import argparse
from typing import Any

from hpcparticles.cli import options as shared
from hpcparticles.inputs.particle_input import names_a_field
from hpcparticles.jobs.density.estimators.adaptive import KERNELS
from hpcparticles.jobs.density.estimators.choice import DEFAULT_NEIGHBORS, METHODS, EstimatorOptions
from hpcparticles.jobs.density.views.camera import SPIN_SIGHTS, VELOCITIES


def direction(text: str) -> str | list[float]:
    return shared.numbers(text) if "," in text else text.lower()


def add_quantities(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weight",
        action="append",
        default=[],
        metavar="NAME",
        help="deposit this value in place of the mass; may be repeated",
    )
    parser.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="NAME",
        help="give this value's mass-weighted mean; may be repeated",
    )
    parser.add_argument("--units", metavar="UNIT", help="give physical values, such as Msun/pc**2")


def add_estimator(parser: argparse.ArgumentParser) -> None:
    estimator = parser.add_argument_group("the estimator")
    estimator.add_argument("--method", choices=METHODS, default="tess", help="default tess")
    estimator.add_argument(
        "--neighbors", type=int, metavar="T", help=f"in a window of sph or acic (default {DEFAULT_NEIGHBORS})"
    )
    estimator.add_argument(
        "--kernel", choices=KERNELS, default="gaussian", help="of sph; cubic is Gadget's, and projects fast"
    )
    estimator.add_argument(
        "--smoothing",
        nargs="?",
        const="file",
        metavar="file|NAME|LENGTH",
        help="the reach of the kernel: the snapshot's own, a value of the file, or one length",
    )


def estimator_settings(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The job's keywords, and the fields that they need."""
    settings = {
        name: getattr(options, name) for name in ("method", "neighbors", "kernel", "units", "project", "depth", "up")
    }
    settings["smoothing"] = smoothing = "smoothing" if options.smoothing == "file" else options.smoothing
    EstimatorOptions(options.method, options.neighbors, options.kernel, smoothing is not None)
    names = options.weight + options.mean
    for role in ("weight", "mean"):
        chosen = getattr(options, role)
        settings[role] = None if not chosen else chosen[0] if len(names) == 1 else chosen
    spins = isinstance(options.project, str) and options.project in SPIN_SIGHTS
    return settings, [*names, *[smoothing] * names_a_field(smoothing), *VELOCITIES * spins]
