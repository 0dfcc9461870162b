"""The lens job."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.data.types import BackendName, Comm, PathLike, Setting
from hpcparticles.inputs.saved_results import inputs_of
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.lens.optics import Optics
from hpcparticles.jobs.lens.profiles import PROFILES
from hpcparticles.jobs.lens.request import Geometry, Images, Outside, convergence_of
from hpcparticles.jobs.lens.result import MAPS, Lens
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver

_SHARE_OF_MEMORY = 0.3  # that the maps of stamps may take, before they go to the disk


@collective(with_units=["critical_density"])
def lens(
    image: Density | Stamps,
    *,
    critical_density: float | str | None = None,
    z_lens: float | None = None,
    z_source: float | None = None,
    cosmology: object = None,
    periodic: bool | None = None,
    isolated: bool | None = None,
    scratch: PathLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Lens:
    """The convergence, deflection, shear and magnification of a projected density, or of each of some stamps.

    Parameters
    ----------
    image : Density or Stamps
        Of the surface density.
    critical_density : float or str, optional
        In the image's units, or with its own. Give this or both redshifts.
    z_lens, z_source : float, optional
        They need an image with units.
    cosmology : Astropy cosmology or its name, optional
        By default the snapshot's, or Planck18 if that has none.
    periodic : bool, optional
        Whether the image repeats. By default that of a whole periodic box does.
    isolated : bool, optional
        Whether no mass lies outside the image. By default, whether it holds all of its input's. If an image is
        neither, its maps are NaN where the mass beyond its edge would matter.
    scratch : path, optional
        The folder for the maps of stamps that do not fit in memory.
    comm, backend, threads, blocks
        As for every job.

    Returns
    -------
    Lens

    Examples
    --------
    >>> halo = np.random.default_rng(0).normal(size=(5000, 3))
    >>> maps = hp.lens(hp.estimate_density(halo, 32, project="z", method="cic"), critical_density=400)
    >>> maps.shear.shape
    (2, 32, 32)
    """
    with Driver.running(comm, backend, threads, blocks, sample=getattr(image, "values", None)) as driver:
        images = Images.of(image, driver.comm.size)
        geometry = Geometry.of(image, critical_density, z_lens, z_source, cosmology)
        outside = Outside.of(driver.comm, image, periodic, isolated)
        driver = _planned(driver, images, outside, scratch)
        with driver.phase("lens"):
            of_images = _of_stack if images.is_stack else _of_image
            maps, profiles, radii = of_images(driver, images, geometry.critical_density, outside)
        sides = images.sides[: len(radii)]
        profiles *= np.array([1, geometry.critical_density, geometry.critical_density, 1])[:, None]
        stacked = driver.comm.sum(profiles.sum(axis=0)) / driver.comm.sum(len(profiles))
        least = driver.comm.min(sides.min(axis=0, initial=np.inf))
        greatest = driver.comm.max(sides.max(axis=0, initial=0))
        settings: dict[str, Setting] = {"z_lens": z_lens, "z_source": z_source, "cosmology": geometry.cosmology}
        return Lens(
            **dict(zip(MAPS, maps)),
            shape=(image.total, *images.shape) if isinstance(image, Stamps) else images.shape,
            start=image.start,
            sides=sides,
            profiles={name: profiles[:, row].copy() for row, name in enumerate(PROFILES)},
            einstein_radius=radii,
            stacked=dict(zip(PROFILES, stacked)),
            critical_density=geometry.critical_density,
            origin=None if images.origin is None else images.origin.copy(),
            spacing=least / images.shape if (least == greatest).all() else None,
            degrees=geometry.degrees,
            length_unit=image.length_unit,
            mass_unit=image.mass_unit,
            parameters=inputs_of(image) | settings | outside._asdict() | {"method": image.parameters.get("method")},
            ranks=driver.comm.size,
            domain=image.domain,
            base_units=image.base_units,
        )


def _planned(driver: Driver, images: Images, outside: Outside, scratch: PathLike | None) -> Driver:
    """Each rank lenses its own stamps, one at a time."""
    pixels = math.prod(images.shape)
    padded = pixels if outside.periodic else 4 * pixels
    estimate = bytes_of(maps=8 * len(MAPS) * pixels, transforms=4 * 8 * padded, making_them=10 * 8 * padded)
    if images.is_stack:
        estimate *= driver.comm.size
    return plan_memory(driver, estimate, 0, f"lensing {pixels} pixels", scratch=scratch).applied_to(driver)


class _Lensed(NamedTuple):
    maps: list[Any]
    profiles: np.ndarray  # by image
    einstein_radii: np.ndarray


def _of_image(driver: Driver, images: Images, critical_density: float, outside: Outside) -> _Lensed:
    convergence = convergence_of(images.values, critical_density, "the image")
    optics = Optics(driver, images.shape, images.sides[0], *outside)
    maps, profiles, radius = optics(convergence, images.sides[0, 0])
    own = driver.comm.share(1)
    return _Lensed(maps, profiles[None][own], np.array([radius])[own])


def _of_stack(driver: Driver, images: Images, critical_density: float, outside: Outside) -> _Lensed:
    optics = Optics(driver.alone(), images.shape, np.ones(2), *outside)
    count = len(images.values)
    shape = (count, *images.shape)
    on_disk = 8 * len(MAPS) * driver.comm.max(math.prod(shape)) > _SHARE_OF_MEMORY * driver.budget_bytes
    stacks: list[Any] = [DiskRows(driver.scratch, shape) if on_disk else np.empty(shape) for _ in MAPS]
    profiles = np.empty((count, len(PROFILES), optics.rings.count))
    radii = np.empty(count)
    for first, chunk in row_chunks(images.values):
        for number, values in enumerate(chunk, first):
            convergence = convergence_of(values, critical_density, f"stamp {images.start + number}")
            maps, profiles[number], radii[number] = optics(convergence, images.sides[number, 0])
            for stack, each in zip(stacks, maps):
                stack[number : number + 1] = each[None]
        driver.progress((first + len(chunk)) / count)
    return _Lensed([each.mapped() if on_disk else each for each in stacks], profiles, radii)
