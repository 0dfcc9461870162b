"""The density job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.conversion import as_length
from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.errors import InputWarning
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.adaptive import Kernel
from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.plan import DensityNeeds, DensityPlan
from hpcparticles.jobs.density.quantities import Fields, Quantities
from hpcparticles.jobs.density.reduction import BandedSums, Maps, reduce_maps
from hpcparticles.jobs.density.request import VIEW_QUANTITIES, DensityRequest, GridOptions, Length, camera_of
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.density.selection import selection_for
from hpcparticles.jobs.density.views.view import Sight, View
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints


@collective(
    own=["masses"],
    rows=["positions", "smoothing", "weight", "mean"],
    with_units=["positions", "center", "window", *VIEW_QUANTITIES],
)
def estimate_density(
    positions: PointsLike,
    grid: Counts,
    *,
    masses: ArrayLike | None = None,
    method: Method = "tess",
    box: BoxLike | None = None,
    periodic: Flags | None = None,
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
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        given = ParticleInput.of(driver.comm, positions, [3], box, periodic, memory=memory).with_masses(masses)
        window = as_length(window, given.units, "window")
        camera = camera_of(given.units, center, width, depth, up, project, window)
        request = DensityRequest.of(
            given,
            EstimatorOptions(method, neighbors, kernel, smoothing is not None),
            GridOptions.of(grid, project, window, camera),
            Quantities.of(weight, mean),
            smoothing,
            units,
        )
        limit = request.memory_limit(driver, given, memory, scratch)
        plan = DensityNeeds(request, given.with_columns(request.columns), limit).first_plan(driver)
        with driver.phase("read"):
            source = plan.source()
        with driver.phase("select"):
            view, middle = request.framing.aim(plan.driver, source, request.recipe)
        selection = selection_for(plan.driver, request, source, view)
        plan = plan.narrowed_to(selection) if selection else plan
        plan, maps = plan.carried_out(lambda plan: _maps(plan, source, view, selection, checkpoint or Checkpoints()))
        mass_in = source.sum_of(request.quantities.total_column)
        if request.framing.is_partial and not maps.total and mass_in:
            _warn_empty(driver, source, middle)
        return _result(plan, source, view, middle, maps, mass_in)


def _maps(
    plan: DensityPlan, source: ParticleSource, view: View, selection: Selection | None, checkpoints: Checkpoints
) -> Maps:
    driver, request, sums = plan.driver, plan.request, None
    estimator = selection and request.recipe.estimator(driver, view, selection, source.total, plan.is_banded)
    with driver.phase("deposit"):
        if plan.band_rows:
            sums = BandedSums(driver, plan, view, checkpoints)
            placing = np.r_[view.grid.origin, view.grid.spacing, view.axes.ravel(), view.box.lo, view.box.hi]
            sums.restore(request.checkpoint_settings(source, view=placing))
        return reduce_maps(driver, request, view, estimator, sums)


def _warn_empty(driver: Driver, source: ParticleSource, center: np.ndarray | None) -> None:
    if driver.comm.rank == 0:
        what = "window" if center is None else f"view about {center}"
        where = f"the particles lie between {source.box.lo} and {source.box.hi} in the input's units"
        warnings.warn(f"the {what} is empty; {where}; try center='densest'", InputWarning, stacklevel=2)


def _result(
    plan: DensityPlan, source: ParticleSource, view: View, center: np.ndarray | None, maps: Maps, mass_in: float
) -> Density:
    request, axes, scales = plan.request, view.kept_axes, plan.request.scales
    mass_scale = scales.mass if request.quantities.total_column == "mass" else 1

    def handed_back(values: Array) -> Array:
        return values if plan.on_disk else like_input(values, source.input.particles.positions)

    return Density(
        values=handed_back(maps.values),
        origin=(view.lattice.origin + view.window_start * view.lattice.spacing)[axes] * scales.length,
        spacing=view.lattice.spacing[axes] * scales.length,
        shape=view.map_shape,
        start=source.comm.share(view.map_shape[0]).start,
        axes=view.turn[axes],
        box=(source.box.lo * scales.length, source.box.hi * scales.length),
        mass_in=float(mass_in) * mass_scale,
        mass_out=maps.total * mass_scale,
        fields={name: handed_back(each) for name, each in maps.fields.items()},
        center=None if center is None else center * scales.length,
        length_unit=scales.of_result.length_label,
        mass_unit=scales.of_result.mass,
        parameters=source.parameters | request.parameters | request.recorded_units,
        ranks=source.comm.size,
        domain=scaled_domain(source.domain, scales.length),
        base_units=scales.of_result,
    )
