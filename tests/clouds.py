"""Seeded point sets in the unit cube that have broken other codes."""

import numpy as np


def lattice(side, dims=3, offset=0.5):
    return (np.indices((side,) * dims).reshape(dims, -1).T + offset) / side


def cloud(kind, count=300, dims=3, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, dims))
    if kind == "clustered":
        points = np.clip(0.4 + rng.normal(size=(count, dims)) * 10.0 ** rng.uniform(-5, -0.7, (count, 1)), 0, 0.999)
    elif kind == "corner":
        points *= 0.01
    elif kind == "few":
        points = points[:2]
    elif kind == "lattice":
        points = rng.permutation(lattice(4 if dims == 3 else 16, dims, offset=0))
    elif kind == "duplicates":
        points = points[rng.integers(0, count // 5, count)]
    elif kind == "walls":
        points[np.arange(count), rng.integers(0, dims, count)] = rng.integers(0, 2, count)
    elif kind == "coplanar":
        points[:, -1] = 0.3
    else:
        assert kind == "uniform"
    return points


KINDS = ("uniform", "clustered", "corner", "few", "lattice", "duplicates", "walls", "coplanar")
