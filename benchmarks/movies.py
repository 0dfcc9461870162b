"""A turn beside as many commands."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Row

import hpcparticles as hp

_FRAMES = 36


def _seconds(line: str, folder: Path) -> float:
    words = [sys.executable, "-m", "hpcparticles", *line.split(), "--quiet", "--backend", "cpu", "--threads", "1"]
    start = time.perf_counter()
    subprocess.run(words, cwd=folder, check=True)
    return time.perf_counter() - start


def _beside_commands(name: str, view: str, folder: Path) -> Row:
    line = f"density web.hdf5 --grid 256 {view}"
    ours, separate = _seconds(f"{line} --turn {_FRAMES} -o turn.h5", folder), 0.0
    for step, angle in zip(
        hp.load(folder / "turn.h5"), np.linspace(0, 2 * np.pi, _FRAMES, endpoint=False), strict=True
    ):
        separate += _seconds(f"{line} --project {np.sin(angle)},0,{np.cos(angle)} --up y -o one.h5", folder)
        expected = hp.load(folder / "one.h5").values
        np.testing.assert_allclose(step["image"].values, expected, rtol=0, atol=1e-6 * expected.max())
    return Row(f"a turn of {_FRAMES} frames of 256², 64³ particles: {name}", ours, f"{_FRAMES} commands", separate)


def _turn(name: str, view: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _seconds("sample web -n 262144 -o web.hdf5", Path(folder))
        yield _beside_commands(name, view, Path(folder))


def turns() -> Iterator[Row]:
    return _turn("SPH, 4 Mpc/h about a cluster", "--center 32,31,32 --width 4 --method sph --kernel cubic")


def turn_of_the_box() -> Iterator[Row]:
    return _turn("TESS, the whole box", "--center 32,32,32 --width 64")
