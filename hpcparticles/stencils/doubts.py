"""Stencils whose weights would mean nothing, and what to tell the user of them."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.stencils.weights import LARGEST_STENCIL, Solved, WeightProblem

_LISTED_ROWS = 20
# Roughness, in radii of a stencil. Nodes that fill space have about 0.4.
_SMOOTH, _FOLDED = 0.025, 0.15


class Doubts:
    def __init__(self, comm: Communicator, problem: WeightProblem) -> None:
        self.comm, self.problem, self.counts = comm, problem, Counter[str]()
        self.rows, self.centers = [np.empty(0, np.int64)], [np.empty((0, 3))]
        # So smooth that no stencil of nodes that fill space is so by chance. Few nodes always fit a quadric.
        self.freedom = problem.k - 3 * (problem.dims - 1)
        self.certain = min(0.01, 0.4 * 1e-12 ** (1 / self.freedom)) if self.freedom > 0 else -1

    def note_singular(self, rows: Array, centers: Array) -> None:
        self.rows.append(to_host(rows))
        self.centers.append(to_host(centers))

    def note(self, solved: Solved, rows: Array, centers: Array) -> None:
        if bool(solved.singular.any()):
            self.note_singular(rows[solved.singular], centers[solved.singular])
        rough = solved.roughness
        tests = {
            "flat": rough < self.certain,
            "smooth": rough < _SMOOTH,
            "folded": rough > _FOLDED,
            "steep": solved.slopes > 1,
        }
        self.counts.update({name: int(flags.sum()) for name, flags in tests.items()}, all=len(rough))

    def settle(self, still_singular: Callable[[np.ndarray, int], np.ndarray], nodes: int) -> None:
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
        if count := comm.sum(len(rows)):
            first = np.sort(comm.concatenate(rows[:_LISTED_ROWS]))[:_LISTED_ROWS]
            listed = ", ".join(map(str, first)) + " …" * (count > len(first))
            k = None if on_a_surface else self._working_k(still_singular, nodes)
            cause = f"they hold duplicate nodes, or lie on a line, plane or surface of degree {problem.degree} or less"
            cause += ", or epsilon is too small" * bool(problem.epsilon) + f"; {advice}" * (
                problem.dims > 1 and not problem.on_surface
            )
            if k is not None:
                cause = (
                    f"they have too few layers of nodes for degree {problem.degree}, "
                    f"as at a lattice's walls; k = {k} works"
                )
            raise InputError(f"{count} stencils are singular, at the input rows {listed}: {cause}")
        if on_a_surface:
            raise InputError(
                f"{smooth} of {total} stencils lie on a {shape}, so derivatives across it would be noise; {advice}"
            )
        if problem.on_surface and (folded or steep) and comm.rank == 0:
            message = (
                f"{max(folded, steep)} of {total} stencils fold away from "
                f"their tangent planes, so their weights are poor"
            )
            warnings.warn(f"{message}; use more nodes or a smaller k, or check the normals", InputWarning, stacklevel=2)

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
