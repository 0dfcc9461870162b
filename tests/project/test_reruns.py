"""The tests that take `team`, again on several ranks, on the GPU and at each vector level."""

import sys

import pytest
from commands import EMULATED, ROOT, launcher, rerun_tests, run

from hpcparticles.backend.cpu import supported_levels, vector_level


def sample(first, step=20):
    """Each setting repeats another share of the tests, or all of them if HPCPARTICLES_TEST_EVERYTHING is set."""
    return "-m", "team", "--sample", f"{first},{step}"


def test_the_core_on_three_ranks():
    rerun_tests("-m", "team", "-k", "parallel or test_teams or test_output or test_slab_fft", start=launcher(3))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks):
    rerun_tests(*sample(ranks), start=launcher(ranks))


@pytest.mark.slow
def test_with_messages_in_many_rounds():
    choice = "test_driver or deep_descents or ordering"
    rerun_tests(*sample(0, 3), "-k", choice, start=launcher(2), env={"HPCPARTICLES_MESSAGE_BYTES": "1001"})


@pytest.mark.slow
def test_on_the_emulated_gpu():
    rerun_tests(*sample(5), "-k", "not quality", env=EMULATED)


@pytest.mark.parametrize("ranks", [1, 2])
def test_on_a_real_gpu(ranks):
    if run([sys.executable, "-m", "hpcparticles", "info", "--backend", "gpu"], status=None).returncode:
        pytest.skip("there is no GPU")
    rerun_tests("-m", "team", start=launcher(ranks), env={"HPCPARTICLES_TEST_BACKEND": "gpu"})


@pytest.mark.slow
@pytest.mark.parametrize("level", [level for level in supported_levels() if level != vector_level()])
def test_at_the_other_vector_levels(level):
    rerun_tests(*sample(1, 12), env={"HPCPARTICLES_VECTOR_LEVEL": level})


@pytest.mark.slow
def test_every_public_function_is_in_the_share():
    check = """
import pytest, sampling
class Check:
    def pytest_collection_finish(self, session):
        used = set().union(*(sampling.names_used(item.function) for item in session.items))
        print("left out:", sorted(set(sampling.PUBLIC_CALLS) - used))
pytest.main(["--collect-only", "-qq", "-m", "team", "--sample", "3,50"], [Check()])"""
    assert "left out: []" in run([sys.executable, "-c", check], cwd=ROOT, env={"PYTHONPATH": "tests/support"}).stdout
