"""The options that `density` and `stamps` share."""

from __future__ import annotations

import argparse
import contextlib
from typing import Any

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import names_a_field
from hpcparticles.jobs.density.estimators.adaptive import DEFAULT_TOLERANCE
from hpcparticles.jobs.density.estimators.choice import DEFAULT_NEIGHBORS, METHODS, EstimatorOptions
from hpcparticles.jobs.density.estimators.sph_kernel import KERNELS
from hpcparticles.jobs.density.quantities import stored_fields
from hpcparticles.jobs.density.views.camera import velocities_for


def direction(text: str) -> str | list[float]:
    return shared.numbers(text) if "," in text else text.lower()


def add_grid(parser: argparse.ArgumentParser, default: str = "") -> None:
    """It is required unless there is a `default` to describe."""
    text = f"grid points along each axis{default and '; by default '}{default}"
    parser.add_argument("--grid", type=shared.whole_numbers, required=not default, metavar="N|NX,NY,NZ", help=text)


def add_slice(parser: argparse.ArgumentParser, **keywords: Any) -> None:  # noqa: ANN401
    text = "the field in the plane through the center, across this direction; it takes what --project takes"
    parser.add_argument("--slice", type=direction, metavar="SIGHT", help=text, **keywords)


def add_quantities(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weight",
        action="append",
        default=[],
        metavar="NAME",
        help='deposit this field, or an expression such as "Density**2", in place of the mass; may be repeated',
    )
    parser.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="NAME",
        help="give the mass-weighted mean of a field, an expression, temperature or vlos; may be repeated",
    )
    parser.add_argument("--units", metavar="UNIT", help="give physical values, such as Msun/pc**2, or K for one mean")


def add_estimator(parser: argparse.ArgumentParser) -> None:
    estimator = parser.add_argument_group("the estimator")
    estimator.add_argument("--method", choices=METHODS, help="by default tess, or exact for particles near a lattice")
    estimator.add_argument(
        "--neighbors", type=int, metavar="T", help=f"in a kernel of sph or acic (default {DEFAULT_NEIGHBORS})"
    )
    estimator.add_argument(
        "--kernel", choices=KERNELS, help="of sph; by default gaussian, or the file's own for its smoothing lengths"
    )
    estimator.add_argument(
        "--tolerance",
        type=float,
        metavar="E",
        help=f"the error of an sph projection, as a share of each kernel's peak (default {DEFAULT_TOLERANCE})",
    )
    estimator.add_argument(
        "--smoothing",
        nargs="?",
        const="file",
        metavar="file|NAME|LENGTH",
        help="the reach of the kernel: the snapshot's own, a value of the file, or one length",
    )


def grid_of(options: argparse.Namespace) -> Any:  # noqa: ANN401 - one size, three, or None
    return options.grid[0] if len(options.grid or ()) == 1 else options.grid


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


def needed_fields(options: argparse.Namespace, as_written: bool = False) -> list[str]:
    """`as_written` takes a text such as M/H for the name of a field, and not for an expression."""
    fields: list[str] = []
    for text in (*options.weight, *options.mean):
        fields += [text] if as_written else stored_fields(text)
    if (smoothing := _smoothing(options)) and names_a_field(smoothing):
        fields.append(smoothing)
    if (by := getattr(options, "by", None)) and by != "element":  # which is read with the ids
        fields.append(by)
    return list(dict.fromkeys(fields + velocities_for(getattr(options, "slice", None) or options.project)))


def open_input(session: Session) -> Particles | ParticleFile:
    """With the fields that the maps need. A file's own field comes before any other reading of its name."""
    options = session.options
    if not all(text.isidentifier() and stored_fields(text) == [text] for text in (*options.weight, *options.mean)):
        with contextlib.suppress(InputError):
            return session.open_input(needed_fields(options, as_written=True))
    return session.open_input(needed_fields(options))


def printed_length_unit(options: argparse.Namespace, result: hp.Density | hp.Stamps) -> str:
    """With it, every length of the summary can be given back as it is."""
    if options.units and result.length_unit:
        return result.length_unit
    return ""
