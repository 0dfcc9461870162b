"""Solutions through PETSc, from conda-forge."""

import shutil
import site
import sys

import numpy as np
import pytest
from commands import ROOT, run


@pytest.mark.stacks
def test_poisson_converges_through_petsc_on_one_rank_and_on_two(tmp_path):
    """PETSc comes with its own Python, NumPy and MPI. The other packages, and our kernels, are those at hand."""
    if not shutil.which("micromamba"):
        pytest.skip("there is no micromamba")
    version, prefix = "{}.{}".format(*sys.version_info), tmp_path / "petsc"
    packages = [f"python={version}", "petsc4py", "petsc=*=real*", "mpi4py", "mpich"]
    run(["micromamba", "create", "--yes", "--quiet", "--prefix", prefix, "--channel", "conda-forge", *packages])
    (prefix / f"lib/python{version}/site-packages/ours.pth").write_text("\n".join([str(ROOT), *site.getsitepackages()]))

    def error_of(ranks, dims, spacing):
        line = [prefix / "bin/mpiexec", "-n", ranks, prefix / "bin/python", ROOT / "examples/poisson.py", "--petsc"]
        env = {"PETSC_OPTIONS": "-hpcparticles_ksp_converged_reason", "OMP_NUM_THREADS": "1"}
        said = run([*line, "--dims", dims, "--spacing", spacing], env=env, cwd=tmp_path).stdout
        assert "CONVERGED_RTOL" in said
        return float(said.partition("error")[2].split()[0])

    assert np.log2(error_of(1, 3, 0.14) / error_of(2, 3, 0.07)) > 3
    assert error_of(2, 2, 0.02) < 2e-5
