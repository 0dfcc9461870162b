"""The shapes that the contents of a result file must have, so that a file which contradicts itself is refused.

A shape is given by words. A name stands for the same size wherever it comes, and `name+1` for one more. `*name` stands
for any run of sizes, and defines `name_axes` and `name_size`, their number and their product. `*` alone is any run.
An attribute follows an @. What a file does not have is not checked here.
"""

from __future__ import annotations

import fnmatch
import math
from collections.abc import Mapping

import numpy as np

from hpcparticles.errors import InputError

Shape = tuple[int, ...]
Sizes = dict[str, int | Shape]

_LAYOUTS = {
    "sample": {"positions": "n *", "masses ids types elements fields/*": "n *"},
    "density": {
        "density fields/*": "*grid",
        "density@origin density@spacing": "grid_axes",
        "density@axes": "grid_axes dims",
        "@box": "2 dims",
    },
    "stamps": {
        "density fields/*": "n width height *depth",
        "rows widths depths mass_out ids masses": "n",
        "centers": "n dims",
        "axes": "n dims dims",
        "@box": "2 dims",
    },
    "lens": {
        "convergence deflection_x deflection_y shear_1 shear_2 magnification": "*stack width height",
        "sides": "stack_size 2",
        "einstein_radius": "stack_size",
        "profiles/*": "stack_size rings",
        "stacked/* scaled/*": "rings",
        "@origin @spacing": "2",
    },
    "halos": {
        "centers centers_of_mass velocities": "n 3",
        "ids masses sizes radii/* enclosed/*": "n",
        "labels": "particles",
    },
    "profiles": {
        "density counts enclosed means/*": "n shells",
        "edges": "shells+1",
        "rows scales ids": "n",
        "centers": "n dims",
        "stacked/*": "shells",
    },
    "spectrum": {"k power modes poles/*": "shells", "edges": "shells+1", "@box": "2 dims"},
    "tessellate": {
        "volumes masses ids radii areas types elements": "n",
        "fields/*": "n *",
        "positions centroids": "n dims",
        "index": "n counts",
        "neighbors/offsets vertices/offsets": "n+1",
        "neighbors/ids neighbors/areas": "faces",
        "vertices/points": "vertices dims",
        "faces/vertices": "corners",
        "@box": "2 dims",
        "@lattice": "dims dims",
    },
    "triangulate": {
        "positions": "n dims",
        "simplices": "simplices dims+1",
        "images": "simplices dims+1 dims",
        "@box": "2 dims",
    },
    "interpolate": {
        "values": "n *components",
        "gradients": "n *components dims",
        "at": "n dims",
        "fields/*": "n *",
        "@box": "2 dims",
    },
    "stencils": {
        "points": "n dims",
        "permutation ids": "n",
        "indices distances operators/*": "rows k",
        "at": "rows dims",
        "@box": "2 dims",
    },
    "neighbors": {"indices distances neighbor_ids areas": "*found", "vectors": "*found dims", "offsets": "queries+1"},
    "pair_correlation": {"values counts sums expected": "shells", "edges": "shells+1"},
    "nodes": {"points normals": "n dims", "boundary": "n", "fields/*": "n *"},
    "halftone": {"points": "n 2", "inks": "n", "@size": "2"},
    "pack": {
        "sweep/*": "values",
        "poses": "n 3",
        "times kinds": "n",
        "disks": "disks 3",
        "disk_kinds": "disks",
        "history/*": "rounds",
    },
}

# Datasets that number something: the least value, and the size that all stay under.
_INDICES: dict[tuple[str, str], tuple[int, str | int]] = {
    ("halos", "labels"): (-1, "n"),
    ("stencils", "indices"): (0, "n"),
    ("triangulate", "simplices"): (0, "n"),
    ("tessellate", "neighbors/ids"): (-6, "n"),
    ("tessellate", "faces/vertices"): (0, "vertices"),
    ("pack", "kinds"): (0, "disks"),
    ("pack", "disk_kinds"): (0, "disks"),
    ("halftone", "inks"): (0, 4),
}


def inconsistency(detail: str) -> InputError:
    return InputError(f"the file is damaged, since its contents do not fit together: {detail}")


def checked_attributes(kind: str) -> list[str]:
    return [pattern for patterns in _LAYOUTS.get(kind, {}) for pattern in patterns.split() if "@" in pattern]


def _meanings(words: list[str], shape: Shape) -> list[tuple[str, int | Shape]] | None:
    """What each word stands for in this shape, or None if it has the wrong number of axes."""
    meanings: list[tuple[str, int | Shape]] = []
    sizes = list(shape)
    for place, word in enumerate(words):
        if word.startswith("*"):
            length = max(len(sizes) - len(words[place + 1 :]), 0)
            run = tuple(sizes[:length])
            del sizes[:length]
            if name := word[1:]:
                meanings += [(name, run), (f"{name}_axes", len(run)), (f"{name}_size", math.prod(run))]
        elif not sizes:
            return None
        elif word.endswith("+1"):
            meanings.append((word.removesuffix("+1"), sizes.pop(0) - 1))
        else:
            meanings.append((word, sizes.pop(0)))
    return None if sizes else meanings


def check_shapes(kind: str, shapes: Mapping[str, Shape]) -> Sizes:
    """Returns what the names of the kind's layout stand for in this file."""
    sizes: Sizes = {"2": 2, "3": 3}
    sources: dict[str, str] = {}
    for patterns, words in _LAYOUTS.get(kind, {}).items():
        for pattern in patterns.split():
            for path in fnmatch.filter(shapes, pattern):
                description = f"/{path} has the shape {shapes[path]}"
                meanings = _meanings(words.split(), shapes[path])
                if meanings is None:
                    raise inconsistency(description)
                for name, size in meanings:
                    if sizes.setdefault(name, size) != size:
                        raise inconsistency(f"{sources[name]}, but {description}" if name in sources else description)
                    if not name.isdecimal():
                        sources.setdefault(name, description)
    return sizes


def check_indices(kind: str, path: str, values: np.ndarray, sizes: Sizes) -> None:
    if (kind, path) not in _INDICES or not values.size:
        return
    least, bound = _INDICES[kind, path]
    past = sizes[bound] if isinstance(bound, str) else bound
    if values.dtype.kind not in "iu" or values.min() < least or values.max() >= past:
        raise inconsistency(f"/{path} must be whole numbers from {least} and under {past}")
