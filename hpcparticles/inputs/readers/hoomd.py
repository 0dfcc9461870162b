"""HOOMD's GSD trajectories. The gsd package reads a frame whole, so every rank does."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.frames import numbered, wanted_frames
from hpcparticles.inputs.readers.named_arrays import per_particle
from hpcparticles.inputs.readers.request import ELEMENTS, TYPES, Cell, ReadRequest, particles_from

MAGIC = (0x65DF65DF65DF65DF).to_bytes(8, "little")
_DEFAULTS = {"mass": 1.0, "charge": 0.0, "diameter": 1.0, "typeid": 0}


def read_gsd(request: ReadRequest) -> Iterator[Particles]:
    import gsd.fl

    request.allow("GSD", "frame")
    with gsd.fl.open(str(request.path), "r") as file:
        if file.schema != "hoomd":
            raise InputError(f"it is a GSD file of the schema {file.schema!r}, and only that of HOOMD is read")
        for number in wanted_frames(request, file.nframes):

            def chunk(name: str, number: int = number) -> np.ndarray | None:
                """What a frame leaves out is as in the first."""
                frame = next((frame for frame in (number, 0) if file.chunk_exists(frame, name)), None)
                return None if frame is None else file.read_chunk(frame, name)

            stored = {name.partition("/")[2] for name in file.find_matching_chunk_names("particles/")}
            yield numbered(_frame(request, chunk, stored), request, number, file.nframes > 1)


def _frame(request: ReadRequest, chunk: Callable[[str], np.ndarray | None], stored: set[str]) -> Particles:
    def setting(name: str, default: list[float]) -> np.ndarray:
        return np.array(default) if (found := chunk(name)) is None else found

    count = int(setting("particles/N", [0])[0])
    rows = request.own_rows(count)
    wanted = {"position", "mass"} | (stored - {"N", "types", "type_shapes"} if request.fields else {"typeid"})
    arrays = {
        name: values for name in wanted if (values := chunk(f"particles/{name}")) is not None and len(values) == count
    }
    if "position" not in arrays:
        raise InputError("the frame has no positions")
    x, y, z, xy, xz, yz = setting("configuration/box", [1, 1, 1, 0, 0, 0]).astype(float)
    dims = int(setting("configuration/dimensions", [3 if z else 2])[0])
    columns = {"positions": np.ascontiguousarray(arrays["position"][rows, :dims])}
    if "mass" in arrays:
        columns["masses"] = arrays["mass"][rows]
    if request.fields or request.wants_kinds:
        arrays = {name: np.broadcast_to(value, count) for name, value in _DEFAULTS.items()} | arrays
        arrays["radius"] = arrays["diameter"] / 2
    columns |= {TYPES: arrays["typeid"][rows].astype(np.int64)} if request.wants_kinds else {}
    for field in [*request.fields, *[ELEMENTS] * request.wants_kinds]:
        if field in ("type", ELEMENTS):
            letters = setting("particles/types", [ord("A")]).astype(np.uint8)
            columns[field] = np.array([bytes(name).rstrip(b"\0").decode() for name in np.atleast_2d(letters)])[
                arrays["typeid"][rows]
            ]
        else:
            columns[field] = per_particle(arrays, field, count, rows)
    edges = np.array([[x, 0, 0], [xy * y, y, 0], [xz * z, yz * z, z]])
    return particles_from(columns, "HOOMD GSD", Cell(-edges[:dims].sum(axis=0) / 2, edges, (True,) * 3))
