"""Spheres, mixtures, walls, thin shapes, early stops, and the statistics of several runs."""

import itertools

import ase.io
import numpy as np
import pytest
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Voronoi, cKDTree
from shapes import LOPSIDED, disks_of

import hpcparticles as hp
from hpcparticles.jobs.pack import adsorption, block, geometry
from hpcparticles.jobs.pack import request as job

BENT = [[np.cos(angle), np.sin(angle), 0.052] for angle in np.arange(20) * 0.1]
KINDS = {
    "spheres": ("sphere", (7, 6, 5), {}),
    "spheres of two sizes, in a slit": ("sphere", (7, 6, 3), {"scales": [1, 0.6], "periodic": (True, True, False)}),
    "a rare small disk": ("disk", 13, {"scales": [1, 0.4], "fractions": [0.99, 0.01]}),
    "shapes between walls": (["dimer", LOPSIDED, "disk"], (11, 8), {"scales": [1.3, 1, 1.1], "periodic": False}),
    "a channel narrower than its chain": ("chain:5", (30, 1.4), {"periodic": (True, False)}),
    "thin": ("chain:20", 12, {"max_voxels": 20_000}),
    "thin and bent": (BENT, 6, {"max_voxels": 60_000}),
    "thin, with gaps": ("chain:12:2.2", 10, {"max_voxels": 7000}),
}


@pytest.fixture
def small_limit(monkeypatch):
    """So that small boxes of thin shapes meet the limit of the voxels, as large ones do."""
    monkeypatch.setattr(job, "_LEAST_VOXEL_LIMIT", 5000)


def room_at(packing, centers, radii, skipped=None):
    """From each probe, made of disks or one sphere, to the walls and to the placed ones."""
    size, dims = np.array(packing.size), len(packing.size)
    placed, placed_radii, owners = packing.balls()
    least = np.where(packing.periodic, np.inf, np.minimum(centers, size - centers)).min(axis=2) - radii
    for radius in np.unique(placed_radii):
        tree = cKDTree(placed[placed_radii == radius], boxsize=np.where(packing.periodic, size, 9 * size))
        distances, rows = tree.query(centers[..., :dims], [1] if skipped is None else range(1, min(6, tree.n) + 1))
        if skipped is not None:
            distances[owners[placed_radii == radius][rows] == skipped[:, None, None]] = np.inf
        least = np.minimum(least, distances.min(axis=2) - radius - radii)
    return least.min(axis=1)


@pytest.mark.parametrize("name", KINDS)
def test_no_overlap_and_no_room_left(name, small_limit):
    shape, size, settings = KINDS[name]
    packing, rng = hp.pack(shape, size, seed=2, **settings), np.random.default_rng(0)
    assert packing.saturated
    assert (np.diff(packing.history["level"]) < 0).any() == name.startswith("thin")
    kinds, disk_kinds = (np.zeros(1, int) if each is None else each for each in (packing.kinds, packing.disk_kinds))
    for kind in np.unique(disk_kinds):
        disks, solid = packing.disks[np.resize(disk_kinds == kind, len(packing.disks))], len(packing.size) == 3

        def room(poses, skipped=None, disks=disks, solid=solid):
            return room_at(packing, poses[:, None] if solid else disks_of(poses, disks), disks[:, 2], skipped)

        rows = np.flatnonzero(np.resize(kinds == kind, packing.count))
        assert room(packing.poses[rows], rows).min() > -1e-12
        probes = rng.random((200_000 // len(disks), 3)) * [*packing.size, 2 * np.pi][:3]
        for step in 0.1 * 0.7 ** np.arange(16):
            best = probes[np.argsort(room(probes))[-300:]]
            probes = np.vstack([best, np.repeat(best, 6, axis=0) + rng.normal(size=(1800, 3)) * step])
        assert room(probes).max() < 0


@pytest.mark.rerun(name="spheres of two sizes, in a slit")
@pytest.mark.rerun(name="shapes between walls")
@pytest.mark.parametrize("name", [name for name in KINDS if not name.startswith("thin,")][:6])
def test_identical_on_any_ranks_and_after_a_checkpoint(team, name, tmp_path, small_limit):
    shape, size, settings = KINDS[name]
    alone, path = hp.pack(shape, size, backend="cpu", threads=1, **settings), team.once(lambda: tmp_path / "state")
    for blocks, resume in ((5, False), (None, True)):
        checkpoint = hp.Checkpoint(path, interval=np.inf, resume=resume, comm=team.comm)
        rounds = itertools.count(1)
        checkpoint.due = lambda rounds=rounds: next(rounds) == len(alone.history["round"]) // 2
        packing = hp.pack(shape, size, blocks=blocks, checkpoint=checkpoint, **settings, **team.options)
        assert_array_equal(team.join(packing.poses), alone.poses)
        assert_array_equal(team.join(packing.times), alone.times)


def test_spheres_leave_no_empty_ball_and_have_the_published_coverage():
    packing = hp.pack("sphere", 22, runs=12)
    tiled = np.vstack([packing.poses + shift for shift in itertools.product((-22, 0, 22), repeat=3)])
    vertices = Voronoi(tiled[(abs(tiled - 11) < 14).all(axis=1)]).vertices
    assert cKDTree(tiled).query(vertices[(abs(vertices - 11) <= 11).all(axis=1)])[0].max() < 2 * (0.75 / np.pi) ** (
        1 / 3
    )
    assert packing.parameters["coverage_mean"] == pytest.approx(0.38413, abs=3 * packing.parameters["coverage_error"])
    assert packing.parameters["exponent"] == pytest.approx(1 / 3, abs=0.03)


def test_a_mixture_grows_as_by_one_attempt_at_a_time():
    rng, side, radii, fractions = np.random.default_rng(0), 50, np.array([1, 0.5]) / np.pi**0.5, [0.7, 0.3]
    placed, kinds = np.empty((0, 2)), np.empty(0, int)
    for kind in rng.choice(2, round(6 * side**2 / 0.775), p=fractions):
        point = rng.random(2) * side
        if (np.hypot(*((placed - point + side / 2) % side - side / 2).T) >= radii[kinds] + radii[kind]).all():
            placed, kinds = np.vstack([placed, point]), np.append(kinds, kind)
    packing = hp.pack("disk", 200, scales=[1, 0.5], fractions=fractions, time=6)
    assert_allclose(np.bincount(packing.kinds) / 200**2, np.bincount(kinds) / side**2, rtol=0.05)


@pytest.mark.rerun
def test_a_stop_keeps_the_start_of_the_saturated_packing(team):
    whole = hp.pack("disk", 20, scales=[1, 0.5], backend="cpu")
    covered = np.cumsum(np.array([1, 0.25])[whole.kinds]) / 400
    for goal, count in (({"coverage": 0.4}, (covered < 0.4).sum() + 1), ({"time": 3}, (whole.times <= 3).sum())):
        packing = hp.pack("disk", 20, scales=[1, 0.5], **goal, **team.options)
        assert_array_equal(team.join(packing.poses), whole.poses[:count])
        assert (packing.count, packing.coverage, packing.saturated) == (count, pytest.approx(covered[count - 1]), False)


def test_a_coverage_out_of_reach_ends_at_saturation():
    with pytest.warns(hp.InputWarning, match="cannot be reached"):
        assert hp.pack("disk", 20, coverage=0.8).saturated


def test_feders_law():
    figures = hp.pack("disk", 150, runs=10).parameters
    assert figures["exponent"] == pytest.approx(0.5, abs=3 * figures["exponent_error"] + 0.01)
    assert figures["exponent_error"] < 0.02


@pytest.mark.rerun
def test_curves_equal_direct_counts(team, tmp_path):
    runs = [hp.pack("disk", 25, seed=seed, backend="cpu") for seed in range(3)]
    hp.save(hp.pack("disk", 25, runs=3, **team.options), path := team.once(lambda: tmp_path / "out.h5"), comm=team.comm)
    curves, found = hp.load(path).curves, []
    edges = np.append(0, curves["r"] + curves["r"][0])
    for run in runs:
        tree = cKDTree(run.poses[:, :2], boxsize=25)
        found.append(
            np.diff(tree.count_neighbors(tree, edges)) * 625 / (run.count * (run.count - 1) * np.pi * np.diff(edges**2))
        )
    assert_allclose(curves["g"], np.mean(found, axis=0))
    assert_allclose(curves["g_error"], np.std(found, axis=0, ddof=1) / 3**0.5, atol=1e-12)
    assert_allclose(
        curves["coverage"], np.mean([np.searchsorted(run.times, curves["time"]) for run in runs], axis=0) / 625
    )
    assert len(hp.plot(hp.load(path)).axes) == 6


@pytest.mark.parametrize(("shape", "size"), [("disk", (300, 9)), ("sphere", (40, 40, 8))])
def test_walls_leave_g_level(shape, size):
    assert hp.pack(shape, size, periodic=False, coverage=0.03, runs=40).curves["g"][-40:].mean() == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.parametrize("name", ["spheres of two sizes, in a slit", "shapes between walls"])
def test_exports_go_into_other_programs_and_our_cells(team, name, tmp_path):
    shape, size, settings = KINDS[name]
    packing, folder = hp.pack(shape, size, **settings, **team.options), team.once(lambda: tmp_path)
    for suffix in ("xyz", "csv"):
        hp.save(packing, folder / f"out.{suffix}", comm=team.comm)
    atoms, table = ase.io.read(folder / "out.xyz"), np.genfromtxt(folder / "out.csv", delimiter=",", names=True)
    assert atoms.pbc[: len(size)].tolist() == packing.periodic.tolist()
    assert_array_equal(atoms.arrays["radius"], table["radius"])
    poses, kinds = team.join(packing.poses), team.join(packing.kinds)
    expected = [disks_of(pose[None], packing.disks[packing.disk_kinds == kind])[0] for pose, kind in zip(poses, kinds)]
    assert_allclose(atoms.positions[:, :2], np.concatenate(expected))
    particles = hp.read_particles(folder / "out.xyz", fields=["radius"])
    assert hp.tessellate(particles, radii="radius", periodic=atoms.pbc).volumes.sum() == pytest.approx(np.prod(size))


@pytest.mark.parametrize(
    ("shape", "size", "settings", "message"),
    [
        (["disk", "dimer"], 9, {"fractions": [0.5, 0.6]}, "add up to 1"),
        (["disk", "dimer"], 9, {"fractions": [1.5, -0.5]}, "fractions must be a positive"),
        (["disk", "dimer"], 9, {"fractions": [1]}, "one for each kind"),
        (["disk", "dimer"], 9, {"scales": [1, 2, 3]}, "scales"),
        (["disk", "sphere"], 9, {}, "do not mix"),
        ("sphere", (9, 9), {}, "one length or three"),
        ("sphere", 1.2, {"periodic": False}, "too small"),
        ("chain:9", (2, 2), {"periodic": False}, "too small"),
        ("disk", 9, {"periodic": [True] * 3}, "periodic"),
        ("disk", 9, {"coverage": 40}, "at most 1"),
        ("disk", 9, {"time": -1}, "time"),
    ],
)
def test_bad_settings(shape, size, settings, message):
    with pytest.raises(hp.InputError, match=message):
        hp.pack(shape, size, **settings)


@pytest.mark.rerun
def test_kinds_that_share_lists_pack_the_same_in_order_and_side_by_side(team, monkeypatch):
    settings = {"scales": np.linspace(0.9, 1.2, 4), "fractions": [0.7, 0.1, 0.1, 0.1], "periodic": (True, False)}
    monkeypatch.setattr(block, "_USUAL_COVERAGE", {2: 0.01})  # so that the disks outgrow their room
    in_order = hp.pack("chain:5:0.3", (9, 7), blocks=1, **settings, **team.options)
    monkeypatch.setattr(adsorption, "_MOST_DISKS_IN_ORDER", 0)
    monkeypatch.setattr(geometry, "_MOST_SIZE_RATIO", 1)
    side_by_side = hp.pack("chain:5:0.3", (9, 7), backend="cpu", **settings)
    assert in_order.saturated
    assert_array_equal(team.join(in_order.poses), side_by_side.poses)
    assert_array_equal(in_order.history["voxels"], side_by_side.history["voxels"])


@pytest.mark.parametrize("change", [{"max_voxels": 10**6}, {"split_threshold": 0.15}, {"batch": 99}], ids=str)
def test_a_checkpoint_of_other_settings_is_refused(tmp_path, change):
    hp.pack(["disk", "dimer"], 5, checkpoint=hp.Checkpoint(tmp_path / "state", interval=0))
    with pytest.raises(hp.InputError, match="another run"):
        hp.pack(["disk", "dimer"], 5, checkpoint=hp.Checkpoint(tmp_path / "state", resume=True), **change)


def test_a_result_names_the_shapes_file_without_its_folder(tmp_path):
    (tmp_path / "shape.csv").write_text("x,y,radius\n0,0,0.5\n")
    hpcparticles(["pack", "--shape", f"{tmp_path}/shape.csv,dimer", "--size", "5", "-o", tmp_path / "packing.h5"])
    assert hp.load(tmp_path / "packing.h5").parameters["shape"] == "shape.csv,dimer"
