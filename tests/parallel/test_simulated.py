"""The jobs on many ranks of the simulated machine, and that machine against real MPI."""

import json
import sys

import numpy as np
import pytest
from commands import launcher, run
from numpy.testing import assert_allclose
from simulated import Machine

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.parallel import bisection, sorting
from hpcparticles.parallel.bricks import pencil_parts
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.selfcheck.cases import CASES

ONE_THREAD = {"backend": "cpu", "threads": 1, "blocks": None}


@pytest.mark.parametrize("ranks", [9, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_each_job_gives_the_result_of_one_rank(name, ranks):
    job, tolerance, _ = CASES[name]
    expected = job({"comm": None, **ONE_THREAD}, 1)
    parts = Machine(ranks).run(lambda comm: job({"comm": comm, **ONE_THREAD}, 1))
    assert not [each for each in parts if isinstance(each, Exception)]
    assert_allclose(np.concatenate(parts), expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 9])
def test_the_counts_are_those_of_real_mpi(ranks):
    def job(comm):
        CASES["density tess"].run({"comm": comm, **ONE_THREAD}, 1)
        return dict(comm.traffic)

    program = f"""
import json
from mpi4py import MPI
from hpcparticles.selfcheck.cases import CASES
from hpcparticles.parallel.communicator import Communicator
comm = Communicator.of(MPI.COMM_WORLD)
CASES["density tess"].run({{"comm": comm, **{ONE_THREAD}}}, 1)
traffic = MPI.COMM_WORLD.gather(dict(comm.traffic))
if traffic: print(json.dumps(traffic))"""
    real, machine = json.loads(run([*launcher(ranks), sys.executable, "-c", program]).stdout), Machine(ranks)
    assert machine.run(job) == real
    for name in ("messages", "collectives"):
        assert [rank.counts[name] for rank in machine.ranks] == [each[name] for each in real]


@pytest.mark.parametrize(
    ("fault", "message"), [({"grid": 5}, "disagree on grid"), ({"positions": np.full((1, 3), np.nan)}, "finite")]
)
def test_one_rank_in_a_hundred_fails_them_all_and_hangs_none(fault, message):
    def job(comm):
        arguments = {"positions": np.random.default_rng(comm.rank).random((9, 3)), "grid": 4}
        return hp.estimate_density(**arguments | (fault if comm.rank == 77 else {}), comm=comm, **ONE_THREAD)

    for error in Machine(100).run(job):
        assert isinstance(error, hp.InputError) and message in str(error)


@pytest.mark.slow
def test_a_filament_through_every_rank_is_joined_in_few_rounds():
    """Passing labels from neighbor to neighbor would take a collective for each rank."""
    points = np.outer(np.linspace(0, 1, 2560), np.ones(3))

    def collectives(ranks):
        def job(comm):
            own = points[comm.share(len(points))]
            return hp.find_halos(own, linking_length=1e-3, peaks=False, comm=comm, **ONE_THREAD).sizes.tolist()

        machine = Machine(ranks)
        assert machine.run(job) == [[len(points)]] * ranks
        return machine.most("collectives")

    assert collectives(96) < collectives(12) + 84


def test_the_machine_notices_a_hang():
    with pytest.raises(AssertionError, match="2 ranks hang"):
        Machine(3).run(lambda comm: comm.rank and comm.sum(1))


def test_rows_too_many_for_one_collective_go_as_messages(monkeypatch):
    job = CASES["stencils"].run
    expected, machine = job({"comm": None, **ONE_THREAD}, 1), Machine(9)
    monkeypatch.setenv("HPCPARTICLES_MESSAGE_BYTES", "500")
    assert (np.concatenate(machine.run(lambda comm: job({"comm": comm, **ONE_THREAD}, 1))) == expected).all()
    assert machine.most("messages") > 100


@pytest.mark.parametrize("input_order", ["shuffled", "sorted", "on one rank"])
def test_a_sort_on_many_ranks_is_right_and_even(input_order, monkeypatch):
    monkeypatch.setattr(sorting, "_SAMPLES_PER_RANK", 32)  # far fewer than the ranks, as on a large machine
    monkeypatch.setattr(sorting, "_MOST_GATHERED_SAMPLES", 64)
    ranks, each, loads = 100, 4000, []
    keys = np.random.default_rng(0).permutation(ranks * each) if input_order != "sorted" else np.arange(ranks * each)
    places_after = sorting._places_after

    def measured(route, columns):
        loads.append(len(route.send(columns[0])[0]))
        return places_after(route, columns)

    def job(comm):
        own = keys[: 0 if comm.rank else None] if input_order == "on one rank" else keys[comm.share(len(keys))]
        return sorting.sorted_places(Driver(comm, "cpu", 1), own // 7, own)

    monkeypatch.setattr(sorting, "_places_after", measured)
    assert (np.concatenate(Machine(ranks).run(job)) == keys).all()
    assert max(loads) < 1.7 * each


@pytest.mark.parametrize(("ranks", "blocks"), [(19, 16), (70, 70), (37, 301)])
def test_groups_of_ranks_cut_an_even_partition(ranks, blocks, monkeypatch):
    monkeypatch.setattr(bisection, "_SHARED_LEVELS", 2)
    points = np.random.default_rng(0).normal(size=(500 * blocks, 3)) ** 3

    def job(comm):
        return Partition.balance(comm, CpuBackend(), blocks, points[comm.share(len(points))])

    first, *others = Machine(ranks).run(job)
    assert all((each.cuts == first.cuts).all() for each in others)
    found = first.locate(points)
    lo, hi = np.array([[box.lo, box.hi] for box in map(first.corners, range(blocks))]).transpose(1, 0, 2)
    assert ((lo[found] <= points) & (points < hi[found])).all()
    assert np.bincount(found).max() < 1.15 * 500


@pytest.mark.parametrize(("ranks", "grid"), [(12, (4, 6, 5)), (30, (5, 6, 8)), (7, (3, 9, 4)), (72, (8, 9, 4))])
@pytest.mark.parametrize("method", ["tsc", "nfft", "tess"])
def test_pencils_put_more_ranks_than_planes_to_work(ranks, grid, method):
    points = np.random.default_rng(0).random((600, 3))

    def job(comm):
        own, options = points[comm.share(600)] if comm else points, {"comm": comm, "box": 1, **ONE_THREAD}
        spectrum = hp.power_spectrum(own, grid, method=method, poles=(0, 2), **options)
        return spectrum.poles[2], hp.estimate_density(own, grid, mean=own[:, 0], **options).values

    (power, field), parts = job(None), Machine(ranks).run(job)
    assert_allclose(parts[-1][0], power, rtol=1e-9)
    assert_allclose(np.concatenate([slab for _, slab in parts]), field, rtol=1e-12)
    assert all(np.array(pencil_parts(grid, ranks)) <= grid[:2])


def test_every_rank_has_a_pencil_of_a_large_grid():
    assert pencil_parts((2048,) * 3, 16_384) == (2048, 8)
    assert pencil_parts((2048,) * 3, 2000) == (2000, 1)


@pytest.mark.parametrize("blocks", [5, 11, 29])
def test_a_dense_route_serves_any_number_of_blocks(blocks):
    labels = np.random.default_rng(0).integers(blocks, size=900)

    def job(comm):
        driver, own = Driver(comm, "cpu", 1).but(block_count=blocks), np.arange(900)[comm.share(900)]
        route = Route(driver, labels[own], len(own))
        arrived = route.send(own)
        assert (route.back([-rows for rows in arrived], dtype=int) == -own).all()
        return [rows.tolist() for rows in arrived]

    found = [rows for part in Machine(11).run(job) for rows in part]
    assert found == [np.flatnonzero(labels == block).tolist() for block in range(blocks)]


def test_short_sums_are_piggybacked_on_the_error_flag_and_stay_exact():
    def job(comm):
        sums = comm.sum(comm.rank), comm.sum(0.5 if comm.rank else 0), comm.any(comm.rank == 3)
        return sums, comm.traffic["collectives"], comm.sum((1 << 60) + comm.rank)

    # The sum of mixed types takes two more, to agree on its type.
    assert set(Machine(5).run(job)) == {((10, 2.0, True), 5, 5 * (1 << 60) + 10)}
