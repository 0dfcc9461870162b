"""Stencils whose weights would mean nothing, and what to tell the user of them."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.jobs.stencils.weights import LARGEST_STENCIL, Solved, WeightProblem
from hpcparticles.parallel.communicator import Communicator

_LISTED_ROWS = 20
# Roughness, in radii of a stencil. Nodes that fill space have about 0.4.
_SMOOTH, _FOLDED = 0.025, 0.15


class OnSurface(InputError):
    """The nodes lie on a surface, and none was given."""


def _spreads(nodes: np.ndarray) -> np.ndarray:
    """Along their principal axes, over the greatest."""
    sizes = np.linalg.svd(np.r_[nodes - nodes.mean(axis=0), np.zeros((3, nodes.shape[1]))], compute_uv=False)
    return sizes / max(sizes[0], 1e-300)


class StencilDiagnostics:
    def __init__(self, comm: Communicator, problem: WeightProblem) -> None:
        self.example = math.inf, np.empty((0, 3))  # the first doubtful row, and its stencil's nodes
        self.comm, self.problem, self.counts = comm, problem, Counter[str]()
        self.rows, self.centers = [np.empty(0, np.int64)], [np.empty((0, 3))]
        # So smooth that no stencil of nodes that fill space is so by chance. Few nodes always fit a quadric.
        self.freedom = problem.k - 3 * (problem.dims - 1)
        self.certain = min(0.01, 0.4 * 1e-12 ** (1 / self.freedom)) if self.freedom > 0 else -1

    def note_copies(self, rows: Array) -> None:
        self.rows.append(to_host(rows))
        self.counts["copies"] += len(rows)

    def note(
        self, solved: Solved, rows: Array, centers: Array, nodes_of: Callable[[int], Array], outlying: int = 0
    ) -> None:
        if bool(solved.singular.any()):
            self.rows.append(to_host(rows[solved.singular]))
            self.centers.append(to_host(centers[solved.singular]))
        # A singular stencil is a better example than any that is only thin.
        ranks = np.where(to_host(solved.singular), 0, np.where(to_host(solved.roughness < _SMOOTH), 2.0**52, np.inf))
        if np.isfinite(ranks).any() and (ranks := ranks + to_host(rows)).min() < self.example[0]:
            self.example = float(ranks.min()), to_host(nodes_of(int(ranks.argmin())))
        self.counts["outlying"] += outlying
        rough = solved.roughness
        tests = {
            "flat": rough < self.certain,
            "smooth": rough < _SMOOTH,
            "folded": rough > _FOLDED,
            "steep": solved.slopes > 1,
        }
        self.counts.update({name: int(flags.sum()) for name, flags in tests.items()}, all=len(rough))

    def settle(self, still_singular: Callable[[np.ndarray, int], np.ndarray], total_nodes: int) -> None:
        """`still_singular(centers, k)` tries those centers again with larger stencils."""
        comm, problem = self.comm, self.problem
        total, flat, smooth, folded, steep = comm.sum(
            np.array([self.counts[name] for name in ("all", "flat", "smooth", "folded", "steep")])
        ).tolist()
        shape, most = "surface" if problem.dims == 3 else "curve", total // 2
        advice = f'for operators along a {shape}, give surface="sphere", "estimate" or normals (--surface)'
        if problem.on_surface and folded > most:
            raise InputError(
                f"surface is given, but {folded} of {total} stencils lie on no smooth {shape}; "
                f"if the nodes do, k is too large for them or the normals are wrong"
            )
        if problem.on_surface and steep > most:
            raise InputError(f"the normals of surface are far from normal to the nodes at {steep} of {total} stencils")
        on_a_surface = not problem.on_surface and (flat or (self.freedom > 1 and smooth > most))
        rows = np.sort(np.concatenate(self.rows))
        if (count := comm.sum(len(rows))) or on_a_surface:
            nodes = min(comm.allgather(self.example), key=lambda pair: pair[0])[1][:, : problem.dims]
            first = np.sort(comm.concatenate(rows[:_LISTED_ROWS]))[:_LISTED_ROWS]
            listed = ", ".join(map(str, first)) + " …" * (count > len(first))
            fault = f"{count} stencils are singular, at the input rows {listed}"
            if comm.sum(self.counts["copies"]) or len(np.unique(nodes, axis=0)) < len(nodes):
                raise InputError(f"{fault}: they hold duplicate nodes; remove those")
            if not problem.on_surface and self._is_stretched(nodes):
                raise InputError(
                    f"{fault if count else f'{smooth} stencils are flat'}: the nodes are far closer along one "
                    f"direction than "
                    f"across it; give a metric that evens them out, such as one over each axis's spacing (--metric); "
                    f"or, {advice}"
                )
            if on_a_surface:
                fault = f"{fault}: they lie" if count else f"{smooth} of {total} stencils lie"
                raise OnSurface(f"{fault} on a {shape}, so derivatives across it would be noise; {advice}")
            raise InputError(f"{fault}: {self._other_cause(still_singular, total_nodes)}")
        self._warn(comm.sum(self.counts["outlying"]), total)
        if problem.on_surface and (folded or steep) and comm.rank == 0:
            message = (
                f"{max(folded, steep)} of {total} stencils fold away from "
                f"their tangent planes, so their weights are poor"
            )
            warnings.warn(f"{message}; use more nodes or a smaller k, or check the normals", InputWarning, stacklevel=2)

    def _is_stretched(self, nodes: np.ndarray) -> bool:
        """Whether a stencil is a few parallel rows of nodes, or one row among others that are out of its reach."""
        nearest, whole = _spreads(nodes[: 2 * self.problem.dims + 1])[-1], _spreads(nodes)[-1]
        layers = nodes @ np.linalg.svd(nodes[: 2 * self.problem.dims + 1] - nodes[0])[2][-1]
        gap = np.diff(np.sort(layers)).max() / max(float(np.ptp(layers)), 1e-300)
        return self.problem.dims > 1 and nearest < 0.05 and (whole < 1e-7 or (whole > 0.2 and gap > 0.2))

    def _other_cause(self, still_singular: Callable[[np.ndarray, int], np.ndarray], nodes: int) -> str:
        problem = self.problem
        if (k := self._working_k(still_singular, nodes)) is not None:
            return (
                f"they have too few layers of nodes for degree {problem.degree}, as at a lattice's walls; k = {k} works"
            )
        shapes = (
            f"they lie on a line, plane or surface of degree {problem.degree} or less, or hold nearly duplicate nodes"
        )
        return shapes if problem.spline_power else f"epsilon is too small, so give a larger one; or {shapes}"

    def _warn(self, outlying: int, total: int) -> None:
        problem, messages = self.problem, []
        if outlying:
            messages.append(
                f"{outlying} of the {total} points of at lie well outside the nodes, so they are extrapolated"
            )
        if problem.stagnates:
            messages.append(
                f"Gaussians with no epsilon and degree {problem.degree} do not converge as the nodes get denser, for a "
                f"derivative of order {problem.order}; give a degree of at least {problem.order}"
            )
        for message in messages if self.comm.rank == 0 else ():
            warnings.warn(message, InputWarning, stacklevel=2)

    def _working_k(self, still_singular: Callable[[np.ndarray, int], np.ndarray], nodes: int) -> int | None:
        """A stencil that is not singular stays so as it grows."""
        centers, k = np.concatenate(self.centers), self.problem.k
        largest = min(nodes, LARGEST_STENCIL, 5 * k)
        if self.comm.any(still_singular(centers[:_LISTED_ROWS], largest).any()):
            return None
        while k < largest:
            k = min(k + max(k // 12, 1), largest)
            centers = centers[still_singular(centers, k)]
            if not self.comm.any(len(centers)):
                return k
        return None
