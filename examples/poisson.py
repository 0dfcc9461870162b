"""Poisson's equation in a disk or a ball with a hole, alone or under mpiexec.

The value is given on the outer wall, and the normal derivative on the hole, which has a layer of ghost nodes.

python examples/poisson.py --spacing 0.02 -o poisson.png
mpiexec -n 2 python examples/poisson.py --dims 3 --spacing 0.016 --petsc
"""

from __future__ import annotations

import argparse
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.sparse import vstack
from scipy.sparse.linalg import spsolve

import hpcparticles as hp

COMM = MPI.COMM_WORLD
HOLE_CENTER, HOLE_RADIUS = np.array([0.2, 0.1, 0.0]), 0.35
WAVE = np.array([3.0, 2.0, 1.0])  # the solution is sin(WAVE · x + 1)
INSIDE, WALL, HOLE, GHOST = range(4)


class Nodes(NamedTuple):
    points: np.ndarray
    kinds: np.ndarray


def own_share(count: int) -> np.ndarray:
    return np.array_split(np.arange(count), COMM.size)[COMM.rank]


def directions(dims: int, spacing: float) -> np.ndarray:
    """This rank's share of evenly spread points on the unit circle or sphere."""
    count = round(2 * np.pi / spacing if dims == 2 else 4 * np.pi / spacing**2)
    steps = own_share(count) + 0.5
    z = np.zeros(len(steps)) if dims == 2 else 1 - 2 * steps / count
    angle = steps * (2 * np.pi / count if dims == 2 else np.pi * (1 + 5**0.5))
    return np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])[:, :dims]


def make_nodes(dims: int, spacing: float) -> Nodes:
    side, center = int(2 / spacing) + 1, HOLE_CENTER[:dims]
    sites = np.column_stack(np.unravel_index(own_share(side**dims), (side,) * dims))
    lattice = (sites + 0.15 * np.sin(1e3 * (sites @ WAVE[:dims] ** 0.5)[:, None] * WAVE[:dims])) * spacing - 1
    clearance = np.minimum(1 - np.linalg.norm(lattice, axis=1), np.linalg.norm(lattice - center, axis=1) - HOLE_RADIUS)
    rim = directions(dims, spacing / HOLE_RADIUS)
    parts = [lattice[clearance > spacing / 2], directions(dims, spacing)]
    parts += [center + HOLE_RADIUS * rim, center + (HOLE_RADIUS - spacing) * rim]
    return Nodes(np.concatenate(parts), np.repeat([INSIDE, WALL, HOLE, GHOST], [len(part) for part in parts]))


def exact(points: np.ndarray) -> np.ndarray:
    return np.sin(points @ WAVE[: points.shape[1]] + 1)


def equations(nodes: Nodes) -> list[hp.Equations]:
    """The nodes on the hole obey the PDE. Each one's ghost carries the boundary condition there."""
    points, kinds = nodes
    wave, rim = WAVE[: points.shape[1]], points[kinds == HOLE]
    normals, obeys = (HOLE_CENTER[: len(wave)] - rim) / HOLE_RADIUS, (kinds == INSIDE) | (kinds == HOLE)
    along_normal = dict(zip(("dx", "dy", "dz"), normals.T))
    return [
        hp.Equations(obeys, "laplacian", -(wave @ wave) * exact(points[obeys])),
        hp.Equations(kinds == WALL, "value", exact(points[kinds == WALL])),
        hp.Equations(kinds == GHOST, along_normal, normals @ wave * np.cos(rim @ wave + 1), at=rim),
    ]


def solve_directly(system: hp.System) -> np.ndarray:
    """Rank 0 factors the whole matrix, so this is for small problems."""
    rows, sides = COMM.gather(system.matrix()), COMM.gather(system.rhs)
    if COMM.rank:
        return COMM.scatter(None)
    solution = spsolve(vstack(rows).tocsc(), np.concatenate(sides))
    return COMM.scatter(np.split(solution, np.cumsum([len(side) for side in sides])[:-1]))


def solve_with_petsc(system: hp.System, rough: hp.System) -> np.ndarray:
    """GMRES, preconditioned by algebraic multigrid on the `rough` system, which has small stencils."""
    from petsc4py import PETSc

    matrix, rhs = system.petsc()
    solver, solution = PETSc.KSP().create(COMM), matrix.createVecRight()
    solver.setOperators(matrix, rough.petsc()[0])
    solver.setType("gmres")
    solver.getPC().setType("hypre")
    solver.setTolerances(rtol=1e-10, max_it=500)
    solver.setErrorIfNotConverged(True)
    PETSc.Options().setValue("pc_hypre_boomeramg_coarsen_type", "HMIS")
    PETSc.Options().setValue("pc_hypre_boomeramg_interp_type", "ext+i")
    PETSc.Options().setValue("pc_hypre_boomeramg_P_max", 4)
    solver.setFromOptions()
    solver.solve(rhs, solution)
    if COMM.rank == 0:
        print(f"{solver.getIterationNumber()} iterations")
    return solution.getArray().copy()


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
    parser.add_argument("--petsc", action="store_true", help="solve on all ranks, with petsc4py")
    parser.add_argument("-o", "--output", help="a picture; in 3D, of the slice z = 0")
    options = parser.parse_args()

    nodes = make_nodes(options.dims, options.spacing)
    k, rough_k = (35, 13) if options.dims == 2 else (75, 27)
    system = hp.assemble(nodes.points, k, equations(nodes), degree=4, comm=COMM)
    if options.petsc:
        solution = solve_with_petsc(system, hp.assemble(nodes.points, rough_k, equations(nodes), degree=2, comm=COMM))
    else:
        solution = solve_directly(system)
    is_real = nodes.kinds != GHOST
    errors = (solution - exact(nodes.points))[is_real]
    squares, count = COMM.allreduce(np.array([errors @ errors, len(errors)]))
    if COMM.rank == 0:
        print(f"{count:.0f} nodes, root mean square error {np.sqrt(squares / count):.4g}")
    if options.output:
        shown = is_real & (abs(nodes.points[:, 2:]) < options.spacing / 2).all(axis=1)
        draw(nodes.points[shown], solution[shown], options.output)


if __name__ == "__main__":
    main()
