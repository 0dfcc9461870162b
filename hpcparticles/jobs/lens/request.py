"""Checks what a lens job is asked for."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.conversion import astropy_unit, convert, number_and_unit, without_unit
from hpcparticles.data.unit_names import unit_of
from hpcparticles.data.units import stated_units
from hpcparticles.errors import InputError, InputWarning, one_of, positive_number
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.lens.sources import Brightness, Sky, brightness_of, round_galaxy
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.parallel.communicator import Communicator

_SURFACE_DENSITY = "Msun/Mpc**2"
_SAME_LENGTH = 1e-9  # relative; lengths that differ by less were only rounded
_SAME_TIME = 5e-3  # relative, of 1 + z; a redshift that was rounded to two decimals is off by less
_NEGLIGIBLE_MASS = 1e-4  # a share of the whole
_USUAL_SOURCE_WIDTH = 1 / 50  # of the narrowest image
_LEAST_SOURCE_PIXELS = 0.5  # between four rays, such a round source shows 0.4% of its peak


class Images(NamedTuple):
    """One image in slabs, or a stack of whole ones."""

    values: Any
    shape: tuple[int, int]
    sides: np.ndarray  # of each whole image
    origin: np.ndarray | None  # of a single image
    start: int  # the number of this rank's first row or stamp

    @property
    def is_stack(self) -> bool:
        return self.origin is None

    @classmethod
    def of(cls, image: object, ranks: int) -> Images:
        if not isinstance(image, Density | Stamps):
            raise InputError(f"image must be a projected Density, or Stamps, not {type(image).__name__}")
        if isinstance(image, Density) and len(image.shape) != 2:
            raise InputError("the image is a 3D grid, and a lens needs a projection; make it with `project`")
        if isinstance(image, Density) and abs(image.axes[0] @ image.axes[1]) > _SAME_LENGTH:
            raise InputError("the image's pixels follow the edges of a tilted box; make a view, with `width`")
        if image.parameters.get("slice") is not None:
            raise InputError("the image is a slice, and a lens needs a projection; make it with `project`")
        if "mean" in image.parameters:
            raise InputError(f"the image is a mean of {image.parameters['mean']}, and a lens needs a surface density")
        if image.ranks != ranks:
            raise InputError(f"the image is held by {image.ranks} ranks, and lensed by {ranks}; pass its `comm`")
        if np.ma.is_masked(image.values):
            raise InputError("the image has masked pixels, and every pixel deflects every ray")
        if isinstance(image, Density):
            sides = (image.spacing * image.shape)[None]
            images = cls(image.values, (image.shape[0], image.shape[1]), sides, image.origin, image.start)
        elif np.shape(image.widths) == image.values.shape[:1]:
            images = cls(image.values, image.values.shape[1:], image.widths[:, None] * np.ones(2), None, image.start)
        else:
            raise InputError(f"there are {len(image.values)} stamps, and {np.size(image.widths)} widths for them")
        if not ((images.sides > 0) & (images.sides < np.inf)).all():
            raise InputError("the sides of an image must be finite and above 0")
        return images


def convergence_of(values: Array, critical_density: float, first_stamp: int | None) -> np.ndarray:
    """Of a batch of images."""
    with np.errstate(over="ignore", invalid="ignore"):
        convergence = np.divide(to_host(values), critical_density, dtype=float, order="C")
        is_finite = np.isfinite(convergence.sum(axis=(1, 2)))
    if not is_finite.all():
        name = "the image" if first_stamp is None else f"stamp {first_stamp + is_finite.argmin()}"
        raise InputError(f"{name} has a convergence that is NaN or infinite, and every pixel deflects every ray")
    return convergence


class Outside(NamedTuple):
    """What lies beyond an image: itself again, nothing, or, if it is neither, mass that is not known."""

    periodic: bool
    isolated: bool

    @classmethod
    def of(cls, comm: Communicator, image: Density | Stamps, periodic: bool | None, isolated: bool | None) -> Outside:
        if periodic and isolated:
            raise InputError("an image that is `periodic` is not `isolated`; give one of the two")
        if periodic or isolated or not isinstance(image, Density):
            return cls(bool(periodic), bool(isolated))
        if periodic is None and _is_one_period(image):
            return cls(True, False)
        if isolated is not None or (periodic is None and _box_repeats_across(image)):
            return cls(False, False)
        return cls(False, _holds_all_mass(comm, image))


def _is_one_period(image: Density) -> bool:
    """Along both of its axes."""
    domain = image.domain
    if domain is None or domain.lattice is not None or np.count_nonzero(image.axes) != 2:
        return False
    periods = np.abs(image.axes) @ np.where(domain.periodic, domain.hi - domain.lo, 0)
    return bool(np.allclose(image.spacing * image.shape, periods, rtol=_SAME_LENGTH, atol=0))


def _box_repeats_across(image: Density) -> bool:
    periodic = image.parameters.get("periodic", False) if image.domain is None else image.domain.periodic
    return bool(np.any((image.axes != 0) & np.asarray(periodic, bool)))


def _holds_all_mass(comm: Communicator, image: Density) -> bool:
    mass = comm.sum(float(image.values.sum())) * float(image.spacing.prod())
    return not image.parameters.get("left_out") and math.isclose(mass, image.mass_in, rel_tol=_NEGLIGIBLE_MASS)


class Geometry(NamedTuple):
    critical_density: float  # in the image's units
    degrees: float | None = None  # on the sky, of one length of the image
    cosmology: str | None = None
    z_lens: float | None = None

    @classmethod
    def of(
        cls,
        image: Density | Stamps,
        critical_density: object,
        z_lens: float | None,
        z_source: float | None,
        cosmology: object,
    ) -> Geometry:
        if (critical_density is None) == (z_source is None) or (z_source is None and z_lens is not None):
            raise InputError(
                "give either `critical_density`, or `z_source`, with `z_lens` if that is not the snapshot's"
            )
        if z_source is None:
            if cosmology is not None:
                raise InputError("a `cosmology` applies to redshifts, not to a given `critical_density`")
            return cls(positive_number("critical_density", _in_image_units(image, critical_density)))
        z_lens = _lens_redshift(image, z_lens)
        if positive_number("z_source", z_source) <= z_lens:
            raise InputError(
                f"the source, at z = {z_source}, must be behind the lens, at z = {z_lens:.6g}, not in front of it"
            )
        from astropy import constants

        megaparsecs, density = _physical_sizes(image, "redshifts need")
        universe = _cosmology(cosmology, image)
        to_lens, to_source = universe.angular_diameter_distance([z_lens, z_source])
        between = _distance_between(universe, z_lens, z_source)
        critical = constants.c**2 / (4 * np.pi * constants.G) * to_source / (to_lens * between)
        degrees = math.degrees(megaparsecs / to_lens.to_value("Mpc"))
        in_image_units = float(critical.to_value(_SURFACE_DENSITY)) / density
        return cls(in_image_units, degrees, universe.name or str(universe), z_lens)


def _lens_redshift(image: Density | Stamps, given: float | None) -> float:
    """An image in physical units may be put at any redshift, but comoving lengths belong to their own."""
    scale_factor = image.base_units.scale_factor or 1
    own = float(cast(float, image.parameters.get("redshift", 1 / scale_factor - 1)))
    if given is None:
        if own < _SAME_TIME:
            raise InputError("the image is of no snapshot at a redshift above 0, so give `z_lens`")
        return own
    z_lens = positive_number("z_lens", given)
    if abs(scale_factor - 1) > _SAME_TIME and abs(scale_factor * (1 + z_lens) - 1) > _SAME_TIME:
        raise InputError(
            f"the image's lengths are comoving at z = {1 / scale_factor - 1:.4g}, and `z_lens` is {z_lens:.4g}; leave "
            "that out, or make the image with physical units, such as Msun/kpc**2, to put it at another redshift"
        )
    return z_lens


class Background(NamedTuple):
    """The source that a job is asked to lens."""

    place: np.ndarray
    width: float
    brightness: Brightness

    @classmethod
    def of(
        cls,
        comm: Communicator,
        image: Density | Stamps,
        geometry: Geometry,
        source: Any,  # noqa: ANN401 - numbers, texts or an array with units
        width: object,
        picture: Any,  # noqa: ANN401
    ) -> Background | None:
        if source is None:
            if width is not None or picture is not None:
                raise InputError("`source_width` and `source_picture` need the place of the `source`")
            return None
        sky = Sky(image.base_units, geometry.degrees)
        place = sky.place(source, "source")
        if isinstance(image, Density):
            corners = np.array([image.origin, image.origin + image.spacing * image.shape])
            pixel = float(image.spacing.max())
        else:
            corners = np.array([[-0.5, -0.5], [0.5, 0.5]]) * comm.min(float(image.widths.min(initial=np.inf)))
            pixel = comm.max(float(image.widths.max(initial=0))) / min(image.values.shape[1:])
        if (place < corners[0]).any() or (place > corners[1]).any():
            raise InputError(f"the `source` must lie behind the image, which spans {corners[0]} to {corners[1]}")
        side = max(_USUAL_SOURCE_WIDTH * float(corners[1, 0] - corners[0, 0]), pixel)
        if width is not None:
            side = positive_number("source_width", sky.length(width, "source_width"))
        if side < _LEAST_SOURCE_PIXELS * pixel and comm.rank == 0:
            message = f"the source is {side / pixel:.2g} pixels wide, so rays may miss it and leave its `arcs` dark"
            warnings.warn(f"{message}; give a greater `source_width`, or a finer image", InputWarning, stacklevel=4)
        return cls(
            place, side, round_galaxy(place, side) if picture is None else brightness_of(sky, picture, place, side)
        )


def _distance_between(universe: Any, near: float, far: float) -> Any:  # noqa: ANN401 - Astropy has no annotations
    try:
        return universe.angular_diameter_distance(near, far)
    except TypeError:  # before Astropy 8
        return universe.angular_diameter_distance_z1z2(near, far)


def _physical_sizes(image: Density | Stamps, need: str) -> tuple[float, float]:
    """One of its lengths in Mpc, and one of its values in Msun/Mpc**2."""
    if "weight" in image.parameters:
        raise InputError(f"{need} an image of the mass, and this is of {image.parameters['weight']}")
    units = image.base_units
    if units.length is None:  # an image that was put together by hand has only its labels
        units = stated_units(image.length_unit, image.mass_unit) or units
    if not (image.units and units.scale_factor):
        have = f"is in {image.units}" if image.units else "has no units"
        raise InputError(f"{need} an image in physical units, and this {have}; make it with units, such as Msun/pc**2")
    length = convert(1.0, units._length_unit(), "Mpc", units, "the image's unit of length")
    return length, convert(1.0, units._mass_unit(), "Msun", units, "the image's unit of mass") / length**2


def _in_image_units(image: Density | Stamps, value: Any) -> object:  # noqa: ANN401
    if isinstance(value, str):
        number, unit = number_and_unit(value, "critical_density", "a mass per area such as 2000Msun/pc**2")
    else:
        number, unit = without_unit(value, "critical_density"), unit_of(value) or ""
    if not unit:
        return number
    density = _physical_sizes(image, "a critical density with a unit needs")[1]
    if not astropy_unit(unit, "critical_density").is_equivalent(_SURFACE_DENSITY):
        raise InputError(f"critical_density must be a mass per area, not {value}")
    return convert(float(number), unit, _SURFACE_DENSITY, image.base_units, "critical_density") / density


def _cosmology(given: Any, image: Density | Stamps) -> Any:  # noqa: ANN401
    from astropy import cosmology

    if given is None:
        return image.cosmology or cosmology.Planck18
    if isinstance(given, str):
        return getattr(cosmology, one_of("cosmology", given, cosmology.realizations.available))
    if not isinstance(given, cosmology.FLRW):
        raise InputError(f"cosmology must be one of Astropy's, or its name, not {type(given).__name__}")
    return given
