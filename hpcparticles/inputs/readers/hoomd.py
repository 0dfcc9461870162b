"""HOOMD's GSD trajectories. The gsd package reads a frame whole, so every rank does, and a skim gives zeros."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.frames import numbered, wanted_frames
from hpcparticles.inputs.readers.named_arrays import per_particle
from hpcparticles.inputs.readers.request import ELEMENTS, SKIMMED_ROWS, TYPES, FileBox, ReadRequest, particles_from

MAGIC = (0x65DF65DF65DF65DF).to_bytes(8, "little")
_DEFAULTS = {"mass": 1.0, "charge": 0.0, "diameter": 1.0, "typeid": 0}
_ROW_SHAPES = dict.fromkeys(("position", "velocity", "image", "moment_inertia"), (3,)) | {
    "orientation": (4,),
    "angmom": (4,),
}
_POSITION_BYTES = 12


def read_gsd(request: ReadRequest) -> Iterator[Particles]:
    request.allow("GSD", "frame")
    return _frames(request)


def _frames(request: ReadRequest) -> Iterator[Particles]:
    import gsd.fl

    with gsd.fl.open(str(request.path), "r") as file:
        if file.schema != "hoomd":
            raise InputError(f"it is a GSD file of the schema {file.schema!r}, and only that of HOOMD is read")
        for number in wanted_frames(request, file.nframes):
            yield numbered(_read_frame(request, file, number), request, number, file.nframes > 1)


def _read_frame(request: ReadRequest, file: Any, number: int) -> Particles:  # noqa: ANN401 - gsd has no annotations
    def chunk(name: str, default: object = ()) -> np.ndarray:
        """What a frame leaves out is as in the first."""
        frame = next((frame for frame in (number, 0) if file.chunk_exists(frame, name)), None)
        return np.array(default) if frame is None else file.read_chunk(frame, name)

    def stand_in(name: str) -> np.ndarray:
        is_stored = any(file.chunk_exists(frame, f"particles/{name}") for frame in (number, 0))
        return np.zeros(
            (SKIMMED_ROWS if is_stored else 0, *_ROW_SHAPES.get(name, ())), "u4" if name == "typeid" else "f4"
        )

    total = int(chunk("particles/N", [0])[0])
    count = min(total, SKIMMED_ROWS) if request.skims else total
    request.require_memory(count * _POSITION_BYTES, f"its {count} particles, which every rank loads,")
    rows = request.comm.share(count)
    wanted = {"position", "mass", "typeid"}
    if request.fields:
        stored = {name.partition("/")[2] for name in file.find_matching_chunk_names("particles/")}
        wanted |= stored - {"N", "types", "type_shapes"}
    arrays = {name: stand_in(name) if count < total else chunk(f"particles/{name}") for name in wanted}
    arrays = {name: values for name, values in arrays.items() if len(values) == count}
    if "position" not in arrays or not count:
        raise InputError("the frame has no positions")
    x, y, z, xy, xz, yz = chunk("configuration/box", [1, 1, 1, 0, 0, 0]).astype(float)
    dims = int(chunk("configuration/dimensions", [3 if z else 2])[0])

    columns = {"positions": np.ascontiguousarray(arrays["position"][rows, :dims])}
    if "mass" in arrays:
        columns["masses"] = arrays["mass"][rows]
    arrays = {name: np.broadcast_to(value, count) for name, value in _DEFAULTS.items()} | arrays
    if request.fields:
        arrays["radius"] = arrays["diameter"] / 2
    letters = np.atleast_2d(chunk("particles/types", [ord("A")]).astype(np.uint8))
    type_names = np.array([bytes(name).rstrip(b"\0").decode() for name in letters])
    if request.wants_kinds:
        columns[TYPES] = arrays["typeid"][rows].astype(np.int64)
        columns[ELEMENTS] = type_names[columns[TYPES]]
    for name in request.fields:
        columns[name] = (
            type_names[arrays["typeid"][rows]] if name == "type" else per_particle(arrays, name, count, rows)
        )

    edges = np.array([[x, 0, 0], [xy * y, y, 0], [xz * z, yz * z, z]])
    particles = particles_from(columns, "HOOMD GSD", FileBox(-edges[:dims].sum(axis=0) / 2, edges, (True,) * 3))
    particles.total = total
    particles.parameters["timestep"] = int(chunk("configuration/step", [0])[0])
    return particles
