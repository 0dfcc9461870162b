"""The lens job."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.data.types import BackendName, Comm, PathLike, Setting
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.lens.fields import LensSolver
from hpcparticles.jobs.lens.profiles import PROFILES, Rings
from hpcparticles.jobs.lens.request import Geometry, Images, is_periodic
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
    scratch: PathLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Lens:
    """The convergence, deflection, shear and magnification of a projected density, or of each of some stamps.

    `critical_density` is in the image's units. Redshifts need an image with units, and take an Astropy `cosmology` or
    its name; by default the snapshot's, or Planck18 if that has none. No mass lies outside the image, unless it is
    `periodic`, as by default that of a whole periodic box is.
    """
    with Driver.running(comm, backend, threads, blocks, sample=getattr(image, "values", None)) as driver:
        images = Images.of(image, driver.comm.size)
        geometry = Geometry.of(image, critical_density, z_lens, z_source, cosmology)
        periodic = is_periodic(image, periodic)
        is_stack, pixels = isinstance(image, Stamps), math.prod(images.shape)
        need = bytes_of(maps=8 * len(MAPS), rings=32, kernels=(1 if periodic else 4) * (4 * 8 + 10 * 8)) * pixels
        estimate = need * (driver.comm.size if is_stack else 1)
        driver = plan_memory(driver, estimate, 0, f"lensing {pixels} pixels", scratch=scratch).applied_to(driver)
        with driver.phase("lens"):
            maps, profiles, radii = (_of_stack if is_stack else _of_image)(driver, images, geometry, bool(periodic))
        sides = images.sides[: len(radii)]
        profiles *= np.array([1, geometry.critical_density, geometry.critical_density, 1])[:, None]
        stacked = driver.comm.sum(profiles.sum(axis=0)) / driver.comm.sum(len(profiles))
        least, greatest = (
            driver.comm.min(sides.min(axis=0, initial=np.inf)),
            driver.comm.max(sides.max(axis=0, initial=0)),
        )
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
            origin=images.origin,
            spacing=least / images.shape if (least == greatest).all() else None,
            degrees=geometry.degrees,
            length_unit=image.length_unit,
            mass_unit=image.mass_unit,
            parameters=settings | {"periodic": bool(periodic), "method": image.parameters.get("method")},
            ranks=driver.comm.size,
            domain=image.domain,
            base_units=image.base_units,
        )


class _Optics:
    """For images of one shape, in slabs over the driver's ranks."""

    def __init__(self, driver: Driver, shape: tuple[int, int], sides: np.ndarray, periodic: bool) -> None:
        aspect, self.shape = float(sides[1] / shape[1] / (sides[0] / shape[0])), shape
        self.solver, self.rings = LensSolver(driver, shape, aspect, periodic), Rings(driver.comm, shape, aspect)

    def __call__(self, convergence: np.ndarray, width: float) -> tuple[list[np.ndarray], np.ndarray, float]:
        """The maps, the profiles and the Einstein radius."""
        (x, y, first, second), pixel = self.solver.fields(convergence), width / self.shape[0]
        with np.errstate(divide="ignore"):
            magnification = 1 / ((1 - convergence) ** 2 - first**2 - second**2)
        profiles, radius = self.rings.profiles(convergence, first, second)
        profiles[0] *= pixel
        return [convergence, x * pixel, y * pixel, first, second, magnification], profiles, radius * pixel


_Lensed = tuple[list[Any], np.ndarray, np.ndarray]  # the maps, and each image's profiles and Einstein radius


def _of_image(driver: Driver, images: Images, geometry: Geometry, periodic: bool) -> _Lensed:
    optics = _Optics(driver, images.shape, images.sides[0], periodic)
    maps, profiles, radius = optics(to_host(images.values) / geometry.critical_density, images.sides[0, 0])
    own = driver.comm.share(1)
    return maps, profiles[None][own], np.array([radius])[own]


def _of_stack(driver: Driver, images: Images, geometry: Geometry, periodic: bool) -> _Lensed:
    optics, count = _Optics(driver.alone(), images.shape, np.ones(2), periodic), len(images.values)
    shape = (count, *images.shape)
    on_disk = 8 * len(MAPS) * driver.comm.max(math.prod(shape)) > _SHARE_OF_MEMORY * driver.budget_bytes
    stacks: list[Any] = [DiskRows(driver.scratch, shape) if on_disk else np.empty(shape) for _ in MAPS]
    profiles, radii = np.empty((count, len(PROFILES), optics.rings.count)), np.empty(count)
    for first, chunk in row_chunks(images.values):
        for number, values in enumerate(chunk, first):
            maps, profiles[number], radii[number] = optics(values / geometry.critical_density, images.sides[number, 0])
            for stack, each in zip(stacks, maps):
                stack[number : number + 1] = each[None]
        driver.progress((first + len(chunk)) / count)
    return [each.mapped() if on_disk else each for each in stacks], profiles, radii
