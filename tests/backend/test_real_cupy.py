"""The GPU path on the real CuPy and NVRTC, with a device that runs their PTX on the host."""

import sys

import pytest
from commands import launcher, on_ptx_device, rerun_tests, run

from hpcparticles.selfcheck.cases import CASES

# One group, since the first test to run a kernel translates it for the others.
pytestmark = [pytest.mark.stacks, pytest.mark.xdist_group("real CuPy"), pytest.mark.timeout(1500)]


def on_device(program):
    through, env = on_ptx_device()
    start = f"""
import {through[1]} as device; device.install()
import cupy, numpy as np, hpcparticles as hp
from hpcparticles.parallel.monitor import Monitor
points = np.random.default_rng(0).random((4000, 3))
"""
    return run([sys.executable, "-c", start + program], env=env).stdout


@pytest.mark.parametrize(("ranks", "seed"), [(1, 1), (2, 2)])
def test_every_job_equals_the_cpu(ranks, seed):
    through, env = on_ptx_device(seed)
    words = [*launcher(ranks), sys.executable, *through, "-m", "hpcparticles", "info", "--check", "--backend", "gpu"]
    assert run(words, env=env, timeout=1400).stdout.count(" ok ") == len(CASES)


@pytest.mark.parametrize(("ranks", "seed"), [(1, 3), (2, 4)])
def test_the_team_kernels_on_hard_inputs(ranks, seed):
    through, env = on_ptx_device(seed)
    rerun_tests("tests/backend/test_teams.py", start=launcher(ranks), through=through, env=env)


def test_device_arrays_serve_as_settings():
    program = """
sight, grid = [1.0, 2.0, 3.0], [6, 7, 8]
found = hp.estimate_density(cupy.asarray(points), cupy.asarray(grid), project=cupy.asarray(sight), method="cic").values
expected = hp.estimate_density(points, grid, project=sight, method="cic", backend="cpu").values
np.testing.assert_allclose(found.get(), expected)
print(len(hp.query_ball(points, 1e-9, points[:5] + 7, backend="gpu").indices))"""
    assert on_device(program).strip() == "0"


def test_the_plan_covers_the_arrays_on_the_device():
    program = """
import gc
for job in (lambda: hp.estimate_density(points, 64, method="cic", mean=points[:, 0], backend="gpu"),
            lambda: hp.stipple(np.full((200, 200), 0.9), iterations=1, backend="gpu"),
            lambda: hp.stipple(np.full((160, 160), 0.3), iterations=1, backend="gpu"),
            lambda: hp.pack("disk", 100, backend="gpu"), lambda: hp.pack("dimer", 50, backend="gpu")):
    gc.collect()  # or the last job's arrays may count toward this one's peak
    device.counters.reset()
    with Monitor().watching() as monitor:
        job()
    print(monitor.planned_on_device / device.counters.snapshot()["total"]["peak_array_bytes"])"""
    ratios = list(map(float, on_device(program).split()))
    assert all(1 <= ratio < 3 for ratio in ratios), ratios
