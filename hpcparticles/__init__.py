"""Particle jobs on one block-decomposed driver: density grids, stencils, halftoning and packing.

Each job works in this process alone, or collectively if given an mpi4py `comm`, with each rank passing and getting
its own part. `backend` is "auto", "cpu" or "gpu"; `threads` and `blocks` default to what suits the machine.
"""

from __future__ import annotations

import importlib

from hpcparticles.jobs import JOBS as _JOBS

# Each public name's module, which is loaded on first use. docs/make_reference.py lists them for type checkers.
_MODULES = {
    **{name: f"{job.folder}.run" for job in _JOBS.values() for name in job.functions},
    **{job.result: f"{job.folder}.result" for job in _JOBS.values()},
    **dict.fromkeys(("InputError", "InputWarning", "Interrupted"), "errors"),
    **dict.fromkeys(("PointSpectrum", "blurred_psnr", "point_spectrum"), "halftone.quality"),
    **dict.fromkeys(("load", "save", "save_frames"), "io.results"),
    **dict.fromkeys(("open_particles", "read_frames", "read_particles"), "io.readers.dispatch"),
    **dict.fromkeys(("Equations", "System", "assemble"), "stencils.system"),
    "Catalog": "cutouts.catalog",
    "read_catalog": "io.readers.catalogs",
    "Checkpoint": "io.checkpoints",
    "NFFT": "fourier.nfft",
    **dict.fromkeys(("ParticleFile", "Particles"), "particles"),
    "Repulsion": "halftone.repulsion",
    "Result": "result",
    "Units": "units",
    "__version__": "version",
    "plot": "plots.plot",
    "read_image": "io.images",
    "read_shape": "io.readers.shapes",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
