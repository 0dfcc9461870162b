"""Steady heat in a part with a bore along the z axis, from its STL file, alone or under mpiexec.

The bore is held at 1 and the outer wall at 0. Faces that look along the axis are insulated.

mpiexec -n 2 python examples/heat.py tube.stl --spacing 0.05 -o heat.vtp
"""

from __future__ import annotations

import argparse

import numpy as np
from mpi4py import MPI

import hpcparticles as hp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", help="an STL, OBJ, PLY or OFF file")
    parser.add_argument("--spacing", type=float, required=True, help="between the nodes")
    parser.add_argument("-o", "--output", required=True, help=".vtp for ParaView, .h5, or a picture")
    options, comm = parser.parse_args(), MPI.COMM_WORLD

    nodes = hp.place_nodes(options.part, options.spacing, comm=comm)
    inner, insulated = nodes.boundary < 0, abs(nodes.normals[:, 2]) > 0.9
    held = ~inner & ~insulated
    faces_axis = (nodes.normals * nodes.points)[:, :2].sum(axis=1) < 0
    equations = [
        hp.Equations(inner, "laplacian"),
        hp.Equations(held, "value", faces_axis[held]),
        hp.Equations(insulated, dict(zip(("dx", "dy", "dz"), nodes.normals[insulated].T))),
    ]
    temperature = hp.assemble(nodes, 45, equations, degree=3, domain=options.part, comm=comm).solve()
    hp.save(nodes.with_fields(temperature=temperature), options.output, comm=comm)

    radii = np.hypot(*nodes.points.T[:2])
    middle = (comm.allreduce(radii.min(initial=np.inf), MPI.MIN) + comm.allreduce(radii.max(initial=0), MPI.MAX)) / 2
    halfway = temperature[abs(radii - middle) < options.spacing / 2]
    mean = comm.allreduce(halfway.sum()) / comm.allreduce(len(halfway))
    if comm.rank == 0:
        print(f"{nodes.total} nodes; halfway through the wall, the mean temperature is {mean:.4f}")


if __name__ == "__main__":
    main()
