"""peak_memory.py CASE THREADS [BLOCKS]: runs a job, and prints the bytes that it planned and took."""

import sys
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.backend.memory import peak_memory
from hpcparticles.parallel.monitor import Monitor

# Each takes `n`, which scales its size: a first, tiny run loads all the code.
CASES = {
    "tess": lambda n, **on: hp.estimate_density(points(1e6 * n), 128, project="z", **on),
    "tess, periodic": lambda n, **on: hp.estimate_density(
        points(1e6 * n), 96, box=1, periodic=True, masses=np.ones(int(1e6 * n)), **on
    ),
    "tess, large grid": lambda n, **on: hp.estimate_density(points(1e4), 8 + int(250 * n), **on),
    "cic": lambda n, **on: hp.estimate_density(points(5e6 * n), 96, method="cic", **on),
    "cic, mean": lambda n, **on: hp.estimate_density(
        points(1e6 * n), 8 + int(200 * n), method="cic", mean=np.ones(int(1e6 * n)), **on
    ),
    "sph": lambda n, **on: hp.estimate_density(points(6e5 * n), 128, method="sph", kernel="cubic", project="z", **on),
    "exact": lambda n, **on: hp.estimate_density(points(3e5 * n), 32, method="exact", **on),
    "cells": lambda n, **on: hp.tessellate(points(2e5 * n), **on),
    "shapes": lambda n, **on: hp.tessellate(points(6e4 * n), shapes=True, **on),
    "stencils": lambda n, **on: hp.build_stencils(points(5e5 * n), 30, **on),
    "ordering": lambda n, **on: hp.build_stencils(points(1e6 * n), 5, order="hilbert", **on),
    "weights": lambda n, **on: hp.build_stencils(points(2e5 * n)[:, :2], 30, operators=["dx", "dy"], **on),
    "query": lambda n, **on: hp.query_nearest(points(1e6 * n), points(1e6 * n), 8, **on),
    "spectrum": lambda n, **on: hp.power_spectrum(points(5e5 * n), 8 + int(184 * n), box=1, **on),
    "spectrum, nfft": lambda n, **on: hp.power_spectrum(points(1e5 * n), 8 + int(92 * n), box=1, method="nfft", **on),
    "halftone": lambda n, **on: hp.stipple(gray(1200 * n**0.5, 128), iterations=2, **on),
    "halftone, light": lambda n, **on: hp.stipple(gray(1600 * n**0.5, 235), iterations=2, **on),
    "halftone, few dots": lambda n, **on: hp.stipple(gray(4000 * n**0.5, 128), dots=5000, iterations=2, **on),
    "disks": lambda n, **on: hp.pack("disk", 800 * n**0.5, **on),
    "spheres": lambda n, **on: hp.pack("sphere", 70 * n ** (1 / 3), **on),
    "color": lambda n, **on: hp.stipple(gray(700 * n**0.5, 128), color="cmy", iterations=2, **on),
    "dimers": lambda n, **on: hp.pack("dimer", 450 * n**0.5, **on),
}


def points(count):
    return np.random.default_rng(0).random((int(count), 3))


def gray(side, level):
    return np.full((int(side), int(side)), level, np.uint8)


if __name__ == "__main__":
    case, options = CASES[sys.argv[1]], {"backend": "cpu", "threads": int(sys.argv[2])}
    options["blocks"] = int(sys.argv[3]) if sys.argv[3:] else None
    case(0.01, **options)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak_memory()
    with Monitor().watching() as monitor:
        case(1, **options)
    print(int(monitor.planned), peak_memory() - before)
