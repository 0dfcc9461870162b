import h5py
import numpy as np
import pytest
from astropy import units
from clouds import cloud
from commands import assert_same_results, hpcparticles
from maps import METHODS, masses_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.stamps import renderer

POINTS = np.r_[cloud("uniform", 3000), cloud("clustered", 1000)]
CENTERS = np.array([[0.4, 0.4, 0.4], [0.98, 0.02, 0.5], [0.7, 0.6, 0.1]])
VIEWS = {"width": [0.1, 0.3, 0.2], "depth": [0.2, 0.1, 0.2], "project": ["face-on", (1, 2, 3), "x"]}


def assert_equal_views(team, stamps, points, **options):
    for center, row, image, *mean in zip(stamps.centers, stamps.rows, stamps.values, *stamps.fields.values()):
        view = hp.estimate_density(
            points, 8, center=center, **{name: each[row] for name, each in VIEWS.items()}, **options
        )
        assert_allclose(image, view.values, rtol=1e-5 if options.get("kernel") else 1e-9, atol=1e-9 * view.values.max())
        for first, second in zip(mean, view.fields.values()):
            assert_allclose(first, second, rtol=1e-5, atol=1e-7)
    assert_array_equal(team.join(stamps.rows), [0, 1, 2])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("method", [*METHODS, "dtfe", "cubic"])
@pytest.mark.rerun(method="tess", periodic=True)
@pytest.mark.rerun(method="cubic", periodic=False)
def test_each_stamp_is_the_single_view(team, method, periodic):
    options = {"box": 1, "periodic": periodic} | (
        {"method": "sph", "kernel": method} if method == "cubic" else {"method": method}
    )
    masses, heights = masses_for(POINTS), POINTS[:, 2]
    stamps = hp.stamps(
        team.part(POINTS),
        CENTERS,
        8,
        masses=team.part(masses),
        mean={"z": team.part(heights)},
        blocks=3,
        **VIEWS,
        **options,
        **team.options,
    )
    assert_equal_views(team, stamps, POINTS, masses=masses, mean={"z": heights}, **options)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("method", ["tess", "exact", "dtfe", "sph"])
def test_each_slice_is_that_of_the_single_view(team, method, periodic):
    options = {"width": 0.25, "method": method, "box": 1, "periodic": periodic}
    stamps = hp.stamps(team.part(POINTS), CENTERS, 8, slice=VIEWS["project"], **options, **team.options)
    for center, row, image in zip(stamps.centers, stamps.rows, stamps.values):
        view = hp.estimate_density(POINTS, 8, center=center, slice=VIEWS["project"][row], **options)
        assert_allclose(image, view.values, rtol=1e-9, atol=1e-9 * view.values.max())
    assert not stamps.depths.any()
    with pytest.raises(hp.InputError, match="is a slice"):
        hp.lens(stamps, critical_density=1, **team.options)


def test_slices_and_means_keep_their_units_and_each_stamp_has_its_own_line_of_sight(tmp_path):
    velocity = np.array([30.0, -40, 120])
    fields = {f"v{axis}": np.full(len(POINTS), each) * units.km / units.s for axis, each in zip("xyz", velocity)}
    particles = hp.Particles(POINTS, np.ones(len(POINTS)), fields=fields, units=hp.Units("kpc", "Msun"))
    options = {"width": 0.2, "sights": 4, "box": 1, "periodic": True}
    for kind in ({}, {"slice": True}):
        hp.save(hp.stamps(particles, CENTERS[:1], 6, mean="vlos", units="m/s", **kind, **options), tmp_path / "s.h5")
        stamps = hp.load(tmp_path / "s.h5")
        assert units.Unit(stamps.units) == units.m / units.s
        assert_allclose(stamps.values.T, np.broadcast_to(-1000 * stamps.axes[:, 2] @ velocity, (6, 6, 4)))
    assert hp.stamps(particles, CENTERS[:1], 6, slice=True, **options).units == "Msun/kpc**3"


def test_a_snapshot_on_the_disk_and_stamps_too_large_for_one_rank(team, monkeypatch):
    points, options = cloud("clustered", 150_000), {"method": "cic", "box": 1}
    monkeypatch.setattr("hpcparticles.memory.limit.address_room", lambda threads: 14e6)
    assert_equal_views(
        team, hp.stamps(team.part(points), CENTERS, 8, **VIEWS, **options, **team.options), points, **options
    )


def test_sights_are_keyed_by_seed_and_row():
    few, many, other = (
        hp.stamps(POINTS, CENTERS[:rows], 2, width=0.1, sights=count, seed=seed, method="ngp")
        for rows, count, seed in ((2, 3, 0), (3, 200, 0), (2, 3, 1))
    )
    assert_array_equal(few.axes.reshape(2, 3, 9), many.axes.reshape(3, 200, 9)[:2, :3])
    assert not np.allclose(few.axes, other.axes)
    assert_allclose((many.axes[:, 2] ** 2).mean(axis=0), 1 / 3, atol=0.04)


@pytest.mark.rerun
def test_the_densest_peaks_come_in_order(team):
    rng, peaks = np.random.default_rng(0), np.array([[0.999, 0.5, 0.5], [0.3, 0.3, 0.3], [0.6, 0.8, 0.1]])
    halos = [
        peak + rng.normal(size=(500, 3)) * size
        for peak, size in zip([*peaks, peaks[1] + 0.03], (0.002, 0.004, 0.012, 0.008))
    ]
    points = np.concatenate([cloud("uniform", 2000), *halos]) % 1
    stamps = hp.stamps(team.part(points), "densest:3", 4, width=0.1, box=1, periodic=True, method="cic", **team.options)
    assert np.abs((team.join(stamps.centers) - peaks + 0.5) % 1 - 0.5).max() < 0.015


def test_empty_stamps_get_one_warning():
    with pytest.warns(hp.InputWarning, match="2 of the 3 stamps are empty") as said:
        stamps = hp.stamps(POINTS, [[5, 5, 5], [0.4, 0.4, 0.4], [9, 0, 0]], 4, width=0.1)
    assert len(said) == 1
    assert stamps.values.any(axis=(1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("centers", "options", "message"),
    [
        ([[0, 0, 0], [0, np.nan, 0]], {}, "row 1 of the centers"),
        ("densest:0", {}, "densest:N"),
        (CENTERS, {"width": [1, 2]}, "each of the 3 centers"),
        (CENTERS, {"width": [1, -2, 1]}, "row 1"),
        (CENTERS, {"width": "4R200"}, "needs a halo catalog"),
        (
            hp.Catalog(CENTERS, np.arange(3), np.array([3, 2, 1.0]), {"R200": np.eye(3)[0]}),
            {"width": "R200"},
            "above 2",
        ),
        (CENTERS, {"slice": "z", "depth": 1}, "no thickness"),
        (CENTERS, {"slice": "x", "sights": 2}, "chooses the directions"),
    ],
)
def test_bad_input(centers, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.stamps(POINTS, centers, 4, **{"width": 0.1} | options)


def test_catalogs_come_in_the_snapshots_units(tmp_path):
    snapshot = hp.Particles(1000 * POINTS, units=hp.Units("kpc/h", "1e10 Msun/h", 0.7, 0.5))
    rows = "".join(
        f"{7 + row} -1 {10.0 ** (11 + row)} 1 1 {20 + row} {x} {y} {z} 1e12\n" for row, (x, y, z) in enumerate(CENTERS)
    )
    (tmp_path / "out.list").write_text(
        f"#ID DescID Mvir Vmax Vrms Rvir X Y Z M200c\n#a = 0.5\n#Om = 0.3; Ol = 0.7; h = 0.7\n{rows}"
    )
    stamps = hp.stamps(
        snapshot,
        hp.read_catalog(tmp_path / "out.list"),
        4,
        width="4Rvir",
        depth="2R200",
        min_mass="5e11Msun/h",
        method="sph",
    )
    assert (stamps.rows.tolist(), stamps.ids.tolist()) == ([1, 2], [8, 9])
    assert_allclose(
        np.c_[stamps.centers, stamps.widths, stamps.masses], np.c_[1000 * CENTERS[1:], [84, 88], [100, 1000]]
    )
    critical = 27.7537e-9 * (0.3 + 0.7 / 8)  # comoving, in the snapshot's units
    assert_allclose(4 / 3 * np.pi * (stamps.depths / 2) ** 3 * 200 * critical, 100, rtol=1e-5)
    for part, rows in enumerate((slice(2), slice(0), slice(2, 3))):
        with h5py.File(tmp_path / f"fof_subhalo_tab_001.{part}.hdf5", "w") as file:
            file.create_group("Header").attrs.update(NumFiles=3, Ngroups_Total=3)
            columns = {
                "GroupPos": 1000 * CENTERS,
                "Group_M_Crit200": np.arange(1, 4),
                "Group_R_Crit200": np.arange(30, 33),
            }
            file.create_group("Group").update({name: each[rows] for name, each in columns.items() if part != 1})
    groups = hp.stamps(snapshot, hp.read_catalog(tmp_path), 4, width="4R200", min_mass=2, method="sph")
    assert_allclose(np.c_[groups.centers, groups.widths, groups.ids], np.c_[1000 * CENTERS[1:], [124, 128], [1, 2]])
    snapshot.units = hp.Units("kpc/h", "1e10 Msun/h", 0.7, 1.0)
    with pytest.raises(hp.InputError, match=r"scale factor 0\.5"):
        hp.stamps(snapshot, hp.read_catalog(tmp_path / "out.list"), 4, width=1)


@pytest.mark.slow
def test_a_stopped_run_resumes_on_other_ranks(folder):
    line = "stamps halo.npy --centers densest:2 --sights 5 --width 0.1 --grid 6 --method cic -o"
    stop = f"import os, signal, {renderer.__name__} as s\nmake = s.StampRenderer._alone\n"
    stop += "s.StampRenderer._alone = lambda *given: (os.kill(os.getpid(), signal.SIGUSR1), make(*given))[1]"
    assert "--resume" in hpcparticles(f"{line} resumed.h5 --threads 1", prelude=stop, status=1).stderr
    with h5py.File("resumed.h5.checkpoint") as file:
        assert np.isfinite(file["rows/records"][:, 0]).sum() == 1  # it did not wait for the rest of the batch
    hpcparticles(f"{line} resumed.h5 --resume", ranks=3)
    hpcparticles(f"{line} whole.h5")
    assert_same_results("whole.h5", "resumed.h5")
    assert not list(folder.glob("*checkpoint*"))


def test_every_rank_gets_the_whole_catalog(team, tmp_path):
    text = "#ID DescID Mvir Vmax Vrms Rvir X Y Z\n#a = 1\n#Om = 0.3; Ol = 0.7; h = 0.7\n4 -1 1e12 1 1 20 1 2 3\n"
    path = team.once(lambda: (tmp_path / "out.list").write_text(text) and tmp_path / "out.list")
    catalog = hp.read_catalog(path, comm=team.comm)
    assert (catalog.ids.tolist(), catalog.centers.tolist()) == ([4], [[1, 2, 3]])


def halo_in_a_void(count):
    rng = np.random.default_rng(0)
    ways = rng.normal(size=(count, 3))
    return 0.5 + ways * (0.3 * rng.random(count) ** 1.5 / np.linalg.norm(ways, axis=1))[:, None]


@pytest.mark.rerun(method="exact", periodic=False, copies=1)
@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("method", ["tess", "exact"])
def test_stamps_beside_a_halo_are_the_views_and_take_few_particles(team, monkeypatch, method, periodic, copies):
    points = np.tile(halo_in_a_void(3000 // copies), (copies, 1))
    centers, options = [[0.02, 0.99, 0.05], [0.5, 0.5, 0.12], [0.9, 0.5, 0.8]], {"box": 1, "periodic": periodic}
    options |= {"method": method, "width": 0.1, "project": (1, 2, 3)}
    fetched, alone = [0], renderer.StampRenderer._alone
    monkeypatch.setattr(renderer, "_MANY_PARTICLES", 100)  # these two as for far more particles
    monkeypatch.setattr("hpcparticles.jobs.density.selection.usual_reach", lambda *given: 0.01)
    monkeypatch.setattr(
        renderer.StampRenderer, "_alone", lambda self, job: (fetched.append(len(job[1].points)), alone(self, job))[1]
    )
    stamps = hp.stamps(team.part(points), centers, 8, **options, **team.options)
    for center, image in zip(stamps.centers, stamps.values):
        assert_allclose(image, hp.estimate_density(points, 8, center=center, **options).values, rtol=1e-9)
    assert max(fetched) < len(points) / 2


@pytest.mark.parametrize("periodic", [False, True])
def test_peaks_equal_those_of_a_plain_search(team, monkeypatch, periodic):
    monkeypatch.setattr("hpcparticles.jobs.stamps.peaks._ROWS_AT_ONCE", 100)
    points, width, masses = cloud("uniform", 1500), 0.25, masses_for(range(1500))
    tree = cKDTree(points, boxsize=1 if periodic else None)
    distances, neighbors = tree.query(points, 32)
    densities, peaks = masses[neighbors].sum(axis=1) / distances[:, -1] ** 3, []
    for row in np.argsort(-densities):
        is_densest = densities[tree.query_ball_point(points[row], width / 2)].max() == densities[row]
        if is_densest and not set(peaks) & set(tree.query_ball_point(points[row], width)):
            peaks.append(row)
    options = {"width": width, "box": 1, "periodic": periodic, "method": "ngp", "blocks": 3, **team.options}
    stamps = hp.stamps(team.part(points), "densest:12", 1, masses=team.part(masses), **options)
    assert_array_equal(team.join(stamps.centers), points[peaks[:12]])


def test_the_command_leaves_out_subhalos(folder):
    header = "#ID DescID Mvir Vmax Vrms Rvir X Y Z PID\n#a = 1\n#Om = 0.3; Ol = 0.7; h = 0.7\n"
    (folder / "out.list").write_text(f"{header}4 -1 1e12 1 1 20 0.4 0.4 0.4 -1\n5 -1 1e11 1 1 9 0.4 0.4 0.41 4\n")
    line = "stamps halo.npy --length-unit Mpc/h --width 0.1 --grid 4 --method cic --hosts -o out.h5 --centers"
    hpcparticles(f"{line} out.list")
    assert hp.load("out.h5").ids.tolist() == [4]
    assert "needs a halo catalog" in hpcparticles(f"{line} densest:1", status=2).stderr
