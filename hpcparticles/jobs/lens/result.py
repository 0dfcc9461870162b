"""The result of the lens job."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.result import Grid, Result, Sketch, Table
from hpcparticles.data.storage import Attribute, Derived, OfRanks, Rows, Whole
from hpcparticles.errors import InputError, whole_number
from hpcparticles.jobs.lens.rays import PointImages, Rays
from hpcparticles.jobs.lens.rings import PROFILES
from hpcparticles.jobs.lens.sources import Sky, Source
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import coarse_image

MAPS = ("convergence", "deflection_x", "deflection_y", "shear_1", "shear_2", "magnification")


@dataclass(frozen=True, repr=False)
class Lens(Result):
    """This rank's rows of the lens maps of n images. For stamps, each row is a whole image.

    Rays are traced when they are asked for. On several ranks, all must ask, and all get the same curves and images. Of
    several stamps, choose one with `rays`. Of a single image, only the last rank has `sides`, `profiles` and
    `einstein_radius`.

    Attributes
    ----------
    convergence : ndarray
        The surface density over the `critical_density`: the rows from `start` on of an array of `shape`.
    deflection_x, deflection_y, shear_1, shear_2, magnification : ndarray
        Shaped alike. They are NaN where mass beyond the image's edge would matter. Deflections are lengths. The
        magnification of a periodic image, like its Einstein radius, is that of its convergence less the mean.
    arcs : ndarray or None
        The lensed picture of the `source`, if the job was given one.
    source : ndarray of shape (2,), or None
        The place of that source.
    shape : tuple of int
    start : int
    origin, spacing : ndarray of shape (2,), or None
        The image's lower corner and the sides of a pixel, where all images share them.
    sides : ndarray of shape (n, 2)
        The width and the height of each image.
    profiles : dict of str to ndarray of shape (n, rings)
        The mean `radius`, `sigma`, `delta_sigma` and `tangential_shear` in rings about each image's middle.
    stacked, scaled : dict of str to ndarray of shape (rings,)
        Their means over all images: at equal lengths, and at equal shares of each image's width, which is then the
        unit of radius. Each mean has its standard error beside it, such as `sigma_error`.
    einstein_radius : ndarray of shape (n,)
        The greatest radius within which the mean convergence is 1. It is 0 if there is none, and NaN if it lies past
        the edge.
    critical_density : float
        In the unit of the image.
    degrees : float or None
        The angle on the sky of one unit of length, if redshifts were given.
    length_unit, mass_unit : str or None
        Of every length and mass, where they are known.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> points = np.random.default_rng(0).random((200, 3))
    >>> maps = hp.lens(hp.estimate_density(points, 8, box=1, project="z"), critical_density=400)
    >>> round(float(maps.convergence.mean()), 9)
    0.5
    """

    kind = "lens"

    convergence: Annotated[np.ndarray, Rows("convergence")]
    deflection_x: Annotated[np.ndarray, Rows("deflection_x")]
    deflection_y: Annotated[np.ndarray, Rows("deflection_y")]
    shear_1: Annotated[np.ndarray, Rows("shear_1")]
    shear_2: Annotated[np.ndarray, Rows("shear_2")]
    magnification: Annotated[np.ndarray, Rows("magnification")]
    shape: Annotated[tuple[int, ...], Derived("shape", "convergence")]
    start: Annotated[int, Derived("start", "convergence")]
    sides: Annotated[np.ndarray, Rows("sides")]
    profiles: Annotated[dict[str, np.ndarray], Rows("profiles/*")]
    einstein_radius: Annotated[np.ndarray, Rows("einstein_radius")]
    stacked: Annotated[dict[str, np.ndarray], Whole("stacked/*")]
    critical_density: Annotated[float, Attribute()]
    origin: Annotated[np.ndarray | None, Attribute()] = None
    spacing: Annotated[np.ndarray | None, Attribute()] = None
    degrees: Annotated[float | None, Attribute()] = None
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None
    scaled: Annotated[dict[str, np.ndarray], Whole("scaled/*")] = field(default_factory=dict)
    source: Annotated[np.ndarray | None, Attribute()] = None
    arcs: Annotated[np.ndarray | None, Rows("arcs")] = None
    _comm: Annotated[Communicator, OfRanks(Communicator.of)] = field(
        default_factory=Communicator, compare=False, kw_only=True
    )

    @property
    def deflection(self) -> np.ndarray:
        """Along x and y, on an axis before those of the image."""
        return np.stack([self.deflection_x, self.deflection_y], axis=-3)

    @property
    def shear(self) -> np.ndarray:
        """γ₁ and γ₂, on an axis before those of the image."""
        return np.stack([self.shear_1, self.shear_2], axis=-3)

    @property
    def critical_curves(self) -> list[np.ndarray]:
        """Where the magnification is infinite, the longest first: (n, 2) arrays in the image's own frame and unit.

        A closed curve ends at its first point. One that meets the edge, or pixels that are NaN, stops there.
        """
        return self._only_rays.critical_curves

    @property
    def caustics(self) -> list[np.ndarray]:
        """Where the ray at each point x of the `critical_curves` arrives, at x − α(x)."""
        return self._only_rays.caustics

    def images_of(self, place: ArrayLike) -> PointImages:
        """The images of a point source, wherever the deflection is known. Those of a periodic lens may pass its edge.

        Parameters
        ----------
        place : two lengths or angles
            Of the source, in the image's own frame. Plain numbers are in its unit, as the result is.

        Returns
        -------
        PointImages
            With `positions`, of shape (n, 2), and signed `magnifications`, the brightest first.

        Examples
        --------
        >>> halo = np.random.default_rng(0).normal(size=(50_000, 3))
        >>> maps = hp.lens(hp.estimate_density(halo, 32, project="z", method="tsc"), critical_density=3000)
        >>> np.sign(maps.images_of((0.2, 0)).magnifications).tolist().count(-1)
        1
        """
        return self._only_rays.images_of(place)

    def lensed(self, source: Source, center: ArrayLike | None = None, width: float | str | None = None) -> np.ndarray:
        """The picture of an extended source: its brightness where the ray of each pixel arrives.

        Parameters
        ----------
        source : function, 2D array or path
            A function of two arrays, x and y, in the image's own frame and unit. Or a picture, which is dark outside:
            an array that is indexed [x, y], as the maps are, or a file of an image, which is seen upright.
        center : two lengths or angles, optional
            The place of a picture's middle.
        width : length or angle, optional
            Of a picture, along x. Its pixels are square.

        Returns
        -------
        ndarray
            This rank's rows, as of the maps. It is NaN where the deflection is.

        Examples
        --------
        >>> halo = np.random.default_rng(0).normal(size=(5000, 3))
        >>> maps = hp.lens(hp.estimate_density(halo, 32, project="z", method="tsc"), critical_density=300)
        >>> maps.lensed(lambda x, y: np.exp(-20 * (x * x + y * y))).shape
        (32, 32)
        """
        return self._only_rays.lensed(source, center, width)

    def rays(self, stamp: int) -> Rays:
        """The `critical_curves`, `caustics`, `images_of` and `lensed` of one stamp, whose middle is at (0, 0).

        Parameters
        ----------
        stamp : int
            Its row in this rank's maps. No other rank takes part.
        """
        if len(self.shape) == 2:
            raise InputError("these are the maps of one image, which has its own `critical_curves` and `lensed`")
        number = whole_number("stamp", stamp, -len(self.sides), len(self.sides) - 1)
        maps = [getattr(self, name)[number] for name in MAPS]
        return self._rays_of(Communicator(), maps, self.sides[number], 0)

    def _rays_of(self, comm: Communicator, maps: list[np.ndarray], sides: np.ndarray, start: int) -> Rays:
        convergence, deflection_x, deflection_y, shear_1, shear_2, _ = maps
        origin = -sides / 2 if self.origin is None else self.origin
        placing = start, origin, sides / self.shape[-2:], bool(self.parameters.get("periodic"))
        return Rays(
            comm,
            convergence,
            deflection_x,
            deflection_y,
            shear_1,
            shear_2,
            *placing,
            Sky(self.base_units, self.degrees),
        )

    @functools.cached_property
    def _first_rays(self) -> Rays:
        """For all ranks together. All the rows of a stamp are on one of them."""
        maps = [getattr(self, name) for name in MAPS]
        if len(self.shape) == 3:
            maps = [each[: 1 if self.start == 0 else 0].reshape(-1, self.shape[2]) for each in maps]
        sides = self._comm.concatenate(self.sides[:1])[0] if self.spacing is None else self.spacing * self.shape[-2:]
        return self._rays_of(self._comm, maps, sides, self.start)

    @property
    def _only_rays(self) -> Rays:
        if len(self.shape) == 3 and self.shape[0] > 1:
            raise InputError(f"there are {self.shape[0]} stamps; choose one, as in `maps.rays(0).critical_curves`")
        return self._first_rays

    def _each_rays(self) -> Iterator[tuple[int, Rays]]:
        if len(self.shape) == 2:
            yield 0, self._first_rays
        else:
            yield from ((self.start + number, self.rays(number)) for number in range(len(self.sides)))

    def _derived_rows(self, comm: Communicator) -> Table:
        """The points of the curves, and the images of the source, with the number of the image that each is in."""
        curves, points = [np.empty((0, 6))], [np.empty((0, 4))]
        for image, rays in self._each_rays():
            if critical := rays.critical_curves:
                numbers = np.repeat(np.arange(len(critical)), [len(each) for each in critical])
                places = np.concatenate(critical), np.concatenate(rays.caustics)
                curves.append(np.column_stack([np.full(len(numbers), image), numbers, *places]))
            if self.source is not None:
                found = rays.images_of(self.source)
                points.append(np.column_stack([np.full(len(found.positions), image), *found]))
        own = slice(None if len(self.shape) == 3 or comm.rank == 0 else 0)
        curve, point = np.concatenate(curves)[own], np.concatenate(points)[own]
        rows: Table = {}
        if comm.any(len(curve)):
            rows |= {"curves/image": curve[:, 0].astype(int), "curves/number": curve[:, 1].astype(int)}
            rows |= {"curves/critical": curve[:, 2:4], "curves/caustic": curve[:, 4:]}
        if self.source is not None:
            rows |= {"point_images/image": point[:, 0].astype(int), "point_images/positions": point[:, 1:3]}
            rows |= {"point_images/magnifications": point[:, 3]}
        return rows

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's part of the maps. Coordinates are in widths if the images' differ."""
        return self._grid().to_xarray(self.parameters)

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))}, critical density {self.critical_density:.6g}"

    def _grid(self) -> Grid:
        maps = {name: getattr(self, name) for name in MAPS} | ({} if self.arcs is None else {"arcs": self.arcs})
        units = {"deflection_x": self.length_unit, "deflection_y": self.length_unit}
        if self.spacing is None:  # the images' widths differ, and so are the unit
            spacing, length_unit, degrees = 1 / np.array(self.shape[-2:]), None, None
        else:
            spacing, length_unit, degrees = self.spacing, self.length_unit, self.degrees
        origin = -spacing * self.shape[-2:] / 2 if self.origin is None else self.origin
        paths = {name: name for name in maps}
        return Grid(maps, self.shape, self.start, origin, spacing, None, units, length_unit, paths, degrees)

    def _image_table(self, comm: Communicator) -> Table:
        angles = {"width_degrees": self.sides[:, 0] * self.degrees} if self.degrees else {}
        return {"width": self.sides[:, 0], **angles, "einstein_radius": self.einstein_radius}

    def _table(self, comm: Communicator) -> Table:
        """The profiles, ring by ring."""
        images, rings = self.profiles["radius"].shape
        numbers = np.repeat(comm.bounds(images)[comm.rank] + np.arange(images), rings)
        return {"image": numbers} | {name: self.profiles[name].ravel() for name in PROFILES}

    def _sketch(self, comm: Communicator) -> Sketch:
        """Of the first image, with lengths from its middle. A row of NaN follows each curve."""
        rays = self._first_rays
        sides = rays.spacing * self.shape[-2:]
        middle, gap = rays.origin + sides / 2, np.full((1, 2), np.nan)
        sketch = {"sides": sides, "convergence": coarse_image(comm, rays.convergence, rays.start, self.shape[-2:])}
        for name, curves in (("critical curves", rays.critical_curves), ("caustics", rays.caustics)):
            sketch[name] = np.concatenate([gap[:0], *(part for curve in curves for part in (curve - middle, gap))])
        if self.arcs is not None and self.source is not None:
            arcs = self.arcs.reshape(-1, self.shape[-1])[: len(rays.convergence)]
            sketch["arcs"] = coarse_image(comm, arcs, rays.start, self.shape[-2:])
            sketch["source"] = self.source[None] - middle
            sketch["its images"] = rays.images_of(self.source).positions - middle
        return sketch
