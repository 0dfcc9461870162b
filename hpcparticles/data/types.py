"""The types of the public functions' parameters."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend.choice import BackendName as BackendName


class Comm(Protocol):
    """An mpi4py intracommunicator, such as `MPI.COMM_WORLD`."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...

    def Dup(self) -> Comm: ...


Ranks: TypeAlias = Any  # our own wrapper of a Comm, which lies a layer above
Corners: TypeAlias = tuple[np.ndarray, np.ndarray]
BoxLike: TypeAlias = float | tuple[ArrayLike, ArrayLike] | Sequence[float] | np.ndarray  # a side, or two corners
Sizes: TypeAlias = float | Sequence[float] | np.ndarray  # one length for all axes, or one for each
Counts: TypeAlias = int | Sequence[int] | np.ndarray
Flags: TypeAlias = bool | Sequence[bool] | np.ndarray
PathLike: TypeAlias = str | os.PathLike[str]
Setting: TypeAlias = str | Sequence[str] | BoxLike | None


class Running(TypedDict):
    """Where and how a job runs: the keywords that all of them take."""

    comm: Comm | None
    backend: BackendName
    threads: int | None
    blocks: int | None
