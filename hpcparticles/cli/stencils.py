"""Finds each node's k nearest nodes, renumbers the nodes, and solves for RBF-FD weights."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.jobs.neighbors.nodes import SEARCHES
from hpcparticles.jobs.stencils.ordering import ORDERS
from hpcparticles.jobs.stencils.surface import SURFACES
from hpcparticles.jobs.stencils.weights import DEFAULT_BASIS, DEFAULT_DEGREE
from hpcparticles.outputs.formats import writer_for
from hpcparticles.outputs.matrices import matrix_paths
from hpcparticles.outputs.output import require_space
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows

EXAMPLE = "hpcparticles stencils halo.h5 -k 30 --order hilbert --operator laplacian -o stencils.h5"


_TERM = r"([-+]?)(?:(\d*\.?\d+(?:e[-+]?\d+)?)\*)?([a-z]+)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("-k", type=int, required=True, help="nodes in a stencil, its center included")
    parser.add_argument("--order", choices=ORDERS, default="input", help="the new numbering (default input)")
    parser.add_argument(
        "--search", choices=SEARCHES, default="auto", help="a fixed grid or a k-d tree; the result is the same"
    )
    parser.add_argument(
        "--resolution", type=int, metavar="N", help="cells of the fixed grid along the box's longest side"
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
    parser.add_argument("--at", type=Path, metavar="FILE", help="make the rows for these points, not for the nodes")
    parser.add_argument("--distances", action="store_true", help="write the distances too")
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


def _normals(session: Session, particles: hp.Particles, fields: list[str]) -> np.ndarray:
    if fields:
        return np.column_stack([particles.fields[name] for name in fields])
    normals = hp.read_particles(session.options.surface, comm=session.world)
    if normals.total != particles.total:
        raise InputError(f"{session.options.surface} has {normals.total} normals for {particles.total} nodes")
    rows, bounds = particles.start + np.arange(len(particles.positions)), session.comm.bounds(len(normals.positions))
    return fetch_rows(Driver(session.world, "cpu"), rows, bounds, normals.positions)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    given = {
        name: value
        for name in ("degree", "basis", "epsilon", "surface")
        if (value := getattr(options, name)) is not None
    }
    for name in () if options.operator else given:
        raise InputError(f"--{name} applies to weights, so it needs an --operator")
    has_normals = options.surface not in (None, *SURFACES)
    in_file = has_normals and Path(options.surface).exists()
    if has_normals and not in_file and "," not in options.surface:
        raise InputError(
            f"--surface takes sphere, estimate, fields such as nx,ny,nz, or a file, not {options.surface!r}"
        )
    fields = options.surface.split(",") if has_normals and not in_file else []
    outputs, operators = [options.output], _operators(options.operator)
    if writer_for("stencils", options.output).startswith("matrices"):
        outputs = list(matrix_paths(options.output, list(operators)).values())
    inputs = [Path(path) for path in (options.input, options.at, in_file and options.surface) if path]
    with Session.open(world, options, outputs, inputs) as session:
        particles = session.read(fields)
        at = session.open_second("at", options.at)
        tables = 1 + options.distances + len(options.operator)
        require_space(
            session.comm, options.output, 8 * (at or particles).total * (4 + tables * min(options.k, particles.total))
        )
        given |= {name: getattr(options, name) for name in ("k", "order", "search", "resolution", "distances")}
        given |= {"surface": _normals(session, particles, fields)} if has_normals else {}
        given |= {"operators": operators, "at": at, "bandwidth": True}
        dims = particles.positions.shape[1]
        is_matrix = options.metric and len(options.metric) == dims**2
        given["metric"] = np.reshape(options.metric, (dims, dims)) if is_matrix else options.metric
        result = hp.build_stencils(particles, **given, **session.domain(particles), **session.running)
        session.note_box(result)
        session.save(result)
        session.summary["stencils"] = ", ".join([f"{(at or particles).total} of {options.k} nodes", *result.operators])
        if result.bandwidth:
            session.summary["bandwidth"] = "{} before, {} after, in {} order".format(*result.bandwidth, options.order)
