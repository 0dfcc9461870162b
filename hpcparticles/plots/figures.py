"""Figures that need no display, and how they are saved."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hpcparticles.io.output import replacing
from hpcparticles.parallel.communicator import Communicator


def new_figure(width: float, height: float) -> Any:
    return Figure((width, height), layout="constrained")


def save_figure(figure: Figure, path: Path, format: str | None = None) -> None:
    with replacing(Communicator(), path) as partial:
        figure.savefig(partial, format=format or path.suffix[1:].lower(), dpi=150)


def literal(text: Any) -> str:
    """A user's text, such as a file name, made safe from Matplotlib's markup and from XML."""
    return "".join(character if character.isprintable() else "?" for character in str(text)).replace("$", r"\$")
