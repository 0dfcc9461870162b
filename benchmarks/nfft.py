"""The NFFT beside FINUFFT and ducc0."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed

import hpcparticles as hp


def beside_finufft() -> Iterator[Row]:
    import finufft

    rng = np.random.default_rng(0)
    points, values = rng.random((1 << 20, 2)), rng.normal(size=(1 << 20, 2)) @ [1, 1j]
    exact = finufft.nufft2d1(*(2 * np.pi * points.T).copy(), values, (1024, 1024), eps=1e-12)

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))

    for dtype, tolerance in ((np.float32, 1e-3), (np.float64, 1e-8)):
        typed = values.astype(np.result_type(dtype, np.complex64))
        plan = hp.NFFT(points, 1024, tolerance=tolerance, dtype=dtype, **ONE_THREAD)
        ours, found = timed(lambda plan=plan, typed=typed: plan.adjoint(typed))
        # FINUFFT gets the loosest setting whose error is within twice ours.
        for eps in tolerance * 10.0 ** np.arange(1, -2.5, -0.5):
            other = finufft.Plan(1, (1024, 1024), eps=eps, nthreads=1, dtype=typed.dtype)
            other.setpts(*(2 * np.pi * points.T).astype(dtype, order="C"))
            if error(other.execute(typed)) < 2 * error(found):
                break
        peer, theirs = timed(lambda other=other, typed=typed: other.execute(typed))
        yield Row(
            f"adjoint NFFT, 2²⁰ points on 1024², {np.dtype(dtype)}, error {error(found):.0e}",
            ours,
            f"FINUFFT, error {error(theirs):.0e}",
            peer,
        )


def _beside_ducc(points: np.ndarray, side: int, case: str) -> Iterator[Row]:
    from ducc0 import nufft

    rng, shape = np.random.default_rng(0), (side,) * points.shape[1]
    values, modes = rng.normal(size=(len(points), 2)) @ [1, 1j], rng.normal(size=(*shape, 2)) @ [1, 1j]
    plan = hp.NFFT(points, side, tolerance=1e-8, **ONE_THREAD)

    def peer(adjoint: bool, epsilon: float) -> Callable[[], np.ndarray]:
        other = nufft.plan(nu2u=adjoint, coord=points, grid_shape=shape, epsilon=epsilon, nthreads=1, periodicity=1)
        return lambda: other.nu2u(points=values, forward=False) if adjoint else other.u2nu(grid=modes, forward=True)

    for name, own in (("adjoint", lambda: plan.adjoint(values)), ("forward", lambda: plan.forward(modes))):
        exact, (ours, found) = peer(name == "adjoint", 1e-12)(), timed(own)
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        assert error < 1.5e-9
        # ducc0 gets its loosest setting whose error is no greater than 1e-9, or than ours.
        for epsilon in 3.2e-8 / 2 ** np.arange(9):
            other = peer(name == "adjoint", epsilon)
            if np.linalg.norm(other() - exact) < max(error, 1e-9) * np.linalg.norm(exact):
                break
        yield Row(f"{name} NFFT, 2²⁰ {case}, error {error:.0e}", ours, "ducc0", timed(other)[0])


def beside_ducc() -> Iterator[Row]:
    inputs = {"uniform": np.random.default_rng(0).random((1 << 20, 3)), "clustered": clustered(1 << 20)}
    for (dims, side, power), (kind, points) in itertools.product(((2, 1024, "²"), (3, 96, "³")), inputs.items()):
        yield from _beside_ducc(points[:, :dims].copy(), side, f"{kind} points on {side}{power}")


def _few_points(modes: tuple[int, ...], keeps_plan: bool) -> Row:
    from ducc0 import nufft

    rng = np.random.default_rng(0)
    points, values = rng.random((5000, len(modes))), rng.normal(size=(5000, 2)) @ [1, 1j]

    def our_plan() -> hp.NFFT:
        return hp.NFFT(points, modes, tolerance=1e-6, **ONE_THREAD)

    def its_plan() -> nufft.plan:
        return nufft.plan(nu2u=True, coord=points, grid_shape=modes, epsilon=1e-6, nthreads=1, periodicity=1)

    own, other = our_plan(), its_plan()
    ours, found = timed(lambda: (own if keeps_plan else our_plan()).adjoint(values))
    peer, expected = timed(lambda: (other if keeps_plan else its_plan()).nu2u(points=values, forward=False))
    assert np.linalg.norm(found - expected) < 2e-6 * np.linalg.norm(expected)
    case = f"adjoint NFFT, 5,000 points on {' × '.join(f'{count:,}' for count in modes)}"
    return Row(case if keeps_plan else f"{case}, with its plan", ours, "ducc0", peer)


def few_points() -> Iterator[Row]:
    for modes in ((4096,), (64, 64)):
        yield _few_points(modes, keeps_plan=False)
    for modes in ((4096,), (1 << 18,), (48, 48, 48)):
        yield _few_points(modes, keeps_plan=True)
