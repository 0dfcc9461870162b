"""The one table of small cases of the jobs. `info --check` runs all, and a job's first use on a machine runs a few."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import hpcparticles as hp
from hpcparticles.backend import Array
from hpcparticles.data.types import Running
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.parallel.communicator import Communicator

_PARTICLES = 1500
_BOX = (-1.5, 1.5)  # of the halo's model
_DENSITY_METHODS = ("tess", "exact", "dtfe", "ngp", "cic", "tsc", "acic", "sph")


class Case(NamedTuple):
    run: Callable[[Running, float], Array]  # gives this rank's rows; the number multiplies the case's size
    tolerance: float  # the largest difference allowed, over the largest value
    trial_of: tuple[str, ...] = ()  # the folders of the jobs whose first use runs it


def relative_difference(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape:
        return np.inf
    return float(abs(found - expected).max() / abs(expected).max())


def halo(how: Running, scale: float) -> np.ndarray:
    """This rank's share of the particles that most cases take."""
    rows = Communicator.of(how["comm"]).share(round(_PARTICLES * scale))
    return _sample(rows.start, rows.stop)


@functools.lru_cache(2)
def _sample(start: int, stop: int) -> np.ndarray:
    return models.sample("cnfw", slice(start, stop))


def _side(small: int, scale: float, dims: int) -> int:
    return round(small * scale ** (1 / dims))


def _on_first_rank(how: Running, rows: np.ndarray) -> np.ndarray:
    return rows if Communicator.of(how["comm"]).rank == 0 else rows[:0]


def _density(method: Any, how: Running, scale: float) -> Array:  # noqa: ANN401 - its type would import the job
    grid = _side(20, scale, 3)
    return hp.estimate_density(halo(how, scale), grid, method=method, box=_BOX, periodic=True, **how).values


def _view(how: Running, scale: float) -> Array:
    grid = _side(12, scale, 3)
    return hp.estimate_density(halo(how, scale), grid, center="densest", width=0.8, project="face-on", **how).values


def _sph_image(how: Running, scale: float) -> Array:
    grid = _side(40, scale, 2)
    return hp.estimate_density(halo(how, scale), grid, method="sph", kernel="cubic", project="z", **how).values


def _slice(options: dict[str, Any], how: Running, scale: float) -> Array:
    return hp.estimate_density(halo(how, scale), _side(40, scale, 2), slice=(1, 2, 3), **options, **how).values


def _stamps(how: Running, scale: float) -> Array:
    """In the order of their centers, which is not that of the ranks."""
    comm = Communicator.of(how["comm"])
    centers = _sample(0, round(6 * scale))
    found = hp.stamps(halo(how, scale), centers, 8, width=0.3, box=_BOX, **how)
    return _on_first_rank(how, comm.gather_rows(found.values)[np.argsort(comm.gather_rows(found.rows))])


def _halos(how: Running, scale: float) -> Array:
    length = 0.12 / scale ** (1 / 3)
    found = hp.find_halos(halo(how, scale), min_members=3, linking_length=length, box=_BOX, periodic=True, **how)
    return _on_first_rank(how, np.column_stack([found.sizes / found.sizes[0], found.centers, found.radii["R200m"]]))


def _profiles(how: Running, scale: float) -> Array:
    found = hp.profiles(halo(how, scale), _sample(0, 6), [0, 0.1, 0.3, 0.9], box=_BOX, periodic=True, **how)
    return _on_first_rank(how, found.density)


def _lens(how: Running, scale: float) -> Array:
    image = hp.estimate_density(halo(how, scale), _side(24, scale, 2), method="tsc", project="z", **how)
    return hp.lens(image, critical_density=1e4 * scale, **how).shear[0]


def _spectrum(how: Running, scale: float) -> Array:
    spectrum = functools.partial(hp.power_spectrum, halo(how, scale), _side(12, scale, 3), box=_BOX, **how)
    return _on_first_rank(how, np.concatenate([spectrum(method="tsc").power, spectrum(method="nfft").power]))


def _nfft(dims: int, how: Running, scale: float) -> Array:
    points = (halo(how, scale)[:, :dims] - _BOX[0]) / (_BOX[1] - _BOX[0])
    return hp.NFFT(points, _side(16, scale, dims), tolerance=1e-9, **how).adjoint(points[:, 0])


def _interpolation(how: Running, scale: float) -> Array:
    nodes = halo(how, scale)
    return hp.interpolate(nodes, (nodes**2).sum(axis=1), nodes / 2, **how).values


def _cells(how: Running, scale: float) -> Array:
    return hp.tessellate(halo(how, scale), **how).volumes


def _nearest(how: Running, scale: float) -> Array:
    return hp.query_nearest(halo(how, scale), halo(how, scale) / 2, 8, **how).indices


def _pairs(how: Running, scale: float) -> Array:
    return _on_first_rank(how, hp.pair_correlation(halo(how, scale), np.linspace(0, 0.3, 9), box=_BOX, **how).counts)


def _nodes(how: Running, scale: float) -> Array:
    return hp.place_nodes([[(0, 0), (1, 0), (1, 1), (0, 1)]], 0.06 / scale**0.5, **how).points


def _stencils(how: Running, scale: float) -> Array:
    return hp.build_stencils(halo(how, scale), 20, order="z", **how).indices


def _weights(how: Running, scale: float) -> Array:
    stencils = hp.build_stencils(halo(how, scale), 24, order="hilbert", operators=["laplacian"], **how)
    return stencils.operators["laplacian"]


def _repulsion(how: Running, scale: float) -> Array:
    count = round(4 * _PARTICLES * scale)  # too many for a direct sum, in a trial too
    side = count**0.5
    dots = models.sample("uniform", Communicator.of(how["comm"]).share(count))[:, :2]
    return hp.Repulsion(side, count, **how)(side * dots)


def _halftone(how: Running, scale: float) -> Array:
    ramp = np.linspace(0, 1, _side(48, scale, 2))
    return hp.stipple(np.tile(ramp, (_side(40, scale, 2), 1)), iterations=2, **how).points


def _dimers(how: Running, scale: float) -> Array:
    return hp.pack("dimer", _side(16, scale, 2), **how).poses


def _spheres(how: Running, scale: float) -> Array:
    return hp.pack("sphere", _side(7, scale, 3), scales=[1, 0.7], **how).poses


def _ensemble(how: Running, scale: float) -> Array:
    return _on_first_rank(how, hp.pack("dimer", _side(6, scale, 2), runs=3, **how).curves["structure"])


_GRIDS = ("density", "stamps")
CASES = {
    **{
        f"density {method}": Case(
            functools.partial(_density, method), 1e-11, _GRIDS if method in ("tess", "tsc") else ()
        )
        for method in _DENSITY_METHODS
    },
    "view": Case(_view, 1e-9),
    "sph image": Case(_sph_image, 1e-11, _GRIDS),
    "sph slice": Case(functools.partial(_slice, {"method": "sph", "kernel": "wendland2"}), 1e-11),
    "cell slice": Case(functools.partial(_slice, {"method": "tess"}), 1e-11),
    "stamps": Case(_stamps, 1e-11),
    "halos": Case(_halos, 1e-9, ("halos",)),
    "profiles": Case(_profiles, 1e-11, ("profiles",)),
    "lens": Case(_lens, 1e-11),
    "spectrum": Case(_spectrum, 1e-11, ("spectrum",)),
    "nfft 2D": Case(functools.partial(_nfft, 2), 1e-8, ("fourier",)),
    "nfft 3D": Case(functools.partial(_nfft, 3), 1e-8, ("fourier",)),
    "interpolate": Case(_interpolation, 1e-11, ("triangulate", "interpolate")),
    "tessellate": Case(_cells, 1e-11, ("tessellate",)),
    "nearest": Case(_nearest, 0, ("neighbors",)),
    "pairs": Case(_pairs, 0, ("pair_correlation",)),
    "nodes": Case(_nodes, 0, ("nodes",)),
    "stencils": Case(_stencils, 0, ("stencils",)),
    "weights": Case(_weights, 1e-8, ("stencils",)),
    "repulsion": Case(_repulsion, 1e-4, ("halftone",)),
    "halftone": Case(_halftone, 1e-4),
    "pack": Case(_dimers, 0, ("pack",)),
    "ensemble": Case(_ensemble, 1e-9),
    "spheres": Case(_spheres, 0),
}
