"""How a job saves and restores its state, without knowing about files."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

from hpcparticles.backend import Array


class State(NamedTuple):
    rows: dict[str, Array]  # this rank's rows; on restoring, any rank may get any of them
    notes: dict[str, Any]  # plain values, the same on every rank


class Checkpoints:
    """Keeps none; `Checkpoint` keeps them in a file. Every method is collective."""

    resumed = False  # whether there is a checkpoint of this run
    signalled = False  # whether a signal to stop has reached this rank; reading it is not collective

    def pass_over(self, job: str, settings: dict[str, Any]) -> None:
        """In place of `restore`, for a job that does all its work anew. The checkpoint must still be of this run."""

    def finished_runs(self, job: str) -> list[Any]:
        """Plain values for the runs of a series that are done. The job appends to this list, and it is saved too."""
        return []

    def restore(self, job: str, settings: dict[str, Any]) -> State | None:
        """Called at the start of a run, with all that decides the result, as plain values that all ranks share.

        An array stands for itself by a digest. That may be given as a collective function of no arguments, which is
        called only if a checkpoint is written or read. Keep the name and the form of a released setting.
        """
        return None

    def listening(self) -> contextlib.AbstractContextManager[object]:
        """Within it, a signal to stop makes a checkpoint due."""
        return contextlib.nullcontext()

    def due(self) -> bool:
        return False

    def save(self, state: State) -> None:
        """May raise Interrupted, once the state is safe."""
