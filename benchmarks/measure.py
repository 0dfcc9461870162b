"""Timing, and the tables of the docs."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
ONE_THREAD: dict[str, Any] = {"backend": "cpu", "threads": 1}


class Row(NamedTuple):
    case: str
    ours: float
    peer_name: str = ""
    peer: float = 0.0

    def cells(self) -> list[str]:
        against = [self.peer_name, f"{self.peer:.3g}", f"{self.peer / self.ours:.3g}×"] if self.peer else []
        return [self.case, f"{self.ours:.3g}", *against]


def timed(function: Callable[[], Any], budget: float = 4.0) -> tuple[float, Any]:
    """The best of up to five calls, or of as many as start within `budget` seconds, and the last result.

    A first call may wait long for fresh memory, so only a very slow one goes without a second.
    """
    times: list[float] = []
    while len(times) < 5 and sum(times) < (max(budget, 15) if len(times) == 1 else budget):
        result = None  # frees the last one first
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def publish(name: str, header: list[str], rows: list[list[str]]) -> None:
    """Replaces the table between the two marks of this name, on whichever page has them."""
    mark = f"<!-- {name} -->\n"
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    (page,) = [page for page in pages if mark in page.read_text(encoding="utf-8")]
    table = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    before, _, after = page.read_text(encoding="utf-8").split(mark)
    page.write_text(f"{before}{mark}\n{table}\n{mark}{after}", encoding="utf-8")
