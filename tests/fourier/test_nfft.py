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


@pytest.mark.parametrize(("tolerance", "dtype"), [(1e-4, "f4"), (1e-9, "f8"), (1e-13, "f8")])
@pytest.mark.parametrize("modes", [(1,), (37,), (9, 12, 5), (2, 1, 20), (6, 7, 1)])
def test_one_and_three_dimensions_equal_direct_sums(team, modes, tolerance, dtype):
    rng = np.random.default_rng(0)
    points, waves = (
        rng.normal(size=(150, len(modes))),
        np.indices(modes).reshape(len(modes), -1).T - np.array(modes) // 2,
    )
    terms = np.exp(-2j * np.pi * points @ waves.T)
    coefficients, values = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in (modes, [150]))
    plan = hp.NFFT(team.part(points), modes, tolerance=tolerance, dtype=dtype, blocks=3, **team.options)
    forward, adjoint = team.join(plan.forward(coefficients[plan.rows])), team.join(plan.adjoint(team.part(values)))
    for found, expected in ((forward, terms @ coefficients.ravel()), (adjoint, (values @ terms.conj()).reshape(modes))):
        assert found.shape == expected.shape
        assert np.linalg.norm(found - expected) < 3 * tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("tolerance", "dtype"), [(0.3, "f4"), (2e-6, "f4"), (1e-8, "f8"), (1e-11, "f8"), (1e-13, "f8")]
)
@pytest.mark.parametrize("modes", [(300,), (40, 27), (11, 24, 9)])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_single_block_whose_patch_is_the_mesh(team, threads, modes, tolerance, dtype):
    rng = np.random.default_rng(0)
    points = np.r_[rng.random((400, len(modes))) ** 3, np.full((2, len(modes)), [[0], [-1e-20]])]
    terms = np.exp(-2j * np.pi * points @ (np.indices(modes).reshape(len(modes), -1).T - np.array(modes) // 2).T)
    coefficients, values = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in (modes, [len(points)]))
    plan = hp.NFFT(team.part(points), modes, tolerance=tolerance, dtype=dtype, **team.options | {"threads": threads})
    forward, adjoint = team.join(plan.forward(coefficients[plan.rows])), team.join(plan.adjoint(team.part(values)))
    for found, expected in ((forward, terms @ coefficients.ravel()), (adjoint, (values @ terms.conj()).reshape(modes))):
        assert np.linalg.norm(found - expected) < 3 * tolerance * np.linalg.norm(expected)
