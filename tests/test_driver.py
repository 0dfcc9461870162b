import ast
import sys

import numpy as np
import pytest
from clouds import cloud
from commands import ROOT, run
from numpy.testing import assert_allclose, assert_array_equal

from hpcparticles.backend import CpuBackend, to_host
from hpcparticles.density.evaluation import models
from hpcparticles.errors import RankError
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import sorted_places
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

LAYERS = [
    {"cli"},
    {"io"},
    {"plots"},
    {"density", "spectra", "voronoi", "stencils", "halftone", "packing"},
    {"fourier"},
    {"neighbors"},
    {"parallel"},
    {"spatial"},
    {"backend"},
]


def test_blocks_balance_a_halo(team):
    driver = Driver(**team.options)
    points = driver.backend.asarray(team.part(models.sample("cnfw", slice(0, 100_000))))
    counts = np.bincount(team.join(to_host(Partition.balance(driver.comm, driver.backend, 13, points).locate(points))))
    assert len(counts) == 13
    assert counts.max() < 1.15 * counts.mean()


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_sample_sort(team, count):
    driver, rng = Driver(**team.options), np.random.default_rng(0)
    keys, ties = rng.integers(0, 9, count).astype(np.uint64) << np.uint64(60), rng.permutation(count)
    places = sorted_places(driver, *(driver.backend.asarray(team.part(each)) for each in (keys, ties)))
    assert_array_equal(np.argsort(team.join(to_host(places))), np.lexsort((ties, keys)))


@pytest.mark.parametrize("shape", [(7, 8), (9, 7), (1, 2)])
def test_slab_fft(team, shape):
    driver, plane = Driver(**team.options), np.random.default_rng(0).random(shape)
    fft = SlabFFT(driver, shape, (12, 9))
    spectrum = fft.forward(driver.backend.asarray(plane[driver.comm.share(shape[0])]))
    assert_allclose(team.join(to_host(spectrum).T).T, np.fft.rfft2(plane, (12, 9)), atol=1e-12)
    (back,) = fft.convolve(driver.backend.asarray(plane[driver.comm.share(shape[0])]), [0 * spectrum + 1])
    assert_allclose(team.join(to_host(back)), plane * 12 * 9)


def test_ranks_may_bring_numbers_of_different_types(team):
    comm, others = Driver(**team.options).comm, team.size - 1
    assert comm.sum(1.5 if comm.rank else 2) == 2 + 1.5 * others
    assert comm.min(-0.5 if comm.rank else 0) == (-0.5 if others else 0)
    assert_array_equal(comm.sum(np.ones(3, np.int64 if comm.rank else np.int32)), [team.size] * 3)


def test_an_error_on_one_rank_reaches_all(team):
    comm = Driver(**team.options).comm
    with pytest.raises(KeyError if team.rank == team.size - 1 else RankError, match="planted"), comm.guard():
        if team.rank == team.size - 1:
            raise KeyError("planted")
        comm.sum(1)
    assert comm.sum(1) == team.size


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


def test_threads_may_race_to_the_first_launch():
    program = (
        "import sys, numpy, hpcparticles; sys.setswitchinterval(1e-6)\n"
        "hpcparticles.Repulsion(40, 900, threads=8, blocks=8, backend='cpu')(numpy.random.rand(900, 2) * 40)"
    )
    assert not run([sys.executable, "-c", program]).stderr


def test_result_rows_past_two_to_the_31(tmp_path):
    points, k, first = cloud("uniform", 100), 50, 2**31 // 50 + 7
    found, distances = (
        np.memmap(tmp_path / dtype, dtype, "w+", shape=(first + 100, k)) for dtype in ("i8", "f8")
    )  # sparse files
    tree = Tree(CpuBackend(), points)
    search = NeighborSearch(tree, np.arange(100), k)
    search.around_nodes(search.ids + first, search.ids + 2**40, found, distances)
    assert_array_equal(found[first:] - 2**40, np.argsort(np.linalg.norm(points[:, None] - points, axis=2))[:, :k])


def test_import_is_light_and_a_projection_stores_no_3d_grid():
    program = """
import sys, numpy, hpcparticles as hp
from hpcparticles.backend.memory import peak_memory
hp.estimate_density(numpy.random.rand(500, 3), 700, project="z", backend="cpu")
assert not {"mpi4py", "cupy", "matplotlib", "h5py"} & set(sys.modules)
print(peak_memory())"""
    assert int(run([sys.executable, "-c", program]).stdout) < 700**3 / 3  # a third of a byte for each grid point


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    homes = {"mpi4py": "parallel", "cupy": "backend", "cupyx": "backend", "h5py": "io"}
    for path in (ROOT / "hpcparticles").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [each.name for each in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, other, *_ in (f"{name}.".split(".") for name in names):
                assert homes.get(top, own) == own, path
                if top == "hpcparticles" and other in depth and other != own:
                    assert depth[other] > depth[own] or (own, other) in {
                        ("density", "voronoi"),
                        ("spectra", "density"),
                    }, path


def test_no_job_asks_which_back_end_it_has():
    for path in (ROOT / "hpcparticles").glob("*/**/*.py"):
        if path.relative_to(ROOT).parts[1] not in ("backend", "cli"):
            assert "backend.name" not in path.read_text(), path
