import numpy as np
import pytest

import hpcparticles as hp


@pytest.mark.parametrize("modes", [(7, 8), (9, 30), (2, 1)])
@pytest.mark.parametrize(
    ("tolerance", "dtype"), [(1e-2, "f4"), (1e-5, "f4"), (1e-3, "f8"), (1e-6, "f8"), (1e-9, "f8"), (1e-12, "f8")]
)
def test_nfft_against_direct_sums(team, tolerance, dtype, modes):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.random((200, 2)) * 3 - 1.5, [[0, 0], [0.5, -0.5], [-1e-20, 1]]])
    values, coefficients = rng.normal(size=(203, 2)) @ [1, 1j], rng.normal(size=(*modes, 2)) @ [1, 1j]
    x, y = (
        np.exp(-2j * np.pi * np.outer(points[:, axis], np.arange(count) - count // 2))
        for axis, count in enumerate(modes)
    )
    plan = hp.NFFT(team.part(points), modes, tolerance=tolerance, dtype=dtype, blocks=3, **team.options)
    for found, expected in (
        (plan.forward(coefficients[plan.rows]), np.einsum("ja,jb,ab->j", x, y, coefficients)),
        (plan.adjoint(team.part(values)), np.einsum("ja,jb,j->ab", x.conj(), y.conj(), values)),
    ):
        assert found.real.dtype == dtype
        assert np.linalg.norm(team.join(found) - expected) < tolerance * np.linalg.norm(expected)
