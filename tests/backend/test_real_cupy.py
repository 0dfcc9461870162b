"""The GPU path on the real CuPy and NVRTC, with a device that runs their PTX on the host."""

import sys

import pytest
from commands import ROOT, launcher, on_ptx_device, rerun_tests, run

from hpcparticles.selfcheck.cases import CASES

# One group, since the first test to run a kernel translates it for the others.
pytestmark = [pytest.mark.stacks, pytest.mark.xdist_group("real CuPy"), pytest.mark.timeout(1500)]


def on_device(program, **settings):
    through, env = on_ptx_device()
    start = f"""
import {through[1]} as device; device.install()
import cupy, numpy as np, hpcparticles as hp
from hpcparticles.parallel.monitor import Monitor
points = np.random.default_rng(0).random((4000, 3))
"""
    return run([sys.executable, "-c", start + program], env=env | settings).stdout


@pytest.mark.parametrize(("ranks", "seed"), [(1, 1), (2, 2)])
def test_every_job_equals_the_cpu(ranks, seed):
    through, env = on_ptx_device(seed)
    env["PTX_DEVICE_BYTES"] = "12e6"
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


def test_a_small_device_runs_larger_jobs_and_pins_little():
    program = """
from hpcparticles.selfcheck.cases import relative_difference
image = hp.estimate_density(points, 600, method="cic", project="z", backend="cpu")
many = np.random.default_rng(1).random((600_000, 3))
for job in (lambda **how: hp.power_spectrum(points, 96, box=1, method="cic", **how).power,
            lambda **how: hp.lens(image, critical_density=1e4, **how).shear,
            lambda **how: hp.estimate_density(many, 8, method="ngp", **how).values):
    with Monitor().watching() as monitor:
        found = job(backend="gpu")
    assert monitor.backend.endswith("one block at a time")
    assert relative_difference(found, job(backend="cpu")) < 1e-11
print(device.memory.pinned.used)"""
    assert int(on_device(program, PTX_DEVICE_BYTES="12e6")) < 1 << 20


def test_the_report_on_a_device_is_complete(tmp_path):
    """With hardly any time for the checks that other tests make here, it must go on to the timings."""
    _, env = on_ptx_device()
    program = """
import sys, time, device
device.CHECKED_BY = 0
fault = [sys.executable, "-c", "1 / 0"]
device.further_checks = lambda report: report.add("A fault", device.run(fault, time.monotonic() + 600))
if __name__ == "__main__":
    sys.exit(device.main())"""
    (tmp_path / "short.py").write_text(program)
    env["PYTHONPATH"] += f":{ROOT / 'benchmarks'}"
    options = "--sizes", 150, 300, "--seconds", 9000, "--jobs", "density cic", "nearest"
    run([sys.executable, "short.py", *options], 1, env, cwd=tmp_path)
    report = (tmp_path / "device-report.md").read_text()
    assert "on one rank | out of time" in report
    assert report.count("2 of 2 measured") == 4 and "kernels | 3 of 3 measured" in report
    assert report.count("| ok |") == 4 and report.count("solve_warp_weights") == 2
    assert "A fault | FAILED" in report and "ZeroDivisionError" in report
