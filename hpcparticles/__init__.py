"""Particle jobs on one block-decomposed driver: density grids, stencils, halftoning and packing.

Each job works in this process alone, or collectively if given an mpi4py `comm`, with each rank passing and getting
its own part. `backend` is "auto", "cpu" or "gpu"; `threads` and `blocks` default to what suits the machine.
"""

from __future__ import annotations

import importlib

with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as _stub:
    _MODULES = {words[3]: words[1] for words in map(str.split, _stub) if words[0] == "from"}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_MODULES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
