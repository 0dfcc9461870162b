"""The space that a job's particles live in, and the one rule that settles it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.errors import InputError
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box, periodic_axes
from hpcparticles.spatial.lattice import TiltedBox

if TYPE_CHECKING:
    from hpcparticles.data.particles import Particles

_SAME_PERIOD = 1e-4  # relative; a side that was typed with five digits
_ON_A_TILTED_WALL = 1e-12  # in edges; the rounding of a position's fractions
_LEAST_CELL_ANGLE, _GREATEST_CELL_ANGLE = 45, 135  # in degrees; reduced cells have 60 to 120

# Gives the particles' extent: in space, or in edges of a tilted box.
Measure = Callable[[TiltedBox | None], Box]


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """The box that a job worked in. Every result has it as `domain`.

    Attributes
    ----------
    lo, hi : ndarray
        The corners of the box, or of the upright one around a tilted box.
    periodic : tuple of bool
        Whether each axis wraps.
    has_walls : bool
        False if no box was given or declared, so that this is only the particles' extent.
    lattice, origin : ndarray or None
        The edges of a tilted box, as rows, and its corner.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.tessellate([[0.2, 0.3], [0.7, 0.6]], box=1, periodic=(True, False)).domain
    <Domain: (0, 0) to (1, 1), periodic along x>
    """

    _box: Box
    has_walls: bool = True
    _tilted: TiltedBox | None = None

    @property
    def lo(self) -> np.ndarray:
        return self._box.lo

    @property
    def hi(self) -> np.ndarray:
        return self._box.hi

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self._box.periodic

    @property
    def lattice(self) -> np.ndarray | None:
        return None if self._tilted is None else self._tilted.edges

    @property
    def origin(self) -> np.ndarray | None:
        return None if self._tilted is None else self._tilted.origin

    def __repr__(self) -> str:
        return f"<Domain: {describe_domain(self)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and domain_to_json(self) == domain_to_json(other)


def upright_domain(lo: ArrayLike, hi: ArrayLike, periodic: Flags = False, has_walls: bool = True) -> Domain:
    lo, hi = np.asarray(lo, float), np.asarray(hi, float)
    return Domain(Box(lo, hi, periodic_axes(periodic, len(lo))), has_walls)


def tilted_domain(tilted: TiltedBox) -> Domain:
    corners = tilted.corners()
    return Domain(Box(corners.min(axis=0), corners.max(axis=0), tilted.periodic), True, tilted)


def scaled_domain(domain: Domain, factor: float) -> Domain:
    if factor == 1:
        return domain
    if domain._tilted:
        return tilted_domain(TiltedBox(domain._tilted.origin * factor, domain._tilted.edges * factor, domain.periodic))
    return upright_domain(domain.lo * factor, domain.hi * factor, domain.periodic, domain.has_walls)


def describe_boundaries(periodic: Flags) -> str:
    flags = np.asarray(periodic, bool)
    if not flags.any():
        return "open"
    if flags.all():
        return "periodic"
    return f"periodic along {' and '.join(axis for axis, flag in zip('xyz', flags) if flag)}"


def describe_box(corners: tuple[np.ndarray, np.ndarray], unit: str = "") -> str:
    """As --box and --window take it."""
    return " to ".join("({})".format(", ".join(f"{value:.9g}{unit}" for value in corner)) for corner in corners)


def describe_domain(domain: Domain, unit: str = "") -> str:
    text = f"{describe_box((domain.lo, domain.hi), unit)}, {describe_boundaries(domain.periodic)}"
    return f"tilted, within {text}" if domain._tilted else text


def domain_to_json(domain: Domain) -> str:
    arrays = {"lo": domain.lo, "hi": domain.hi, "lattice": domain.lattice, "origin": domain.origin}
    values = {name: array.tolist() for name, array in arrays.items() if array is not None}
    return json.dumps(values | {"periodic": domain.periodic, "has_walls": domain.has_walls})


def domain_from_json(text: str) -> Domain:
    values = json.loads(text)
    if "lattice" in values:
        return tilted_domain(TiltedBox.parse(values["lattice"], values["origin"], tuple(values["periodic"])))
    return upright_domain(values["lo"], values["hi"], values["periodic"], values["has_walls"])


class DomainOptions(NamedTuple):
    """The caller's word, in the unit of the positions. None leaves a thing to the input."""

    box: BoxLike | None = None
    periodic: Flags | None = None
    lattice: ArrayLike | None = None
    origin: ArrayLike | None = None


def settle_domain(asked: DomainOptions, declared: Particles, dims: int, measure: Measure) -> Domain:
    """From the caller's word, else the input's, else the extent of the particles."""
    periodic = periodic_axes(declared.periodic if asked.periodic is None else asked.periodic, dims)
    if asked.box is not None and asked.lattice is not None:
        raise InputError("give box or lattice, not both")
    if asked.origin is not None and asked.lattice is None:
        raise InputError("origin is the corner of a lattice, so it needs one")
    asked = _with_edges_read(asked, dims)
    if asked.lattice is not None:
        return tilted_domain(TiltedBox.parse(asked.lattice, asked.origin, periodic))
    if asked.box is not None:
        box = _asked_box(asked.box, declared, periodic, measure)
        domain = Domain(_opened_where_cut(box, declared) if asked.periodic is None else box)
    elif declared.lattice is not None:
        domain = _declared_tilted(TiltedBox.parse(declared.lattice, declared.origin, periodic), declared, measure)
    elif declared.box is not None:
        domain = _declared_upright(Box.parse(declared.box, dims, periodic), declared, measure)
    elif any(periodic):
        raise InputError("a periodic axis needs its period, and the input declares no box; give `box`")
    else:
        domain = _around_particles(measure)
    if min(domain._box.size.tolist()) < 1 / LARGEST_COORDINATE:
        raise InputError(f"the box is too small to compute in: its sides are {domain._box.size.tolist()}")
    return domain


def _with_edges_read(asked: DomainOptions, dims: int) -> DomainOptions:
    """A box of three edges, as ASE gives a cell, is a lattice or two corners. The plane takes the first two."""
    if asked.box is None or isinstance(asked.box, int | float):
        return asked
    try:
        edges = to_host(asked.box).astype(float).reshape(3, 3)[:dims, :dims]
    except (TypeError, ValueError):
        return asked
    sides = edges.diagonal()
    if (sides > 0).all() and np.count_nonzero(edges) == dims:
        return asked._replace(box=(np.zeros(dims), sides))
    return asked._replace(box=None, lattice=edges)


def _around_particles(measure: Measure) -> Domain:
    return Domain(measure(None).thickened(), has_walls=False)


def _could_be_angles(box: Box) -> bool:
    return bool(((box.hi >= _LEAST_CELL_ANGLE) & (box.hi <= _GREATEST_CELL_ANGLE)).all() and (box.lo > 0).all())


def _are_two_edges(value: BoxLike, periodic: tuple[bool, ...], measure: Measure) -> bool:
    """Whether the particles lie in the cell that has these rows as edges, and not between them as corners."""
    try:
        rows = to_host(value).astype(float)
        cell = TiltedBox.parse(rows, None, periodic) if rows.shape == (2, 2) else None
    except (TypeError, ValueError):
        return False
    if cell is None or Box(*rows).holds(measure(None)):
        return False
    return Box(np.full(2, -_ON_A_TILTED_WALL), np.full(2, 1 + _ON_A_TILTED_WALL)).holds(measure(cell))


def _asked_box(value: BoxLike, declared: Particles, periodic: tuple[bool, ...], measure: Measure) -> Box:
    if declared.lattice is not None and any(periodic):
        raise InputError(
            "the input's box is tilted (triclinic), so an upright `box` is not its period; leave `box` out, or cut an "
            "open one out of it with `periodic=False`"
        )
    if len(periodic) == 2 and _are_two_edges(value, periodic, measure):
        raise InputError("two rows of `box` are corners; give a tilted cell as three edges, the last being (0, 0, 1)")
    box = Box.parse(value, len(periodic), periodic)
    is_flat_list = len(periodic) == 3 and hasattr(value, "__len__") and len(value) == 6  # type: ignore[arg-type]
    if is_flat_list and _could_be_angles(box):
        is_a_cut = declared.box is not None and Box(*declared.box).holds(box)
        if not is_a_cut and not box.holds(measure(None)):
            raise InputError(
                f"the box {[*box.lo.tolist(), *box.hi.tolist()]} could be two corners, or a cell's lengths and angles; "
                f"give corners as `box=({tuple(box.lo.tolist())}, {tuple(box.hi.tolist())})`, and a cell as its edges"
            )
    return box


def _opened_where_cut(box: Box, declared: Particles) -> Box:
    """The input's word that an axis wraps holds only for its own period. A part of that is open."""
    if declared.box is None or not box.wraps:
        return box
    whole = Box(*declared.box)
    slack = _SAME_PERIOD * whole.size
    is_period = np.abs(box.size - whole.size) <= slack
    is_within = (box.lo >= whole.lo - slack) & (box.hi <= whole.hi + slack)
    if (box.periodic & ~is_period & ~is_within).any():
        raise InputError(
            f"the box {describe_box((box.lo, box.hi))} is neither the input's periodic box, "
            f"{describe_box(declared.box)}, nor within it; say whether it wraps, by `periodic=True` or "
            "`periodic=False`"
        )
    return Box(box.lo, box.hi, tuple((box.periodic & is_period).tolist()))


def _stretched(box: Box, extent: Box) -> Box:
    lo = np.where(box.periodic, box.lo, np.minimum(box.lo, extent.lo))
    hi = np.where(box.periodic, box.hi, np.maximum(box.hi, extent.hi))
    return Box(lo, hi, box.periodic)


def _declared_upright(box: Box, declared: Particles, measure: Measure) -> Domain:
    """Open sides that do not hold every particle were never meant as walls."""
    if declared.has_walls or all(box.periodic):
        return Domain(box)
    if box.wraps:
        return Domain(_stretched(box, measure(None)))
    return Domain(box) if box.holds(measure(None)) else _around_particles(measure)


def _declared_tilted(tilted: TiltedBox, declared: Particles, measure: Measure) -> Domain:
    """As for an upright box, in edges."""
    if declared.has_walls or all(tilted.periodic):
        return tilted_domain(tilted)
    dims, extent = len(tilted.edges), measure(tilted)
    extent = Box(extent.lo + _ON_A_TILTED_WALL, extent.hi - _ON_A_TILTED_WALL)
    unit = Box(np.zeros(dims), np.ones(dims), tilted.periodic)
    if not unit.wraps and not unit.holds(extent):
        return _around_particles(measure)
    unit = _stretched(unit, Box(extent.lo - _ON_A_TILTED_WALL / 2, extent.hi + _ON_A_TILTED_WALL / 2))
    origin = tilted.origin + unit.lo @ tilted.edges
    return tilted_domain(dataclasses.replace(tilted, origin=origin, edges=tilted.edges * unit.size[:, None]))


def between_walls(domain: Domain, backend: Backend, points: Array) -> Array:
    """Whether each point is inside along every open axis."""
    if domain._tilted is None:
        return domain._box.contains(backend, points)
    inside = backend.xp.full(len(points), True)
    for fraction, periodic in zip(domain._tilted.fractions(backend, points), domain.periodic):
        if not periodic:
            inside &= (fraction >= -_ON_A_TILTED_WALL) & (fraction <= 1 + _ON_A_TILTED_WALL)
    return inside


def wrapped(domain: Domain, backend: Backend, points: Array, in_place: bool = False) -> Array:
    """The points' images in the box. A tilted one is first given its shortest edges."""
    if domain._tilted is None:
        return domain._box.wrap(backend, points, in_place)
    return domain._tilted.compact().wrap(backend, points)
