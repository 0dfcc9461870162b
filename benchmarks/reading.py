"""The readers: tables beside NumPy's, and binary formats beside a plain read of the bytes that they need."""

from __future__ import annotations

import gzip
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import gsd.hoomd
import h5py
import numpy as np
from measure import Row, timed
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

COUNT = 10**7


def tables() -> Iterator[Row]:
    points = np.random.default_rng(0).random((10**6, 3))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        np.savetxt(path, points, "%.9g", ",", header="x,y,z", comments="")
        Path(folder, "table.csv.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        for each in (path, Path(folder, "table.csv.gz")):
            ours, particles = timed(lambda each=each: hp.read_particles(each))
            peer, rows = timed(lambda each=each: np.loadtxt(each, delimiter=",", skiprows=1))
            assert_allclose(particles.positions, rows)
            yield Row(f"read 10⁶ rows of {each.name}", ours, "numpy.loadtxt", peer)


def write_gadget(path: Path, points: np.ndarray) -> int:
    counts = [0, COUNT, 0, 0, 0, 0]
    header = struct.pack("<6I8d2i6I2id", *counts, 0, 1, *[0] * 6, 0, 0, *counts, 0, 1, 1).ljust(256, b"\0")
    with path.open("wb") as stream:
        for block in (header, points.tobytes(), points.tobytes(), np.arange(COUNT, dtype="u4").tobytes()):
            stream.write(struct.pack("<I", len(block)) + block + struct.pack("<I", len(block)))
    return 16


def write_snapshot(path: Path, points: np.ndarray) -> int:
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs["BoxSize"] = 1.0
        for kind, part in enumerate(np.array_split(points, 2)):
            file.update({f"PartType{kind}/Coordinates": part, f"PartType{kind}/Masses": part[:, 0]})
    return 16


def write_tipsy(path: Path, points: np.ndarray) -> int:
    rows = np.pad(points, ((0, 0), (1, 5))).astype(">f4")
    path.write_bytes(struct.pack(">d6i", 1, COUNT, 3, 0, COUNT, 0, 0) + rows.tobytes())
    return 36


def write_generic_io(path: Path, points: np.ndarray) -> int:
    size = 168 + 4 * 272 + 48
    head = b"HACC01L\0" + struct.pack(
        "<12Q6d2Q", size, COUNT, 1, 1, 1, 4, 272, 168, 1, 48, size - 48, 168, 0, 0, 0, 1, 1, 1, 0, 0
    )
    head += b"".join(
        struct.pack("<256s2Q", *each) for each in ((b"x", 5, 4), (b"y", 9, 4), (b"z", 17, 4), (b"id", 2, 8))
    )
    head += struct.pack("<7Q", 0, 0, 0, COUNT, size + 8, 0, 0)
    path.write_bytes(head + b"".join(column.tobytes() + bytes(8) for column in (*points.T, np.arange(COUNT))))
    return 20


def write_gsd(path: Path, points: np.ndarray) -> int:
    frame = gsd.hoomd.Frame()
    frame.particles.N, frame.particles.position = COUNT, points
    with gsd.hoomd.open(path, "w") as file:
        file.append(frame)
    return 12


def plain_read(path: Path, size: int) -> np.ndarray:
    data = np.empty(size, np.uint8)
    with path.open("rb", buffering=0) as stream:
        stream.readinto(data)
    return data


def binaries() -> Iterator[Row]:
    points = np.random.default_rng(0).random((COUNT, 3), np.float32)
    for write in (write_gadget, write_snapshot, write_tipsy, write_generic_io, write_gsd):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            size = COUNT * write(path, points)
            ours, particles = timed(lambda path=path: hp.read_particles(path))
            peer, _ = timed(lambda path=path, size=size: plain_read(path, size))
        assert_array_equal(particles.positions, points)
        yield Row(f"read 10⁷ particles, {particles.format}", ours, "a plain read of the bytes needed", peer)
