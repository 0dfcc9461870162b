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
    if spectrum.parameters.get("structure_factor"):
        _draw_structure_factor(axes, spectrum)
    else:
        _draw_power(axes, spectrum)
    axes.legend(frameon=False)
    return figure_of(axes)


def _draw_with_errors(axes: Axes, spectrum: Spectrum, values: np.ndarray, name: str) -> None:
    errors = np.abs(values) * (2 / np.maximum(spectrum.modes, 1)) ** 0.5
    (line,) = axes.plot(spectrum.k, values, ".-", label=f"{name} by {literal(spectrum.parameters.get('method'))}")
    band = values - errors, values + errors
    axes.fill_between(
        spectrum.k, *band, color=line.get_color(), alpha=0.25, linewidth=0, label="±1σ for a Gaussian field"
    )


def _draw_structure_factor(axes: Axes, spectrum: Spectrum) -> None:
    _draw_with_errors(axes, spectrum, spectrum.power / spectrum.shot_noise, "$S(k)$")
    axes.axhline(1, color="0.4", linestyle=":", label="independent points")
    axes.set(xlim=(0, None), ylim=(0, None), xlabel=with_unit("$k$", spectrum.length_unit, -1), ylabel="$S(k)$")


def _draw_power(axes: Axes, spectrum: Spectrum) -> None:
    _draw_with_errors(axes, spectrum, spectrum.power, _name(spectrum))
    for order, values in sorted(spectrum.poles.items()):
        if order > 0 and order % 2 == 0:
            (line,) = axes.plot(
                spectrum.k, np.abs(values), "-", linewidth=1, label=f"$|P_{{{order}}}|$, open where negative"
            )
            for shown, face in ((values > 0, line.get_color()), (values < 0, "white")):
                axes.plot(spectrum.k[shown], np.abs(values[shown]), "o", color=line.get_color(), mfc=face, ms=3.5)
    if spectrum.shot_noise:
        axes.axhline(spectrum.shot_noise, color="0.4", linestyle=":", label="shot noise, not subtracted")
    sides = spectrum.box[1] - spectrum.box[0]
    lattice = spectrum.domain.lattice if spectrum.domain else None
    volume = sides.prod() if lattice is None else abs(np.linalg.det(lattice))
    nyquist = np.pi * (cast(int, spectrum.parameters.get("particles", 0)) / volume) ** (1 / len(sides))
    if nyquist:
        axes.axvline(nyquist, color="0.4", linestyle="--", linewidth=0.8, label="Nyquist frequency of the particles")
    axes.set(xscale="log", xlabel=with_unit("$k$", spectrum.length_unit, -1))
    axes.set(yscale="log", ylabel=with_unit("$P(k)$", spectrum.length_unit, len(sides)))
    if axes.get_xlim()[1] < 300 * axes.get_xlim()[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
