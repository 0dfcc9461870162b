"""The keywords that place a map, and how `like` fills them in from an earlier one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from hpcparticles.data.conversion import as_length
from hpcparticles.data.types import BoxLike, Counts
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, one_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.density.request import GridOptions, Length, camera_of, checked_center, sight_or_slice
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS
from hpcparticles.jobs.density.views.view import Sight, parse_grid, parse_projection

USUAL_PIXELS = 512  # along each side of an image
USUAL_LAYERS = 100  # of a profile


def _numbers_in(value: object) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_numbers_in, value))
    return int(getattr(value, "size", 1))


class Framing(NamedTuple):
    grid: Counts | None
    project: Sight | bool | None
    slice: Sight | bool | None
    window: BoxLike | None
    center: Sequence[Length] | np.ndarray | str | None
    width: Length | None
    depth: Length | None
    up: Sight | None

    def suits_the_plane(self, box: BoxLike | None, like: Density | None) -> bool:
        """Whether nothing speaks of a third axis, so that a flat file may be taken as the plane."""
        has_third = self.slice is not None or self.depth is not None or self.up is not None
        if has_third or not (self.project is None or str(self.project) == "z"):
            return False
        if like is not None:
            return isinstance(like, Density) and like.axes.shape[1] == 2
        center = self.center.split(",") if isinstance(self.center, str) else self.center
        return not ({_numbers_in(each) for each in (self.grid, center, self.window, box)} & {3, 6})

    def across_slab(self, profile: str, dims: int) -> Framing:
        """A profile is a grid that has one point along the other axes."""
        for name, value in self._asdict().items():
            if name != "grid" and value is not None:
                raise InputError(f"a `profile` spans the whole box, so it does not go with `{name}`")
        axis = "xyz".index(one_of("profile", profile, tuple("xyz"[:dims])))
        if _numbers_in(self.grid) != 1:
            raise InputError("a `profile` needs one `grid`, the number of its layers")
        sizes = [1] * dims
        sizes[axis] = int(parse_grid(USUAL_LAYERS if self.grid is None else self.grid)[0])
        return self._replace(grid=sizes)

    def like(self, earlier: Density, particle_input: ParticleInput) -> Framing:
        """With that map's place for whatever is not given, in the unit of these particles."""
        if not isinstance(earlier, Density):
            raise InputError(f"like must be a result of estimate_density, not {type(earlier).__name__}")
        recorded = earlier.parameters
        role = "slice" if recorded.get("slice") is not None else "project"
        own_sight: Any = recorded.get(role)
        given, is_slice = sight_or_slice(self.project, self.slice)
        if given is not None:
            role = "slice" if is_slice else "project"
        keeps_axes = given is None or given is True or np.array_equal(given, own_sight)
        scale = particle_input.scale_of(earlier.base_units, "like")
        taken: dict[str, Any] = {"grid": recorded.get("grid")}
        if earlier.center is not None:
            taken["center"] = earlier.center * scale
        if earlier.axes.shape[1] != particle_input.dims:
            raise InputError("of `like` and these particles, one lies in the plane and one in space")
        if earlier._follows_edges:
            if is_slice:
                raise InputError("a `slice` is upright, so it cannot be `like` a grid along a tilted box's edges")
            sight: Any = own_sight
        elif earlier._is_view and particle_input.dims == 2:
            sight, taken["width"] = None, earlier.spacing[0] * earlier.shape[0] * scale
        elif earlier._is_view:
            sight = np.cross(*earlier.axes[:2]) if own_sight is not None or given is True else None
            taken |= {
                "width": earlier.spacing[0] * earlier.shape[0] * scale,
                "up": earlier.axes[1] if keeps_axes else None,
            }
            if role == "project" and self.depth is None and "slice" not in recorded:
                taken["depth"] = _depth_of(earlier) * scale
        else:
            sight = own_sight
            taken["window"] = np.array(recorded.get("shown", earlier.box)) * scale if self.width is None else None
            if role == "project" and self.width is None:
                taken["center"] = None
        filled = self._replace(**{name: value for name, value in taken.items() if getattr(self, name) is None})
        return filled._replace(**{role: sight}) if keeps_axes and sight is not None else filled

    def _in_plane(self, units: Units) -> GridOptions:
        for name in ("project", "slice", "depth", "up"):
            value = getattr(self, name)
            if value is not None and not (name == "project" and str(value) == "z"):
                raise InputError(f"`{name}` has no meaning in the plane")
        window = as_length(self.window, units, "window")
        camera = camera_of(units, self.center, self.width, None, None, "z", window, dims=2)
        shape = parse_grid(USUAL_PIXELS if self.grid is None else self.grid, 2)
        return GridOptions(shape, "z", window, camera, in_plane=True)

    def grid_options(self, units: Units, dims: int = 3) -> GridOptions:
        if dims == 2:
            return self._in_plane(units)
        sight, is_slice = sight_or_slice(self.project, self.slice)
        if sight is True:
            name = "slice" if is_slice else "project"
            raise InputError(f'`{name}` needs a direction, such as `{name}="z"`, unless `like` gives one')
        if self.grid is None and sight is None:
            raise InputError("give `grid`, the number of grid points along each axis")
        if is_slice and self.depth is not None:
            raise InputError("a slice has no `depth`; to sum through one, use `project`")
        window = as_length(self.window, units, "window")
        is_whole_plane = is_slice and self.width is None
        center = None if is_whole_plane else self.center
        camera = camera_of(units, center, self.width, self.depth, self.up, sight, window, is_slice)
        through = checked_center(units, self.center) if is_whole_plane else None
        return GridOptions.of(
            USUAL_PIXELS if self.grid is None else self.grid, sight, window, camera, is_slice, through
        )


def map_shape_of(keywords: Mapping[str, Any], in_plane: bool = False) -> tuple[int, ...]:
    """From those of `estimate_density`, before the input gives the lengths a unit."""
    sight, is_slice = sight_or_slice(keywords["project"], keywords["slice"])
    earlier, grid = keywords["like"], keywords["grid"]
    if grid is None:
        return earlier.shape if isinstance(earlier, Density) else (USUAL_PIXELS,) * 2
    if (in_plane and _numbers_in(grid) == 1) or _numbers_in(grid) == 2:
        return tuple(parse_grid(grid, 2)[:2].tolist())
    sizes = parse_grid(grid).tolist()
    if sight is None and keywords["depth"] is not None and np.ndim(grid) == 0:
        return (*sizes[:2], 1)  # at the least
    if sight is None and (not isinstance(earlier, Density) or len(earlier.shape) == 3):
        return tuple(sizes)
    is_along_last = keywords["width"] is not None or earlier is not None or sight is True or str(sight) in FOUND_SIGHTS
    del sizes[2 if is_along_last else cast(int, parse_projection(sight, "slice" if is_slice else "project")[0])]
    return tuple(sizes)


def _depth_of(view: Density) -> Any:  # noqa: ANN401 - a recorded setting
    if len(view.shape) == 3:
        return view.spacing[2] * view.shape[2]
    if "depth" not in view.parameters:
        raise InputError("the file of `like` is from a version that did not record a view's depth; give `depth`")
    return view.parameters["depth"]
