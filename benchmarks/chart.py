"""Draws the ratios to other packages that the tables of docs/performance.md hold."""

from __future__ import annotations

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent / "docs"
_ROW = re.compile(r"^\| (.+?) \| \S+ \| (.+?) \| \S+ \| \*\*(\S+)×\*\* \|$", re.MULTILINE)
_NO_PACKAGE = re.compile(
    r"\bours?\b|uniform points|\bbox\b|separate|shuffled|without|yardstick|disks|plain read|one operator"
    r"|five images|one a kernel|spacings wide|one run|one size"
)


def draw() -> None:
    rows = _ROW.findall((DOCS / "performance.md").read_text(encoding="utf-8"))
    bars = {
        f"{case}: {peer}".replace("`", ""): float(ratio) for case, peer, ratio in rows if not _NO_PACKAGE.search(peer)
    }
    figure = Figure((11, 0.22 * len(bars) + 0.8), layout="constrained")
    axes = figure.subplots()
    drawn = axes.barh(list(bars), [ratio - 1 for ratio in bars.values()], left=1)
    axes.bar_label(drawn, [f"{ratio:g}" for ratio in bars.values()], padding=3, fontsize=8)
    axes.set(xscale="log", xlabel="times as fast as the peer, on one thread")
    axes.set_xlim(min(bars.values()) / 2, 2 * max(bars.values()))  # room for the labels
    axes.set_ylim(len(bars) - 0.4, -0.6)
    axes.tick_params("y", labelsize=8)
    figure.savefig(DOCS / "images" / "ratios.png", dpi=90)


if __name__ == "__main__":
    draw()
