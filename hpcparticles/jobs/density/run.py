"""The density job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.converter import Converter
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.errors import InputWarning
from hpcparticles.jobs.density.estimators.adaptive import Kernel
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.plan import Plan, estimator_for
from hpcparticles.jobs.density.quantities import Fields, Quantities, smoothing_column
from hpcparticles.jobs.density.reduction import BandedSums, Maps, reduce_maps
from hpcparticles.jobs.density.request import DensityRequest, GridOptions, Length, camera_of, conversion_to
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.density.views.view import Sight, View
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.source import input_parameters, positions_of
from hpcparticles.parallel.supply import Given, Supply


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
    memory: float | str | None = None,
    scratch: PathLike | None = None,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Density:
    """The density of particles at (N, 3) `positions`, on a grid of one or three sizes.

    `project` is "x", "y", "z" or any direction. `window` is a part of the box, (lo, hi), for the grid to span.

    `width` makes a view instead: a square about `center`, a point or "densest", through `depth`, indexed
    [right, up]. `project` may then be "face-on", "edge-on", "along-spin" or "across-spin". For particles that have
    units, lengths may be texts such as "50kpc",
    and `units`, such as "Msun/pc**2", gives physical values.

    `neighbors` sizes the windows of "sph" and "acic". For "sph", `smoothing` gives the `kernel`'s reach instead: an
    array, a length, or the name of a field.

    `weight` is a value of either sign to deposit in place of the masses; `mean` is one whose mass-weighted mean to
    give, which is NaN where there is no mass. Each is an array or a field's name. Both at once, a list of names or a
    dict of arrays are mapped in one pass into `fields`, beside the density.

    `memory`, such as "2GiB", bounds each rank. A job that does not fit keeps its blocks, and if need be its maps, in
    the folder `scratch`, and saves its progress in `checkpoint`.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        driver.bound_memory(memory, scratch)
        given = Given(positions, masses, box, periodic)
        converter = Converter(given.header.units, speaks=driver.comm.rank == 0)
        window = converter.lengths(window, "window")
        request = DensityRequest(
            EstimatorOptions(method, neighbors, kernel, smoothing is not None),
            GridOptions.of(grid, project, window, camera_of(converter, center, width, depth, up, project, window)),
            Quantities.of(weight, mean),
            smoothing_column(converter, smoothing),
            conversion_to(converter, units, 3 if project is None else 2),
        )
        plan = Plan(driver, request, given.in_units(converter))
        with driver.phase("read"):
            supply = plan.supply()
        with driver.phase("select"):
            view, middle = request.framing.aim(driver, supply, request.recipe)
        estimator = estimator_for(driver, request, supply, view, plan)
        with driver.phase("deposit"):
            maps = reduce_maps(driver, request, view, estimator, _banded(driver, plan, view, checkpoint))
        mass_in = supply.sum_of(request.quantities.total_column)
        if request.framing.is_partial and not maps.total and mass_in:
            _warn_empty(driver, supply, middle)
        return _result(driver, plan, supply, view, middle, maps, mass_in)


def _banded(driver: Driver, plan: Plan, view: View, checkpoint: Checkpoints | None) -> BandedSums | None:
    if not plan.band_rows:
        return None
    sums = BandedSums(driver, plan, view, checkpoint or Checkpoints())
    placing = np.r_[view.lattice.origin, view.lattice.spacing, view.turn.ravel(), view.box.lo, view.box.hi]
    sums.restore(plan.checkpoint_settings(view.box, view=placing))
    return sums


def _warn_empty(driver: Driver, supply: Supply, center: np.ndarray | None) -> None:
    if driver.comm.rank == 0:
        what = "window" if center is None else f"view about {center}"
        where = f"the particles lie between {supply.box.lo} and {supply.box.hi} in the input's units"
        warnings.warn(f"the {what} is empty; {where}; try center='densest'", InputWarning, stacklevel=2)


def _result(
    driver: Driver, plan: Plan, supply: Supply, view: View, center: np.ndarray | None, maps: Maps, mass_in: float
) -> Density:
    request, axes, scales = plan.request, view.kept_axes, plan.request.scales
    mass_scale = scales.mass if request.quantities.total_column == "mass" else 1

    def handed_back(values: Array) -> Array:
        return values if plan.on_disk else like_input(values, positions_of(plan.given.positions))

    return Density(
        values=handed_back(maps.values),
        origin=(view.lattice.origin + view.window_start * view.lattice.spacing)[axes] * scales.length,
        spacing=view.lattice.spacing[axes] * scales.length,
        shape=view.map_shape,
        start=driver.comm.share(view.map_shape[0]).start,
        axes=view.turn[axes],
        box=(supply.box.lo * scales.length, supply.box.hi * scales.length),
        mass_in=float(mass_in) * mass_scale,
        mass_out=maps.total * mass_scale,
        fields={name: handed_back(each) for name, each in maps.fields.items()},
        center=None if center is None else center * scales.length,
        length_unit=scales.length_name or None,
        mass_unit=scales.mass_name or None,
        parameters=input_parameters(plan.given.header, supply.box, supply.rows) | request.parameters,
        ranks=driver.comm.size,
    )
