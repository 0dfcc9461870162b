"""The wheels, other processors and systems, and the oldest and newest versions of what the package needs."""

import configparser
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import KERNEL_RERUNS, ROOT, hpcparticles, rerun_tests, run
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.backend.cpu import supported_levels

TEST_TOOLS = ["ase", "pytest", "pytest-mpi", "pytest-timeout", "hypothesis", "resvg-py", "scikit-image"]
# The others need peers that these environments lack.
KERNEL_FOLDERS = [ROOT / "tests" / name for name in ("backend/test_teams.py", "spatial", "fourier", "jobs")]
SOME_KERNEL_TESTS = *KERNEL_RERUNS, *KERNEL_FOLDERS
ALL_JOBS = """
import pickle, sys
from hpcparticles.selfcheck.cases import CASES
how = dict(comm=None, backend="cpu", threads=2, blocks=None)
results = {name: (case.run(how, 1).tolist(), case.tolerance) for name, case in CASES.items()}
open(sys.argv[1], "wb").write(pickle.dumps(results))
"""


def wheel_for(architecture, folder):
    run(["bash", ROOT / "packaging" / "build_wheels.sh", folder, architecture], env={"PYTHON": sys.executable})
    (wheel,) = folder.glob(f"*manylinux*_{architecture}.whl")
    assert int(wheel.name.split("manylinux_2_")[1].split("_")[0]) <= 28
    return wheel


def pip_install(python, *arguments, **options):
    line = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--only-binary", ":all:"]
    run([*line, *arguments], **options)


def pythons():
    """Those on the path and of pyenv that the package allows, by their minor version."""
    found = {minor: shutil.which(f"python3.{minor}") for minor in range(10, 20)}
    found |= {int(path.parts[-3].split(".")[1]): path for path in Path.home().glob(".pyenv/versions/3.1?.*/bin/python")}
    return {minor: path for minor, path in found.items() if path} | {sys.version_info.minor: sys.executable}


def least_versions():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    return settings["options"]["install_requires"].replace(">=", "==").split()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return wheel_for("x86_64", tmp_path_factory.mktemp("wheel"))


@pytest.mark.stacks
@pytest.mark.xdist_group("wheel")
@pytest.mark.parametrize("age", [min, max], ids=["oldest", "newest"])
def test_the_wheel_of_clang_runs_where_there_is_no_compiler(folder, wheel, age):
    programs = folder / "environment" / "bin"
    run([pythons()[age(pythons())], "-m", "venv", programs.parent])
    bare = {"PATH": str(programs)}
    versions = least_versions() if age is min else []
    pip_install(programs / "python", f"{wheel}[mpich]", *TEST_TOOLS, *versions, env=bare)
    start = [programs / "mpiexec", "-n", 2, programs / "hpcparticles"]
    run([*start, "density", "halo.npy", "--grid", 12, "--project", "z", "-o", "out.fits", "--png", "out.png"], env=bare)
    assert f"cpu ({supported_levels()[-1]})" in run([*start, "info", "--check"], env=bare).stdout
    rerun_tests(*SOME_KERNEL_TESTS, ROOT / "tests/outputs/test_results.py", python=programs / "python", cwd=folder)


@pytest.mark.stacks
@pytest.mark.xdist_group("wheel")  # in a group of its own it would start last, and end long after the rest
def test_arm_gives_the_results_of_x86_under_qemu(tmp_path):
    run(["bash", ROOT / "tests" / "support" / "arm_python.sh", tmp_path / "arm"])
    python, env = tmp_path / "arm" / "python", {"PYTHONPATH": str(tmp_path / "site")}
    version = run([python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]).stdout.strip()
    tags = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_17", "_2_24", "_2_26", "_2_27", "_2_28")]
    wheel = wheel_for("aarch64", tmp_path)
    pip_install(sys.executable, "--target", tmp_path / "site", "--python-version", version, *tags, wheel, *TEST_TOOLS)
    run([python, "-c", ALL_JOBS, "arm.pickle"], env=env, cwd=tmp_path)
    run([sys.executable, "-c", ALL_JOBS, "x86.pickle"], cwd=tmp_path)
    arm, x86 = (pickle.loads((tmp_path / f"{name}.pickle").read_bytes()) for name in ("arm", "x86"))
    for name, (expected, tolerance) in x86.items():
        assert_allclose(arm[name][0], expected, rtol=0, atol=tolerance * np.abs(expected).max(), err_msg=name)
    rerun_tests(*SOME_KERNEL_TESTS, python=python, env=env, cwd=tmp_path)


WITHOUT_LINUX = """
import builtins, io, os, psutil
memory, process = psutil.virtual_memory(), psutil.Process()
psutil.virtual_memory, psutil.Process = lambda: memory, lambda *_: process  # psutil has other sources there
del os.sched_getaffinity, os.posix_fallocate

def without_proc(function):
    def call(path, *rest, **options):
        if str(path).startswith(("/proc", "/sys")):
            raise FileNotFoundError(path)
        return function(path, *rest, **options)
    return call

builtins.open, io.open, os.readlink = map(without_proc, (builtins.open, io.open, os.readlink))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_nothing_needs_linux(folder, ranks):
    env = {"XDG_CACHE_HOME": str(folder)}
    hpcparticles("density halo.npy --grid 9 --memory 1GiB -o out.h5", ranks, WITHOUT_LINUX, env=env)
    assert_allclose(hp.load("out.h5").values, hp.estimate_density(np.load("halo.npy"), 9).values)
