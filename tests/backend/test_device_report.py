"""Steps of benchmarks/device.py, with scripts in place of compute-sanitizer and mpiexec."""

import importlib
import os
import signal
import sys

import pytest
from commands import ROOT, run


@pytest.fixture
def device(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    module = importlib.import_module("device")
    monkeypatch.setattr(module, "PYTHON", ["echo"])
    return module


def further_checks(device, folder, **scripts):
    for name, text in scripts.items():
        path = folder / name.replace("_", "-")
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
    report = device.Report(folder / "report.md", 600)
    device.further_checks(report)
    return report.sections


def test_the_check_and_the_tests_go_through_both_sanitizers(device, tmp_path):
    race = "========= Warning: Race reported between Write access at 0x10 in sums"
    script = f'echo "========= COMPUTE-SANITIZER"; echo "$@"; case "$*" in *racecheck*pytest*) echo "{race}";; esac'
    found = further_checks(device, tmp_path, compute_sanitizer=script, mpiexec="true")
    for tool in ("memcheck", "racecheck"):
        assert f"--tool {tool} echo -m pytest" in found[f"The tests under {tool}"].text
        assert "--check" in found[f"Every job under {tool}"].text
    assert [title for title, each in found.items() if each.verdict != "passed"] == ["The tests under racecheck"]


def test_a_fault_counts_although_the_time_runs_out(device, monkeypatch):
    wait = device.subprocess.Popen.wait

    def too_late(process, timeout=None):
        status = wait(process)
        if timeout is not None:
            raise device.subprocess.TimeoutExpired(process.args, timeout)
        return status

    monkeypatch.setattr(device.subprocess.Popen, "wait", too_late)
    assert device.run(["echo", "========= COMPUTE-SANITIZER"], 0).verdict == "out of time"
    assert device.run(["echo", "========= Invalid __global__ read of size 8"], 0).verdict == "FAILED, and out of time"


def test_another_mpis_launcher_is_no_failure_of_the_device(device, tmp_path):
    found = further_checks(device, tmp_path, compute_sanitizer="true", mpiexec="echo AssertionError; exit 1")
    for title in ("Every job on two ranks", "The tests on two ranks"):
        assert found[title].verdict.startswith("not run") and "AssertionError" in found[title].text


def test_kernels_that_do_not_compile_are_named(device, monkeypatch):
    script = 'case "$1" in halos) echo "an error in $1"; exit 1;; esac'
    monkeypatch.setattr(device, "PYTHON", ["sh", "-c", script])
    found = device.compile_kernels(device.time.monotonic() + 600)
    assert found.verdict == "halos FAILED with status 1" and "an error in halos" in found.text


def test_a_signal_ends_the_steps_too(tmp_path):
    """The step holds a pipe open, so this test would wait for as long as it lived."""
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\nexec 3>/proc/$PPID/fd/1\nsleep 1\nkill $PPID\nsleep 600\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    run([sys.executable, ROOT / "benchmarks/device.py"], 128 + signal.SIGTERM, env, timeout=300, cwd=tmp_path)
    assert (tmp_path / "device-report.md").exists()
