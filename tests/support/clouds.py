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


def thin_shape(kind, count, seed=0):
    rng = np.random.default_rng(seed)
    (u, v), noise = rng.random((2, count)), rng.normal(size=(count, 3))
    circle = np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u), 0 * u])
    return {
        "filament": lambda: 0.1 + 0.8 * u[:, None] + 1e-4 * noise,
        "line": lambda: 0.1 + np.outer(u, [0.8, 0.53, 0.71]),
        "helix": lambda: [0.5, 0.5, 0.1] + 0.3 * circle + np.outer(u, [0, 0, 0.8]) + 1e-4 * noise,
        "ring": lambda: [0.49, 0.52, 0.47] + 0.4 * circle,
        "tilted ring": lambda: [0.49, 0.52, 0.47] + 0.4 * circle @ [[0.8, 0, 0.6], [-0.168, 0.96, 0.224], [0, 0, 0]],
        "clumps": lambda: np.random.default_rng(1).random((4, 3))[(4 * u).astype(int)] * 0.9 + 0.05 + 2e-3 * noise,
        "tube": lambda: [0.5, 0.5, 0] + 0.2 * circle + np.outer(v, [0, 0, 1]),
        "sheet": lambda: np.column_stack([u, v, 0.2 + 0.3 * u + 0.3 * v]),
        "shell": lambda: [0.49, 0.52, 0.47] + 0.4 * noise / np.linalg.norm(noise, axis=1)[:, None],
    }[kind]()


def sphere(count):
    steps = np.arange(count) + 0.5
    z, angle = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    return np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


def torus(count):
    """Nodes on the torus of radii 1 and 0.4, their normals, and its two angles."""
    around = 2 * np.pi * (np.arange(count) + 0.5) / count
    tube = even = 2 * np.pi * (np.arange(count) * (5**0.5 - 1) / 2 % 1)
    for _ in range(30):  # for an even density
        tube = even - 0.4 * np.sin(tube)
    outward = np.column_stack([np.cos(around), np.sin(around), 0 * around])
    normals = np.cos(tube)[:, None] * outward + np.outer(np.sin(tube), [0, 0, 1])
    return outward + 0.4 * normals, normals, around, tube
