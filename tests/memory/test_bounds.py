"""A bound holds from the first row that is read to the last pixel, and a refusal names one that will do."""

import os
import re
import signal
import tracemalloc

import h5py
import numpy as np
import pytest
from clouds import cloud
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.jobs.spectrum.tracers import Tracers
from hpcparticles.jobs.stamps.renderer import StampRenderer
from hpcparticles.memory.spill import SpillStore
from hpcparticles.parallel.driver import BlockOverflow
from hpcparticles.parallel.monitor import Monitor


def named_bound(message):
    return int(re.search(r"at least (\d+) MiB", str(message))[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "density in.npy --grid 2048 --project z --method cic -o out.png",
        "density in.npy --grid 160 --method cic -o out.fits",
        "stamps in.npy --centers centers.npy --width 0.1 --grid 16 --method cic -o out.h5",
        "spectrum in.npy --grid 64 -o out.csv",
    ],
)
def test_a_command_keeps_the_first_bound_that_it_names(folder, line):
    np.save("in.npy", points := cloud("clustered", 20_000))
    np.save("centers.npy", points[:3])
    line += " --box 1 --periodic --threads 1 --backend cpu --memory"
    bound = named_bound(hpcparticles(f"{line} 1MiB", status=2).stderr)
    said = hpcparticles(f"{line} {bound}MiB").stdout
    assert float(re.search(r"([\d.]+) MiB at most", said)[1]) <= bound


@pytest.mark.rerun
def test_a_finer_mesh_for_a_few_clumps_is_planned_too(team, monkeypatch):
    points = 0.3 + 1e-3 * cloud("uniform", 2000)
    planned, powers = [], []
    with pytest.raises(hp.InputError) as refusal:
        hp.power_spectrum(team.part(points), 64, box=1, memory="1MiB", **team.options)
    for memory in (None, f"{named_bound(refusal.value)}MiB"):
        with Monitor().watching() as monitor:
            powers.append(hp.power_spectrum(team.part(points), 64, box=1, memory=memory, **team.options).power)
        planned.append(monitor.planned)
        monkeypatch.setattr(Tracers, "has_room_for", lambda *_: False)
    assert_allclose(*powers, rtol=1e-3)
    assert planned[1] > 1.5 * planned[0]


@pytest.mark.parametrize("name", ["positions", "PartType1/Coordinates"])
def test_a_large_compressed_chunk_is_unpacked_once_and_is_planned(folder, monkeypatch, name):
    points, bounds = np.tile(cloud("uniform", 1000), (250, 1)), []
    for path, packing in {"plain.h5": {}, "packed.h5": {"chunks": (100_000, 3), "compression": "gzip"}}.items():
        with h5py.File(path, "w") as file:
            file.create_dataset(name, data=points, **packing)
            if name != "positions":
                file.create_group("Header").attrs.update(NumPart_ThisFile=[0, len(points)], MassTable=[0, 1.0])
        with pytest.raises(hp.InputError) as refusal:
            hp.estimate_density(hp.open_particles(path), 8, method="cic", box=1, memory="1MiB")
        bounds.append(named_bound(refusal.value))
    assert bounds[1] - bounds[0] >= 2 * points[:100_000].nbytes / 2**20
    packed, reads, read = hp.open_particles("packed.h5"), [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *given: reads.append(given[1]) or read(*given))
    parts = [packed.read(first, min(first + 7000, len(points))).positions for first in range(0, len(points), 7000)]
    assert_array_equal(np.concatenate(parts), points)
    assert len(reads) == 3


def test_many_small_letters_wait_on_the_disk_too(tmp_path):
    store = SpillStore(tmp_path)
    tracemalloc.start()
    letters = store.list_of([np.full(500, number) for _ in range(3)] for number in range(500))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 500 * 3 * 4000 / 10
    assert all((np.array(letter) == number).all() for number, letter in enumerate(letters))
    size = store.size
    del letters
    store.list_of([[np.zeros(500) for _ in range(3)]])
    assert store.size == size


def test_a_signal_is_heeded_when_a_block_overflows(folder, monkeypatch):
    def overflow(*_):
        os.kill(os.getpid(), signal.SIGUSR1)
        raise BlockOverflow(10**6)

    monkeypatch.setattr(StampRenderer, "batches", overflow)
    points = cloud("uniform", 500)
    with pytest.raises(hp.Interrupted):
        hp.stamps(points, points[:2], 4, width=0.2, checkpoint=hp.Checkpoint("stamps.checkpoint"))
