"""The density job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike, Setting
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput, names_a_field
from hpcparticles.inputs.plane import in_its_plane, may_be_flat
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.estimators.sph_kernel import Kernel
from hpcparticles.jobs.density.framing import Framing
from hpcparticles.jobs.density.map_units import MapUnits
from hpcparticles.jobs.density.near_lattice import lies_near_lattice, sample_region
from hpcparticles.jobs.density.parts import QuantitiesWithParts
from hpcparticles.jobs.density.placed import PlacedSource
from hpcparticles.jobs.density.plan import DensityPlan, DensityPlanner
from hpcparticles.jobs.density.quantities import Fields, Quantities
from hpcparticles.jobs.density.reduction import BandedSums, Maps, reduce_maps
from hpcparticles.jobs.density.request import VIEW_QUANTITIES, DensityRequest, Length
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.density.selection import first_region, selection_for
from hpcparticles.jobs.density.views.view import Sight, View
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.chunks import Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.spatial.box import Box


@collective(
    own=["masses"],
    rows=["positions", "smoothing", "weight", "mean"],
    with_units=["positions", "center", "window", *VIEW_QUANTITIES],
)
def estimate_density(
    positions: PointsLike,
    grid: Counts | None = None,
    *,
    masses: ArrayLike | None = None,
    method: Method | None = None,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    project: Sight | bool | None = None,
    slice: Sight | bool | None = None,
    profile: str | None = None,
    by: str | None = None,
    like: Density | None = None,
    window: BoxLike | None = None,
    center: Sequence[Length] | np.ndarray | str | None = None,
    width: Length | None = None,
    depth: Length | None = None,
    up: Sight | None = None,
    neighbors: int | None = None,
    kernel: Kernel | None = None,
    smoothing: ArrayLike | None = None,
    tolerance: float | None = None,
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
    """The density of particles on a grid, in a slice, or summed along a line of sight into an image.

    Parameters
    ----------
    positions : (N, 3) or (N, 2) array, Particles or ParticleFile
        This rank's particles. In the plane, areas take the place of volumes. A flat file, such as a 2D dump, is taken
        as the plane unless an argument speaks of a third axis.
    grid : int or one for each axis, optional
        The grid points along each axis. By default those of `like`, 512 for an image, or 100 for a profile.
    masses : (N,) array or float, optional
        By default those of the particles, or 1.
    method : {"tess", "ngp", "cic", "tsc", "sph", "acic", "exact", "dtfe"}, optional
        By default "tess", or "exact" where the particles lie near a lattice. `parameters["method"]` says which ran.
    box, periodic : a length, (lo, hi) or three edges; bool or one for each axis; both optional
        By default as the input declares, and else the open box around the particles. `box` may be three edges. The
        grid of a tilted box follows its edges, which "x", "y" and "z" then name; windows, views and slices are upright.
    project : str or three floats, optional
        Sums along "x", "y", "z" or any direction. A view also takes "face-on", "edge-on", "along-spin" and
        "across-spin".
    slice : str or three floats, optional
        Takes what `project` takes, and gives the field's value at each pixel's center, in the plane through `center`
        across that direction. It is for "tess" and "exact" (a cell's mass over its volume), "dtfe" and "sph".
    profile : {"x", "y", "z"}, optional
        Gives the density in `grid` layers along that axis, by default with "ngp". The other axes have one grid point.
    by : str, optional
        "type", "element" or a field. For each of its values, `fields` gets the density of those particles, as "type_1".
    like : Density, optional
        Repeats that result's center, axes, width, depth and grid, or its window, but for what is given here. With it,
        `slice=True` or `project=True` keeps its direction.
    window : (lo, hi), optional
        The part of the box for the grid to span.
    center, width, depth, up : a point, two lengths and a direction, optional
        `width` makes a view instead: a square about `center`, a point or "densest", through `depth`, indexed
        [right, up]. For particles that have units, lengths may be texts such as "50kpc".
    neighbors : int, optional
        The particles in a kernel of "sph" or "acic"; 32 by default.
    kernel : {"gaussian", "cubic", "quartic", "quintic", "wendland2", "wendland4", "wendland6"}, optional
        Of "sph". For a file's own smoothing lengths it is by default the one that the file names, or "cubic". For
        others it is "gaussian".
    smoothing : (N,) array, length or str, optional
        The reach of the kernel of "sph", in place of `neighbors`. A text may name a field, and "file" stands for a
        snapshot's own lengths.
    tolerance : float, optional
        The error of an "sph" projection with any kernel but the Gaussian, as a share of each kernel's peak; 1e-3 by
        default.
    weight, mean : (N,) array, str, list of str or dict of arrays, optional
        `weight` is a value of either sign to deposit in place of the masses. `mean` is one whose mass-weighted mean to
        give, which is NaN where there is no mass. Both at once, a list or a dict are mapped in one pass into `fields`,
        beside the density. A text is a field, "temperature" (in K), "vlos" (the peculiar velocity away from the
        viewer, in km/s) or an expression of those, such as "Density**2".
    units : str, optional
        Gives physical values, such as in "Msun/pc**2". With one mean it may be the unit of that, such as "K".
    memory, scratch, checkpoint : bytes or str; a folder; a Checkpoint; all optional
        `memory`, such as "2GiB", bounds each rank. A job that does not fit keeps its blocks, and if need be its maps,
        in the folder `scratch`, and saves its progress in `checkpoint`.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Density
        This rank's slab of the grid.

    Raises
    ------
    InputError
        For options that contradict each other, a field or a unit that the input lacks, or a job that cannot fit.

    References
    ----------
    Peterka, Croubois, Li, Rangel and Cappello, Self-Adaptive Density Estimation of Particle Data (2016).

    Examples
    --------
    >>> import numpy as np, hpcparticles as hp
    >>> positions = np.random.default_rng(0).random((1000, 3))
    >>> image = hp.estimate_density(positions, 32, box=1, periodic=True, project="z")
    >>> image.values.shape, image.parameters["method"], round(image.mass_out)
    ((32, 32), 'tess', 1000)
    >>> plane = hp.estimate_density(positions, box=1, periodic=True, like=image, slice=True, mean=positions[:, 2])
    >>> plane.values.shape, bool(abs(plane.values - 0.5).max() < 0.2)
    ((32, 32), True)
    >>> hp.estimate_density(positions[:, :2], 32, box=1).values.shape
    (32, 32)
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic, memory=memory)
        particle_input = particle_input.with_masses(masses)
        framing = Framing(grid, project, slice, window, center, width, depth, up)
        quantities = Quantities.of(weight, mean)
        if by is not None:
            particle_input = _with_all_fields(particle_input, quantities, smoothing, by).loaded()
            quantities = QuantitiesWithParts.split(quantities, particle_input, by)
        if (
            particle_input.dims == 3
            and may_be_flat(particle_input.particles)
            and framing.suits_the_plane(box, like)
            and profile != "z"
        ):
            particle_input = in_its_plane(_with_all_fields(particle_input, quantities, smoothing))
        if like is not None:
            framing = framing.like(like, particle_input)
        if profile is not None:
            framing, method = framing.across_slab(profile, particle_input.dims), method or "ngp"
        request = DensityRequest.of(
            particle_input,
            EstimatorOptions.of(method, neighbors, kernel, smoothing, tolerance),
            framing.grid_options(particle_input.units, particle_input.dims),
            quantities,
            smoothing,
            units,
        )
        limit = request.memory_limit(driver, particle_input, memory, scratch)
        plan = DensityPlanner(request, particle_input.with_columns(request.columns), limit).first_plan(driver)
        with driver.phase("read"):
            source = request.grid.placed(plan.source(takes_tilted=True))
        with driver.phase("select"):
            view, middle = request.grid.aim(plan.driver, source, request.options)
            is_lattice, nearby = _look_for_lattice(plan, source, view)
        if is_lattice:
            first_plan, plan = plan, replace(plan.planner, request=request.on_a_lattice()).first_plan(driver)
            if plan.driver.backend is not source.backend or (plan.is_streamed and not first_plan.is_streamed):
                del source, nearby  # before they are read again
                source, nearby = request.grid.placed(plan.source(takes_tilted=True)), None
        selection = selection_for(plan.driver, plan.request, source, view, nearby)
        del nearby
        plan = plan.narrowed_to(selection) if selection else plan
        plan, maps = plan.carried_out(lambda plan: _maps(plan, source, view, selection, checkpoint or Checkpoints()))
        mass_in = request.total_in(source, view)
        if request.grid.is_partial and not maps.total and mass_in:
            _warn_empty(driver, source, middle)
        return _result(plan, source, view, middle, maps, mass_in)


def _with_all_fields(
    particle_input: ParticleInput, quantities: Quantities, smoothing: object, by: str | None = None
) -> ParticleInput:
    """Asks an open file for all that the job will need, so that its rows can be read before the request is made."""
    if not isinstance(by, str | None):
        raise InputError(f"`by` must be the name of a field, such as type, not {type(by).__name__}")
    names = [column.values for column in quantities.columns(particle_input, MapUnits(), 2).values()]
    if names_a_field(smoothing):
        names.append("smoothing" if smoothing == "file" else smoothing)
    return particle_input.with_fields([*names, None if by == "element" else by])


def _look_for_lattice(plan: DensityPlan, source: ParticleSource, view: View) -> tuple[bool, Chunks | None]:
    """Whether a lattice changes the method. With it come a view's first particles, if the same pass has read them."""
    driver, options = plan.driver, plan.request.options
    if not options.is_default or view.is_slice:
        return False, None
    if isinstance(source, PlacedSource):
        return source.lies_near_lattice(), None
    regions = [sample_region(source.box, source.total)]
    serves_view = view.zoomed and source.selects
    if serves_view:
        regions.append(first_region(driver, source, view, options))
    chunks = source.around(*regions)
    points = (chunk.points for chunk in chunks)
    is_lattice = lies_near_lattice(driver.comm, driver.backend, points, source.box, source.total)
    return is_lattice, chunks if serves_view else None


def _maps(
    plan: DensityPlan, source: ParticleSource, view: View, selection: Selection | None, checkpoints: Checkpoints
) -> Maps:
    driver, request = plan.driver, plan.request
    estimator = sums = None
    if selection:
        has_walls = source.has_walls or request.grid.camera is None
        estimator = request.options.estimator(driver, view, selection, source.total, plan.is_banded, has_walls)
    with driver.phase("deposit"):
        if plan.band_rows:
            sums = BandedSums(driver, plan, view, checkpoints)
            sums.restore(request.checkpoint_settings(source, view=_placing(view)))
        elif checkpoints.resumed:
            checkpoints.pass_over("density", request.checkpoint_settings(source, view=_placing(view)))
        return reduce_maps(driver, request, view, estimator, sums)


def _placing(view: View) -> np.ndarray:
    return np.r_[view.grid.origin, view.grid.spacing, view.directions.ravel(), view.box.lo, view.box.hi]


def _warn_empty(driver: Driver, source: ParticleSource, center: np.ndarray | None) -> None:
    if driver.comm.rank == 0:
        what = "window" if center is None else f"view about {center}"
        where = f"the particles lie between {source.box.lo} and {source.box.hi} in the input's units"
        warnings.warn(f'the {what} is empty; {where}; try `center="densest"`', InputWarning, stacklevel=2)


def _extent(request: DensityRequest) -> dict[str, Setting]:
    """Of a view or a window, in the result's unit."""
    grid, scale = request.grid, request.scales.length
    if grid.camera:
        width, depth = grid.camera.width * scale, grid.camera.depth * scale
        return {"width": width} if grid.is_slice or grid.in_plane else {"width": width, "depth": depth}
    if grid.window is None:
        return {}
    window = Box.parse(grid.window, len(grid.sizes), name="window")
    return {"shown": np.array([window.lo, window.hi]) * scale}


def _result(
    plan: DensityPlan, source: ParticleSource, view: View, center: np.ndarray | None, maps: Maps, mass_in: float
) -> Density:
    request, scales = plan.request, plan.request.scales
    axes, dims = view.kept_axes, view.dims
    source = source.given if isinstance(source, PlacedSource) else source
    mass_scale = scales.mass if request.quantities.total_column == "mass" else 1

    def handed_back(values: Array) -> Array:
        return values if plan.on_disk else like_input(values, source.input.particles.positions)

    return Density(
        values=handed_back(maps.values),
        origin=(view.grid.origin + view.window_start * view.grid.spacing)[axes] * scales.length,
        spacing=view.grid.spacing[axes] * scales.length,
        shape=view.map_shape,
        start=source.comm.share(view.map_shape[0]).start,
        axes=view.directions[axes, :dims],
        box=(source.box.lo * scales.length, source.box.hi * scales.length),
        mass_in=float(mass_in) * mass_scale,
        mass_out=maps.total * mass_scale,
        fields={name: handed_back(each) for name, each in maps.fields.items()},
        center=None if center is None else center[:dims] * scales.length,
        length_unit=scales.of_result.length_label,
        mass_unit=scales.of_result.mass,
        parameters=source.parameters | request.parameters | request.recorded_units | _extent(request),
        ranks=source.comm.size,
        domain=scaled_domain(source.domain, scales.length),
        base_units=scales.of_result,
    )
