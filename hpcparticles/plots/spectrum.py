"""Power spectra."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpcparticles.plots.figures import figure_of, literal, panels
from hpcparticles.plots.labels import pretty, with_unit
from hpcparticles.result import Sketch
from hpcparticles.spectra.result import Spectrum


def draw(spectrum: Spectrum, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 6.4, 4.6)
    errors = spectrum.power * (2 / spectrum.modes) ** 0.5
    (line,) = axes.plot(spectrum.k, spectrum.power, ".-", label=literal(spectrum.parameters.get("method")))
    axes.fill_between(
        spectrum.k, spectrum.power - errors, spectrum.power + errors, color=line.get_color(), alpha=0.25, linewidth=0
    )
    axes.axhline(spectrum.shot_noise, color="0.4", linestyle=":", label="shot noise")
    inverse, volume = ([pretty(spectrum.length_unit, power)] if spectrum.length_unit else [] for power in (-1, 3))
    axes.set(xscale="log", yscale="log", xlabel=with_unit("$k$", *inverse), ylabel=with_unit("$P(k)$", *volume))
    if spectrum.k[-1] < 1000 * spectrum.k[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    return figure_of(axes)
