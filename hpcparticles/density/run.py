"""The density job."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.density.estimators.adaptive import Kernel
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.estimators.choice import Method, Recipe
from hpcparticles.density.quantities import Fields, Quantity, chosen_quantities, smoothing_lengths
from hpcparticles.density.request import Length, camera_of, checked_grid, grid_need
from hpcparticles.density.result import Density
from hpcparticles.density.views.view import Sight, View
from hpcparticles.errors import InputWarning
from hpcparticles.hints import BackendName, BoxLike, Comm, Counts, Flags, Setting
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake, checked_values, take_in, total_rows
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.physical import Conversion, Converter
from hpcparticles.units import Units


@collective(own=["masses"], rows=["positions", "smoothing", "weight", "mean"])
def estimate_density(
    positions: PointsLike,
    grid: Counts,
    *,
    masses: ArrayLike | None = None,
    method: Method = "tess",
    box: BoxLike | None = None,
    periodic: Flags = False,
    project: Sight | None = None,
    window: BoxLike | None = None,
    center: Sequence[Length] | np.ndarray | str | None = None,
    width: Length | None = None,
    depth: Length | None = None,
    up: Sight | None = None,
    neighbors: int | None = None,
    kernel: Kernel = "gaussian",
    smoothing: ArrayLike | None = None,
    weight: Fields | None = None,
    mean: Fields | None = None,
    units: str | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Density:
    """The density of particles at (N, 3) `positions`, on a grid of one or three sizes.

    `project` is "x", "y", "z" or any direction. `window` is a part of the box, (lo, hi), for the grid to span.

    `width` makes a view instead: a square about `center`, a point or "densest", through `depth`, indexed
    [right, up]. `project` may then be "face-on" or "edge-on". For particles that have units, lengths may be texts
    such as "50kpc", and `units`, such as "Msun/pc**2", gives physical values.

    `neighbors` sizes the windows of "sph" and "acic". For "sph", `smoothing` gives the `kernel`'s reach instead: an
    array, a length, or the name of a field.

    `weight` is a value of either sign to deposit in place of the masses; `mean` is one whose mass-weighted mean to
    give, which is NaN where there is no mass. Each is an array or a field's name. Both at once, a list of names or a
    dict of arrays are mapped in one pass into `fields`, beside the density.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        source = Source.of(driver.comm, positions, box, periodic)
        converter = Converter(source.particles.units, speaks=driver.comm.rank == 0)
        recipe = Recipe(method, neighbors, kernel, smoothing is not None)
        main, further = chosen_quantities(source.particles, weight, mean)
        camera = camera_of(converter, center, width, depth, up, project, window)
        maps = 1 + len(further) + (mean is not None) * (2.2 if main else 1.2)
        shape = checked_grid(driver, grid, project, camera, maps)
        scales = _conversion(converter, units, 3 if project is None else 2)
        columns = (source.masses(masses) is not None) + (smoothing is not None) + len(further) + bool(main)
        grids = grid_need(driver, shape, project, camera, maps)
        recipe.plan(driver, total_rows(driver, source.positions), shape, grids, driver.comm.max(columns))
        with driver.phase("check"):
            upright = not camera and window is None and (project is None or isinstance(project, str))
            plain = method in ("cic", "tsc") and driver.block_count == 1 and upright
            intake = take_in(
                driver, source.positions, [3], source.box, source.periodic, source.masses(masses), as_given=plain
            )
            own_masses = _column(driver, intake, source.masses(masses), "masses")
            weights = _weights(driver, intake, own_masses, main, further)
            radii = _column(driver, intake, smoothing_lengths(source.particles, converter, smoothing), "smoothing")
        with driver.phase("select"):
            middle, frame = camera.aim(driver.comm, intake.box, intake.points, own_masses) if camera else (None, None)
            if camera and middle is not None and frame is not None:
                view = camera.view(intake.box, middle, frame, shape, folds=source.box is not None or recipe.has_cells)
            else:
                view = View.create(intake.box, shape, project, window)
        estimator = recipe.prepare(driver, view, intake, weights, radii)
        with driver.phase("deposit"):
            mass_in = intake.total if weights["mass"] is None else driver.comm.sum(float(weights["mass"].sum()))
            values, fields, mass_out = _maps(estimator, view, scales, main, further)
        if camera and not mass_out and mass_in and driver.comm.rank == 0:
            warnings.warn(f"the view about {middle} is empty; try center='densest'", InputWarning, stacklevel=2)

        settings: dict[str, Setting] = {
            "method": method,
            "project": project,
            "window": window,
            "neighbors": neighbors,
            "grid": shape,
        }
        settings |= {"kernel": kernel if method == "sph" else None} | ({main.role: main.name} if main else {})
        settings |= {
            f"{role}s": [each.name for each in further if each.role == role] or None for role in ("weight", "mean")
        }
        axes, mass_scale = view.kept_axes, 1 if main and main.role == "weight" else scales.mass
        return Density(
            values=like_input(values, source.positions),
            origin=(view.lattice.origin + view.window_start * view.lattice.spacing)[axes] * scales.length,
            spacing=view.lattice.spacing[axes] * scales.length,
            shape=tuple(shape[axes].tolist()),
            start=driver.comm.share(int(shape[axes[0]])).start,
            axes=view.turn[axes],
            box=(intake.box.lo * scales.length, intake.box.hi * scales.length),
            mass_in=float(mass_in) * mass_scale,
            mass_out=mass_out * mass_scale,
            fields={name: like_input(each, source.positions) for name, each in fields.items()},
            center=None if middle is None else middle * scales.length,
            length_unit=scales.length_name or None,
            mass_unit=scales.mass_name or None,
            parameters=source.parameters(intake) | settings,
            ranks=driver.comm.size,
        )


def _conversion(converter: Converter, units: str | None, dims: int) -> Conversion:
    if units is not None:
        return converter.density(units, dims)
    known = converter.units if not converter.units.assumed else Units()  # a guess is no label
    return Conversion(1, known.length_label or "", 1, known.mass or "")


def _column(driver: Driver, intake: Intake, values: object, name: str, signed: bool = False) -> Array | None:
    return intake.select(checked_values(driver, values, intake.given_rows(driver), name, signed))


def _weights(
    driver: Driver, intake: Intake, masses: Array | None, main: Quantity | None, further: list[Quantity]
) -> Weights:
    weights = {"mass": masses}
    for quantity in [main] if main else further:
        values = _column(driver, intake, quantity.values, quantity.name, signed=True)
        if quantity.role == "mean" and masses is not None and values is not None:
            values = masses * values
        weights["mass" if quantity is main and quantity.role == "weight" else f"field {quantity.name}"] = values
    return weights


def _maps(
    estimator: Estimator, view: View, scales: Conversion, main: Quantity | None, further: list[Quantity]
) -> tuple[Array, dict[str, Array], float]:
    """The main map, the further ones, and the total on the grid."""
    values, xp = estimator.deposit("mass"), estimator.backend.xp
    total = estimator.driver.comm.sum(float(values.sum()))
    cell = math.prod((view.lattice.spacing[view.kept_axes] * scales.length).tolist())

    def map_of(quantity: Quantity) -> Array:
        sums = estimator.deposit(f"field {quantity.name}")
        sums /= cell if quantity.role == "weight" else xp.where(values == 0, np.nan, values)
        return sums

    if main and main.role == "mean":
        return map_of(main), {}, total
    fields = {quantity.name: map_of(quantity) for quantity in further}
    values /= cell if main else cell / scales.mass
    return values, fields, total
