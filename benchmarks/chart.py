"""Draws the ratios to other packages. As a script, it also makes the tables anew from figures.csv."""

from __future__ import annotations

import figures
from matplotlib.figure import Figure
from measure import ROOT


def draw() -> None:
    """A line for each benchmark and package, with a dot for each case."""
    groups = [group for group in figures.by_package(figures.read()) if figures.package_of(group[0].peer)]
    figure = Figure((9, 0.17 * len(groups) + 1), layout="constrained")
    axes = figure.subplots()
    for line, group in enumerate(groups):
        ratios = [float(each.ratio) for each in group]
        colors = ["tab:blue" if ratio >= 1 else "tab:orange" for ratio in ratios]
        axes.scatter(ratios, [line] * len(ratios), 22, colors, zorder=2)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="times as fast as the peer, on one thread", ylim=(len(groups) - 0.3, -0.7))
    axes.xaxis.set_major_formatter("{x:g}")
    labels = [f"{group[0].benchmark}: {figures.package_of(group[0].peer)}" for group in groups]
    axes.set_yticks(range(len(groups)), labels, fontsize=8)
    axes.tick_params("x", labeltop=True)
    axes.grid(color="0.92")
    figure.savefig(ROOT / "docs" / "images" / "ratios.png", dpi=90)


if __name__ == "__main__":
    figures.publish_tables()
    draw()
