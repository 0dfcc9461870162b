"""A round plate with a clamped edge, under a load that rises from one side to the other.

python examples/plate.py --rings 30 -o plate.png
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve

import hpcparticles as hp


def ring(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) / count + 100 * radius)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def exact(points: np.ndarray) -> np.ndarray:
    """It and its slope vanish on the unit circle."""
    return (1 - (points**2).sum(axis=1)) ** 2 * np.exp(points[:, 0])


def load(points: np.ndarray) -> np.ndarray:
    """The biharmonic of `exact`."""
    x, squares = points[:, 0], (points**2).sum(axis=1)
    return (squares**2 + (16 * x + 46) * squares + 32 * x * x + 112 * x + 33) * np.exp(x)


def deflection(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """An edge has two conditions. Its nodes carry the first, and a ring of ghosts outside it the second."""
    inner = np.concatenate([ring(step / rings, max(6 * step, 1)) for step in range(rings)])
    edge = ring(1, 6 * rings)
    nodes = np.concatenate([inner, edge, edge * (1 + 1 / rings)])
    kinds = np.repeat(["inner", "edge", "ghost"], [len(inner), len(edge), len(edge)])
    equations = [
        hp.Equations(kinds == "inner", "biharmonic", load(inner)),
        hp.Equations(kinds == "edge", "value", 0),
        hp.Equations(kinds == "ghost", {"dx": edge[:, 0], "dy": edge[:, 1]}, 0, at=edge),
    ]
    system = hp.assemble(nodes, 60, equations, degree=6)
    return nodes[kinds != "ghost"], spsolve(system.matrix().tocsc(), system.rhs)[kinds != "ghost"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rings", type=int, default=30, help="of nodes, from the center to the edge")
    parser.add_argument("-o", "--output", help="a picture")
    options = parser.parse_args()
    nodes, found = deflection(options.rings)
    errors = found - exact(nodes)
    print(f"{len(nodes)} nodes, root mean square error {np.sqrt(np.mean(errors**2)):.4g}")
    if options.output:
        figure = Figure((10, 4), layout="constrained")
        for axes, (title, values) in zip(figure.subplots(1, 2), {"deflection": found, "error": errors}.items()):
            figure.colorbar(axes.tripcolor(*nodes.T, values, shading="gouraud"), label=title)
            axes.set(aspect="equal", xlabel="x", ylabel="y")
        figure.savefig(options.output)


if __name__ == "__main__":
    main()
