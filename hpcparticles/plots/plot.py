"""The public way to a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.dispatch import draw, require_result, sketch_of
from hpcparticles.plots.style import Style


@collective(own=["ax"])
def plot(
    result: Result | Particles,
    ax: Axes | None = None,
    *,
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    scale: Literal["linear", "log"] | None = None,
    title: str | None = None,
    figsize: Sequence[float] | None = None,
    dpi: float | None = None,
    comm: Comm | None = None,
) -> Figure:
    """A Matplotlib figure of a result, as its command draws it.

    No global state of Matplotlib changes, and pyplot does not know a new figure: show it in a notebook, or call its
    `savefig`.

    Parameters
    ----------
    result : Result or Particles
    ax : Axes, optional
        Only the main panel is drawn, into these.
    limits : (float, float), optional
        Of the colors, or of the curve where there are none.
    cmap : str, optional
        A color map of Matplotlib.
    scale : "linear" or "log", optional
        Of what `limits` bounds.
    title : str, optional
        Plain text, with no formulas.
    figsize : (float, float), optional
        In inches.
    dpi : float, optional
    comm : mpi4py communicator, optional
        Every rank passes its part, and gets the figure of the whole.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If an option of the figure is wrong, or if several ranks hold the result and `comm` is not theirs.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.plot(hp.pack("disk", 10), title="Disks").axes[0].get_title()
    'Disks'
    """
    ranks = Communicator.of(comm)
    with ranks.guard():
        require_result(result)
        if ax is not None and not isinstance(ax, Axes):
            raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
        style = Style.of(limits, cmap, scale, title, figsize, dpi)
        if result.ranks == 1:
            return draw(result, sketch_of(result, Communicator()), ax, style)
        if ranks.size != result.ranks:
            raise InputError(f"this is one part of a result that {result.ranks} ranks hold; pass their comm to draw it")
        return draw(result, sketch_of(result, ranks), ax, style)
