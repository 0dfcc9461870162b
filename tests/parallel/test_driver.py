import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpcparticles.backend import to_host
from hpcparticles.errors import RankError
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.sorting import sorted_places


@pytest.mark.rerun
def test_blocks_balance_a_halo(team):
    driver = Driver(**team.options)
    points = driver.backend.asarray(team.part(models.sample("cnfw", slice(0, 100_000))))
    counts = np.bincount(team.join(to_host(Partition.balance(driver.comm, driver.backend, 13, points).locate(points))))
    assert len(counts) == 13
    assert counts.max() < 1.15 * counts.mean()


@pytest.mark.rerun
@pytest.mark.parametrize("count", [0, 1, 5000])
def test_sample_sort(team, count):
    driver, rng = Driver(**team.options), np.random.default_rng(0)
    keys, ties = rng.integers(0, 9, count).astype(np.uint64) << np.uint64(60), rng.permutation(count)
    places = sorted_places(driver, *(driver.backend.asarray(team.part(each)) for each in (keys, ties)))
    assert_array_equal(np.argsort(team.join(to_host(places))), np.lexsort((ties, keys)))


@pytest.mark.rerun
def test_ranks_may_bring_numbers_of_different_types(team):
    comm, others = Driver(**team.options).comm, team.size - 1
    assert comm.sum(1.5 if comm.rank else 2) == 2 + 1.5 * others
    assert comm.min(-0.5 if comm.rank else 0) == (-0.5 if others else 0)
    assert_array_equal(comm.sum(np.ones(3, np.int64 if comm.rank else np.int32)), [team.size] * 3)


@pytest.mark.rerun
def test_an_error_on_one_rank_reaches_all(team):
    comm = Driver(**team.options).comm
    with pytest.raises(KeyError if team.rank == team.size - 1 else RankError, match="planted"), comm.guard():
        if team.rank == team.size - 1:
            raise KeyError("planted")
        comm.sum(1)
    assert comm.sum(1) == team.size


@pytest.mark.parametrize("values", [[-2.5, -0.0, 1e300, -np.inf], [-(2**63), 5, 2**63 - 1, 0], [0, 0.5, -3, 2]])
def test_the_least_and_the_greatest_of_one_number(team, values):
    comm, held = Communicator.of(team.comm), (values * 2)[: team.size]
    assert (comm.min(held[team.rank]), comm.max(held[team.rank])) == (min(held), max(held))


def test_only_a_small_job_with_the_default_threads_gets_a_single_one(monkeypatch):
    monkeypatch.setattr(Communicator, "default_threads", lambda self: 8)
    small = Driver(None, "cpu").backend_for(1000)
    assert small.threads == 1
    assert Driver(None, "cpu").but(backend=small).backend_for(1e9).threads == 8
    assert Driver(None, "cpu", 3).backend_for(1000).threads == 3
