"""A table's columns in the few types that other programs' formats have."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Table
from hpcparticles.errors import InputError
from hpcparticles.outputs.names import distinct_names
from hpcparticles.outputs.text_rows import Coded
from hpcparticles.parallel.communicator import Communicator


def _plain_column(name: str, given: Array) -> np.ndarray:
    values = np.asarray(to_host(given))
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "surrogateescape")
    elif values.dtype.kind in "OMT":
        values = values.astype(object).astype(str)
    elif values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    elif values.dtype.kind not in "biufU":
        raise InputError(f"the values of {name!r} are of the type {values.dtype}, which is neither numbers nor text")
    if values.dtype.kind == "f" and values.dtype.itemsize not in (4, 8):
        values = values.astype(np.float64)
    width = math.prod(values.shape[1:])
    return values.reshape(len(values)) if width == 1 else values.reshape(len(values), width)


def plain_columns(comm: Communicator, table: Table) -> Table:
    """Flags, integers, floats, doubles or text, of one type on all ranks, and with a second axis only for vectors."""
    plain = {name: _plain_column(name, values) for name, values in table.items()}
    if comm.size == 1:
        return plain
    own_types = {name: values.dtype for name, values in plain.items()}
    has_rows = any(len(values) for values in plain.values())
    gathered = comm.allgather((has_rows, own_types))
    all_types = [types for counts, types in gathered if counts] or [gathered[0][1]]
    return {
        name: values.astype(np.result_type(*{types[name] for types in all_types}), copy=False)
        for name, values in plain.items()
    }


def scalar_columns(table: Table, template: str = "{}_{}", first: int = 0) -> Table:
    """Each component of a vector by itself, under the template with the vector's name and its number."""
    flat: Table = {}
    for name, values in table.items():
        if values.ndim == 1:
            flat[name] = values
        else:
            wanted = [template.format(name, first + number) for number in range(values.shape[1])]
            flat.update(zip(distinct_names(wanted, taken=[*table, *flat]), values.T))
    return flat


def coded(comm: Communicator, text: np.ndarray) -> Coded:
    """With the words of all ranks, in alphabetical order."""
    own_words, places = np.unique(text, return_inverse=True)
    words = sorted(set().union(*comm.allgather(own_words.tolist())))
    return Coded(np.searchsorted(np.array(words, str), own_words)[places].reshape(text.shape), words)
