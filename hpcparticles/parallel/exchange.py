"""A fixed exchange of rows between neighboring ranks, planned once and run at every step."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator, Message


class RowExchange:
    """Fetches the foreign rows of a distributed array, among the table of rows that each rank `wants`.

    `places` is where each of those lies, if the fetched rows follow the `owned` ones.
    """

    def __init__(self, comm: Communicator, backend: Backend, owned: int, wants: Array) -> None:
        self.comm, self.backend, self.owned = comm, backend, owned
        bounds = comm.bounds(owned)
        places = wants - bounds[comm.rank]
        outside = (places < 0) | (places >= owned)
        self.exposed = outside.any(axis=1).view(np.uint8)
        foreign = backend.distinct([wants[outside]])
        if len(foreign):
            places[outside] = owned + backend.xp.searchsorted(foreign, wants[outside])
        self.length = owned + len(foreign)
        self.places = places.astype(np.uint32)
        if self.length >= 1 << 32:
            raise InputError(f"a rank needs {self.length} rows, and can number 2³²; use more ranks")
        cuts = np.searchsorted(to_host(foreign), bounds).tolist()
        ranks = np.flatnonzero(np.diff(cuts)).tolist()
        self._sources = [(rank, slice(cuts[rank], cuts[rank + 1])) for rank in ranks]
        requests = [Message(rank, None, [foreign[rows] - bounds[rank]]) for rank, rows in self._sources]
        self._destinations = [(rank, rows) for rank, _, (rows,) in comm.deliver(backend, requests)]

    def ghosts(self, values: Array) -> Array | None:
        """It is no collective: only the ranks that share rows wait for each other."""
        if not (self._sources or self._destinations):
            return None
        backend = self.backend
        outgoing = [
            Message(rank, None, [backend.for_mpi(backend.xp.take(values, rows, axis=0))])
            for rank, rows in self._destinations
        ]
        ghosts = backend.mpi_buffer((self.length - self.owned, *values.shape[1:]), values.dtype)
        self.comm.transfer(outgoing, [Message(rank, None, [ghosts[rows]]) for rank, rows in self._sources])
        return backend.asarray(ghosts)
