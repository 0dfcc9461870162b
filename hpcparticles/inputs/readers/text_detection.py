"""Tells the format of a text file from its first lines, and hands it to that format's reader."""

from __future__ import annotations

from collections.abc import Iterator

from hpcparticles.data.particles import Particles
from hpcparticles.inputs.readers import foreign, halo_lists, lammps_data, lammps_dump, table, triangle, xyz
from hpcparticles.inputs.readers.halos import Halos
from hpcparticles.inputs.readers.request import ReadRequest


def read_text(request: ReadRequest, lines: list[str]) -> Particles | Halos | Iterator[Particles]:
    first = next((line.strip() for line in lines if line.strip()), "")
    if first.startswith("ITEM:"):
        return lammps_dump.read_dump(request)
    if lammps_data.is_data_file(lines):
        return lammps_data.read_data_file(request)
    if xyz.is_xyz(lines):
        return xyz.read_xyz(request)
    if halos := halo_lists.read_halo_list(request, first):
        return halos
    foreign.refuse_foreign_text(lines)
    if triangle.is_node_file(lines):
        return triangle.read_node_file(request)
    return table.read_table(request)
