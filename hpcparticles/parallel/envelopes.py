"""All the messages that one rank has for another, as one buffer.

It has the length of a label, the label, and then the bytes of each array. The label lists headers, shapes and types.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array

_ALIGNMENT = 16  # of each part, so that arrays can be used where they arrive


class Message(NamedTuple):
    rank: int  # the destination when sent, and the source when received
    header: Any
    arrays: Sequence[Array]


def _padded(size: int) -> int:
    return size + -size % _ALIGNMENT


def sealed(source: int, messages: Sequence[Message], has_arrays: bool) -> bytes:
    """Without `has_arrays`, it only announces the arrays, which follow in messages of their own."""
    contents = [(each.header, [(array.shape, array.dtype.str) for array in each.arrays]) for each in messages]
    label = pickle.dumps((source, has_arrays, contents), 5)
    parts = [len(label).to_bytes(_ALIGNMENT, "little"), label]
    if has_arrays:
        parts += [array.tobytes() for each in messages for array in each.arrays]
    return b"".join([part.ljust(_padded(len(part))) for part in parts])


def opened(envelope: np.ndarray, allocate: Callable[[tuple[int, ...], str], Array]) -> tuple[bool, list[Message]]:
    """Whether it has the arrays, and its messages. `allocate` makes room for arrays that are only announced."""
    data = envelope.data
    length = int.from_bytes(data[:_ALIGNMENT], "little")
    source, has_arrays, contents = pickle.loads(data[_ALIGNMENT : _ALIGNMENT + length])
    start = _ALIGNMENT + _padded(length)

    def next_array(shape: tuple[int, ...], dtype: str) -> np.ndarray:
        nonlocal start
        array: np.ndarray = np.ndarray(shape, dtype, envelope, start)
        start += _padded(array.nbytes)
        return array

    array_of = next_array if has_arrays else allocate
    return has_arrays, [Message(source, header, [array_of(*each) for each in layouts]) for header, layouts in contents]
