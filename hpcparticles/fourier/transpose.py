"""The exchange between the passes of a distributed FFT."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.parallel.communicator import Communicator, Message, even_bounds


def transposed(comm: Communicator, backend: Backend, array: Array, dealt: int) -> Array:
    """Deals out one of the first two axes in even shares, and collects the other."""
    bounds = even_bounds(array.shape[dealt], comm.size)
    if comm.are_many(comm.size - 1):
        wide = array if array.dtype.itemsize >= 8 else array.astype(np.float64)  # runs are copied by words
        return _in_one_collective(comm, backend, wide, dealt, np.array(bounds)).astype(array.dtype, copy=False)
    runs = [(slice(None),) * dealt + (slice(start, stop),) for start, stop in itertools.pairwise(bounds)]
    messages = [Message(rank, None, [array[run]]) for rank, run in enumerate(runs)]
    parts = [message.arrays[0] for message in comm.deliver(backend, messages)]
    return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts, axis=1 - dealt)


def _in_one_collective(comm: Communicator, backend: Backend, array: Array, dealt: int, shares: np.ndarray) -> Array:
    """What one rank has for another is a stretch of each of some rows, and travels row after row."""
    collected = np.array(comm.bounds(array.shape[1 - dealt]))
    own = int(np.diff(shares)[comm.rank])
    tail = array.shape[2:]
    words = math.prod(tail) * array.dtype.itemsize // 8
    counts = np.diff(shares) * array.shape[1 - dealt], own * np.diff(collected)
    entries = backend.asarray(array).reshape(-1).view(np.int64).reshape(math.prod(array.shape[:2]), words)

    def taken(entries: Array, starts: np.ndarray, lengths: np.ndarray) -> Array:
        offsets = np.r_[0, np.broadcast_to(lengths, starts.shape).cumsum()]
        return backend.take_runs(entries, backend.asarray(starts.ravel()), backend.asarray(offsets))

    if dealt == 1:
        by_rank = taken(entries, shares[:-1, None] + np.arange(len(array)) * shares[-1], np.diff(shares)[:, None])
        entries = comm.redistribute(backend, by_rank, *counts)
        shape = int(collected[-1]), own
    else:
        by_rank = comm.redistribute(backend, entries, *counts)
        widths = np.diff(collected)
        entries = taken(by_rank, own * collected[:-1] + np.arange(own)[:, None] * widths, widths)
        shape = own, int(collected[-1])
    return entries.reshape(-1).view(array.dtype).reshape(*shape, *tail)
