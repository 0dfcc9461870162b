"""The lens job."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.data.types import BackendName, Comm, PathLike, Setting
from hpcparticles.inputs.saved_results import inputs_of
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.lens.optics import LensedImages, Optics
from hpcparticles.jobs.lens.request import Background, Geometry, Images, Outside, convergence_of
from hpcparticles.jobs.lens.result import MAPS, Lens
from hpcparticles.jobs.lens.rings import PROFILES, stacked
from hpcparticles.jobs.profiles.stacking import at_equal_lengths
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver

_SHARE_OF_MEMORY = 0.3  # that the maps of stamps may take, before they go to the disk
_BATCH_PIXEL_BYTES = 200  # that lensing a batch of stamps touches, for each of their pixels
_MOST_BATCH_BYTES = 1 << 27


@collective(with_units=["critical_density", "source", "source_width"])
def lens(
    image: Density | Stamps,
    *,
    critical_density: float | str | None = None,
    z_lens: float | None = None,
    z_source: float | None = None,
    cosmology: object = None,
    periodic: bool | None = None,
    isolated: bool | None = None,
    source: ArrayLike | str | None = None,
    source_width: float | str | None = None,
    source_picture: ArrayLike | PathLike | None = None,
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
        In the image's units, or with its own. Give this or `z_source`.
    z_lens, z_source : float, optional
        They need an image with units. The lens is by default at the snapshot's redshift.
    cosmology : Astropy cosmology or its name, optional
        By default the snapshot's, or Planck18 if that has none.
    periodic : bool, optional
        Whether the image repeats. By default that of a whole periodic box does.
    isolated : bool, optional
        Whether no mass lies outside the image. By default, whether it holds all of its input's. If an image is
        neither, its maps are NaN where the mass beyond its edge would matter.
    source : two lengths or angles, optional
        The place of a galaxy behind each image, in the image's own frame, such as ("2arcsec", 0). The result then has
        its `arcs`.
    source_width : length or angle, optional
        The galaxy's full width at half its peak, or the width of its picture. By default a fiftieth of the image's,
        but at least a pixel.
    source_picture : path or 2D array, optional
        In place of a round Gaussian galaxy; see `Lens.lensed`.
    scratch : path, optional
        The folder for the maps of stamps that do not fit in memory.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Lens
        Which also gives critical curves, caustics, and the images of any source.

    Raises
    ------
    InputError
        If the image is no surface density or has a pixel with no value, or if its lengths are comoving at another
        redshift than `z_lens`.

    References
    ----------
    Bartelmann and Schneider (2001), Physics Reports 340, 291.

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
        background = Background.of(driver.comm, image, geometry, source, source_width, source_picture)
        driver = _planned(driver, images, outside, scratch)
        with driver.phase("lens"):
            of_images = _of_stack if images.is_stack else _of_image
            maps, profiles, radii = of_images(driver, images, geometry.critical_density, outside)
        sides = images.sides[: len(radii)]
        profiles *= np.array([1, geometry.critical_density, geometry.critical_density, 1])[:, None]
        least = driver.comm.min(sides.min(axis=0, initial=np.inf))
        are_alike = (least == driver.comm.max(sides.max(axis=0, initial=0))).all()
        in_widths = profiles.copy()
        in_widths[:, 0] /= sides[:, :1]
        settings: dict[str, Setting] = {"z_lens": geometry.z_lens, "z_source": z_source}
        settings |= {"cosmology": geometry.cosmology, "source_width": background and background.width}
        named_maps: dict[str, Any] = dict(zip(MAPS, maps))
        result = Lens(
            **named_maps,
            shape=(image.total, *images.shape) if isinstance(image, Stamps) else images.shape,
            start=image.start,
            sides=sides,
            profiles={name: profiles[:, row].copy() for row, name in enumerate(PROFILES)},
            einstein_radius=radii,
            stacked=stacked(driver.comm, profiles if are_alike else at_equal_lengths(driver.comm, profiles)),
            scaled=stacked(driver.comm, in_widths),
            critical_density=geometry.critical_density,
            origin=None if images.origin is None else images.origin.copy(),
            spacing=least / images.shape if are_alike else None,
            degrees=geometry.degrees,
            length_unit=image.length_unit,
            mass_unit=image.mass_unit,
            parameters=inputs_of(image) | settings | outside._asdict() | {"method": image.parameters.get("method")},
            ranks=driver.comm.size,
            _comm=driver.comm,
            domain=image.domain,
            base_units=image.base_units,
        )
        if background is None:
            return result
        with driver.phase("arcs"):
            return dataclasses.replace(result, source=background.place, arcs=_arcs(driver, result, background))


def _batch_size(driver: Driver, images: Images) -> int:
    """As many stamps as stay in the cache, where there is one."""
    size = min(driver.backend.tuning.cached_bytes * driver.backend.threads, _MOST_BATCH_BYTES)
    return max(int(size // (_BATCH_PIXEL_BYTES * math.prod(images.shape))), 1)


def _planned(driver: Driver, images: Images, outside: Outside, scratch: PathLike | None) -> Driver:
    """Each rank lenses its own stamps, a batch at a time."""
    pixels = math.prod(images.shape)
    padded = pixels if outside.periodic else 4 * pixels
    estimate = bytes_of(maps=8 * len(MAPS) * pixels, transforms=4 * 8 * padded, making_them=10 * 8 * padded)
    if images.is_stack:
        batch = min(_batch_size(driver, images), driver.comm.max(len(images.values)))
        estimate = (estimate + _BATCH_PIXEL_BYTES * pixels * (batch - 1)) * driver.comm.size
    return plan_memory(driver, estimate, 0, f"lensing {pixels} pixels", scratch=scratch).applied_to(driver)


def _of_image(driver: Driver, images: Images, critical_density: float, outside: Outside) -> LensedImages:
    convergence = convergence_of(images.values[None], critical_density, None)
    maps, profiles, radii = Optics(driver, images.shape, images.sides[0], *outside)(convergence, images.sides[:, 0])
    own = driver.comm.share(1)
    return LensedImages([each[0] for each in maps], profiles[own], radii[own])


def _new_stack(driver: Driver, shape: tuple[int, ...]) -> Any:  # noqa: ANN401 - an array, or rows on the disk
    on_disk = 8 * len(MAPS) * driver.comm.max(math.prod(shape)) > _SHARE_OF_MEMORY * driver.budget_bytes
    return DiskRows(driver.scratch, shape) if on_disk else np.empty(shape)


def _finished(stack: DiskRows | np.ndarray) -> np.ndarray:
    return stack.mapped() if isinstance(stack, DiskRows) else stack


def _of_stack(driver: Driver, images: Images, critical_density: float, outside: Outside) -> LensedImages:
    optics = Optics(driver.alone(), images.shape, np.ones(2), *outside)
    count = len(images.values)
    stacks = [_new_stack(driver, (count, *images.shape)) for _ in MAPS]
    profiles = np.empty((count, len(PROFILES), optics.rings.count))
    radii = np.empty(count)
    batch_bytes = _batch_size(driver, images) * images.values.dtype.itemsize * math.prod(images.shape)
    for first, batch in row_chunks(images.values, batch_bytes):
        some = slice(first, first + len(batch))
        convergence = convergence_of(batch, critical_density, images.start + first)
        maps, profiles[some], radii[some] = optics(convergence, images.sides[some, 0])
        for stack, each in zip(stacks, maps):
            stack[some] = each
        driver.progress(some.stop / count)
    return LensedImages(list(map(_finished, stacks)), profiles, radii)


def _arcs(driver: Driver, result: Lens, background: Background) -> np.ndarray:
    if len(result.shape) == 2:
        return result.lensed(background.brightness)
    stack = _new_stack(driver, result.convergence.shape)
    for number in range(len(result.convergence)):
        stack[number : number + 1] = result.rays(number).lensed(background.brightness)[None]
        driver.progress((number + 1) / len(result.convergence))
    return _finished(stack)
