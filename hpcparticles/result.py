"""What the results of all jobs have in common."""

from dataclasses import dataclass, field
from typing import ClassVar

from hpcparticles.hints import Setting


@dataclass(frozen=True, repr=False)
class Result:
    """The base of every job's result.

    `parameters` has the settings of the run, as its file records them. `ranks` is how many ranks hold a part.
    """

    kind: ClassVar[str]  # as its file records it
    parameters: dict[str, Setting] = field(default_factory=dict, kw_only=True)
    ranks: int = field(default=1, kw_only=True)

    def _summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary_line(self, self._summary(), self.ranks)


def summary_line(result: object, summary: str, ranks: int) -> str:
    return f"<{type(result).__name__}: {summary}{f'; one part of {ranks}' * (ranks > 1)}>"
