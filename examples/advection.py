"""The cosine bell and the vortex roll-up on the unit sphere, alone or under mpiexec.

python examples/advection.py bell --turns 10 -o bell.png
mpiexec -n 3 python examples/advection.py vortex --nodes md04096.mat -o vortex.png
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hpcparticles as hp

COMM = MPI.COMM_WORLD


def spiral_nodes(count: int) -> np.ndarray:
    """This rank's share of a Fibonacci spiral."""
    steps = np.array_split(np.arange(count) + 0.5, COMM.size)[COMM.rank]
    z, angle = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    return np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


def bell(points: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The velocity, a rigid rotation over the poles, and the exact height."""
    arc = np.arccos(np.clip(points @ [np.cos(time), 0, -np.sin(time)], -1, 1))
    return np.cross([0, 1, 0], points), np.where(arc < 1 / 3, (1 + np.cos(3 * np.pi * arc)) / 2, 0)


def vortex(points: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    x, y, _ = points.T
    radius = np.maximum(3 * np.hypot(x, y), 1e-12)
    spin = 1.5 * 3**0.5 * np.tanh(radius) / (np.cosh(radius) ** 2 * radius)
    return spin[:, None] * np.cross([0, 0, 1], points), 1 - np.tanh(radius / 5 * np.sin(np.arctan2(y, x) - spin * time))


def advect(stencils: hp.Stencils, velocity: np.ndarray, height: np.ndarray, duration: float) -> np.ndarray:
    speed = np.linalg.norm(velocity, axis=1)
    steps = int(np.ceil(duration * stencils.total**0.5 * 0.75))
    step = duration / steps

    def rate(values: np.ndarray) -> np.ndarray:
        drift = sum(along * stencils.apply(name, values) for along, name in zip(velocity.T, ("dx", "dy", "dz")))
        return speed * stencils.apply("hyperviscosity", values) - drift

    for _ in range(steps):  # Runge-Kutta of the fourth order
        first = rate(height)
        second = rate(height + step / 2 * first)
        third = rate(height + step / 2 * second)
        height = height + step / 6 * (first + 2 * second + 2 * third + rate(height + step * third))
    return height


def draw(stencils: hp.Stencils, height: np.ndarray, error: np.ndarray, axis: int, path: str) -> None:
    """The half of the sphere that faces `axis`, interpolated to pixels."""
    across = np.stack(np.meshgrid(*[np.linspace(-1, 1, 300)] * 2), axis=-1)
    inside = (across**2).sum(axis=2) < 1
    pixels = np.insert(across[inside], axis, np.sqrt(1 - (across[inside] ** 2).sum(axis=1)), axis=1)
    own = pixels[: None if COMM.rank == 0 else 0]
    to_pixels = hp.build_stencils(stencils.points, 20, operators=["value"], surface="sphere", at=own, comm=COMM)
    values = to_pixels.apply("value", np.column_stack([height, error]))
    if COMM.rank == 0:
        figure, images = Figure((10, 4.2), layout="constrained"), np.full((*inside.shape, 2), np.nan)
        images[inside], limit = values, abs(values[:, 1]).max()
        styles = {"height": {}, "error": {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}}
        for axes, image, (title, style) in zip(figure.subplots(1, 2), np.moveaxis(images, 2, 0), styles.items()):
            figure.colorbar(axes.imshow(image, origin="lower", **style), label=title)
            axes.set_axis_off()
        figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", choices=["bell", "vortex"])
    parser.add_argument("--nodes", help="a file of nodes on the unit sphere; by default 4,096 on a spiral")
    parser.add_argument("--turns", type=int, default=1, help="of the bell")
    parser.add_argument("-o", "--output", help="a picture")
    options = parser.parse_args()
    problem, duration, axis = (bell, 2 * np.pi * options.turns, 0) if options.problem == "bell" else (vortex, 3, 2)

    nodes = hp.read_particles(options.nodes, comm=COMM) if options.nodes else spiral_nodes(4096)
    operators = ["dx", "dy", "dz", "hyperviscosity"]
    stencils = hp.build_stencils(nodes, 60, operators=operators, degree=6, surface="sphere", order="hilbert", comm=COMM)
    height = advect(stencils, *problem(stencils.points, 0), duration)
    exact = problem(stencils.points, duration)[1]
    squares = COMM.allreduce(np.array([((height - exact) ** 2).sum(), (exact**2).sum()]))
    if COMM.rank == 0:
        print(f"relative l2 error {np.sqrt(squares[0] / squares[1]):.4g}")
    if options.output:
        draw(stencils, height, height - exact, axis, options.output)


if __name__ == "__main__":
    main()
