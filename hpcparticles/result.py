"""What the results of all jobs have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hpcparticles.hints import Setting

if TYPE_CHECKING:
    from hpcparticles.parallel.communicator import Communicator

Sketch = dict[str, np.ndarray]  # what a picture needs of a result: a few small arrays, the same on every rank
Table = dict[str, np.ndarray]  # this rank's rows, by column


@dataclass(frozen=True, repr=False)
class Result:
    """The base of every job's result.

    `parameters` has the settings of the run, as its file records them. `ranks` is how many ranks hold a part.
    """

    kind: ClassVar[str]  # as its file records it, and its key in the table of jobs
    _replicated: ClassVar[bool] = False  # whether every rank has all of it
    parameters: dict[str, Setting] = field(default_factory=dict, kw_only=True)
    ranks: int = field(default=1, kw_only=True)

    def _summary(self) -> str:
        raise NotImplementedError

    def _labels(self) -> dict[str, Setting]:
        """Attributes that only other programs read."""
        return {}

    def _sketch(self, comm: Communicator) -> Sketch:
        return {}

    def _table(self, comm: Communicator) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary_line(self, self._summary(), self.ranks)


def summary_line(result: object, summary: str, ranks: int) -> str:
    return f"<{type(result).__name__}: {summary}{f'; one part of {ranks}' * (ranks > 1)}>"
