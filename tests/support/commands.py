"""Runs the command, and the tests themselves, in other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
EMULATED = {"PYTHONPATH": str(ROOT / "tests" / "support" / "emulator"), "HPCPARTICLES_TEST_BACKEND": "gpu"}
# MPICH's ranks spin while they wait, which starves the others when there are more ranks than cores.
PATIENT = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20"}
# The arguments of pytest that pick the tests to repeat: on other ranks or another back end, and with other kernels.
_EVERYTHING = bool(os.environ.get("HPCPARTICLES_TEST_EVERYTHING"))
TEAM_RERUNS = ("-m", "team" if _EVERYTHING else "team and rerun")
KERNEL_RERUNS = ("-m", "team" if _EVERYTHING else "rerun")


def on_ptx_device(seed=1):
    """The arguments that put Python on the device that runs the real CuPy on the host, and their environment."""
    if not os.environ.get("HPCPARTICLES_PTX_DEVICE"):
        pytest.skip("HPCPARTICLES_PTX_DEVICE does not name the folder of a device that runs PTX on the host")
    folder = Path(os.environ["HPCPARTICLES_PTX_DEVICE"]).resolve()
    env = {"PYTHONPATH": str(folder.parent), "PTX_DEVICE_SEED": str(seed), "HPCPARTICLES_TEST_BACKEND": "gpu"}
    return ["-m", folder.name], env


def launcher(ranks):
    if ranks == 1:
        return []
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpiexec is None:
        pytest.skip("there is no mpiexec")
    return [mpiexec, "-n", str(ranks)]


def run(words, status=0, env=None, timeout=800, **options):
    done = subprocess.run(
        list(map(str, words)),
        env=os.environ | PATIENT | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert status is None or done.returncode == status, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def command_line(line, ranks=1, prelude=""):
    """`prelude` is Python that every rank runs first, to plant a fault."""
    program = f"{prelude}\nimport sys\nfrom hpcparticles.cli.main import main\nsys.exit(main())"
    words = line.split() if isinstance(line, str) else line
    return [
        *launcher(ranks),
        sys.executable,
        "-c",
        program,
        *words,
        *([] if "--backend" in words else ["--backend", "cpu"]),
    ]


def hpcparticles(line, ranks=1, prelude="", **options):
    return run(command_line(line, ranks, prelude), **options)


def rerun_tests(*arguments, start=(), python=sys.executable, through=(), **options):
    """`start` is the launcher's part of the command line."""
    mpi = ["-m", "mpi4py", "-m", "pytest", "--with-mpi"] if start else ["-m", "pytest"]
    done = run(
        [*start, python, *through, *mpi, "-x", "-q", "-p", "no:cacheprovider", *arguments], **({"cwd": ROOT} | options)
    )
    assert " passed" in done.stdout


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[...]} if isinstance(item, h5py.Dataset) else {}))
    return {name: values for name, values in found.items() if not name.endswith("_seconds")}


def assert_same_results(first, second, tolerance=1e-10):
    first, second = datasets(first), datasets(second)
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert values.dtype == second[name].dtype
        np.testing.assert_allclose(
            second[name], values, rtol=tolerance, atol=tolerance * abs(values).max(initial=0), err_msg=name
        )


RUNS = {
    "sample": "sample cnfw -n 1001 --seed 5",
    "density": "density halo.npy --grid 17,9,12 --box -0.5,-0.5,-0.5,1,1,1",
    "thin density": "density two.npy --grid 2,5,5 --project z --method exact",
    "tessellate": "tessellate halo.npy --shapes --box 1 --periodic",
    "stencils": "stencils halo.npy -k 20 --order z4 --operator dx --operator laplacian --distances",
    "two stencils": "stencils two.npy -k 2 --order rcm",
    "halftone": "halftone photo.png --iterations 0 --quality",
    "pack": "pack --shape chain:3:1.5 --size 12,9 --runs 2",
}


DENSITY = "density halo.npy --grid 8 -o out.h5"
