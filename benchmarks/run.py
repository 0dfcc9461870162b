"""Runs every job beside its peers on one thread, checks that they agree, and rewrites the table in the docs.

With names of cases as arguments, it runs those and only prints.
"""

from __future__ import annotations

import os
import sys

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import density
import halftone
import packing
import stencils
from measure import publish

CASES = [
    *(density.tess, density.cells, density.splines),
    *(stencils.neighbors, stencils.other_inputs, stencils.weights, stencils.orderings),
    *(halftone.forces, halftone.forces_beside_fmm, halftone.nfft),
    packing.saturation,
]

named = {case.__name__: case for case in CASES}
rows = []
for name in sys.argv[1:] or named:
    for row in named[name]():
        rows.append(row.cells())
        print(*rows[-1], sep="  ", flush=True)
if not sys.argv[1:]:
    publish("peers", ["Case", "Seconds", "Peer", "Its seconds", "Ratio"], rows)
