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


@pytest.mark.rerun(modes=(9, 12, 5))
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
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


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
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def terms_of(points, modes):
    return np.exp(-2j * np.pi * points @ (np.indices(modes).reshape(len(modes), -1).T - np.array(modes) // 2).T)


@pytest.mark.parametrize(("tolerance", "dtype"), [(1e-2, "f4"), (1e-6, "f4"), (1e-6, "f8"), (1e-13, "f8")])
@pytest.mark.parametrize("modes", [(200,), (60, 50), (24, 20, 30)])
@pytest.mark.parametrize("count", [30, 20_000])
def test_the_tolerance_holds_for_the_highest_mode_on_any_mesh(count, modes, tolerance, dtype):
    """Few points get a coarse mesh and a wide kernel, and many the opposite."""
    points, coefficients = np.random.default_rng(0).random((count, len(modes))), np.zeros(modes)
    coefficients.flat[0] = 1
    errors = hp.NFFT(points, modes, tolerance=tolerance, dtype=dtype).forward(coefficients)
    errors = errors - np.exp(2j * np.pi * points @ (np.array(modes) // 2))
    assert np.sqrt(np.mean(abs(errors) ** 2)) < tolerance + 2e-16 * np.pi * sum(modes)


@pytest.mark.rerun(modes=(20, 17), blocks=3)
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("modes", [(40,), (20, 17), (16, 17, 18)])
def test_a_plan_keeps_nothing_of_its_last_call(team, modes, blocks):
    rng = np.random.default_rng(0)
    points, values, coefficients = rng.random((50, len(modes))), rng.random(50), rng.random(modes)
    plan = hp.NFFT(team.part(points), modes, blocks=blocks, **team.options)
    calls = {"a": lambda: plan.adjoint(team.part(values)), "f": lambda: plan.forward(coefficients[plan.rows])}
    terms = terms_of(points, modes)
    expected = {"a": (values @ terms.conj()).reshape(modes), "f": terms @ coefficients.ravel()}
    for name, found in [(name, calls[name]()) for name in "aaffa"]:
        assert np.linalg.norm(team.join(found) - expected[name]) < 1e-6 * np.linalg.norm(expected[name])


@pytest.mark.parametrize("spread", [0, 0.01])
def test_single_precision_holds_for_a_crowd(team, spread):
    points = 0.4 + spread * np.random.default_rng(0).standard_normal((30_000, 1))
    plan = hp.NFFT(team.part(points), 16, tolerance=1e-6, dtype="f4", **team.options)
    found, expected = team.join(plan.adjoint(team.part(np.ones(30_000)))), terms_of(points, (16,)).conj().sum(axis=0)
    assert found.dtype == np.complex64
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


def test_masked_entries_are_refused():
    plan, masked = hp.NFFT([0.1, 0.2], 2), np.ma.array([1.0, 2.0], mask=[True, False])
    for call in (plan.forward, plan.adjoint, lambda points: hp.NFFT(points, 2)):
        with pytest.raises(hp.InputError, match="masked"):
            call(masked)
