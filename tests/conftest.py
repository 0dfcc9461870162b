"""Tests that take `team` work on any ranks and back end. Those marked `rerun` are repeated in every other setting.

`@pytest.mark.rerun(k=7)` marks only the cases with those values of the test's parameters.
"""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from clouds import cloud
from PIL import Image


class Team:
    """Deals inputs out unevenly, leaving the second rank nothing, and joins the ranks' results."""

    def __init__(self, comm):
        self.comm = comm
        self.rank, self.size = (comm.rank, comm.size) if comm else (0, 1)
        self.options = {"comm": comm, "backend": os.environ.get("HPCPARTICLES_TEST_BACKEND", "cpu")}

    def part(self, array):
        shares = np.array([0, 3, 0 if self.size > 2 else 1, 1, 2, 5][: self.size + 1])
        bounds = len(array) * np.cumsum(shares) // shares.sum()
        return array[bounds[self.rank] : bounds[self.rank + 1]]

    def join(self, array):
        return np.concatenate(self.comm.allgather(array)) if self.comm else array

    def lists(self, offsets, entries):
        rows = [entries[start:stop] for start, stop in itertools.pairwise(offsets)]
        return [row for part in self.comm.allgather(rows) for row in part] if self.comm else rows

    def once(self, function):
        """The function's value, computed on one rank."""
        value = function() if self.rank == 0 else None
        return self.comm.bcast(value) if self.comm else value


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that start many processes")
    parser.addoption(
        "--stacks", action="store_true", help="as --slow, and also test Open MPI, SLURM, sanitizers and installs"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "rerun(**values): is repeated in every other setting")


def is_rerun(item):
    values = item.callspec.params if hasattr(item, "callspec") else {}
    return any(
        all(values[name] == wanted for name, wanted in mark.kwargs.items()) for mark in item.iter_markers("rerun")
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "team" in item.fixturenames:
            item.add_marker(pytest.mark.team)
            if config.getoption("--with-mpi"):
                item.add_marker(pytest.mark.mpi)
        if item.get_closest_marker("stacks") and not config.getoption("--stacks"):
            item.add_marker(pytest.mark.skip(reason="needs --stacks"))
        if item.get_closest_marker("slow") and not (config.getoption("--slow") or config.getoption("--stacks")):
            item.add_marker(pytest.mark.skip(reason="needs --slow"))
    yield  # to -m and -k
    if "rerun" in config.getoption("markexpr"):
        items[:] = filter(is_rerun, items)


@pytest.fixture(scope="session")
def team(request):
    if not request.config.getoption("--with-mpi"):
        return Team(None)
    from mpi4py import MPI

    return Team(MPI.COMM_WORLD)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("HPCPARTICLES_TEST_DATA"):
        pytest.skip("HPCPARTICLES_TEST_DATA does not name the folder of real input files")
    return Path(os.environ["HPCPARTICLES_TEST_DATA"]).resolve()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a small halo, nodes and an image in it."""
    monkeypatch.chdir(tmp_path)
    np.save("halo.npy", cloud("clustered", 1500))
    np.save("two.npy", cloud("few"))
    Image.fromarray(np.outer(np.linspace(0.1, 1, 40), np.linspace(60, 255, 56)).astype(np.uint8)).save("photo.png")
    return tmp_path
