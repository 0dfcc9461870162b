"""How many candidates a round throws, and when voxels split. Every array has a row for each run, and most a column for
each kind. The order of the arithmetic is part of what a seed means.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.jobs.pack.geometry import Geometry

# These decide which packing a seed gives, though not its statistics.
_USUAL_PER_VOXEL, _USUAL_PER_ROTATING_VOXEL = 0.7, 2.0  # candidates; a pass that mostly throws none is wasted
_MOST_PER_VOXEL = 64.0  # keeps exp(-mean) far from underflow
_FREE_PER_PLACE = 0.4  # free candidates for each shape that the box could hold; more would crowd each other
# A small box holds far more thin shapes than bounding circles. With fewer candidates, chance would split its voxels.
_LEAST_FREE_IF_THIN = 30
_PATIENT_THRESHOLD = 3e-5
_PATIENT_SUCCESSES = 30  # that a round has at that threshold, so that it can be judged

_OF_A_KIND = {"level": 0, "shapes": 0, "patient": False, "leap": 1, "mean": 0.0, "thrown": 0.0, "accepted": 0}


class Rules(NamedTuple):
    batch: int | None
    thresholds: list[float]  # by kind
    limit: int  # of a run's voxels
    persists: bool  # whether to go on patiently at that limit


def _sums_in_order(values: np.ndarray) -> np.ndarray:
    return values[:, 0] if values.shape[1] == 1 else values.cumsum(axis=1)[:, -1]


class Pace:
    level: np.ndarray
    shapes: np.ndarray
    patient: np.ndarray
    leap: np.ndarray  # how many levels the next split descends
    # Since the last time that a split was considered:
    mean: np.ndarray
    thrown: np.ndarray
    accepted: np.ndarray

    def __init__(self, geometry: Geometry, rules: Rules, runs: int, notes: dict[str, Any]) -> None:
        """`notes` are those of a checkpoint, if any."""
        single = {name: notes.get(name, 0) for name in ("level", "shapes")}  # as some checkpoints have it
        kinds = notes.get("kinds", [single] * geometry.kinds)
        for name, start in _OF_A_KIND.items():
            setattr(self, name, np.array([[kind.get(name, start) for kind in kinds]], type(start)).repeat(runs, axis=0))
        self.time = np.full(runs, notes.get("time", 0.0))
        self.free_share = np.full(runs, notes.get("free", 1.0))  # of the last round's candidates
        self.has_patient_kinds = bool(self.patient.any())

        self._rules, self._runs = rules, np.arange(runs)
        self._thresholds = np.array(rules.thresholds)
        self._area, self._fractions = geometry.mixture.area, np.array(geometry.mixture.fractions)
        rows = []
        for grid in geometry.voxel_grids:
            shape, is_solid = grid.shape, grid.shape.dims == 3
            places = geometry.volume / (shape.area if is_solid else math.pi * shape.radius**2)
            usual = _USUAL_PER_ROTATING_VOXEL if shape.symmetry else _USUAL_PER_VOXEL
            angles = 1 if is_solid else grid.roots[2]
            children = 8 if is_solid or shape.symmetry else 4
            most_free = max(_FREE_PER_PLACE * places, _LEAST_FREE_IF_THIN if shape.is_thin else 0)
            rows.append([most_free, usual, angles, math.prod(grid.root_size[: shape.dims]), children])
        self._most_free, self._usual, self._angles, self._root_volumes, children = np.array(rows).T
        self._halvings = np.log2(children).astype(np.int32)
        self._root_time = self._time_for(1, slice(None))

    def notes(self) -> dict[str, Any]:
        """Of a lone run."""
        by_kind = zip(*(getattr(self, name)[0].tolist() for name in _OF_A_KIND))
        kinds = [dict(zip(_OF_A_KIND, values)) for values in by_kind]
        return {"time": self.time.item(), "free": self.free_share.item(), "kinds": kinds}

    def _time_for(self, mean: float | np.ndarray, kind: slice | np.ndarray) -> np.ndarray:
        """In which each root voxel gets `mean` attempts. Time counts them per area, over all places and angles."""
        return mean * self._angles[kind] * self._area / self._root_volumes[kind] / self._fractions[kind]

    def plan(self, voxels: np.ndarray, is_live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean number of candidates in a voxel of each live kind, and the time that they take."""
        slowing = np.ldexp(1.0, (self.level * self._halvings).astype(np.int32))
        units = self._root_time * slowing
        live_units = np.where(is_live, units, np.inf)
        busiest = live_units.argmin(axis=1)
        of_busiest = self._runs, busiest
        shares = units[of_busiest][:, None] / live_units
        # All live voxels count as so many of the kind that gets the most candidates.
        count = np.maximum(_sums_in_order(shares * voxels), 1)
        if self._rules.batch is not None:
            mean = np.minimum(self._rules.batch / count, _MOST_PER_VOXEL)
        else:
            usual = self._usual[busiest]
            if self.has_patient_kinds:
                patiently = np.clip(_PATIENT_SUCCESSES / (_PATIENT_THRESHOLD * count), usual, _MOST_PER_VOXEL)
                usual = np.where(self.patient[of_busiest], patiently, usual)
            mean = np.minimum(self._most_free[busiest] / (self.free_share * count), usual)
        means = mean[:, None] * shares
        return means, self._time_for(means[of_busiest], busiest) * slowing[of_busiest]

    def review(
        self, voxels: np.ndarray, means: np.ndarray, free: np.ndarray, accepted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """After a round: the candidates of each run, and the kinds that had so few successes that they should split.

        A rare kind is judged over several rounds.
        """
        thrown = means * voxels
        total = _sums_in_order(thrown)
        self.free_share = np.maximum(free, 1) / np.maximum(total, 1)
        self.shapes += accepted
        self.mean += means
        self.thrown += thrown
        self.accepted += accepted
        is_judged = (self.mean >= means.max(axis=1, keepdims=True)) & (means > 0)
        thresholds = self._thresholds
        if self.has_patient_kinds:
            thresholds = np.where(self.patient, np.minimum(thresholds, _PATIENT_THRESHOLD / self.leap**2), thresholds)
        is_due = is_judged & (self.accepted < thresholds * self.thrown)
        self.mean[is_judged] = self.thrown[is_judged] = self.accepted[is_judged] = 0
        return total, is_due
