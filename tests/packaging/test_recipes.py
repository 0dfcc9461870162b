"""The conda recipe, the Apptainer definition and the scripts for SLURM."""

import configparser
import os
import re
import shutil
import sys

import pytest
from commands import ROOT, run

import hpcparticles as hp


@pytest.mark.stacks
def test_the_conda_recipe_builds_a_package_that_works(tmp_path):
    """The recipe's own test would download every dependency, so the package runs on those at hand."""
    if not shutil.which("micromamba"):
        pytest.skip("there is no micromamba")
    conda_forge = ["--channel", "conda-forge"]
    run(["micromamba", "create", "--yes", "--quiet", "--prefix", tmp_path / "tools", *conda_forge, "rattler-build"])
    build = [tmp_path / "tools/bin/rattler-build", "build", "--experimental", "--recipe", ROOT / "packaging/conda"]
    quickly = ["--test", "skip", "--package-format", "conda:1", "--output-dir", tmp_path / "out"]
    run([*build, *conda_forge, *quickly], env={"HPCPARTICLES_CXXFLAGS": "-O0", "HPCPARTICLES_VECTOR_LEVEL": "baseline"})
    (package,) = tmp_path.glob(f"out/*/hpcparticles-{hp.__version__}-*.conda")
    run(["micromamba", "package", "extract", package, tmp_path / "package"])
    env = {"PYTHONPATH": str(tmp_path / "package/site-packages"), "HPCPARTICLES_VECTOR_LEVEL": ""}
    said = run([sys.executable, "-m", "hpcparticles", "info", "--check", "--backend", "cpu"], env=env, cwd=tmp_path)
    assert "baseline, of baseline\n" in said.stdout


def test_the_conda_recipe_has_every_dependency():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = (ROOT / "packaging/conda/recipe.yaml").read_text().replace("-base", "").split()
    assert set(re.findall(r"^[\w-]+", setup["options"]["install_requires"], re.MULTILINE)) <= set(listed)


def test_the_image_hides_the_users_packages_and_leaves_mpi_in_place(tmp_path):
    settings = re.search(r"^%environment\n(.*?)^%", (ROOT / "packaging/hpcparticles.def").read_text(), re.M | re.S)[1]
    program = "import os, sys; print(sys.flags.no_user_site, os.environ['LD_LIBRARY_PATH'], 'shadow' in str(sys.path))"
    env = {"MPI_HOME": "/site/mpi", "PYTHONPATH": str(tmp_path / "shadow"), "PYTHONNOUSERSITE": ""}
    said = run(["sh", "-c", f'{settings}\n"$0" -c "$1"', sys.executable, program], env=env).stdout.split()
    assert (said[0], said[1].split(os.pathsep)[0], said[2]) == ("1", "/site/mpi/lib", "False")


@pytest.mark.parametrize("script", sorted((ROOT / "jobs").glob("*-gpu.sbatch")), ids=lambda path: path.stem)
def test_a_gpu_script_asks_for_cores_and_memory_and_hands_them_on(tmp_path, script):
    asked = dict(re.findall(r"--([\w-]+)=(\S+)", "".join(re.findall(r"^#SBATCH.*\n", script.read_text(), re.M))))
    assert "mem-per-gpu" in asked
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_CPUS_PER_TASK": asked["cpus-per-task"]}
    words = run(["bash", script], env=env, cwd=tmp_path).stdout.split()
    assert f"--cpus-per-task={asked['cpus-per-task']}" in words
