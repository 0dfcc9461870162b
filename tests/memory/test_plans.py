import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from clouds import cloud
from commands import assert_same_results, hpcparticles
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.memory import plan as memory_plan
from hpcparticles.memory.plan import least_spilled_bytes
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.monitor import Monitor
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box


def lone_halo(count):
    """Blocks in the void around it fetch most of it as ghosts."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(count, 3))
    return 0.5 + directions * (0.08 * rng.random(count) / np.linalg.norm(directions, axis=1))[:, None]


def test_a_plan_is_a_value_that_leaves_its_driver_alone():
    driver = Driver(backend="cpu", blocks=5)
    before, plan = dict(vars(driver)), memory_plan.plan_memory(driver, 1e6, 1000, "a job")
    assert (plan.applied_to(driver).block_count, vars(driver)) == (5, before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.blocks = 6


def test_more_blocks_than_work_are_refused():
    with pytest.raises(hp.InputError, match="ask for fewer"):
        hp.triangulate(cloud("uniform", 200), blocks=10**6)


def test_blocks_that_outgrow_their_plan_are_split(team, monkeypatch):
    points, options = team.part(lone_halo(6000)), {"box": 1, "periodic": True, **team.options}
    expected, spilled, planned = hp.estimate_density(points, 12, **options).values, memory_plan.plan_spilled, []

    def tight(*arguments):
        planned.append(dataclasses.replace(spilled(*arguments), blocks=4, block_points=20_000, most_block_points=3000))
        return planned[-1]

    monkeypatch.setattr("hpcparticles.jobs.density.plan.plan_spilled", tight)
    monkeypatch.setattr(memory_plan.MemoryPlan, "fits", False)
    with Monitor().watching() as monitor:
        assert_allclose(hp.estimate_density(points, 12, **options).values, expected, rtol=1e-9)
    assert monitor.blocks > planned[0].blocks


def test_particles_that_cannot_be_split_are_refused():
    points = np.full((300_000, 3), 0.5)
    with pytest.raises(hp.InputError, match="no block can be split") as refusal:
        hp.estimate_density(points, 4, box=1, memory="100MiB", backend="cpu")
    named = re.search(r"\d+ MiB", str(refusal.value))[0]
    assert hp.estimate_density(points, 4, box=1, memory=named, backend="cpu").mass_out == pytest.approx(300_000)


def test_blocks_are_split_only_twice():
    plan = memory_plan.plan_memory(Driver(backend="cpu"), 1e6, 1000, "a job")
    assert plan.with_smaller_blocks(1).with_smaller_blocks(1).with_smaller_blocks(1) is None


@pytest.mark.slow
def test_the_bound_holds_on_a_lone_halo(folder):
    np.save("lone.npy", lone_halo(500_000))
    line = "density lone.npy --box 1 --periodic --project z --grid 256 --threads 1"
    said = hpcparticles(f"{line} --memory 150MiB -o bound.h5").stdout
    assert float(re.search(r"([\d.]+) MiB at most", said)[1]) <= 150
    hpcparticles(f"{line} -o free.h5")
    assert_same_results("free.h5", "bound.h5")


@pytest.mark.rerun
def test_a_digest_depends_on_every_value_and_not_on_the_ranks(team):
    def digest(driver, points, masses, streamed=False):
        return ParticleSource(driver, ParticleInput.of(driver.comm, points, [3]).with_masses(masses), streamed).digest()

    points, masses, alone = cloud("uniform", 3000).astype("f4"), np.arange(3000.0), Driver(backend="cpu")
    expected, ranks = digest(alone, points, masses), Driver(**team.options).but(block_points=1)
    assert digest(ranks, team.part(points), team.part(masses), streamed=True) == expected
    assert digest(alone, points[::-1], masses) != expected
    assert digest(alone, points, masses + (masses == 77)) != expected


def test_cutting_many_blocks_of_a_stream_takes_no_more_than_is_planned():
    chunk = Chunk(np.random.default_rng(0).random((20_000, 3)), {})
    stream, total = Chunks(lambda: [chunk] * 300), 300 * 20_000
    tracemalloc.start()
    Partition.balance(Communicator(), CpuBackend(), 384, stream, [(Box(np.zeros(3), np.ones(3)), total)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < least_spilled_bytes(total, 1, 1) < 16 << 20
