"""Particle jobs on one block-decomposed driver: density grids, stencils, halftoning and packing.

Each job works in this process alone, or collectively if given an mpi4py `comm`, with each rank passing and getting
its own part. `backend` is "auto", "cpu" or "gpu"; `threads` and `blocks` default to what suits the machine.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from hpcparticles.errors import InputError, InputWarning, Interrupted
from hpcparticles.version import __version__

if TYPE_CHECKING:
    from hpcparticles.density.estimate import estimate_density
    from hpcparticles.density.result import Density
    from hpcparticles.fourier.nfft import NFFT
    from hpcparticles.halftone.quality import PointSpectrum, blurred_psnr, point_spectrum
    from hpcparticles.halftone.repulsion import Repulsion
    from hpcparticles.halftone.stipple import Stipples, stipple
    from hpcparticles.io.checkpoints import Checkpoint
    from hpcparticles.io.images import read_image
    from hpcparticles.io.readers.dispatch import read_frames, read_particles
    from hpcparticles.io.readers.shapes import read_shape
    from hpcparticles.io.results import load, save, save_frames
    from hpcparticles.neighbors.queries import Neighbors, query_ball, query_nearest
    from hpcparticles.packing.pack import pack
    from hpcparticles.packing.result import Packing
    from hpcparticles.particles import Particles
    from hpcparticles.plots.plot import plot
    from hpcparticles.result import Result
    from hpcparticles.spectra.spectrum import Spectrum, power_spectrum
    from hpcparticles.stencils.build import build_stencils
    from hpcparticles.stencils.result import Stencils
    from hpcparticles.units import Units
    from hpcparticles.voronoi.result import Tessellation
    from hpcparticles.voronoi.tessellation import tessellate

# Loaded on first use, so that importing the package costs nothing.
_MODULES = {
    "Checkpoint": "io.checkpoints",
    "Density": "density.result",
    "NFFT": "fourier.nfft",
    "Neighbors": "neighbors.queries",
    "Packing": "packing.result",
    "Particles": "particles",
    "PointSpectrum": "halftone.quality",
    "Repulsion": "halftone.repulsion",
    "Result": "result",
    "Spectrum": "spectra.spectrum",
    "Stencils": "stencils.result",
    "Stipples": "halftone.stipple",
    "Tessellation": "voronoi.result",
    "Units": "units",
    "blurred_psnr": "halftone.quality",
    "build_stencils": "stencils.build",
    "estimate_density": "density.estimate",
    "load": "io.results",
    "pack": "packing.pack",
    "plot": "plots.plot",
    "point_spectrum": "halftone.quality",
    "power_spectrum": "spectra.spectrum",
    "query_ball": "neighbors.queries",
    "query_nearest": "neighbors.queries",
    "read_frames": "io.readers.dispatch",
    "read_image": "io.images",
    "read_particles": "io.readers.dispatch",
    "read_shape": "io.readers.shapes",
    "save": "io.results",
    "save_frames": "io.results",
    "stipple": "halftone.stipple",
    "tessellate": "voronoi.tessellation",
}
__all__ = [
    "NFFT",
    "Checkpoint",
    "Density",
    "InputError",
    "InputWarning",
    "Interrupted",
    "Neighbors",
    "Packing",
    "Particles",
    "PointSpectrum",
    "Repulsion",
    "Result",
    "Spectrum",
    "Stencils",
    "Stipples",
    "Tessellation",
    "Units",
    "__version__",
    "blurred_psnr",
    "build_stencils",
    "estimate_density",
    "load",
    "pack",
    "plot",
    "point_spectrum",
    "power_spectrum",
    "query_ball",
    "query_nearest",
    "read_frames",
    "read_image",
    "read_particles",
    "read_shape",
    "save",
    "save_frames",
    "stipple",
    "tessellate",
]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
