"""Particle jobs on one block-decomposed driver: density grids, stencils, halftoning and packing.

Each job works in this process alone, or collectively if given an mpi4py `comm`, with each rank passing and getting
its own part. `backend` is "auto", "cpu" or "gpu"; `threads` and `blocks` default to what suits the machine.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hpcparticles.errors import InputError, InputWarning
from hpcparticles.version import __version__

if TYPE_CHECKING:
    from hpcparticles.density.estimate import estimate_density
    from hpcparticles.halftone.nfft import NFFT
    from hpcparticles.halftone.quality import blurred_psnr, point_spectrum
    from hpcparticles.halftone.repulsion import Repulsion
    from hpcparticles.halftone.stipple import stipple
    from hpcparticles.io.particles import read_particles
    from hpcparticles.packing.pack import pack
    from hpcparticles.stencils.build import build_stencils
    from hpcparticles.stencils.queries import query_ball, query_nearest
    from hpcparticles.voronoi.tessellation import tessellate

# Loaded on first use, so that importing the package costs nothing.
_MODULES = {
    "NFFT": "halftone.nfft",
    "Repulsion": "halftone.repulsion",
    "blurred_psnr": "halftone.quality",
    "build_stencils": "stencils.build",
    "estimate_density": "density.estimate",
    "pack": "packing.pack",
    "point_spectrum": "halftone.quality",
    "query_ball": "stencils.queries",
    "query_nearest": "stencils.queries",
    "read_particles": "io.particles",
    "stipple": "halftone.stipple",
    "tessellate": "voronoi.tessellation",
}
__all__ = [
    "NFFT",
    "InputError",
    "InputWarning",
    "Repulsion",
    "__version__",
    "blurred_psnr",
    "build_stencils",
    "estimate_density",
    "pack",
    "point_spectrum",
    "query_ball",
    "query_nearest",
    "read_particles",
    "stipple",
    "tessellate",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
