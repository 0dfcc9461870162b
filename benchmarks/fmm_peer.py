"""fmm_peer.py POINTS.npy FORCES.npy: fmm2dpy, which needs NumPy 1 and so a Python of its own. Prints its seconds."""

import sys

import fmm2dpy
import numpy as np
from measure import timed

sources = np.asfortranarray(np.load(sys.argv[1]).T)
seconds, result = timed(
    lambda: fmm2dpy.rfmm2d(eps=1e-2, sources=sources, charges=np.ones(sources.shape[1]), pg=2), budget=8
)
np.save(sys.argv[2], result.grad.T)
print(seconds)
