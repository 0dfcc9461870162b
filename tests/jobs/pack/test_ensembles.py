"""Many small runs, sweeps, what is measured in them, dilute packings and mixtures by coverage."""

import itertools
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import ROOT, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.pack import request as job

CASES = {
    "dimers": ("dimer", (6, 5), {}),
    "spheres between walls": ("sphere", 4, {"scales": [1, 0.6], "periodic": (True, True, False)}),
    "by coverage": (["disk", "dimer"], 9, {"coverage": [0.1, 0.25]}),
    "stopped": ("disk", 8, {"coverage": 0.4}),
}


def assert_same_curves(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-9, atol=1e-7, err_msg=name)


@pytest.mark.rerun(name="dimers")
@pytest.mark.parametrize("name", CASES)
def test_runs_are_the_same_together_apart_and_in_blocks(team, name):
    shape, size, settings = CASES[name]
    apart = [hp.pack(shape, size, seed=seed, backend="cpu", **settings) for seed in (4, 5, 6)]
    together = hp.pack(shape, size, seed=4, runs=3, threads=2, **settings, **team.options)
    assert_array_equal(together.coverages, [each.coverage for each in apart])
    assert_array_equal(team.join(together.poses), apart[-1].poses)
    assert_array_equal(team.join(together.times), apart[-1].times)
    assert_array_equal(together.history["voxels"], apart[-1].history["voxels"])
    assert together.parameters["seed"] == 4
    assert_same_curves(
        hp.pack(shape, size, seed=4, runs=3, blocks=2, backend="cpu", **settings).curves, together.curves
    )


def test_a_seed_gives_the_packing_of_the_release():
    saved = hp.load(ROOT / "tests/fixtures/pack-1.h5")
    packing = hp.pack(saved.parameters.get("shape", "dimer"), saved.size, seed=saved.parameters["seed"])
    assert_array_equal(packing.poses, saved.poses)


def test_many_runs_in_bins_side_by_side_keep_to_themselves():
    together = hp.pack("disk", (7, 5), runs=300, threads=1)
    assert_array_equal(together.coverages[::37], [hp.pack("disk", (7, 5), seed=s).coverage for s in range(0, 300, 37)])


def test_the_available_surface_of_disks_follows_its_series():
    curves = hp.pack("disk", 20, runs=100).curves
    theta, early = curves["theta"], curves["theta"] <= 0.25
    series = 1 - 4 * theta + 6 * 3**0.5 / np.pi * theta**2 + 1.407 * theta**3
    assert_allclose(curves["available"][early], series[early], atol=0.005)
    assert 0 < curves["available_error"].max() < 0.003
    assert curves["available"][-1] < 1e-4


def test_the_available_surface_is_the_rate_of_growth():
    """Of a mixture between walls, whose attempts come at a known rate."""
    settings = {"scales": [1, 0.7], "fractions": [0.3, 0.7], "periodic": False, "coverage": 0.3}
    curves = hp.pack(["dimer", "disk"], 25, runs=30, **settings).curves
    runs = [hp.pack(["dimer", "disk"], 25, seed=seed, **settings) for seed in range(30)]
    shapes = np.mean([np.searchsorted(run.times, 0.4) for run in runs])
    times = np.linspace(0, 0.4, 41)
    theta = np.mean(
        [np.append(0, np.array([1, 0.49])[run.kinds].cumsum())[run.times.searchsorted(times)] for run in runs], 0
    )
    rate = np.interp(theta / 625, curves["theta"], curves["available"]) * 625 / runs[0].area
    assert (rate[1:] + rate[:-1]).sum() / 2 * 0.01 == pytest.approx(shapes, rel=0.04)


@pytest.mark.parametrize(("shape", "size"), [("dimer", (9, 7.1)), ("sphere", (5, 4.7, 4.1))])
def test_the_structure_factor_equals_direct_sums(shape, size):
    curves = hp.pack(shape, size, runs=2).curves
    waves = np.array(list(itertools.product(range(-18, 19), repeat=len(size)))) * 2 * np.pi / size
    lengths = np.linalg.norm(waves, axis=1)
    shells = np.rint(lengths * max(size) / (2 * np.pi)).astype(int)
    shown = slice(1, len(curves["k"]) + 1)
    found = []
    for seed in range(2):
        centers = hp.pack(shape, size, seed=seed).poses[:, : len(size)]
        power = abs(np.exp(1j * waves @ centers.T).sum(axis=1)) ** 2 / len(centers)
        found.append(np.bincount(shells, power)[shown] / np.bincount(shells)[shown])
    assert len(curves["k"]) > 6
    assert_allclose(curves["k"], np.bincount(shells, lengths)[shown] / np.bincount(shells)[shown])
    assert_allclose(curves["structure"], np.mean(found, axis=0))
    assert_allclose(curves["structure_error"], abs(found[0] - found[1]) / 2, atol=1e-12)


@pytest.mark.parametrize(("shapes", "order"), [(["dimer", "disk"], 2), (["polygon:4"], 4)])
def test_the_orientation_equals_direct_sums(shapes, order):
    curves, sums = hp.pack(shapes, 9, runs=2).curves, np.zeros((2, 120))
    edges = np.append(0, curves["r"] + curves["r"][0])
    for seed in range(2):
        run = hp.pack(shapes, 9, seed=seed)
        poses = run.poses if run.kinds is None else run.poses[run.kinds == 0]
        first, second = poses[cKDTree(poses[:, :2], boxsize=9).query_pairs(edges[-1], output_type="ndarray").T]
        distances = np.hypot(*((first - second + 4.5)[:, :2] % 9 - 4.5).T)
        cosines = np.cos(order * (first - second)[:, 2])
        sums += [np.histogram(distances, edges, weights=weights)[0] for weights in (cosines, None)]
    assert_allclose(curves["orientation"], sums[0] / np.maximum(sums[1], 1), atol=1e-6)
    assert curves["orientation"][sums[1] > 0][0] > 0.8  # the nearest lie side by side


def test_a_fit_that_gives_no_exponent_is_named():
    with pytest.warns(hp.InputWarning, match="fit_from 1e\\+14 gives no exponent"):
        hp.pack("disk", 6, runs=3, fit_from=1e14)


def test_a_sweep_has_the_rows_of_separate_calls_and_is_saved(team, tmp_path):
    swept = hp.pack(["chain:2:{x}", "disk"], 5, scales=[1, "{x}"], runs=3, sweep={"x": [1, 1.5]}, **team.options)
    apart = [hp.pack([f"chain:2:{x}", "disk"], 5, scales=[1, x], runs=3, backend="cpu").parameters for x in (1, 1.5)]
    folder = team.once(lambda: tmp_path)
    for suffix in ("h5", "csv", "json"):
        hp.save(swept, folder / f"sweep.{suffix}", comm=team.comm)
    table, loaded = np.genfromtxt(folder / "sweep.csv", delimiter=",", names=True), hp.load(folder / "sweep.h5")
    assert table.dtype.names[:3] == ("x", "coverage", "coverage_error")
    for found in (table, loaded.sweep, json.loads((folder / "sweep.json").read_text())["sweep"]):
        assert_array_equal(found["x"], [1, 1.5])
        assert_array_equal(found["coverage"], [each["coverage_mean"] for each in apart])
        assert_array_equal(found["coverage_error"], [each["coverage_error"] for each in apart])
    assert_array_equal(hp.plot(loaded).axes[0].lines[0].get_ydata(), table["coverage"])


@pytest.mark.parametrize("blocks", [None, 2])
def test_a_sweep_resumes_on_other_blocks(team, tmp_path, monkeypatch, blocks):
    monkeypatch.setattr(job, "_BATCH_BYTES_PER_ENTRY", 0.07)  # two runs at a time, on a CPU
    settings = {"runs": 9, "sweep": {"n": [1, 2]}, "threads": 1}
    straight, path = hp.pack("chain:{n}", 4, backend="cpu", **settings), team.once(lambda: tmp_path / "state")
    hp.pack("chain:{n}", 4, checkpoint=hp.Checkpoint(path, interval=0, comm=team.comm), **settings, **team.options)
    checkpoint = hp.Checkpoint(path, resume=True, comm=team.comm)
    assert "row" in checkpoint.finished_runs("pack")[0]
    resumed = hp.pack("chain:{n}", 4, checkpoint=checkpoint, blocks=blocks, **settings, **team.options)
    assert_same_curves(resumed.sweep, straight.sweep)
    assert_same_curves(resumed.curves, straight.curves)
    checkpoint = hp.Checkpoint(path, resume=True, comm=team.comm)
    with pytest.raises(hp.InputError, match="another run, with other sweep"):
        hp.pack("chain:{n}", 4, checkpoint=checkpoint, **settings | {"sweep": {"n": [3, 2]}}, **team.options)


@pytest.mark.parametrize("blocks", [None, 2])
def test_the_checkpoint_of_an_ensemble_of_the_release_resumes(tmp_path, blocks):
    path = shutil.copy(ROOT / "tests/fixtures/pack-runs-checkpoint-1.h5", tmp_path)
    resumed = hp.pack("dimer", 4, runs=4, blocks=blocks, checkpoint=hp.Checkpoint(path, resume=True))
    straight = hp.pack("dimer", 4, runs=4)
    assert_array_equal(resumed.coverages, straight.coverages)
    assert_allclose(resumed.curves["g"], straight.curves["g"])


@pytest.mark.parametrize("attempts", [1.5, 0.5])  # with fewer, only the first shapes are kept
def test_the_checkpoint_of_a_dilute_packing_of_the_release_resumes(team, tmp_path, monkeypatch, attempts):
    """It has 12 disks on fine voxels, of which the goal needs 9."""
    for name, value in {"_MOST_DILUTE_ROOTS": 0, "_SPARE_ATTEMPTS": 0, "_ATTEMPTS_PER_SHAPE": attempts}.items():
        monkeypatch.setattr(job, name, value)
    path = team.once(lambda: shutil.copy(ROOT / "tests/fixtures/pack-dilute-checkpoint-1.h5", tmp_path))
    with h5py.File(path) as file:
        saved = file["rows/poses"][...]
    saved = saved[saved[:, 3].argsort()][:9]
    saved = saved[saved[:, 3] <= attempts * 0.01]
    checkpoint = hp.Checkpoint(path, resume=True, comm=team.comm)
    poses = team.join(hp.pack("disk", 30, coverage=0.01, batch=4, checkpoint=checkpoint, **team.options).poses)
    assert len(poses) == 9
    assert len(saved) > 0
    assert_array_equal(poses[: len(saved)], saved[:, :3])
    assert not cKDTree(poses[:, :2], boxsize=30).query_pairs(2 / np.pi**0.5)


@pytest.mark.parametrize(
    ("shape", "size", "small", "counts"), [("disk", 10, 0.1, [25, 2500]), ("sphere", 4, 0.2, [16, 2000])]
)
def test_small_shapes_do_not_shut_out_large_ones(shape, size, small, counts):
    packing = hp.pack(shape, size, scales=[1, small], coverage=[0.25, 0.25])
    assert_array_equal(np.bincount(packing.kinds), counts)


def test_the_command_sweeps_in_decimals(folder):
    said = hpcparticles(
        "pack --shape ellipse:{a} --disks 3 --size 5 --sweep a=1.1:1.3:0.1 --runs 2 -o sweep.csv"
    ).stdout
    assert "densest" in said
    assert "3 disks, within" in said
    assert [line.split(",")[0] for line in Path("sweep.csv").read_text().splitlines()] == ["a", "1.1", "1.2", "1.3"]


@pytest.mark.parametrize("shape", ["disk", "chain:25"])  # the chains block each other, and so start over
def test_a_dilute_packing_is_the_start_of_a_denser_one(team, shape, monkeypatch):
    monkeypatch.setattr(job, "_ATTEMPTS_PER_SHAPE", 1.5 if shape == "disk" else 0.1)
    denser = hp.pack(shape, 150, coverage=0.06, backend="cpu")
    for goal, count in (({"coverage": 0.004}, 90), ({"time": 0.002}, (denser.times <= 0.002).sum())):
        packing = hp.pack(shape, 150, **goal, **team.options)
        assert_array_equal(team.join(packing.poses), denser.poses[:count])
        assert packing.history["candidates"].sum() < 2000


@pytest.mark.parametrize(("shape", "dims"), [("sphere", 3), ("dimer", 2)])
def test_a_dilute_packing_in_a_vast_box_is_uniform(team, shape, dims):
    side = 1e6
    packing = hp.pack(shape, side, coverage=3000 / side**dims, **team.options)
    centers = team.join(packing.poses)[:, :dims]
    assert packing.count == 3000
    assert team.join(packing.times)[-1] * side**dims == pytest.approx(3000, rel=0.1)
    counts = np.histogramdd(centers, 4, [(0, side)] * dims)[0]
    assert 0.3 < counts.var() / counts.mean() < 2.5
    assert_array_equal(centers, hp.pack(shape, side, coverage=3000 / side**dims, backend="cpu").poses[:, :dims])


def test_each_kind_stops_at_its_coverage_and_then_blocks_nothing(team):
    settings = {"scales": [1, 0.5], "fractions": [0.5, 0.5]}
    free = hp.pack("disk", 20, backend="cpu", **settings)
    packing = hp.pack("disk", 20, coverage=[0.05, 0.3], blocks=3, **settings, **team.options)
    poses, kinds = team.join(packing.poses), team.join(packing.kinds)
    assert np.bincount(kinds).tolist() == [20, 480]
    assert not packing.saturated
    last_large = np.flatnonzero(kinds == 0)[-1]
    assert_array_equal(poses[: last_large + 1], free.poses[: last_large + 1])
    # In that round, the small disks that only a later large one blocked now stay.
    in_round = [(times <= free.history["time"][0]) for times in (team.join(packing.times), free.times)]
    assert (in_round[0] & (kinds == 1)).sum() > (in_round[1] & (free.kinds == 1)).sum()
    radii, tree = packing.disks[kinds, 2], cKDTree(poses[:, :2], boxsize=20)
    pairs = tree.sparse_distance_matrix(tree, 1.2, output_type="ndarray")
    assert ((pairs["v"] >= radii[pairs["i"]] + radii[pairs["j"]]) | (pairs["i"] == pairs["j"])).all()


def test_a_kind_that_finds_no_room_is_named():
    with pytest.warns(hp.InputWarning, match="kind 0 cannot be reached"):
        hp.pack("disk", 10, scales=[1, 0.5], coverage=[0.5, 0.3])


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ("disk", {"sweep": {"x": [1]}}, "stands nowhere"),
        ("chain:2:{x}", {"sweep": {"x": []}}, "finite values"),
        ("chain:2:{x}", {"sweep": {"x": [1, -1]}}, "spacing"),
        ("chain:2:{x}", {"sweep": [1, 2]}, "one name"),
        ("chain:2:{x}", {}, "`sweep` must give"),
        ("disk", {"coverage": [0.1, 0.1]}, "one for each"),
        (["disk", "dimer"], {"coverage": [0.6, 0.6]}, "at most 1"),
    ],
)
def test_bad_settings(shape, settings, message):
    with pytest.raises(hp.InputError, match=message):
        hp.pack(shape, 9, **settings)
