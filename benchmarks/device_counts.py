"""Counts the work of the GPU kernels on a device that runs their PTX on the host, and rewrites that table in the docs.

HPCPARTICLES_PTX_DEVICE names the folder of that device's package. With arguments, only the cases whose names hold
one of them run, and each kernel's counts are printed instead.
"""

from __future__ import annotations

import importlib
import os
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import publish

import hpcparticles as hp
from hpcparticles.data.types import BackendName
from hpcparticles.jobs.density.evaluation import models

folder = Path(os.environ["HPCPARTICLES_PTX_DEVICE"]).resolve()
sys.path.append(str(folder.parent))
device = importlib.import_module(folder.name)
device.install()

Job = Callable[[BackendName], np.ndarray]


def uniform(count: int, dims: int = 3) -> np.ndarray:
    return np.random.default_rng(0).random((count, dims))


def halo(count: int) -> np.ndarray:
    return models.sample("cnfw", slice(0, count))


def tess(points: np.ndarray) -> Job:
    return lambda backend: hp.estimate_density(points, 64, project="z", backend=backend).values


def stencils(points: np.ndarray) -> Job:
    return lambda backend: hp.build_stencils(points, 50, backend=backend).indices


def cells(points: np.ndarray) -> Job:
    return lambda backend: hp.tessellate(points, backend=backend).volumes


def weights(backend: BackendName) -> np.ndarray:
    found = hp.build_stencils(uniform(2000, 2), 30, operators=["laplacian"], degree=3, backend=backend)
    return found.operators["laplacian"]


def forces() -> Job:
    dots = np.argwhere(np.ones((128, 128))) + uniform(128**2, 2)
    plans = {backend: hp.Repulsion(128, len(dots), backend=backend) for backend in ("cpu", "gpu")}
    return lambda backend: plans[backend](dots)


def image(backend: BackendName) -> np.ndarray:
    return hp.estimate_density(halo(4096), 128, method="sph", kernel="cubic", project="z", backend=backend).values


def spectrum(backend: BackendName) -> np.ndarray:
    return hp.power_spectrum(uniform(32**3), 32, box=1, backend=backend).power


def stamps(backend: BackendName) -> np.ndarray:
    return hp.stamps(uniform(4096), uniform(8), 32, width=0.3, project="z", backend=backend).values


def lens() -> Job:
    sheet = hp.estimate_density(halo(4096), 64, method="cic", project="z", backend="cpu")
    return lambda backend: hp.lens(sheet, critical_density=1e4, backend=backend).shear


def nfft() -> Job:
    plans = {backend: hp.NFFT(uniform(4096), 16, backend=backend) for backend in ("cpu", "gpu")}
    return lambda backend: plans[backend].adjoint(np.ones(4096))


CASES: list[tuple[str, str, int, Job]] = [
    ("TESS, 4,096 particles on 64³, projected", "grid point", 64**3, tess(uniform(4096))),
    ("TESS, the same, clustered", "grid point", 64**3, tess(halo(4096))),
    ("Stencils, 8,000 nodes in 3D, k = 50", "node", 8000, stencils(uniform(8000))),
    ("Stencils, the same, clustered", "node", 8000, stencils(halo(8000))),
    ("Laplacian weights, 2,000 nodes in 2D, k = 30, degree 3", "node", 2000, weights),
    ("Voronoi cells, 4,096 points in an open box", "cell", 4096, cells(uniform(4096))),
    ("Voronoi cells, the same, clustered", "cell", 4096, cells(halo(4096))),
    ("Forces on 128² jittered dots", "dot", 128**2, forces()),
    ("SPH image, 4,096 clustered particles on 128²", "particle", 4096, image),
    ("Spectrum, 32³ particles on 32³", "particle", 32**3, spectrum),
    ("Eight TESS stamps of 32², from 4,096 particles", "grid point", 8 * 32**3, stamps),
    ("Lens maps of 64²", "pixel", 64**2, lens()),
    ("Adjoint NFFT, 4,096 points on 16³", "point", 4096, nfft()),
    ('`pack("disk", 60)`', "disk", 1969, lambda backend: hp.pack("disk", 60, backend=backend).poses),
]


def figures(counts: Counter[str], items: int) -> list[str]:
    return [
        f"{counts['warp_instructions'] / items:,.0f}",
        f"{(counts['global_operations'] + counts['local_operations']) / items:,.0f}",
        f"{counts['thread_instructions'] / max(32 * counts['warp_instructions'], 1):.0%}",
        f"{counts['fp64_instructions'] / max(counts['thread_instructions'], 1):.0%}",
        str(counts["launches"]),
    ]


rows = []
for name, item, items, job in CASES:
    if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
        continue
    job("gpu")  # the check at first use is no part of the counts
    device.counters.reset()
    found = job("gpu")
    counted = device.counters.snapshot()
    expected = job("cpu")
    np.testing.assert_allclose(found, expected, atol=(1e-5 if item == "dot" else 1e-8) * abs(expected).max())
    rows.append([name, item, *figures(Counter(counted["total"]), items), str(counted["total"]["synchronizations"])])
    print(*rows[-1], sep="  ", flush=True)
    if not sys.argv[1:]:
        continue
    kernels = sorted(counted["kernels"].items(), key=lambda each: -each[1]["warp_instructions"])
    for kernel, counts in kernels[:8]:
        print(f"    {kernel[:40]:<40}", *figures(Counter(counts), items), sep="  ")
if not sys.argv[1:]:
    header = ["Case", "Item", "Warp instructions", "Global + local operations", "Lanes busy", "Double precision"]
    publish("device", [*header, "Launches", "Waits"], rows)
