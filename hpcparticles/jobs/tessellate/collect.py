"""Brings the blocks' measures back into the order of the input."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.domain import wrapped
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import CORNERS, FACES, LIST_COLUMNS, VERTICES, Measures
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import place_lists, place_rows


def _lists(
    driver: Driver, measures: Sequence[Measures], ids: Array, bounds: list[int], kind: int, names: tuple[str, ...]
) -> tuple[Array, list[Array]]:
    join, firsts = driver.backend.join, np.cumsum([0, *(each.capacities[kind] for each in measures)]).tolist()
    counts = join([each.of_particles("counts")[:, kind] for each in measures])
    starts = join([each.of_particles("starts")[:, kind] + first for each, first in zip(measures, firsts)])
    return place_lists(
        driver, ids, bounds, counts, [join([getattr(each, name) for each in measures]) for name in names], starts
    )


def in_input_order(
    driver: Driver, measures: Sequence[Measures], container: Container, given: Array, shapes: bool
) -> dict[str, Array | None]:
    backend, xp, bounds, dims = driver.backend, driver.backend.xp, container.source.input.bounds, given.shape[1]
    ids = backend.join([each.ids for each in measures])
    own = {
        name: backend.join([each.of_particles(name) for each in measures])
        for name in ("volumes", "areas", "centroids", "index")
    }
    arrays = {name: xp.zeros((len(given), *values.shape[1:]), values.dtype) for name, values in own.items()}
    place_rows(driver, ids, bounds, list(zip(own.values(), arrays.values())))
    points = backend.asarray(given, np.float64)
    arrays["centroids"] = xp.where(arrays["volumes"][:, None] > 0, points + arrays["centroids"][:, :dims], np.nan)
    offsets, faces = _lists(driver, measures, ids, bounds, FACES, LIST_COLUMNS[FACES][: 2 + shapes])
    arrays |= {"neighbor_offsets": offsets, "neighbor_ids": faces[0], "neighbor_areas": faces[1]}
    for name in ("volumes", "areas", "neighbor_areas") if dims == 2 else ():
        arrays[name] /= container.thickness
    if shapes:
        starts, (vertices,) = _lists(driver, measures, ids, bounds, VERTICES, LIST_COLUMNS[VERTICES])
        vertices = backend.asarray(vertices[:, :dims])
        if (
            container.source.domain.lattice is not None
        ):  # around the particle as it was given, not its image in the compact box
            counts, moves = starts[1:] - starts[:-1], points - wrapped(container.source.domain, backend, points)
            vertices += moves[backend.expand_runs(counts, counts)[1]]
        (arrays["face_vertices"],) = _lists(driver, measures, ids, bounds, CORNERS, LIST_COLUMNS[CORNERS])[1]
        arrays |= {"vertex_offsets": starts, "vertices": vertices, "face_offsets": backend.offsets(faces[2])}
    return {**arrays, "index": arrays["index"] if dims == 3 else None}
