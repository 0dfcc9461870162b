"""The disks or spheres of a packing's shapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


def _disks_of_kinds(disks: np.ndarray, disk_kinds: np.ndarray | None) -> np.ndarray:
    return np.array([len(disks)]) if disk_kinds is None else np.bincount(disk_kinds)


class PackedShapes(NamedTuple):
    """Some rows of a `Packing`, and what all share."""

    poses: np.ndarray
    kinds: np.ndarray
    times: np.ndarray
    disks: np.ndarray
    disk_kinds: np.ndarray | None
    size: np.ndarray
    periodic: np.ndarray

    def balls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's center within the box, its radius, and its row of `poses`."""
        poses, kinds, sizes = self.poses, self.kinds, _disks_of_kinds(self.disks, self.disk_kinds)
        rows = np.repeat(np.arange(len(poses)), sizes[kinds])
        shifts = sizes.cumsum()[kinds] - sizes[kinds].cumsum()  # from a pose's balls to its kind's disks
        x, y, radii = self.disks[np.arange(len(rows)) + shifts[rows]].T
        centers = poses[rows, : len(self.size)]
        if len(self.size) == 2:
            offsets = np.exp(1j * poses[rows, 2]) * (x + 1j * y)
            centers += np.column_stack([offsets.real, offsets.imag])
        wrapped = centers % self.size % self.size  # the first may round up to the size itself
        return np.where(self.periodic, wrapped, centers), radii, rows

    def columns(self, first: int) -> dict[str, np.ndarray]:
        """`first` is the number of the first shape."""
        centers, radii, rows = self.balls()
        return {
            "positions": centers,
            "radius": radii,
            "shape": rows + first,
            "kind": self.kinds[rows],
            "time": self.times[rows],
        }


class SavedDisks:
    """Those of a packing's file, which has only the poses. They are made as they are read."""

    def __init__(self, datasets: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
        self._datasets = datasets
        size = np.asarray(attributes["size"])
        periodic = np.resize(np.asarray(attributes.get("periodic", True), bool), len(size))
        disks, disk_kinds = datasets["disks"][:], datasets["disk_kinds"][:] if "kinds" in datasets else None
        self._shared = disks, disk_kinds, size, periodic
        self._kinds = datasets["kinds"][:] if "kinds" in datasets else np.zeros(len(datasets["poses"]), np.int32)
        self._starts = np.append(0, _disks_of_kinds(disks, disk_kinds)[self._kinds].cumsum())
        self.count = int(self._starts[-1])

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        rows = slice(first, int(np.searchsorted(self._starts, stop)))
        poses, times = self._datasets["poses"][rows], self._datasets["times"][rows]
        columns = PackedShapes(poses, self._kinds[rows], times, *self._shared).columns(first)
        wanted = slice(start - self._starts[first], stop - self._starts[first])
        return {name: values[wanted] for name, values in columns.items()}
