import contextvars

import pytest
from clouds import cloud
from commands import EMULATED, hpcparticles
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.backend.cpu import CpuBackend, vector_level
from hpcparticles.jobs.density.estimators.choice import METHODS
from hpcparticles.parallel import first_use
from hpcparticles.selfcheck import trial
from hpcparticles.selfcheck.cases import CASES

needs_vectors = pytest.mark.skipif(vector_level() == "baseline", reason="the baseline needs no trial")


@pytest.fixture
def new_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(first_use, "_verdicts", {})
    return tmp_path / "hpcparticles"


@needs_vectors
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("job", sorted({job for case in CASES.values() for job in case.trial_of}))
def test_a_trial_is_passed_once_and_remembered(new_machine, monkeypatch, job):
    context = contextvars.Context()
    context.run(first_use.current_job.set, job)
    assert context.run(first_use.trusted, CpuBackend(), 1, False).level == vector_level()
    first_use._verdicts.clear()
    monkeypatch.delattr(trial, "passes")
    assert context.run(first_use.trusted, CpuBackend(), 1, False).level == vector_level()
    assert len(list(new_machine.iterdir())) == 1


def test_every_estimator_has_a_case():
    assert {name.split()[1] for name in CASES if name.startswith("density ")} == set(METHODS)


@needs_vectors
def test_wrong_vector_kernels_give_way_to_the_baseline(new_machine, monkeypatch):
    sound = CpuBackend._run

    def faulty(self, kernel, items, arguments, workers):
        sound(self, kernel, items - (self.level != "baseline" and kernel.name == "deposit_shares"), arguments, workers)

    monkeypatch.setattr(CpuBackend, "_run", faulty)
    with pytest.warns(hp.InputWarning, match="differs from the CPU's baseline"):
        grid = hp.estimate_density(cloud("uniform", 100), 8, backend="cpu")
    assert_allclose(grid.mass_out, 100)
    assert not new_machine.exists()


@pytest.mark.slow
def test_a_wrong_device_is_refused_or_left(folder, new_machine):
    fault = """
import hpcparticles.backend.gpu as gpu
start = gpu.GpuBackend.start
def faulty(self, kernel, items, *rest):
    start(self, kernel, items - (kernel.name == "deposit_shares"), *rest)
gpu.GpuBackend.start = faulty"""
    line, options = "density halo.npy --grid 4 -o out.h5 --backend ", {"prelude": fault, "env": EMULATED}
    assert "differs from the CPU" in hpcparticles(line + "gpu", status=2, **options).stderr
    assert "cpu (baseline)" in hpcparticles(line + "auto", **options).stdout


@pytest.mark.slow
def test_an_error_of_cuda_in_a_trial_is_no_traceback(folder, new_machine):
    fault = """
import hpcparticles.backend.gpu as gpu
def faulty(*_):
    raise RuntimeError("cudaErrorIllegalAddress")
gpu.GpuBackend.start = faulty"""
    line, options = "density halo.npy --grid 4 -o out.h5 --backend ", {"prelude": fault, "env": EMULATED}
    for backend, status in ("gpu", 2), ("auto", 0):
        said = hpcparticles(line + backend, status=status, **options).stderr
        assert "failed in a trial of this job: cudaErrorIllegalAddress" in said
        assert "Traceback" not in said


def test_other_software_is_tried_anew(new_machine, monkeypatch):
    tried = []
    monkeypatch.setattr(trial, "passes", lambda job, backend: tried.append(job) or True)
    backend = CpuBackend()
    for backend.software in ("driver 12", "driver 12", "driver 13"):
        first_use._passes("density", backend)
    assert len(tried) == 2
