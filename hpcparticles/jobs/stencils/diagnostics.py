"""Finds the stencils whose weights would mean nothing, and refuses them with their likeliest cause."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from hpcparticles.backend import Array, Exports, to_host
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.jobs.stencils.weights import LARGEST_STENCIL, Solved, WeightProblem
from hpcparticles.parallel.communicator import Communicator

_HEADERS = Exports("stencils")
_LISTED_ROWS = 20
_STEEPEST_SLOPE = 1  # of the nodes against their tangent plane: 45°
# Nodes that fill space have this roughness, and are smoother by a factor f with a chance of about f^freedom.
_USUAL_ROUGHNESS = 0.4
_CHANCE_OF_FLAT = 1e-12
_ROUGHEST_FLAT = 0.01
# For telling rows of nodes from a surface. Spreads are the least over the greatest, along the principal axes.
_SPREAD_OF_A_ROW = 0.05
_SPREAD_OF_ROUNDING = 1e-7  # in single precision
_SPREAD_OF_SEVERAL_ROWS = 0.2
_GAP_BETWEEN_ROWS = 0.2  # of the stencil's thickness
# The search for a k that works goes up to a multiple of the given one, in steps of a fraction.
_MOST_GROWTH = 5
_GROWTH_STEPS = 12

StillSingular = Callable[[np.ndarray, int], np.ndarray]  # tries some centers again, with another k


class OnSurface(InputError):
    """The nodes lie on a surface, and none was given."""


class InRows(InputError):
    """The nodes are far closer along one direction than across it."""


class _Counts(NamedTuple):
    """Of stencils."""

    total: int
    flat: int  # smoother than chance makes any stencil of nodes that fill space
    smooth: int
    folded: int
    steep: int
    outlying: int


class _Example(NamedTuple):
    """The least of these is the first singular stencil, or else the first smooth one."""

    is_regular: bool
    row: float
    nodes: np.ndarray


def _least_spread(nodes: np.ndarray) -> float:
    padded = np.r_[nodes - nodes.mean(axis=0), np.zeros((3, nodes.shape[1]))]
    spreads = np.linalg.svd(padded, compute_uv=False)
    return float(spreads[-1] / spreads[0]) if spreads[0] else 0


def _is_stretched(nodes: np.ndarray) -> bool:
    """Whether a stencil is a few parallel rows of nodes, or one row among others that are out of its reach."""
    dims = nodes.shape[1]
    nearest = nodes[: 2 * dims + 1]
    if dims == 1 or _least_spread(nearest) >= _SPREAD_OF_A_ROW:
        return False
    spread = _least_spread(nodes)
    across = np.linalg.svd(nearest - nodes[0])[2][-1]
    layers = np.sort(nodes @ across)
    has_gap = np.diff(layers).max() > _GAP_BETWEEN_ROWS * (layers[-1] - layers[0])
    return spread < _SPREAD_OF_ROUNDING or (spread > _SPREAD_OF_SEVERAL_ROWS and bool(has_gap))


class StencilDiagnostics:
    def __init__(self, comm: Communicator, problem: WeightProblem) -> None:
        self._comm = comm
        self._problem = problem
        self._shape = "surface" if problem.dims == 3 else "curve"
        self._counts = np.zeros(len(_Counts._fields), np.int64)
        self._duplicates = np.empty((0, 2), np.int64)  # pairs of input rows
        self._example = _Example(True, math.inf, np.empty((0, 3)))
        self._singular_rows = [np.empty(0, np.int64)]
        self._singular_centers = [np.empty((0, 3))]
        self._folded_rows = [np.empty(0, np.int64)]
        self._freedom = problem.k - 3 * (problem.dims - 1)  # few nodes always fit a quadric
        self._flat_roughness = -1.0
        if self._freedom > 0:
            self._flat_roughness = min(_ROUGHEST_FLAT, _USUAL_ROUGHNESS * _CHANCE_OF_FLAT ** (1 / self._freedom))

    def note_copies(self, rows: Array) -> None:
        self._singular_rows.append(to_host(rows))

    def note_duplicates(self, pairs: np.ndarray) -> None:
        self._duplicates = np.unique(np.r_[self._duplicates, pairs], axis=0)[: _LISTED_ROWS + 1]

    def note(
        self, solved: Solved, rows: Array, centers: Array, nodes_of: Callable[[int], Array], outlying: int = 0
    ) -> None:
        """`nodes_of(i)` gives the positions in the batch's stencil i."""
        rows, singular, roughness = to_host(rows), to_host(solved.singular), to_host(solved.roughness)
        smooth = roughness < _HEADERS.SMOOTH_ROUGHNESS
        folded = roughness > _HEADERS.FOLDED_ROUGHNESS
        steep = to_host(solved.slopes) > _STEEPEST_SLOPE
        flat = roughness < self._flat_roughness
        self._counts += _Counts(len(rows), flat.sum(), smooth.sum(), folded.sum(), steep.sum(), outlying)
        if self._problem.on_surface:
            self._folded_rows.append(rows[folded | steep])
        has_singular = bool(singular.any())
        if has_singular:
            self._singular_rows.append(rows[singular])
            self._singular_centers.append(to_host(centers[solved.singular]))
        examples = np.flatnonzero(singular if has_singular else smooth)
        if len(examples):
            first = int(examples[rows[examples].argmin()])
            if (not has_singular, rows[first]) < self._example[:2]:
                self._example = _Example(not has_singular, int(rows[first]), to_host(nodes_of(first)))

    def settle(self, still_singular: StillSingular, total_nodes: int) -> None:
        """Raises, on all ranks, unless every stencil is sound."""
        comm, on_surface = self._comm, self._problem.on_surface
        counts = _Counts(*comm.sum(self._counts).tolist())
        if on_surface:
            self._require_mostly_smooth(counts)
        is_mostly_smooth = self._freedom > 1 and counts.smooth > counts.total // 2
        lacks_surface = not on_surface and (counts.flat > 0 or is_mostly_smooth)
        singular, listed = self._count_and_list(self._singular_rows)
        if singular or lacks_surface:
            fault = f"{singular} stencils are singular, at the input rows {listed}" if singular else ""
            self._refuse_by_example(fault, counts, lacks_surface)
            raise InputError(f"{fault}: {self._other_cause(still_singular, total_nodes)}")
        if counts.folded + counts.steep and on_surface:
            self._refuse_folded(counts)
        if counts.outlying and comm.rank == 0:
            message = f"{counts.outlying} of the {counts.total} points of at lie well outside the nodes"
            warnings.warn(f"{message}, so they are extrapolated", InputWarning, stacklevel=2)

    def _count_and_list(self, parts: list[np.ndarray]) -> tuple[int, str]:
        """How many rows all ranks have, and the first few."""
        rows = np.sort(np.concatenate(parts))
        count = self._comm.sum(len(rows))
        if not count:
            return 0, ""
        first = np.sort(self._comm.concatenate(rows[:_LISTED_ROWS]))[:_LISTED_ROWS]
        listed = ", ".join(map(str, first))
        return count, f"{listed} …" if count > len(first) else listed

    def _require_mostly_smooth(self, counts: _Counts) -> None:
        if counts.folded > counts.total // 2:
            raise InputError(
                f"{counts.folded} of {counts.total} stencils lie on no smooth {self._shape}; "
                f"if the nodes do, k is too large for them or the normals are wrong"
            )
        if counts.steep > counts.total // 2:
            raise InputError(
                f"the normals of surface are far from normal to the nodes at {counts.steep} of {counts.total} stencils"
            )

    def _refuse_folded(self, counts: _Counts) -> NoReturn:
        folded, listed = self._count_and_list(self._folded_rows)
        raise InputError(
            f"{folded} of {counts.total} stencils fold away from their tangent planes, at the input rows {listed}: "
            f"they span a gap or an edge of the {self._shape}, or their normals are wrong; use more nodes or a "
            f"smaller k, or take its smooth parts one at a time"
        )

    def _refuse_by_example(self, fault: str, counts: _Counts, lacks_surface: bool) -> None:
        """For the causes that one stencil shows. `fault` names the singular stencils, if there are any."""
        example = min(self._comm.allgather(self._example), key=lambda each: each[:2])
        nodes = example.nodes[:, : self._problem.dims]
        advice = f'for operators along a {self._shape}, give `surface="sphere"`, `surface="estimate"` or normals'
        pairs = np.unique(self._comm.concatenate(self._duplicates), axis=0)
        if len(pairs):
            listed = ", ".join(f"{first} and {second}" for first, second in pairs[:_LISTED_ROWS])
            more = " …" if len(pairs) > _LISTED_ROWS else ""
            raise InputError(
                f"{fault}: they hold duplicate nodes, the input rows {listed}{more}; remove one of each pair"
            )
        if len(np.unique(nodes, axis=0)) < len(nodes):
            raise InputError(f"{fault or 'some stencils are flat'}: they hold duplicate nodes; remove those")
        if not self._problem.on_surface and _is_stretched(nodes):
            raise InRows(
                f"{fault or f'{counts.smooth} stencils are flat'}: the nodes are far closer along one direction than "
                f"across it; give a `metric` that evens them out, such as one over each axis's spacing; "
                f"or, {advice}"
            )
        if lacks_surface:
            subject = f"{fault}: they" if fault else f"{counts.smooth} of {counts.total} stencils"
            raise OnSurface(f"{subject} lie on a {self._shape}, so derivatives across it would be noise; {advice}")

    def _other_cause(self, still_singular: StillSingular, total_nodes: int) -> str:
        degree = self._problem.degree
        if (k := self._working_k(still_singular, total_nodes)) is not None:
            return f"they have too few layers of nodes for degree {degree}, as at a lattice's walls; k = {k} works"
        shapes = f"they lie on a line, plane or surface of degree {degree} or less, or hold nearly duplicate nodes"
        return shapes if not self._problem.epsilon else f"epsilon is too small, so give a larger one; or {shapes}"

    def _working_k(self, still_singular: StillSingular, total_nodes: int) -> int | None:
        """A stencil that is not singular stays so as it grows."""
        centers = np.concatenate(self._singular_centers)
        k = self._problem.k
        largest = min(total_nodes, LARGEST_STENCIL, _MOST_GROWTH * k)
        if self._comm.any(still_singular(centers[:_LISTED_ROWS], largest).any()):
            return None
        while k < largest:
            k = min(k + max(k // _GROWTH_STEPS, 1), largest)
            centers = centers[still_singular(centers, k)]
            if not self._comm.any(len(centers)):
                return k
        return None
