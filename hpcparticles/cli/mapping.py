"""The options that `density` and `stamps` share."""

from __future__ import annotations

import argparse
from typing import Any

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.inputs.particle_input import names_a_field
from hpcparticles.jobs.density.estimators.adaptive import DEFAULT_TOLERANCE, KERNELS
from hpcparticles.jobs.density.estimators.choice import DEFAULT_NEIGHBORS, METHODS, EstimatorOptions
from hpcparticles.jobs.density.views.camera import velocities_for


def direction(text: str) -> str | list[float]:
    return shared.numbers(text) if "," in text else text.lower()


def add_grid(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--grid", type=shared.whole_numbers, required=True, metavar="N|NX,NY,NZ", help="grid points along each axis"
    )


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
    estimator.add_argument("--method", choices=METHODS, help="by default tess, or exact for particles near a lattice")
    estimator.add_argument(
        "--neighbors", type=int, metavar="T", help=f"in a kernel of sph or acic (default {DEFAULT_NEIGHBORS})"
    )
    estimator.add_argument(
        "--kernel", choices=KERNELS, help="of sph; by default gaussian, or cubic for a file's own smoothing lengths"
    )
    estimator.add_argument(
        "--tolerance",
        type=float,
        metavar="E",
        help=f"the error of a cubic sph image, as a share of each kernel's peak (default {DEFAULT_TOLERANCE})",
    )
    estimator.add_argument(
        "--smoothing",
        nargs="?",
        const="file",
        metavar="file|NAME|LENGTH",
        help="the reach of the kernel: the snapshot's own, a value of the file, or one length",
    )


def grid_of(options: argparse.Namespace) -> int | list[int]:
    return options.grid[0] if len(options.grid) == 1 else options.grid


def _smoothing(options: argparse.Namespace) -> str | None:
    return "smoothing" if options.smoothing == "file" else options.smoothing


def estimator_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that both jobs take. A wrong one is refused before the input is opened."""
    smoothing = _smoothing(options)
    EstimatorOptions.of(options.method, options.neighbors, options.kernel, smoothing, options.tolerance)
    names = "method", "neighbors", "kernel", "tolerance", "units", "project", "width", "depth", "up"
    settings = {name: getattr(options, name) for name in names} | {"smoothing": smoothing}
    is_only_map = len(options.weight + options.mean) == 1
    for role in ("weight", "mean"):
        if chosen := getattr(options, role):
            settings[role] = chosen[0] if is_only_map else chosen
    return settings


def needed_fields(options: argparse.Namespace) -> list[str]:
    fields = [*options.weight, *options.mean]
    if (smoothing := _smoothing(options)) and names_a_field(smoothing):
        fields.append(smoothing)
    return fields + velocities_for(options.project)


def printed_length_unit(options: argparse.Namespace, result: hp.Density | hp.Stamps) -> str:
    """With it, every length of the summary can be given back as it is."""
    if options.units and result.length_unit:
        return result.length_unit
    return ""
