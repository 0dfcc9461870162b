"""Brings the blocks' measures back into the order of the input."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.domain import Domain, wrapped
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import Measures
from hpcparticles.jobs.tessellate.solver import HEADERS
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import place_lists, place_rows


class _Collector:
    """`bounds` are those of the ranks' rows. A row that no block has gets zeros, or an empty list."""

    def __init__(self, driver: Driver, measures: Sequence[Measures], bounds: list[int]) -> None:
        self.driver = driver
        self.measures = measures
        self.bounds = bounds
        self.ids = self._joined(lambda each: each.ids)

    def _joined(self, part_of: Callable[[Measures], Array]) -> Array:
        return self.driver.backend.join([part_of(each) for each in self.measures])

    def _joined_by_particle(self, name: str) -> Array:
        if name == "volumes":
            return self._joined(Measures.particle_volumes)
        return self._joined(lambda each: each.of_particles(getattr(each, name)))

    def rows(self, *names: str) -> dict[str, Array]:
        xp, rank = self.driver.backend.xp, self.driver.comm.rank
        count = self.bounds[rank + 1] - self.bounds[rank]
        found = [self._joined_by_particle(name) for name in names]
        placed = [xp.zeros((count, *values.shape[1:]), values.dtype) for values in found]
        place_rows(self.driver, self.ids, self.bounds, list(zip(found, placed)))
        return dict(zip(names, placed))

    def lists(self, kind: int, *names: str) -> tuple[Array, list[Array]]:
        """The offsets, and the entries under each name."""
        join, starts, first = self.driver.backend.join, [], 0
        for each in self.measures:
            starts.append(each.of_particles(each.lists.starts[:, kind]) + first)
            first += each.lists.capacities[kind]
        counts = self._joined(lambda each: each.of_particles(each.lists.counts[:, kind]))
        entries = [join([getattr(each.lists, name) for each in self.measures]) for name in names]
        return place_lists(self.driver, self.ids, self.bounds, counts, entries, join(starts))


def in_input_order(
    driver: Driver, measures: Sequence[Measures], container: Container, positions: Array
) -> dict[str, Array]:
    """The arrays of a `Tessellation`, for this rank's `positions` as they were given."""
    backend, dims = driver.backend, positions.shape[1]
    collector = _Collector(driver, measures, container.source.input.bounds)
    if not measures[0].faces:
        arrays = collector.rows("volumes")
    else:
        arrays = collector.rows("volumes", "areas", "centroids", *(["index"] if dims == 3 else []))
        points = backend.asarray(positions, np.float64)
        arrays["centroids"] = points + arrays["centroids"][:, :dims]
        arrays["centroids"][arrays["volumes"] == 0] = np.nan
        offsets, (ids, areas) = collector.lists(HEADERS.FACES, "face_ids", "face_areas")
        arrays |= {"neighbor_offsets": offsets, "neighbor_ids": ids, "neighbor_areas": areas}
        if measures[0].shapes:
            arrays |= _shapes(collector, container.source.domain, points)
    if dims == 2:
        for name in arrays.keys() & {"volumes", "areas", "neighbor_areas"}:
            arrays[name] /= container.thickness
    return arrays


def _shapes(collector: _Collector, domain: Domain, points: Array) -> dict[str, Array]:
    backend = collector.driver.backend
    offsets, (vertices,) = collector.lists(HEADERS.VERTICES, "vertices")
    vertices = backend.asarray(vertices[:, : points.shape[1]])
    if domain.lattice is not None:  # around the particle as it was given, not its image in the compact box
        counts = offsets[1:] - offsets[:-1]
        moves = points - wrapped(domain, backend, points)
        _, owners = backend.expand_runs(counts, counts)
        vertices += moves[owners]
    _, (sizes,) = collector.lists(HEADERS.FACES, "face_sizes")
    _, (corners,) = collector.lists(HEADERS.CORNERS, "corners")
    return {
        "vertex_offsets": offsets,
        "vertices": vertices,
        "face_offsets": backend.offsets(sizes),
        "face_vertices": corners,
    }
