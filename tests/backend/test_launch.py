import sys

import numpy as np
import pytest
from commands import run

from hpcparticles.backend import CpuBackend
from hpcparticles.backend.cpu import supported_levels
from hpcparticles.backend.declarations import declarations, kernel_subpackages
from hpcparticles.backend.exports import exported_values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0, np.arange(4), 1), "takes 5 arguments"),
        ((0, 0, np.arange(4, dtype=np.int32), 1, np.empty(4)), "must have dtype int64"),
        ((0, 0, np.arange(8)[::2], 1, np.empty(4)), "contiguous"),
        ((0, 0, [0, 1, 2, 3], 1, np.empty(4)), "host array"),
        ((0, 0, np.arange(4), 1.5, np.empty(4)), "fits i32"),
        ((0, 0, np.arange(4), 2**31, np.empty(4)), "fits i32"),
        ((0, 0, np.arange(4), 1, np.broadcast_to(np.empty(4), 4)), "writable"),
    ],
)
def test_launch_checks_its_arguments(arguments, message):
    with pytest.raises(TypeError, match=message):
        CpuBackend().launch("backend.draw_uniform", 4, *arguments)


@pytest.mark.parametrize("subpackage", kernel_subpackages())
def test_declarations_parse_and_exported_constants_are_the_same_at_every_vector_level(subpackage):
    assert declarations(subpackage)
    first, *others = (
        {name: value for name, value in exported_values(subpackage, level).items() if not callable(value)}
        for level in supported_levels()
    )
    assert first["FAR"] == 1e300
    assert all(other == first for other in others)


def test_threads_may_race_to_the_first_launch():
    program = (
        "import sys, numpy, hpcparticles; sys.setswitchinterval(1e-6)\n"
        "hpcparticles.Repulsion(40, 900, threads=8, blocks=8, backend='cpu')(numpy.random.rand(900, 2) * 40)"
    )
    assert not run([sys.executable, "-c", program]).stderr


@pytest.mark.rerun
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.complex128])
def test_put_rows_equals_numpy(dtype):
    rng = np.random.default_rng(0)
    rows = (200 * rng.random((9000, 3, 4))).astype(dtype)[:, :, ::2]
    places = rng.permutation(10_000)[:9000].astype(np.int32)
    found, expected = np.zeros((2, 10_000, 3, 2), dtype)
    CpuBackend(2).put_rows(found, places, rows)
    expected[places] = rows
    assert (found == expected).all()
