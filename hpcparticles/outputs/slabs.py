"""Takes a grid from slabs of its first axis to planes of its last, since FITS and VTK store the first one fastest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.data.result import Grid, Result
from hpcparticles.errors import InputError
from hpcparticles.memory.spill import SpilledList, SpillStore
from hpcparticles.outputs.writing import in_rounds
from hpcparticles.parallel.communicator import Communicator, Message

_LEAST_ROUND_BYTES = 1 << 20
_MOST_ROUND_BYTES = 1 << 24
_ROUNDS = 32  # as many as those limits allow, so that a round holds a small share of a rank's slab
_DOUBLE_BYTES = 8


def _cuts(comm: Communicator, values: np.ndarray, planes: list[slice], scratch: Path) -> Iterator[np.ndarray]:
    """This rank's rows of each range of planes, with the axes reversed."""
    if not isinstance(values, np.memmap | DiskRows) or len(planes) <= comm.size:
        yield from (np.asarray(values)[..., some].T for some in planes)
        return
    # One pass cuts an array on the disk into tiles, where a pass for each range would read it again and again.
    store = SpillStore(scratch)
    tiles = [SpilledList(store) for _ in planes]
    for _, rows in row_chunks(values, _MOST_ROUND_BYTES):
        for some, column in zip(planes, tiles):
            column.extend([np.ascontiguousarray(rows[..., some].T)])
    for some, column in zip(planes, tiles):
        yield np.concatenate([np.empty((some.stop - some.start, *values.shape[-2:0:-1], 0)), *column], axis=-1)


def reversed_runs(comm: Communicator, grid: Grid, name: str, scratch: Path) -> Iterator[tuple[int, np.ndarray]]:
    """A place in the file's order, and the values from there on. Every rank gets as many, though some are empty."""
    values = grid.maps[name]
    if grid.is_stack:
        for first, images in in_rounds(comm, values):
            yield (grid.start + first) * math.prod(grid.shape[1:]), images.swapaxes(1, 2)
        return
    depth = grid.shape[-1]
    plane_size = math.prod(grid.shape[:-1])
    slab_bytes = _DOUBLE_BYTES * depth * plane_size // comm.size
    round_bytes = int(np.clip(slab_bytes // _ROUNDS, _LEAST_ROUND_BYTES, _MOST_ROUND_BYTES))
    step = max(round_bytes // (_DOUBLE_BYTES * plane_size), 1)
    planes = [slice(first, min(first + step, depth)) for first in range(0, depth, step)]
    cuts = _cuts(comm, values, planes, scratch)
    for first in range(0, len(planes), comm.size):
        ranks = range(min(comm.size, len(planes) - first))
        arrived = comm.deliver(CpuBackend(), [Message(rank, None, [cut]) for rank, cut in zip(ranks, cuts)])
        if arrived:
            joined = np.concatenate([message.arrays[0] for message in arrived], axis=-1)
            yield planes[first + comm.rank].start * plane_size, joined
        else:
            yield 0, np.empty(0)


def grid_of(result: Result, path: Path) -> Grid:
    grid = result._grid()
    if grid is None:
        raise InputError(f"{path} takes a grid, and this result is of points")
    return grid
