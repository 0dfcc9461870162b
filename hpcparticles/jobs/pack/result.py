"""The result of the pack job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Cloud, Result, Sketch, Table
from hpcparticles.data.storage import Attribute, Derived, Rows, Whole, as_tuple
from hpcparticles.data.types import Comm
from hpcparticles.inputs.packed_shapes import PackedShapes
from hpcparticles.inputs.saved_results import inputs_of, put_in_domain
from hpcparticles.jobs.pack.sweep import COLUMNS
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_SHAPES

_GROWTH_POINTS = 2000  # of a picture's curve


@dataclass(frozen=True, repr=False)
class Packing(Result):
    """This rank's n shapes of a packing, in order of arrival.

    Attributes
    ----------
    poses : array of shape (n, 3)
        A pose (x, y, angle) rotates the `disks` about the origin and then moves them. That of a sphere is (x, y, z).
    times : array of shape (n,)
        When each arrived, in attempts for each `area`.
    disks : ndarray of shape (m, 3)
        The shape, as rows of x, y and radius.
    kinds, disk_kinds : arrays of shape (n,) and (m,), or None
        In a mixture, the kind of each pose and of each disk.
    size : tuple of float
        The sides of the box.
    area : float
        Of the mean attempted shape; a volume for spheres.
    count : int
        The shapes of all ranks.
    coverage : float
        The share of the box that they cover.
    saturated : bool
        Whether it is proven that no more fit.
    history : dict of str to ndarray
        A column for each figure of the rounds.
    coverages : ndarray of shape (runs,)
        Of each run.
    curves : dict of str to ndarray
        Over several runs: the mean `coverage` and what is `remaining` against `time`, `g` and `orientation` against
        `r`, `available` against `theta`, and `structure` against `k`, each with its `_error`.
    sweep : dict of str to ndarray
        The table of a sweep: its values, under their name, with `coverage`, `exponent` and their errors.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> packing = hp.pack("disk", 10)
    >>> packing.saturated, packing.count == round(100 * packing.coverage)
    (True, True)
    """

    kind = "pack"
    poses: Annotated[Array, Rows("poses")]
    times: Annotated[Array, Rows("times")]
    disks: Annotated[np.ndarray, Whole("disks")]
    size: Annotated[tuple[float, ...], Attribute(restore=as_tuple)]
    area: Annotated[float, Attribute()]
    count: Annotated[int, Derived("length", "poses")]
    coverage: Annotated[float, Attribute()]
    saturated: Annotated[bool, Attribute()]
    history: Annotated[dict[str, np.ndarray], Whole("history/*")]
    coverages: Annotated[np.ndarray, Whole("coverages")]
    kinds: Annotated[Array | None, Rows("kinds")] = None
    disk_kinds: Annotated[np.ndarray | None, Whole("disk_kinds")] = None
    curves: Annotated[dict[str, np.ndarray], Whole("curves/*")] = field(default_factory=dict)
    sweep: Annotated[dict[str, np.ndarray], Whole("sweep/*")] = field(default_factory=dict)

    def _summary(self) -> str:
        state = "saturated" if self.saturated else "not saturated"
        return f"{self.count} shapes, coverage {self.coverage:#.6g}, {state}"

    @property
    def periodic(self) -> np.ndarray:
        """For each axis; the others have walls."""
        return np.resize(np.asarray(self.parameters.get("periodic", True), bool), len(self.size))

    def _pose_kinds(self) -> np.ndarray:
        return np.zeros(len(self.poses), int) if self.kinds is None else to_host(self.kinds)

    def balls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every disk or sphere of this rank's shapes: its center within the box, its radius, and its row of `poses`."""
        return self._packed().balls()

    def _derived_rows(self, comm: Communicator) -> Table:
        """Where each shape is one disk or sphere, its radius."""
        kinds = 1 if self.disk_kinds is None else self.disk_kinds[-1] + 1
        return {"radius": self.disks[self._pose_kinds(), 2]} if len(self.disks) == kinds else {}

    def _packed(self) -> PackedShapes:
        own = to_host(self.poses), self._pose_kinds(), to_host(self.times)
        return PackedShapes(*own, self.disks, self.disk_kinds, np.array(self.size), self.periodic)

    def to_particles(self, comm: Comm | None = None) -> Particles:
        """This rank's disks or spheres, for any other job. The packing itself stands for the centers of its shapes.

        Parameters
        ----------
        comm : mpi4py communicator, optional
            That of the job, so that `shape` counts through all ranks.

        Returns
        -------
        Particles
            In the packing's box, with the fields `radius`, `shape`, `kind` and `time`.

        Examples
        --------
        >>> import hpcparticles as hp
        >>> disks = hp.pack("dimer", 10).to_particles()
        >>> round(float(hp.tessellate(disks, radii="radius").volumes.sum()))
        100
        """
        ranks = Communicator.of(comm)
        fields = self._packed().columns(ranks.bounds(len(self.poses))[ranks.rank])
        particles = Particles(fields.pop("positions"), None, fields, "hpcparticles pack", ranks=self.ranks)
        particles.types, particles.parameters = fields["kind"] + 1, inputs_of(self)
        put_in_domain(particles, self.kind, self.domain)
        return particles

    def _table(self, comm: Communicator) -> Table:
        if not self.sweep:
            return self._ball_table(comm)
        own = slice(0 if comm.rank else None)
        return {name: self.sweep[name][own] for name in (str(self.parameters["swept"]), *COLUMNS) if name in self.sweep}

    def _ball_table(self, comm: Communicator) -> Table:
        columns = self._packed().columns(comm.bounds(len(self.poses))[comm.rank])
        return dict(zip("xyz", columns.pop("positions").T)) | columns

    def _cloud(self, comm: Communicator) -> Cloud:
        table = self._ball_table(comm)
        return Cloud(table | {"type": table["kind"] + 1}, np.zeros(len(self.size)), np.diag(self.size), self.periodic)

    def _sketch(self, comm: Communicator) -> Sketch:
        """Of a large packing, a corner, and of spheres, the cut at half the depth."""
        size = np.array(self.size)
        centers, radii, rows = self.balls()
        if len(size) == 3:
            radii = np.sqrt(np.maximum(radii**2 - (centers[:, 2] - size[2] / 2) ** 2, 0))
        disks = np.column_stack([centers[:, :2], radii, to_host(self.times)[rows]])[radii > 0]
        shown_area = size[:2].prod() * MOST_SHAPES / max(comm.sum(len(disks)), 1)
        shown = np.minimum(size[:2], shown_area**0.5)
        parts = []
        for shift in (np.indices((3, 3)).reshape(2, -1).T - 1) * size[:2]:
            visible = (abs(disks[:, :2] + shift - shown / 2) < shown / 2 + disks[:, 2:3]).all(axis=1)
            parts.append(comm.concatenate(disks[visible] + [*shift, 0, 0]))
        return {"shown": shown, "disks": np.concatenate(parts), "growth": self._growth(comm)}

    def _growth(self, comm: Communicator) -> np.ndarray:
        """Rows of time and coverage."""
        areas = np.asarray(self.parameters.get("areas", [self.area]), float)[self._pose_kinds()]
        first = comm.bounds(len(areas))[comm.rank]
        counts = np.unique(np.geomspace(1, max(self.count, 1), _GROWTH_POINTS).astype(int))
        picked = counts[(counts > first) & (counts <= first + len(areas))] - first - 1
        covered = sum(comm.allgather(areas.sum())[: comm.rank]) + areas.cumsum()
        return comm.concatenate(np.column_stack([to_host(self.times)[picked], covered[picked] / np.prod(self.size)]))
