"""The tests marked `rerun`, on several ranks, on the GPU and at each vector level.

With HPCPARTICLES_TEST_EVERYTHING set, all that take `team` are repeated.
"""

import sys

import pytest
from commands import EMULATED, KERNEL_RERUNS, ROOT, TEAM_RERUNS, launcher, rerun_tests, run

from hpcparticles.backend.cpu import supported_levels, vector_level


def test_the_core_on_three_ranks():
    rerun_tests("-m", "team", "-k", "parallel or test_teams or test_output or test_slab_fft", start=launcher(3))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks):
    rerun_tests(*TEAM_RERUNS, start=launcher(ranks))


@pytest.mark.slow
def test_with_messages_in_many_rounds():
    choice = "parallel or fourier or stencils or outputs"
    rerun_tests(*TEAM_RERUNS, "-k", choice, start=launcher(2), env={"HPCPARTICLES_MESSAGE_BYTES": "1001"})


@pytest.mark.slow
def test_on_the_emulated_gpu():
    rerun_tests(*TEAM_RERUNS, env=EMULATED)


@pytest.mark.parametrize("ranks", [1, 2])
def test_on_a_real_gpu(ranks):
    if run([sys.executable, "-m", "hpcparticles", "info", "--backend", "gpu"], status=None).returncode:
        pytest.skip("there is no GPU")
    rerun_tests("-m", "team", start=launcher(ranks), env={"HPCPARTICLES_TEST_BACKEND": "gpu"})


@pytest.mark.slow
@pytest.mark.parametrize("level", [level for level in supported_levels() if level != vector_level()])
def test_at_the_other_vector_levels(level):
    rerun_tests(*KERNEL_RERUNS, env={"HPCPARTICLES_VECTOR_LEVEL": level})


@pytest.mark.slow
def test_every_public_function_is_rerun_and_every_mark_picks_a_case():
    check = """
import pytest, public_calls
class Check:
    marks = {}
    def pytest_itemcollected(self, item):
        values = item.callspec.params if hasattr(item, "callspec") else {}
        for mark in item.iter_markers("rerun"):
            key = item.originalname, repr(mark.kwargs)
            self.marks[key] = self.marks.get(key) or all(values[name] == each for name, each in mark.kwargs.items())
    def pytest_collection_finish(self, session):
        used = set().union(*(public_calls.names_used(item.function) for item in session.items))
        print("left out:", sorted(set(public_calls.PUBLIC_CALLS) - used))
        print("idle marks:", [key for key, picks in self.marks.items() if not picks])
pytest.main(["--collect-only", "-qqq", "-m", "team and rerun"], [Check()])"""
    said = run([sys.executable, "-c", check], cwd=ROOT, env={"PYTHONPATH": "tests/support"}).stdout
    assert "left out: []" in said
    assert "idle marks: []" in said
