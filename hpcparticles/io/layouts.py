"""Which datasets and attributes hold each kind of result."""

from __future__ import annotations

import dataclasses
import itertools
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

import hpcparticles as hp
from hpcparticles.backend import Array, to_host
from hpcparticles.hints import Setting
from hpcparticles.io.hdf5 import Whole
from hpcparticles.io.readers.plain_hdf5 import restore_geometry
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.stencils.product import Product

if TYPE_CHECKING:
    from hpcparticles.particles import Particles
    from hpcparticles.result import Result

Contents = tuple[dict[str, Setting], dict[str, Array | Whole | None]]  # attributes and datasets


class Stored:
    """An open result file, from which this rank takes its part. Attributes that no field takes are the parameters."""

    def __init__(self, file: h5py.File, comm: Communicator, mapped: bool) -> None:
        """With `mapped`, arrays are read from the disk only where they are used."""
        self.file, self.comm, self.mapped = file, comm, mapped
        self.attributes: dict[str, Any] = {name: _plain(value) for name, value in file.attrs.items()}
        for name in ("format_version", "kind", "version"):
            self.attributes.pop(name, None)

    def take(self, name: str) -> Any:  # noqa: ANN401 - a file's attribute has whatever type was written
        return self.attributes.pop(name, None)

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        lo, hi = self.take("box")
        return lo, hi

    def share(self, name: str) -> slice:
        return self.comm.share(len(self.file[name]))

    def rows(self, name: str, rows: slice | None = None) -> Array:
        dataset, rows = self.file[name], rows or self.share(name)
        if self.mapped and dataset.size and (offset := dataset.id.get_offset()):
            return np.memmap(self.file.filename, dataset.dtype, "r", offset, dataset.shape)[rows]
        return dataset[rows]

    def optional(self, name: str, rows: slice | None = None) -> Array | None:
        return self.rows(name, rows) if name in self.file else None

    def group(self, name: str, rows: slice) -> dict[str, Array]:
        return {member: self.rows(f"{name}/{member}", rows) for member in self.file.get(name, ())}

    def lists(self, name: str, rows: slice) -> tuple[Array, slice]:
        """The offsets of these rows' lists, from 0, and where their entries are in the file."""
        offsets = self.file[name][rows.start : rows.stop + 1]
        return offsets - offsets[0], slice(int(offsets[0]), int(offsets[-1]))

    def rest(self) -> dict[str, Any]:
        return {"parameters": self.attributes, "ranks": self.comm.size}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return value.item() if isinstance(value, np.generic) else value


def _joined_offsets(comm: Communicator, offsets: Array | None) -> Array | None:
    """This rank's part of the offsets of all ranks' lists, laid end to end."""
    if offsets is None:
        return None
    own = to_host(offsets)
    return (own + comm.bounds(own[-1])[comm.rank])[comm.rank > 0 :]


def _particles_contents(particles: Particles, comm: Communicator) -> Contents:
    attributes: dict[str, Setting] = {
        "particles": comm.sum(len(particles.positions)),
        "box": particles.box and np.array(particles.box),
        "lattice": particles.lattice,
        "origin": particles.origin,
        "declared_periodic": particles.periodic,
        "file_units": json.dumps(dataclasses.asdict(particles.units)) if particles.units else None,
    }
    fields = {
        f"fields/{name}": values.astype("S24") if values.dtype.kind == "U" else values
        for name, values in particles.fields.items()
    }
    return attributes, {"positions": particles.positions, "masses": particles.masses, "ids": particles.ids, **fields}


def _load_particles(file: Stored) -> Particles:
    rows = file.share("positions")
    fields = {
        name: values.astype(str) if values.dtype.kind == "S" else values
        for name, values in file.group("fields", rows).items()
    }
    particles = hp.Particles(
        file.rows("positions"),
        file.optional("masses"),
        fields,
        "hpcparticles sample",
        ids=file.optional("ids"),
        **file.rest(),
    )
    restore_geometry(particles, file.attributes)
    for name in ("box", "lattice", "origin", "declared_periodic", "file_units"):
        file.take(name)
    particles.start, particles.total = rows.start, file.take("particles")
    return particles


_DENSITY_NOTES = ("center", "length_unit", "mass_unit")


def _density_contents(density: hp.Density, comm: Communicator) -> Contents:
    attributes: dict[str, Setting] = {
        "box": np.array(density.box),
        "mass_in": density.mass_in,
        "mass_out": density.mass_out,
    }
    attributes |= {f"density/{name}": getattr(density, name) for name in ("origin", "spacing", "axes")}
    attributes |= {name: getattr(density, name) for name in _DENSITY_NOTES}
    attributes |= {"density/units": density.units}
    return attributes, {
        "density": density.values,
        **{f"fields/{name}": values for name, values in density.fields.items()},
    }


def _load_density(file: Stored) -> hp.Density:
    grid = file.file["density"]
    return hp.Density(
        values=file.rows("density"),
        origin=grid.attrs["origin"],
        spacing=grid.attrs["spacing"],
        shape=grid.shape,
        start=file.share("density").start,
        axes=grid.attrs["axes"],
        box=file.corners(),
        mass_in=file.take("mass_in"),
        mass_out=file.take("mass_out"),
        fields=file.group("fields", file.share("density")),
        **{name: file.take(name) for name in _DENSITY_NOTES},
        **file.rest(),
    )


_CELL_COLUMNS = ("positions", "masses", "ids", "radii", "areas", "centroids", "index")


def _cells_contents(cells: hp.Tessellation, comm: Communicator) -> Contents:
    return {"box": np.array(cells.box), "lattice": cells.lattice, "origin": cells.origin}, {
        name: getattr(cells, name) for name in _CELL_COLUMNS
    } | {
        "volumes": cells.volumes,
        "neighbors/offsets": _joined_offsets(comm, cells.neighbor_offsets),
        "neighbors/ids": cells.neighbor_ids,
        "neighbors/areas": cells.neighbor_areas,
        "vertices/offsets": _joined_offsets(comm, cells.vertex_offsets),
        "vertices/points": cells.vertices,
        "faces/offsets": _joined_offsets(comm, cells.face_offsets),
        "faces/vertices": cells.face_vertices,
    }


def _load_cells(file: Stored) -> hp.Tessellation:
    rows = file.share("volumes")
    offsets, faces = file.lists("neighbors/offsets", rows)
    more: dict[str, Any] = {name: file.optional(name) for name in _CELL_COLUMNS}
    more |= {name: file.take(name) for name in ("lattice", "origin")}
    if "vertices" in file.file:
        more["vertex_offsets"], vertices = file.lists("vertices/offsets", rows)
        more["face_offsets"], corners = file.lists("faces/offsets", faces)
        more |= {
            "vertices": file.rows("vertices/points", vertices),
            "face_vertices": file.rows("faces/vertices", corners),
        }
    neighbors, areas = file.rows("neighbors/ids", faces), file.rows("neighbors/areas", faces)
    return hp.Tessellation(file.corners(), file.rows("volumes"), offsets, neighbors, areas, **more, **file.rest())


def _stencils_contents(stencils: hp.Stencils, comm: Communicator) -> Contents:
    datasets = {
        name: getattr(stencils, name) for name in ("points", "indices", "permutation", "distances", "ids", "at")
    }
    datasets |= {f"operators/{name}": weights for name, weights in stencils.operators.items()}
    return {"box": np.array(stencils.box), "bandwidth": stencils.bandwidth}, datasets


def _load_stencils(file: Stored) -> hp.Stencils:
    rows, bandwidth = file.share("indices"), file.take("bandwidth")
    return hp.Stencils(
        points=file.rows("points"),
        indices=file.rows("indices"),
        distances=file.optional("distances"),
        permutation=file.rows("permutation"),
        operators=file.group("operators", rows),
        start=file.share("points").start,
        total=len(file.file["points"]),
        box=file.corners(),
        bandwidth=None if bandwidth is None else tuple(bandwidth.tolist()),
        ids=file.optional("ids"),
        at=file.optional("at"),
        _product=Product(file.comm),
        **file.rest(),
    )


def _neighbors_contents(found: hp.Neighbors, comm: Communicator) -> Contents:
    return {}, {"indices": found.indices, "distances": found.distances, "offsets": _joined_offsets(comm, found.offsets)}


def _load_neighbors(file: Stored) -> hp.Neighbors:
    offsets, rows = None, file.share("indices")
    if "offsets" in file.file:
        offsets, rows = file.lists("offsets", file.comm.share(len(file.file["offsets"]) - 1))
    return hp.Neighbors(file.rows("indices", rows), file.rows("distances", rows), offsets, **file.rest())


def _dots_contents(dots: hp.Stipples, comm: Communicator) -> Contents:
    attributes = {name: getattr(dots, name) for name in ("size", "dot_area", "iterations", "psnr")}
    return attributes | {"dots": dots.count}, {"points": dots.points, "inks": dots.inks}


def _load_dots(file: Stored) -> hp.Stipples:
    width, height = file.take("size").tolist()
    count, dot_area, iterations, psnr = map(file.take, ("dots", "dot_area", "iterations", "psnr"))
    figures = count, dot_area, iterations, psnr
    return hp.Stipples(file.rows("points"), (width, height), *figures, file.optional("inks"), **file.rest())


def _packing_contents(packing: hp.Packing, comm: Communicator) -> Contents:
    small = itertools.chain(
        [("disks", packing.disks), ("coverages", packing.coverages)],
        ((f"history/{name}", column) for name, column in packing.history.items()),
        ((f"curves/{name}", column) for name, column in packing.curves.items()),
        [] if packing.disk_kinds is None else [("disk_kinds", packing.disk_kinds)],
    )
    attributes = {name: getattr(packing, name) for name in ("size", "area", "coverage", "saturated")}
    return attributes, {
        "poses": packing.poses,
        "times": packing.times,
        "kinds": packing.kinds,
        **{name: Whole(values) for name, values in small},
    }


def _load_packing(file: Stored) -> hp.Packing:
    everything = slice(None)
    return hp.Packing(
        poses=file.rows("poses"),
        times=file.rows("times"),
        disks=file.rows("disks", everything),
        size=tuple(file.take("size").tolist()),
        area=file.take("area"),
        count=len(file.file["poses"]),
        coverage=file.take("coverage"),
        saturated=file.take("saturated"),
        history=file.group("history", everything),
        coverages=file.rows("coverages", everything),
        kinds=file.optional("kinds"),
        disk_kinds=file.optional("disk_kinds", everything),
        curves=file.group("curves", everything),
        **file.rest(),
    )


def _spectrum_contents(spectrum: hp.Spectrum, comm: Communicator) -> Contents:
    attributes: dict[str, Setting] = {
        "box": np.array(spectrum.box),
        "shot_noise": spectrum.shot_noise,
        "length_unit": spectrum.length_unit,
    }
    return attributes, {name: Whole(getattr(spectrum, name)) for name in ("k", "power", "modes")}


def _load_spectrum(file: Stored) -> hp.Spectrum:
    k, power, modes = (file.rows(name, slice(None)) for name in ("k", "power", "modes"))
    return hp.Spectrum(
        k, power, modes, file.take("shot_noise"), file.corners(), file.take("length_unit"), parameters=file.attributes
    )


class Layout(NamedTuple):
    contents: Callable[[Any, Communicator], Contents]
    load: Callable[[Stored], Result | Particles]


LAYOUTS = {
    "sample": Layout(_particles_contents, _load_particles),
    "density": Layout(_density_contents, _load_density),
    "spectrum": Layout(_spectrum_contents, _load_spectrum),
    "tessellate": Layout(_cells_contents, _load_cells),
    "stencils": Layout(_stencils_contents, _load_stencils),
    "neighbors": Layout(_neighbors_contents, _load_neighbors),
    "halftone": Layout(_dots_contents, _load_dots),
    "pack": Layout(_packing_contents, _load_packing),
}
