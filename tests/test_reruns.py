"""The tests that take `team`, again on several ranks, on the GPU and at each vector level."""

import sys

import pytest
from commands import EMULATED, launcher, rerun_tests, run

from hpcparticles.backend.cpu import supported_levels, vector_level

# The rest are repeated on fewer rank counts, since more ranks than cores are slow.
CORE = (
    "-k",
    "brute_force or qhull or identical or direct_sums or bad_input or test_driver or real_files or quality or sphere",
)
QUICK = ("-k", "not quality and not hard_inputs and not conserves and not brute_force")


def test_the_core_on_three_ranks():
    rerun_tests("-m", "team", "-k", "test_driver or test_clusters or test_teams", start=launcher(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "choice"), [(2, ()), (3, CORE), (4, CORE), (5, ("-k", "tess_equals or test_driver"))]
)
def test_on_several_ranks(ranks, choice):
    rerun_tests("-m", "team", *choice, start=launcher(ranks))


@pytest.mark.slow
def test_with_messages_in_many_rounds():
    rerun_tests(
        "-m",
        "team",
        "-k",
        "test_driver or deep_descents or ordering",
        start=launcher(2),
        env={"HPCPARTICLES_MESSAGE_BYTES": "1001"},
    )


@pytest.mark.slow
def test_on_the_emulated_gpu():
    rerun_tests("-m", "team", "-k", "not quality", env=EMULATED)


@pytest.mark.slow
def test_on_two_emulated_gpus():
    rerun_tests("-m", "team", *QUICK, start=launcher(2), env=EMULATED)


@pytest.mark.parametrize("ranks", [1, 2])
def test_on_a_real_gpu(ranks):
    if run([sys.executable, "-m", "hpcparticles", "info", "--backend", "gpu"], status=None).returncode:
        pytest.skip("there is no GPU")
    rerun_tests("-m", "team", start=launcher(ranks), env={"HPCPARTICLES_TEST_BACKEND": "gpu"})


@pytest.mark.slow
@pytest.mark.parametrize("level", [level for level in supported_levels() if level != vector_level()])
def test_at_the_other_vector_levels(level):
    rerun_tests("-m", "team", env={"HPCPARTICLES_VECTOR_LEVEL": level})
