"""Power spectra."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.spectrum.result import Spectrum
from hpcparticles.plots.figures import figure_of, literal, panels
from hpcparticles.plots.labels import with_unit


def _name(spectrum: Spectrum) -> str:
    if spectrum.parameters.get("other"):
        return "cross spectrum"
    return "monopole" if spectrum.poles else "$P(k)$"


def draw(spectrum: Spectrum, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 6.4, 4.6)
    settings = spectrum.parameters
    errors = np.abs(spectrum.power) * (2 / np.maximum(spectrum.modes, 1)) ** 0.5
    (line,) = axes.plot(
        spectrum.k, spectrum.power, ".-", label=f"{_name(spectrum)} by {literal(settings.get('method'))}"
    )
    band = spectrum.power - errors, spectrum.power + errors
    axes.fill_between(
        spectrum.k, *band, color=line.get_color(), alpha=0.25, linewidth=0, label="±1σ for a Gaussian field"
    )
    for order, values in sorted(spectrum.poles.items()):
        if order > 0 and order % 2 == 0:
            (line,) = axes.plot(
                spectrum.k, np.abs(values), "-", linewidth=1, label=f"$|P_{{{order}}}|$, open where negative"
            )
            for shown, face in ((values > 0, line.get_color()), (values < 0, "white")):
                axes.plot(spectrum.k[shown], np.abs(values[shown]), "o", color=line.get_color(), mfc=face, ms=3.5)
    if spectrum.shot_noise:
        axes.axhline(spectrum.shot_noise, color="0.4", linestyle=":", label="shot noise, not subtracted")
    nyquist = np.pi * (cast(int, settings.get("particles", 0)) / np.prod(spectrum.box[1] - spectrum.box[0])) ** (1 / 3)
    if nyquist:
        axes.axvline(nyquist, color="0.4", linestyle="--", linewidth=0.8, label="Nyquist frequency of the particles")
    axes.set(xscale="log", xlabel=with_unit("$k$", spectrum.length_unit, -1))
    axes.set(yscale="log", ylabel=with_unit("$P(k)$", spectrum.length_unit, 3))
    if axes.get_xlim()[1] < 300 * axes.get_xlim()[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    return figure_of(axes)
