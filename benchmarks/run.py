"""Runs every job beside its peers on one thread, checks that they agree, and rewrites their tables in the docs.

Arguments name the jobs to run; by default all.
"""

from __future__ import annotations

import os
import sys

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import cells
import chart
import cosmology
import delaunay
import density
import halftone
import lensing
import nfft
import operators
import packing
import reading
import stencils
from measure import publish

CASES = {
    "density": [density.tess, density.exact, density.splines],
    "cells": [cells.open_box, cells.periodic_box, cells.thin_shapes],
    "cosmology": [cosmology.sph_images, cosmology.spectra, cosmology.tsc, cosmology.shapes],
    "lensing": [lensing.tess_stamps, lensing.sph_stamps],
    "delaunay": [delaunay.triangulation, delaunay.interpolation, delaunay.exact, delaunay.dtfe],
    "stencils": [
        stencils.neighbors,
        stencils.clumps,
        stencils.queries,
        stencils.other_inputs,
        stencils.surfaces,
        stencils.products,
        stencils.orderings,
    ],
    "operators": [operators.weights, operators.sums],
    "nfft": [nfft.beside_finufft, nfft.beside_ducc],
    "halftone": [
        halftone.jitter,
        halftone.forces,
        halftone.forces_beside_fmm,
    ],
    "reading": [reading.tables, reading.binaries],
    "pack": [packing.saturation, packing.spheres],
}

if set(sys.argv[1:]) - set(CASES):
    sys.exit(f"{__doc__}They are: {' '.join(CASES)}")
for job in sys.argv[1:] or CASES:
    rows = []
    for case in CASES[job]:
        for row in case():
            rows.append(row.cells())
            print(*rows[-1], sep="  ", flush=True)
    publish(job, ["Case", "Seconds", "Peer", "Its seconds", "Ratio"], rows)
chart.draw()
