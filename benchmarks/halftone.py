"""Fast summation beside NFFT3's fastsum and fmm2dpy."""

from __future__ import annotations

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import skimage.data
from measure import ONE_THREAD, Row, timed

import hpcparticles as hp
from hpcparticles.jobs.halftone import relaxation
from hpcparticles.jobs.halftone.force_sum import ForceSum


def jittered_lattice(side: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.2, 0.8, (side * side, 2)) + np.indices((side, side)).reshape(2, -1).T


def force_error(points: np.ndarray, forces: np.ndarray) -> float:
    """The rms error of 200 dots against direct sums."""
    rows, places = np.random.default_rng(1).choice(len(points), 200), points @ [1, 1j]
    exact = [(1 / (places[row] - np.delete(places, row))).sum().conjugate() for row in rows]
    return float(np.sqrt(np.mean(abs(forces[rows] @ [1, 1j] - exact) ** 2)))


def our_seconds(points: np.ndarray, side: int) -> float:
    plan = hp.Repulsion(side, len(points), **ONE_THREAD)
    seconds, forces = timed(lambda: plan(points))
    assert force_error(points, forces) < 5e-3
    return seconds


def fastsum_seconds(points: np.ndarray, side: int, modes: int) -> float:
    """The paper's three sums with the kernel 1 / r², two of them in one complex transform."""
    from pyNFFT3.fastsum import FASTSUM

    border = 5 / modes
    scale = 0.999 * (0.25 - border / 2) / (side / 2**0.5)
    nodes = (points - side / 2) * scale
    plan = FASTSUM(
        2, len(points), len(points), "one_over_square", 0.0, n=modes, p=5, eps_I=border, eps_B=border, nn=2 * modes, m=5
    )
    plan.init()

    def forces() -> np.ndarray:
        plan.x, plan.y, sums = nodes, nodes, []
        for weights in (np.ones(len(nodes), complex), nodes @ [1, 1j]):
            plan.alpha = weights
            plan.trafo()
            sums.append(plan.f.copy())
        return scale * (nodes * sums[0].real[:, None] - np.column_stack([sums[1].real, sums[1].imag]))

    seconds, found = timed(forces)
    assert force_error(points, found) < 0.1
    return seconds


def forces() -> Iterator[Row]:
    for side in (128, 256):
        yield Row(f"halftone forces, {side * side:,} dots", our_seconds(jittered_lattice(side), side))
    points = jittered_lattice(512)
    peer, modes = min((fastsum_seconds(points, 512, modes), modes) for modes in (1280, 1536, 2048, 2560))
    yield Row("halftone forces, 262,144 dots", our_seconds(points, 512), f"NFFT3 fastsum, n = {modes}", peer)


def _beside_fmm(points: np.ndarray, kind: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("points.npy", "forces.npy")]
        np.save(files[0], points)
        command = [os.environ["FMM_PYTHON"], Path(__file__).with_name("fmm_peer.py"), *files]
        peer = float(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-1])
        assert force_error(points, np.load(files[1])) < 1
    return Row(f"halftone forces, 1,048,576 {kind}", our_seconds(points, 1024), "fmm2dpy, eps 1e-2", peer)


def forces_beside_fmm() -> Iterator[Row]:
    points = jittered_lattice(1024)
    yield _beside_fmm(points, "dots")
    yield _beside_fmm(
        points + 0.6 * np.sin(points * np.pi / 128) * 128 / np.pi, "dots, in clumps 16 times as dense as the gaps"
    )


def jitter() -> Iterator[Row]:
    gray = np.full((384, 384), 0.5)
    plain, shaken = (timed(lambda jitter=jitter: hp.stipple(gray, jitter=jitter, **ONE_THREAD))[0] for jitter in (0, 1))
    yield Row("halftone of 73,728 dots with jitter 1", shaken, "without jitter", plain)


def _camera() -> tuple[float, np.ndarray]:
    """The time, and the PSNR at σ = 1 and 2."""
    photo = skimage.data.camera()
    seconds, dots = timed(lambda: hp.stipple(photo, **ONE_THREAD))
    return seconds, np.array([hp.blurred_psnr(photo, dots.points, sigma) for sigma in (1, 2)])


def steps() -> Iterator[Row]:
    """What the sums in fixed point and the Gaussian steps cost."""
    case = "halftone of a 512² photograph"
    seconds, scores = _camera()
    with mock.patch.object(relaxation, "FixedPointSum", ForceSum):
        floating, floating_scores = _camera()
    assert (scores > floating_scores - 0.5).all()
    yield Row(f"{case}, sums in fixed point", seconds, "in floating point", floating)
    with mock.patch.object(relaxation, "_POLISHED_SHARE", 0):
        coulomb, coulomb_scores = _camera()
    gains = scores - coulomb_scores
    assert (gains > 0).all()
    yield Row(f"{case}, Gaussian steps: {gains[0]:.1f} and {gains[1]:.0f} dB more", seconds, "without them", coulomb)


def sun() -> Iterator[Row]:
    y, x = np.ogrid[:1024, :2048]
    is_sun = np.hypot(x - 1400, y - 300) < 3
    light = np.where(is_sun, 1e5, 1)
    seconds, samples = timed(lambda: hp.sample_density(light, 16384, progressive=True, **ONE_THREAD))
    columns, rows = samples.points.astype(int).T
    assert abs(is_sun[rows, columns].mean() - light[is_sun].sum() / light.sum()) < 0.002
    yield Row("16,384 progressive samples of a 2048 × 1024 map with a sun", seconds)
