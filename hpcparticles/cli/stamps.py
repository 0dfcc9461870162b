"""Makes an image about each of many centers, from one reading of a snapshot."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import mapping
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.jobs.stamps.request import peak_count
from hpcparticles.outputs.formats import PICTURE_SUFFIXES
from hpcparticles.outputs.output import require_space
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles stamps halo.h5 --centers densest:1 --sights 6 --width 0.5 --grid 32 -o stamps.h5"
_SHEET = Picture(panels=2, side=512)  # a full one takes about as much as this


def add_halo_choice(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--min-mass", metavar="M", help="of a catalog's halos, such as 1e13Msun")
    parser.add_argument("--hosts", action="store_true", help="leave out a catalog's subhalos")


def open_centers(session: Session, path: Path | None) -> Any:  # noqa: ANN401 - a catalog or particles
    centers = session.open_second("centers", path)
    if not session.options.hosts:
        return centers
    if not isinstance(centers, hp.Catalog):
        raise InputError("--hosts needs a halo catalog as the centers")
    return centers.hosts()


def center_count(centers: Any) -> int:  # noqa: ANN401
    return len(centers.ids) if isinstance(centers, hp.Catalog) else int(centers.total)


def require_space_for_rows(session: Session, size: float) -> None:
    if session.options.output.suffix.lower() not in PICTURE_SUFFIXES:
        require_space(session.comm, session.options.output, size)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--centers", required=True, metavar="FILE|densest:N", help="a halo catalog, a table, or the N densest peaks"
    )
    mapping.add_grid(parser)
    parser.add_argument("--width", required=True, metavar="W", help="such as 0.5, 500kpc, or with a catalog 4R200")
    parser.add_argument("--depth", metavar="D", help="along the line of sight; by default the width")
    parser.add_argument(
        "--project", type=mapping.direction, default="z", metavar="SIGHT", help="as for density (default z)"
    )
    mapping.add_slice(parser, nargs="?", const=True)
    parser.add_argument("--sights", type=int, metavar="N", help="random lines of sight for each center, in its place")
    parser.add_argument("--up", type=mapping.direction, metavar="A,B,C", help="by default z, or y for a view along z")
    add_halo_choice(parser)
    mapping.add_quantities(parser)
    mapping.add_estimator(parser)
    shared.add_seed(parser)
    shared.add_picture(parser)
    shared.add_memory(parser)
    shared.add_checkpoints(parser)
    shared.add_common(parser, "the HDF5 file to write, .fits, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    names_peaks = options.centers.startswith("densest") and not Path(options.centers).exists()
    files = [] if names_peaks else [Path(options.centers)]
    outputs = [options.output, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, [options.input, *files]) as session:
        settings = mapping.estimator_settings(options)
        settings |= {name: getattr(options, name) for name in ("slice", "sights", "seed", "min_mass")}
        particles = mapping.open_input(session)
        checkpoint = session.checkpoint()
        centers = open_centers(session, files[0] if files else None) or options.centers
        maps = len(options.weight + options.mean)
        pixels = math.prod(np.resize(options.grid, 2).tolist()) * (maps + 1 if maps > 1 else 1)
        if session.is_dry or (files and options.min_mass is None):  # or else the job finds how many there are
            most = center_count(centers) if files else peak_count(centers) or 1
            require_space_for_rows(session, 8.0 * pixels * most * (options.sights or 1))
        settings |= session.bounds(_SHEET) | session.domain(particles) | session.running
        result = hp.stamps(particles, centers, mapping.grid_of(options), checkpoint=checkpoint, **settings)
        session.note_box(result, mapping.printed_length_unit(options, result))
        session.save(result)
        checkpoint.discard()
        session.summary["stamps"] = result._summary()
        if result.units:
            session.summary["units"] = result.units
