"""Poisson's equation in a disk or a ball with a hole, alone or under mpiexec.

The value is given on the outer wall, and the normal derivative on the hole.

python examples/poisson.py --spacing 0.02 -o poisson.png
mpiexec -n 2 python examples/poisson.py --dims 3 --spacing 0.016 --petsc
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hpcparticles as hp

COMM = MPI.COMM_WORLD
HOLE_CENTER, HOLE_RADIUS = np.array([0.2, 0.1, 0.0]), 0.35
WAVE = np.array([3.0, 2.0, 1.0])  # the solution is sin(WAVE · x + 1)


def shell_distance(points: np.ndarray) -> np.ndarray:
    from_hole = np.linalg.norm(points - HOLE_CENTER[: points.shape[1]], axis=1) - HOLE_RADIUS
    return np.maximum(np.linalg.norm(points, axis=1) - 1, -from_hole)


def exact(points: np.ndarray) -> np.ndarray:
    return np.sin(points @ WAVE[: points.shape[1]] + 1)


def equations(nodes: hp.Nodes) -> list[hp.Equations]:
    points, inner = nodes.points, nodes.boundary < 0
    wall = ~inner & (np.linalg.norm(points, axis=1) > 0.99)
    hole = ~inner & ~wall
    wave, normals = WAVE[: points.shape[1]], nodes.normals[hole]
    return [
        hp.Equations(inner, "laplacian", -(wave @ wave) * exact(points[inner])),
        hp.Equations(wall, "value", exact(points[wall])),
        hp.Equations(hole, dict(zip(("dx", "dy", "dz"), normals.T)), normals @ wave * np.cos(points[hole] @ wave + 1)),
    ]


def draw(points: np.ndarray, solution: np.ndarray, path: str) -> None:
    parts = COMM.gather(np.column_stack([points[:, :2], solution, solution - exact(points)]))
    if COMM.rank == 0:
        x, y, values, errors = np.concatenate(parts).T
        figure, limit = Figure((10, 4), layout="constrained"), abs(errors).max()
        styles = {"solution": {"c": values}, "error": {"c": errors, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}}
        for axes, (title, style) in zip(figure.subplots(1, 2), styles.items()):
            figure.colorbar(axes.scatter(x, y, s=6e4 / len(x), linewidths=0, **style), label=title)
            axes.set(aspect="equal", xlabel="x", ylabel="y")
        figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dims", type=int, choices=[2, 3], default=2)
    parser.add_argument("--spacing", type=float, default=0.02, help="between the nodes")
    parser.add_argument("--petsc", action="store_true", help="insist on PETSc")
    parser.add_argument("-o", "--output", help="a picture; in 3D, of the slice z = 0")
    options = parser.parse_args()

    nodes = hp.place_nodes(shell_distance, options.spacing, box=[[-1] * options.dims, [1] * options.dims], comm=COMM)
    system = hp.assemble(nodes, 35 if options.dims == 2 else 75, equations(nodes), degree=4, comm=COMM)
    solution = system.solve(solver="petsc" if options.petsc else "auto")
    errors = solution - exact(nodes.points)
    squares, count = COMM.allreduce(np.array([errors @ errors, len(errors)]))
    if COMM.rank == 0:
        print(f"{count:.0f} nodes, root mean square error {np.sqrt(squares / count):.4g}")
    if options.output:
        shown = (abs(nodes.points[:, 2:]) < options.spacing / 2).all(axis=1)
        draw(nodes.points[shown], solution[shown], options.output)


if __name__ == "__main__":
    main()
