"""The report of `compare`."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hpcparticles.jobs.density.evaluation.models import HALO_RADIUS
from hpcparticles.jobs.density.evaluation.scores import Evaluation
from hpcparticles.plots.density import color_scale
from hpcparticles.plots.figures import new_figure


def draw_report(evaluation: Evaluation) -> Figure:
    truth = evaluation.truth
    count = len(evaluation.scores)
    figure = new_figure(max(2.6 * (count + 1), 14), 13)
    panels, footer = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 1])[:, 0]
    axes = panels.subplots(4, count + 1, sharey="row")
    colors, scale = color_scale(truth)
    assert scale.vmin is not None
    placing = {"origin": "lower", "extent": (-HALO_RADIUS, HALO_RADIUS) * 2}
    middle = len(truth) // 2
    x = ((np.arange(len(truth)) + 0.5) / len(truth) * 2 - 1) * HALO_RADIUS
    waves = np.arange(1, len(evaluation.spectrum) + 1)
    images = {"analytic": truth} | {method: scores.image for method, scores in evaluation.scores.items()}
    for column, (name, image) in zip(axes.T, images.items()):
        column[0].set_title(name)
        density = column[0].imshow(image.T, cmap=colors, norm=scale, **placing)
        ratios = np.where(truth > 0, np.maximum(image, 1e-30) / np.maximum(truth, 1e-30), np.nan)
        ratio = column[1].imshow(ratios.T, cmap="RdBu_r", norm=LogNorm(0.25, 4), **placing)
        column[2].semilogy(x, image[:, middle], x, truth[:, middle], "k", linewidth=0.8)
        column[2].set(xlabel="x", ylim=(scale.vmin, 2 * truth.max()))
        column[3].set_xlabel("waves across the box")
        if name in evaluation.scores:
            low, median, high = np.quantile(evaluation.scores[name].spectra, [0, 0.5, 1], axis=0)
            column[3].fill_between(waves, low, high, alpha=0.35)
            column[3].loglog(waves, median, linewidth=0.8)
        column[3].loglog(waves, evaluation.spectrum, "k", linewidth=0.8)
    panels.colorbar(density, ax=axes[0], label="mass per area", pad=0.01)
    panels.colorbar(ratio, ax=axes[1], label="estimate / analytic", pad=0.01)
    axes[2, 0].set_ylabel("cross section at y = 0")
    axes[3, 0].set_ylabel("power: median and range")
    header, *rows = evaluation.table()
    table = footer.subplots()
    table.axis("off")
    table.table(rows, colLabels=header, bbox=(0.05, 0, 0.9, 1), cellLoc="center")
    samples = len(next(iter(evaluation.scores.values())).spectra)
    case = f"{samples} samples of {evaluation.particles} particles on {len(truth)}³, projected along z"
    figure.suptitle(f"{evaluation.model.upper()}: {case}")
    return figure
