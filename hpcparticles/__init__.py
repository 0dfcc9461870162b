"""Particle jobs on one block-decomposed driver: density grids, stencils, halftoning and packing.

Each job works in this process alone, or collectively if given an mpi4py `comm`, with each rank passing and getting
its own part. `backend` is "auto", "cpu" or "gpu"; `threads` and `blocks` default to what suits the machine.
"""

from __future__ import annotations

import importlib

from hpcparticles.job_table import JOBS as _JOBS

# Each public name's module, which is loaded on first use. docs/make_reference.py lists them for type checkers.
_MODULES = {
    **{name: f"jobs.{kind}.run" for kind, job in _JOBS.items() for name in job.functions},
    **{job.result: f"jobs.{kind}.result" for kind, job in _JOBS.items()},
    **dict.fromkeys(("InputError", "InputWarning", "Interrupted"), "errors"),
    **dict.fromkeys(("PointSpectrum", "blurred_psnr", "point_spectrum"), "jobs.halftone.quality"),
    **dict.fromkeys(("load", "save", "save_frames"), "outputs.results"),
    **dict.fromkeys(("open_particles", "read_frames", "read_particles"), "inputs.readers.dispatch"),
    **dict.fromkeys(("Equations", "System", "assemble"), "jobs.stencils.system"),
    "Catalog": "data.catalog",
    "read_catalog": "inputs.readers.catalogs",
    "Checkpoint": "outputs.checkpoints",
    "Interpolator": "jobs.interpolate.interpolator",
    "Series": "outputs.series",
    "NFFT": "fourier.nfft",
    **dict.fromkeys(("ParticleFile", "Particles"), "data.particles"),
    "Repulsion": "jobs.halftone.repulsion",
    "Result": "data.result",
    "Domain": "data.domain",
    "Units": "data.units",
    "__version__": "version",
    "plot": "plots.plot",
    "read_image": "inputs.images",
    **dict.fromkeys(("Surface", "read_surface"), "inputs.readers.surfaces"),
    "read_shape": "inputs.readers.shapes",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
