"""Snapshots beside memory: time and peak, measured from outside. It rewrites their table in the docs.

large_files.py FOLDER [COUNT]: the files go to FOLDER. With COUNT, it maps only one file of that many particles.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from halos import clustered
from measure import ONE_THREAD, publish, timed
from numpy.testing import assert_allclose

import hpcparticles as hp

PIECE, CELLS = 10**6, 32


def write(path: Path, count: int) -> Path:
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(BoxSize=1.0, NumPart_ThisFile=[0, count], MassTable=[0, 1.0])
        positions = file.create_dataset("PartType1/Coordinates", (count, 3), "f4")
        for number, first in enumerate(range(0, count, PIECE)):
            positions[first : first + PIECE] = clustered(PIECE, seed=number)
    return path


def with_swift_index(source: Path, path: Path) -> Path:
    with h5py.File(source) as old, h5py.File(path, "w") as file:
        points = old["PartType1/Coordinates"][:]
        cells = np.ravel_multi_index(tuple((points * CELLS).astype(int).T), (CELLS,) * 3, "clip")
        counts, corners = np.bincount(cells), np.indices((CELLS,) * 3).reshape(3, -1).T / CELLS
        old.copy("Header", file)
        file["PartType1/Coordinates"] = points[np.argsort(cells.astype(np.uint16), kind="stable")]
        columns = {"Counts": counts, "OffsetsInFile": counts.cumsum() - counts}
        columns |= {"MinPositions": corners, "MaxPositions": corners + 1 / CELLS}
        file.update({f"Cells/{name}/PartType1": values for name, values in columns.items()})
        file["Cells/Centres"] = corners + 0.5 / CELLS
        file.create_group("Cells/Meta-data").attrs["size"] = [1 / CELLS] * 3
    return path


def command(path: Path, options: str) -> tuple[float, float, np.ndarray]:
    """Its seconds, its peak in MiB, and its image."""
    output, start = path.with_name("map.h5"), time.perf_counter()
    words = f"density {path} --periodic --project z -o {output} --quiet --backend cpu {options}".split()
    # A small process in between, since a child's peak counts from its parent's.
    measure = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
    peak = subprocess.check_output([sys.executable, "-c", measure, sys.executable, "-m", "hpcparticles", *words])
    seconds, image = time.perf_counter() - start, hp.load(output).values
    output.unlink()
    return seconds, int(peak) / 1024, image


def whole_box(path: Path) -> list[list[str]]:
    held, bounded = (command(path, f"--grid 512 --threads 1 {bound}") for bound in ("", "--memory 400MiB"))
    assert_allclose(bounded[2], held[2], rtol=1e-10)
    return [
        [
            "TESS of the whole box, in memory",
            f"{held[0]:.3g}",
            f"{held[1]:.0f}",
            f"{held[1] * 2**20 / 3e7:.0f} bytes a particle",
        ],
        [
            "the same with `--memory 400MiB`",
            f"{bounded[0]:.3g}",
            f"{bounded[1]:.0f}",
            f"{bounded[0] / held[0]:.2f} times as long",
        ],
    ]


def views(plain: Path, indexed: Path) -> list[list[str]]:
    def read() -> np.ndarray:
        with h5py.File(plain) as file:
            return file["PartType1/Coordinates"][:]

    reading, points = timed(read)
    rows = [["a plain read of the positions", f"{reading:.3g}", "", ""]]
    for method in ("cic", "tess"):
        options = {"width": 1 / 8, "project": "z", "periodic": True, "box": 1, "method": method, **ONE_THREAD}
        expected = hp.estimate_density(points, 128, **options).values
        for path, how in ((plain, "in one pass"), (indexed, "by SWIFT's index")):
            seconds, view = timed(
                lambda path=path, options=options: hp.estimate_density(hp.open_particles(path), 128, **options)
            )
            assert_allclose(view.values, expected, rtol=1e-9)
            rows.append(
                [f"a `{method}` view of 1/512, {how}", f"{seconds:.3g}", "", f"{seconds / reading:.2g} times the read"]
            )
    return rows


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if sys.argv[2:]:
        snapshot = write(Path(sys.argv[1], "largest.hdf5"), int(float(sys.argv[2])))
        seconds, peak, image = command(snapshot, "--grid 2048 --threads 1 --memory 4GiB")
        print(f"{seconds:.0f} seconds, {peak:.0f} MiB, mass {image.mean():.12g}")
    else:
        snapshot = write(Path(sys.argv[1], "clustered.hdf5"), 30 * PIECE)
        table = whole_box(snapshot) + views(snapshot, with_swift_index(snapshot, snapshot.with_name("swift.hdf5")))
        print(*table, sep="\n")
        publish("large", ["Case", "Seconds", "Peak MiB", "That is"], table)
