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
import groups
import halftone
import lens_maps
import lensing
import movies
import nfft
import operators
import packing
import pictures
import radial_profiles
import reading
import stencils
import writing
from measure import publish

CASES = {
    "density": [density.tess, density.exact, density.splines, density.several_means],
    "cells": [cells.open_box, cells.periodic_box, cells.thin_shapes, cells.large_cell, cells.command],
    "cosmology": [
        cosmology.sph_images,
        cosmology.spectra,
        cosmology.tsc,
        cosmology.shapes,
    ],
    "lensing": [
        lensing.tess_stamps,
        lensing.sph_stamps,
        lensing.narrow_stamps,
        lensing.stamps_beside_a_halo,
        lensing.tess_stamps_in_an_open_box,
        lens_maps.maps,
        lens_maps.maps_of_stamps,
    ],
    "halos": [
        groups.groups,
        groups.many_particles,
        radial_profiles.profiles,
        radial_profiles.profiles_of_many_particles,
    ],
    "movies": [movies.turns, movies.turn_of_the_box],
    "delaunay": [
        delaunay.triangulation,
        delaunay.interpolation,
        delaunay.interpolation_to_a_grid,
        delaunay.nearest_values,
        delaunay.interpolator,
        delaunay.exact,
        delaunay.dtfe,
        delaunay.dtfe_means,
    ],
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
    "nfft": [nfft.beside_finufft, nfft.beside_ducc, nfft.few_points],
    "halftone": [
        halftone.jitter,
        halftone.steps,
        halftone.sun,
        halftone.forces,
        halftone.forces_beside_fmm,
    ],
    "reading": [reading.tables, reading.binaries, pictures.reading],
    "writing": [writing.formats],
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
