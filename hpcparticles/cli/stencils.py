"""Finds each node's k nearest nodes, renumbers the nodes, and solves for RBF-FD weights."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.surfaces import read_outline
from hpcparticles.jobs.neighbors.nodes import SEARCHES
from hpcparticles.jobs.stencils.ordering import ORDERS
from hpcparticles.jobs.stencils.surface import SURFACES
from hpcparticles.jobs.stencils.weights import DEFAULT_BASIS, DEFAULT_DEGREE
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.outputs.formats import writer_for
from hpcparticles.outputs.matrices import matrix_paths
from hpcparticles.outputs.output import require_space
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows

EXAMPLE = "hpcparticles stencils halo.h5 -k 30 --order hilbert --operator laplacian -o stencils.h5"
_TERM = r"([-+]?)(?:(\d*\.?\d+(?:e[-+]?\d+)?)\*)?([a-z]+)"  # a sign, a factor and a derivative
_WEIGHT_OPTIONS = ("degree", "basis", "epsilon", "surface")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("-k", type=int, required=True, help="nodes in a stencil, its center included")
    parser.add_argument("--order", choices=ORDERS, default="input", help="the new numbering (default input)")
    parser.add_argument(
        "--search", choices=SEARCHES, default="auto", help="a fixed grid or a k-d tree; the result is the same"
    )
    parser.add_argument(
        "--resolution", type=int, metavar="N", help="bins of the fixed grid along the box's longest side"
    )
    parser.add_argument(
        "--operator",
        action="append",
        default=[],
        metavar="NAME",
        help="dx to dzzzz, laplacian, biharmonic, value, hyperviscosity or a sum, L=dxx+0.5*dy; may be repeated",
    )
    parser.add_argument(
        "--degree", type=int, metavar="P", help=f"of the polynomials that weights reproduce (default {DEFAULT_DEGREE})"
    )
    parser.add_argument("--basis", metavar="r3|r5|…|gaussian", help=f"the radial function (default {DEFAULT_BASIS})")
    parser.add_argument("--epsilon", type=float, metavar="E", help="of the Gaussians; by default each stencil's own")
    parser.add_argument(
        "--surface",
        metavar="sphere|estimate|NX,NY,NZ|FILE",
        help="the nodes lie on one; its normals may be fields of the input, or a file",
    )
    parser.add_argument(
        "--metric", type=shared.numbers, metavar="M,…", help="a matrix that distances are measured by, or its diagonal"
    )
    parser.add_argument(
        "--domain", type=Path, metavar="FILE", help="a surface or rings, as for nodes; no stencil crosses a gap in it"
    )
    parser.add_argument("--at", type=Path, metavar="FILE", help="make the rows for these points, not for the nodes")
    parser.add_argument("--distances", action="store_true", help="write the distances too")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, a matrix (.npz, .mtx), or a picture: .png, .svg or .pdf")


def _operators(texts: list[str]) -> dict[str, dict[str, float]]:
    sums: dict[str, dict[str, float]] = {}
    for text in texts:
        name, _, formula = text.replace(" ", "").rpartition("=")
        terms = sums[name or formula] = {}
        if re.sub(_TERM, "", formula) or not formula:
            raise InputError(f"--operator takes a name, or a sum such as L=dxx+0.5*dy, not {text!r}")
        for sign, factor, term in re.findall(_TERM, formula):
            terms[term] = terms.get(term, 0) + float(sign + (factor or "1"))
    return sums


def _normals_source(surface: str | None) -> tuple[list[str], Path | None]:
    """The fields of the input that hold the normals, or else their file, if --surface names either."""
    if surface is None or surface in SURFACES:
        return [], None
    if Path(surface).exists():
        return [], Path(surface)
    if "," not in surface:
        raise InputError(f"--surface takes sphere, estimate, fields such as nx,ny,nz, or a file, not {surface!r}")
    return surface.split(","), None


def _read_normals(session: Session, particles: hp.Particles, path: Path) -> np.ndarray:
    normals = hp.read_particles(path, comm=session.world)
    if normals.total != particles.total:
        raise InputError(f"{path} has {normals.total} normals for {particles.total} nodes")
    rows = particles.start + np.arange(len(particles.positions))
    bounds = session.comm.bounds(len(normals.positions))
    return fetch_rows(Driver(session.world, "cpu"), rows, bounds, normals.positions)


def _metric(numbers: list[float] | None, dims: int) -> ArrayLike | None:
    return np.reshape(numbers, (dims, dims)) if numbers and len(numbers) == dims**2 else numbers


def _result_bytes(options: argparse.Namespace, nodes: int, rows: int) -> int:
    arrays = (2 if options.distances else 1) + len(options.operator)
    return int(8 * rows * bytes_of(point=3, permutation=1, stencil=arrays * min(options.k, nodes)))


def run(world: Comm | None, options: argparse.Namespace) -> None:
    weight_options = {name: getattr(options, name) for name in _WEIGHT_OPTIONS if getattr(options, name) is not None}
    if weight_options and not options.operator:
        raise InputError(f"--{next(iter(weight_options))} applies to weights, so it needs an --operator")
    normal_fields, normals_path = _normals_source(options.surface)
    operators = _operators(options.operator)
    outputs = [options.output]
    if writer_for("stencils", options.output).startswith("matrices"):
        outputs = list(matrix_paths(options.output, list(operators)).values())
    inputs = [Path(path) for path in (options.input, options.at, options.domain, normals_path) if path]
    with Session.open(world, options, [*outputs, options.png], inputs) as session:
        particles = session.read(normal_fields)
        at = session.open_second("at", options.at)
        rows = (at or particles).total
        require_space(session.comm, options.output, _result_bytes(options, particles.total, rows))
        if normal_fields:
            weight_options["surface"] = np.column_stack([particles.fields[name] for name in normal_fields])
        elif normals_path:
            weight_options["surface"] = _read_normals(session, particles, normals_path)
        result = hp.build_stencils(
            particles,
            options.k,
            order=options.order,
            search=options.search,
            resolution=options.resolution,
            operators=operators,
            at=at,
            domain=options.domain and read_outline(options.domain),
            metric=_metric(options.metric, particles.positions.shape[1]),
            distances=options.distances,
            bandwidth=True,
            **weight_options,
            **session.domain(particles),
            **session.running,
        )
        session.note_box(result)
        session.save(result)
        session.summary["stencils"] = ", ".join([f"{rows} of {options.k} nodes", *result.operators])
        if result.bandwidth:
            before, after = result.bandwidth
            session.summary["bandwidth"] = f"{before} before, {after} after, in {options.order} order"
