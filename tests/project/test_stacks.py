"""Other ways to build, install and launch the package."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import (
    KERNEL_RERUNS,
    ROOT,
    RUNS,
    TEAM_RERUNS,
    assert_same_results,
    datasets,
    hpcparticles,
    rerun_tests,
    run,
)
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

pytestmark = pytest.mark.stacks
one_install = pytest.mark.xdist_group("installed")
QUICK_BUILD = {"HPCPARTICLES_CXXFLAGS": "-O0", "HPCPARTICLES_VECTOR_LEVEL": "baseline"}
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def open_mpi(ranks):
    return ["mpiexec.openmpi", "--oversubscribe", "--bind-to", "none", "-n", ranks]


def pip(python, *arguments, **options):
    run([python, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments], **options)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The checkout's files as a git repository of their own, with nothing built."""
    folder = tmp_path_factory.mktemp("source")
    for name in run(["git", "ls-files", "--cached", "--others", "--exclude-standard"], cwd=ROOT).stdout.splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    identity = ["-c", "user.name=tests", "-c", "user.email=tests@localhost"]
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Snapshot"]):
        run(["git", *words], cwd=folder)
    return folder


@pytest.fixture(scope="module")
def installed(tmp_path_factory, source):
    """A fresh environment without the mpich extra, with a wheel that was built from the sdist."""
    folder = tmp_path_factory.mktemp("installed")
    python = folder / "bin" / "python"
    run([sys.executable, "-m", "venv", folder])
    pip(python, "install", "build")
    run([python, "-m", "build", "--outdir", folder / "dist", source], env=QUICK_BUILD)
    pip(python, "install", "--no-compile", f"{next(folder.glob('dist/*.whl'))}[test]")
    return python


@pytest.fixture(scope="module")
def parallel_h5py(installed):
    pip(installed, "install", "cython", "pkgconfig", "setuptools>=77", "wheel")
    settings = {"CC": "mpicc.openmpi", "CFLAGS": "-O0 -g0", "HDF5_MPI": "ON", "HDF5_PKGCONFIG_NAME": "hdf5-openmpi"}
    pip(
        installed,
        "install",
        "--force-reinstall",
        "--no-build-isolation",
        "--no-deps",
        "--no-cache-dir",
        "--no-binary",
        "h5py",
        "h5py",
        env=settings,
    )
    return installed


@one_install
def test_an_installed_wheel_runs_without_any_mpi_library(folder, installed):
    program, no_mpi = installed.with_name("hpcparticles"), {"MPI4PY_LIBMPI": str(folder / "no-such-library")}
    assert "none, so one process only" in run([program, "info"], env=no_mpi).stdout
    run([program, "density", "halo.npy", "--grid", "12", "-o", "out.h5", "--png", "out.png"], env=no_mpi)
    assert_allclose(datasets("out.h5")["density"], hp.estimate_density(np.load("halo.npy"), 12).values)


PORTABLE_AVX512 = f"-I{ROOT / 'tests/support/portable_avx512'} -D__AVX512F__ -D__AVX2__"
AVX2 = "-mavx2 -mfma -mbmi2 -mpopcnt"
ALL_CASES_ON_THREADS = """
from hpcparticles.selfcheck.cases import CASES
for case in CASES.values():
    case.run(dict(comm=None, backend="cpu", threads=3, blocks=1), 4)
"""


def sanitized_install(source, site, flags, runtime):
    """From a git URL, with one vector level, which `flags` decide. Gives the environment that runs it."""
    build = {"HPCPARTICLES_CXXFLAGS": flags, "HPCPARTICLES_VECTOR_LEVEL": "baseline"}
    pip(sys.executable, "install", "--no-deps", "--no-cache-dir", "--target", site, f"git+file://{source}", env=build)
    assert f"__{runtime}_init".encode() in (site / "hpcparticles/jobs/density/_kernels_baseline.so").read_bytes()
    libraries = [run(["c++", f"-print-file-name=lib{name}.so"]).stdout.strip() for name in (runtime, "stdc++")]
    env = {"LD_PRELOAD": " ".join(libraries), "PYTHONPATH": str(site)}
    program = "import hpcparticles; print(hpcparticles.__file__)"
    assert run([sys.executable, "-c", program], env={"PYTHONPATH": str(site)}, cwd=site.parent).stdout.startswith(
        str(site)
    )
    return env


# An optimized build with these sanitizers takes minutes, so only one of the two is.
@pytest.mark.xdist_group("sanitizers")  # groups start first
@pytest.mark.parametrize("vectors", [f"-O1 {AVX2}", f"-O0 {PORTABLE_AVX512}"], ids=["8 lanes", "16 lanes"])
def test_the_kernels_pass_under_the_address_and_undefined_behavior_sanitizers(tmp_path, source, vectors):
    flags = f"-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all {vectors}"
    env = sanitized_install(source, tmp_path / "site", flags, "asan") | {"ASAN_OPTIONS": "detect_leaks=0"}
    rerun_tests("--capture=sys", *KERNEL_RERUNS, ROOT / "tests", env=env, cwd=tmp_path)


@pytest.mark.xdist_group("sanitizers")
def test_threads_that_share_a_launch_do_not_race(tmp_path, source):
    env = sanitized_install(source, tmp_path / "site", "-O1 -fsanitize=thread", "tsan")
    env |= {"TSAN_OPTIONS": "ignore_noninstrumented_modules=1 halt_on_error=1", "OPENBLAS_NUM_THREADS": "1"}
    # GCC 12's runtime cannot start where the kernel spreads addresses widely.
    run(["setarch", "-R", "env", *map("=".join, env.items()), sys.executable, "-c", ALL_CASES_ON_THREADS], cwd=tmp_path)


@one_install
def test_rank_tests_on_open_mpi(tmp_path, parallel_h5py):
    arguments = *TEAM_RERUNS, "-k", "parallel or fourier or stencils or inputs or outputs", ROOT / "tests"
    rerun_tests(*arguments, start=open_mpi(3), python=parallel_h5py, env=OPEN_MPI, cwd=tmp_path)


@one_install
@pytest.mark.parametrize("name", RUNS)
def test_both_stacks_write_equal_datasets(folder, parallel_h5py, name):
    program = parallel_h5py.with_name("hpcparticles")
    assert "mpio driver" in run([program, "info"]).stdout
    hpcparticles(f"{RUNS[name]} -o mpich.h5", 3)
    run(
        [*open_mpi(3), program, *RUNS[name].split(), "-o", "open.h5"],
        env=OPEN_MPI | {"HPCPARTICLES_MESSAGE_BYTES": "500"},
    )
    assert_same_results("mpich.h5", "open.h5")


def test_the_wrong_mpiexec_is_refused(folder):
    done = run(
        [*open_mpi(2), sys.executable, "-m", "hpcparticles", "sample", "nfw", "-n", "9", "-o", "out.h5"], 2, OPEN_MPI
    )
    assert "does not see them" in done.stderr
    assert not Path("out.h5").exists()


def test_the_sbatch_scripts_on_a_private_slurm(folder):
    log = run(
        [
            "bash",
            ROOT / "tests/support/cluster/private_slurm.sh",
            sys.executable,
            ROOT / "tests/support/cluster/submit_jobs.py",
        ]
    ).stdout
    assert "from halftone-" in log
    for path in list(Path().glob("*-[0-9]*.*")):
        path.rename(re.sub(r"-\d+", "", path.name, count=1))  # each has its job's number
    halo = np.load("halo.npy")
    assert_allclose(datasets("density.h5")["density"], hp.estimate_density(halo, 24, project="z").values)
    assert_array_equal(datasets("stencils.h5")["indices"], hp.build_stencils(halo, 20, order="hilbert").indices)
    assert_array_equal(datasets("packing.h5")["poses"], hp.pack("dimer", 20).poses)
    assert_same_results("scaling-1.h5", "scaling-2.h5")
    assert np.loadtxt("scaling.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [1, 2]
    sent = np.loadtxt("scaling-counts.csv", delimiter=",", skiprows=1, usecols=4)
    assert (sent > 0).tolist() == [False] * 6 + [True] * 6
    assert Path("scaling-counts.png").stat().st_size > 10_000
    for words in (
        "stopped by a signal",
        "2 ranks",
        "srun started 2 tasks",
        "status is 2",
    ):
        assert words in log
    assert len(datasets("halftone.h5")["points"]) > 1000
