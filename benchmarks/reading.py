"""The readers: each format beside its usual library, and snapshots beside a plain read of the bytes needed."""

from __future__ import annotations

import gzip
import struct
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import ase.io
import gsd.hoomd
import h5py
import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import scipy.io
import trimesh
from astropy.table import Table
from measure import Row, timed
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

COUNT = 10**7
SIZES = {"5,000": 5000, "300,000": 300_000}
Peers = dict[str, Callable[[Path], object]]


def text_rows(*columns: object, delimiter: str = " ") -> str:
    return pd.DataFrame(dict(enumerate(columns))).to_csv(sep=delimiter, header=False, index=False)


def csv_text(points: np.ndarray) -> str:
    return "x,y,z\n" + text_rows(*points.T, delimiter=",")


def atom_rows(points: np.ndarray) -> str:
    return text_rows(np.arange(1, len(points) + 1), 1, *points.T)


def dump_text(points: np.ndarray) -> str:
    box = "ITEM: BOX BOUNDS pp pp pp\n0 1\n0 1\n0 1\n"
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(points)}\n{box}ITEM: ATOMS id type x y z\n{atom_rows(points)}"
    )


def xyz_text(points: np.ndarray) -> str:
    comment = 'Lattice="1 0 0 0 1 0 0 0 1" Properties=species:S:1:pos:R:3 pbc="T T T"'
    return f"{len(points)}\n{comment}\n{text_rows(['Cu'] * len(points), *points.T)}"


def data_text(points: np.ndarray) -> str:
    box = "".join(f"0 1 {axis}lo {axis}hi\n" for axis in "xyz")
    return f"\n\n{len(points)} atoms\n1 atom types\n{box}\nAtoms # atomic\n\n{atom_rows(points)}"


def rockstar_text(points: np.ndarray) -> str:
    others = [points[:, 0]] * 12
    names = " ".join(f"other{number}" for number in range(9))
    return f"#ID X Y Z Mvir Rvir Vmax {names}\n#a = 1.0\n{text_rows(np.arange(len(points)), *points.T, *others)}"


def by_pandas(skipped: int, axes: list[int], delimiter: str = " ") -> Peers:
    return {"pandas": lambda path: pd.read_csv(path, sep=delimiter, skiprows=skipped, header=None)[axes].to_numpy()}


def by_ase(format: str) -> Peers:
    return {"ASE": lambda path: ase.io.read(path, -1, format).positions}


def by_arrow(path: Path) -> np.ndarray:
    return np.column_stack(pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=False)).columns)


TEXTS: dict[str, tuple[Callable[[np.ndarray], str], Peers]] = {
    "table.csv": (csv_text, by_pandas(1, [0, 1, 2], ",") | {"PyArrow": by_arrow}),
    "table.csv.gz": (csv_text, by_pandas(1, [0, 1, 2], ",")),
    "atoms.dump": (dump_text, by_pandas(9, [2, 3, 4]) | by_ase("lammps-dump-text")),
    "atoms.xyz": (xyz_text, by_pandas(2, [1, 2, 3]) | by_ase("extxyz")),
    "atoms.data": (data_text, by_ase("lammps-data")),
    "rockstar.list": (rockstar_text, by_pandas(2, [1, 2, 3])),
}


def races(case: str, path: Path, points: np.ndarray, peers: Peers, frame: int | None = None) -> Iterator[Row]:
    ours, particles = timed(lambda: hp.read_particles(path, frame=frame))
    assert_allclose(particles.positions, points, atol=1e-7)
    for name, read in peers.items():
        peer, positions = timed(lambda read=read: read(path))
        assert_allclose(positions, points, atol=1e-7)
        yield Row(case, ours, name, peer)


def tables() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for size, count in SIZES.items():
            points = rng.random((count, 3)).round(6)
            for name, (text_of, peers) in TEXTS.items():
                path = Path(folder, name)
                data = text_of(points).encode()
                path.write_bytes(gzip.compress(data, 1) if name.endswith(".gz") else data)
                yield from races(f"read {size} rows of {name}", path, points, peers)
        first, last = rng.random((2, 500, 3)).round(6)
        for name, text_of, format in (("run.dump", dump_text, "lammps-dump-text"), ("run.xyz", xyz_text, "extxyz")):
            path = Path(folder, name)
            path.write_text(text_of(first) * 999 + text_of(last))
            yield from races(f"read the last of 1,000 frames of {name}", path, last, by_ase(format), frame=-1)
        yield from libraries(Path(folder))


def libraries(folder: Path) -> Iterator[Row]:
    """The formats that a library parses for us, or that hardly need parsing."""
    for size, count in SIZES.items():
        points = np.random.default_rng(0).random((count - count % 3, 3)).round(6)
        columns = dict(zip("xyz", points.T))
        np.save(folder / "a.npy", points)
        np.savez(folder / "a.npz", positions=points)
        scipy.io.savemat(folder / "a.mat", {"positions": points})
        Table(columns).write(folder / "a.fits", overwrite=True)
        pd.DataFrame(columns).to_parquet(folder / "a.parquet")
        peers: dict[str, Peers] = {
            "npy": {"NumPy": np.load},
            "npz": {"NumPy": lambda path: np.load(path)["positions"]},
            "mat": {"SciPy": lambda path: scipy.io.loadmat(path)["positions"]},
            "fits": {"Astropy": lambda path: np.column_stack(list(Table.read(path).itercols()))},
            "parquet": {"PyArrow": lambda path: np.column_stack(pyarrow.parquet.read_table(path, use_threads=False))},
        }
        for suffix in ("ply", "obj", "stl", "off"):
            trimesh.Trimesh(points, np.arange(len(points)).reshape(-1, 3), process=False).export(folder / f"a.{suffix}")
            peers[suffix] = {"trimesh": lambda path: trimesh.load_mesh(path, process=path.suffix == ".stl").vertices}
        for suffix, each in peers.items():
            yield from races(f"read {size} points of .{suffix}", folder / f"a.{suffix}", points, each)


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
