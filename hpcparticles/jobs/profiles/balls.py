"""The centers with their periodic images, listed where a particle finds them. See balls.h."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.errors import InputError
from hpcparticles.jobs.profiles.request import ProfilesRequest
from hpcparticles.jobs.profiles.shells import Shells
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR

HEADERS = Exports("profiles")
_PARTICLES_PER_ENTRY = 32  # of the lists, so that making them costs little beside the pass
_LEAST_ENTRIES_PER_BALL = 12  # one that is far smaller than a cell is reckoned at 1, and one as wide at 8
_MOST_ENTRIES = 1 << 19  # unless the balls need more; the lists then stay in the cache
_FINEST_CELL = 1 / 8  # of the median radius; a ball's cells then hold a third more than it does
_CELL_STEP = 2**0.25
_BORNE_FOLD = 1.15  # cells over buckets along an axis; that overlap costs less than a table twice as long
_MOST_IMAGES = 1 << 26  # so that their entries are counted in 32 bits
_PAST_ROUNDING = 1 + 1e-9


class _FoldedGrid(NamedTuple):
    inverse_sides: np.ndarray
    bits: np.ndarray


class _Carried(NamedTuple):
    masses: Array | None
    fields: Array | None
    field_count: int
    rows: int


def index_bytes(centers: int) -> float:
    """For a few images of each."""
    entries = max(_MOST_ENTRIES, _LEAST_ENTRIES_PER_BALL * centers)
    return bytes_of(lists=4 * entries, buckets=3 * 4 * 8 * entries, images=1000 * centers)


def _images(box: Box, request: ProfilesRequest, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of those that may reach into the box, and the center of each."""
    reaches = np.repeat(radii[:, None], 3, axis=1)
    repeats = np.array(box.periodic)
    if request.frame is not None:
        sight = np.abs(request.frame[2])
        reaches *= np.hypot(*request.frame[:2])
        if request.depths is not None:
            reaches += request.depths[:, None] / 2 * sight
        elif np.count_nonzero(sight) > 1 and sight[repeats].any():
            raise InputError("an oblique line of sight has no end in a periodic box; give a `depth`")
        else:
            repeats &= sight == 0
    if (reaches[:, repeats] > box.size[repeats]).any():
        raise InputError(
            f"the profiles reach {reaches[:, repeats].max():.6g} from a center, which is past a whole period of the "
            f"box, {box.size[repeats].min():.6g}; give smaller `edges`{'' if request.depths is None else ' or `depth`'}"
        )
    places, owners = request.targets.centers, np.arange(len(radii))
    for axis in np.flatnonzero(repeats):
        reach = _PAST_ROUNDING * reaches[owners, axis]
        first = np.ceil((box.lo[axis] - reach - places[:, axis]) / box.size[axis])
        last = np.floor((box.hi[axis] + reach - places[:, axis]) / box.size[axis])
        counts = (last - first + 1).astype(int)
        steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts - first, counts)
        places, owners = np.repeat(places, counts, axis=0), np.repeat(owners, counts)
        places[:, axis] += steps * box.size[axis]
    if len(owners) > _MOST_IMAGES:
        raise InputError(f"{len(radii)} centers are too many for one run; give fewer at a time")
    return places[radii[owners] > 0], owners[radii[owners] > 0]


def _grid_for(places: np.ndarray, radii: np.ndarray, depth: float | None, box: Box, particles: float) -> _FoldedGrid:
    """The finest whose lists stay short. With rings, cells are as long as the deepest cylinder."""
    most = max(min(particles / _PARTICLES_PER_ENTRY, _MOST_ENTRIES), _LEAST_ENTRIES_PER_BALL * len(radii))
    dims = 3 if depth is None else 2
    farthest = max(np.abs(places).max() + radii.max(), np.abs(box.lo).max() + box.diameter)
    least_side = farthest / HEADERS.MOST_CELLS
    side = max(_FINEST_CELL * np.median(radii), least_side)
    while (entries := ((2 * radii / side + 1) ** dims).sum()) > most:
        side *= _CELL_STEP
    sides = np.array([side, side, side if depth is None else max(depth, side)])
    # The table need not be wider than the balls and the particles together are spread.
    spread = np.ptp(places, axis=0) + 2 * radii.max()
    bits = np.ceil(np.log2(np.maximum(np.maximum(spread, box.size.max()) / sides / _BORNE_FOLD, 1))).astype(int)
    while bits.sum() > math.log2(entries) + 3:
        bits[bits.argmax()] -= 1
    return _FoldedGrid(1 / sides, bits)


class ListedBalls:
    """At least one center has a scale."""

    def __init__(self, backend: Backend, request: ProfilesRequest, box: Box, particles: float) -> None:
        """`particles` is how many this rank will bring."""
        scales = np.nan_to_num(request.scales)
        radii = _PAST_ROUNDING * request.edges[-1] * scales
        places, owners = _images(box, request, request.edges[-1] * scales)
        self.are_rings = int(request.frame is not None)
        self.frame = (np.eye(3) if request.frame is None else request.frame).ravel()
        places = places @ self.frame.reshape(3, 3).T
        balls = np.empty((len(owners), HEADERS.BALL_COLUMNS))
        balls[:, HEADERS.BALL_CENTER : HEADERS.BALL_CENTER + 3] = places
        balls[:, HEADERS.BALL_INVERSE_SCALE2] = scales[owners] ** -2
        balls[:, HEADERS.BALL_HALF_DEPTH] = FAR if request.depths is None else request.depths[owners] / 2
        balls[:, HEADERS.BALL_RADIUS] = radii[owners]
        depth = 2 * balls[:, HEADERS.BALL_HALF_DEPTH].max() if self.are_rings else None
        self.grid = _grid_for(places, radii[owners], depth, box, particles)
        self.balls, self.owners = backend.asarray(balls), backend.asarray(owners, np.int32)
        counts = backend.xp.zeros(1 << int(self.grid.bits.sum()), np.int32)
        arguments = len(balls), self.balls, self.grid, self.are_rings
        backend.launch("profiles.list_balls", *arguments, counts, None, workers=backend.tuning.contended_workers)
        self.starts = backend.offsets(counts, np.int32)
        self.listed = backend.xp.empty(int(self.starts[-1]), np.int32)
        backend.launch(
            "profiles.list_balls", *arguments, self.starts.copy(), self.listed, workers=backend.tuning.contended_workers
        )


class ShellSums:
    """Of this rank's particles: by center, by the number of edges within a distance, and by SumColumn."""

    def __init__(
        self, backend: Backend, balls: ListedBalls, request: ProfilesRequest, fields: Sequence[str], copies: int
    ) -> None:
        self.backend, self.balls, self.fields = backend, balls, fields
        self.shells = Shells.of(backend, request.edges)
        self.shape = len(request.scales), len(request.edges), HEADERS.SUM_FIELDS + len(fields)
        self._copies = backend.xp.zeros((copies, *self.shape))

    def add(self, points: Array, columns: dict[str, Array]) -> None:
        backend = self.backend
        run = max(backend.tuning.pass_rows // backend.tuning.team_size, 1)
        for rows in backend.launch_slices(len(points)):
            count = rows.stop - rows.start
            masses = columns["mass"][rows] if "mass" in columns else None
            fields = backend.xp.stack([columns[name][rows] for name in self.fields]) if self.fields else None
            carried = _Carried(masses, fields, len(self.fields), count)
            sums = len(self._copies), math.prod(self.shape), self._copies
            backend.launch(
                "profiles.sum_shells", -(-count // run), points[rows], run, carried, self.balls, self.shells, *sums
            )

    def totals(self) -> np.ndarray:
        return to_host(self._copies).sum(axis=0)
