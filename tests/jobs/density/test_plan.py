"""Jobs that do not fit in memory."""

import dataclasses
import re
import subprocess

import h5py
import numpy as np
import pytest
from clouds import cloud
from commands import assert_same_results, command_line, hpcparticles, run
from maps import METHODS, masses_for
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.jobs.density import plan
from hpcparticles.memory import plan as memory_plan
from hpcparticles.parallel.monitor import Monitor

POINTS = np.r_[cloud("uniform", 4000), cloud("clustered", 2000)].astype("f4")
POINTS = POINTS[np.random.default_rng(0).permutation(len(POINTS))]
EXTENTS = {
    "grid": {"periodic": True},
    "oblique": {"project": (1, 2, 3)},
    "view": {"periodic": True, "center": "densest", "width": 0.3, "project": "face-on"},
    "window": {"window": (0.1, 0.6), "project": "x"},
}


@pytest.fixture(scope="module")
def snapshot(team, tmp_path_factory):
    def write():
        with h5py.File(path := tmp_path_factory.mktemp("large") / "snapshot.h5", "w") as file:
            file.update(positions=POINTS, masses=masses_for(POINTS), heat=POINTS[:, 0] - 0.5)
        return path

    return team.once(write)


@pytest.fixture
def short_of_memory(monkeypatch):
    """Blocks of a thousand particles wait on the disk, and so does the grid, which is made five rows at a time."""
    spilled = plan.DensityPlanner.spilled

    def in_bands(self, driver, count):
        planned = spilled(self, driver, count)
        memory = dataclasses.replace(planned.memory, points_in_memory=1000)
        on_disk = not self.grids
        return dataclasses.replace(
            planned, memory=memory, driver=memory.applied_to(driver), band_rows=5, on_disk=on_disk
        )

    def shrink():
        monkeypatch.setattr(plan.DensityPlanner, "in_memory", lambda *_: None)
        monkeypatch.setattr(plan.DensityPlanner, "spilled", in_bands)
        for name in ("_LEAST_SPILLED_POINTS", "_MOST_SPILLED_POINTS"):
            monkeypatch.setattr(memory_plan, name, 1000)

    return shrink


@pytest.mark.parametrize("extent", EXTENTS)
@pytest.mark.parametrize("method", [*METHODS, "dtfe"])
def test_results_equal_those_in_memory(team, snapshot, short_of_memory, method, extent):
    options = {"method": method, "box": 1, "mean": ["heat"], **EXTENTS[extent], **team.options}
    held = hp.estimate_density(hp.read_particles(snapshot, fields=["heat"], comm=team.comm), (12, 7, 9), **options)
    short_of_memory()
    streamed = hp.estimate_density(hp.open_particles(snapshot, comm=team.comm), (12, 7, 9), **options)
    assert_allclose(streamed.values, held.values, rtol=1e-9, atol=1e-7)
    assert_allclose(streamed.fields["heat"], held.fields["heat"], atol=1e-8)
    assert_allclose([streamed.mass_in, streamed.mass_out], [held.mass_in, held.mass_out])


@pytest.mark.parametrize("method", ["tsc", "nfft", "tess"])
def test_spectra_equal_those_in_memory(team, snapshot, short_of_memory, method):
    held = hp.power_spectrum(hp.read_particles(snapshot, comm=team.comm), 12, box=1, method=method, **team.options)
    short_of_memory()
    streamed = hp.power_spectrum(hp.open_particles(snapshot, comm=team.comm), 12, box=1, method=method, **team.options)
    assert_allclose(streamed.power, held.power, rtol=1e-9)


def test_the_least_bound_that_a_refusal_names_will_do():
    points = cloud("uniform", 100_000)
    with pytest.raises(hp.InputError, match=r"at least \d+ MiB") as refusal:
        hp.estimate_density(points, 32, memory="20MiB", backend="cpu")
    with Monitor().watching() as monitor:
        tight = hp.estimate_density(points, 32, memory=re.search(r"\d+ MiB", str(refusal.value))[0], backend="cpu")
    assert monitor.blocks > 2
    assert_allclose(tight.values, hp.estimate_density(points, 32).values)


def write_swift(path, points, side=8):
    cells = np.ravel_multi_index(tuple((points * side).astype(int).T), (side,) * 3)
    counts = np.bincount(cells, minlength=side**3)
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(
            BoxSize=[1.0] * 3, NumPart_ThisFile=[0, len(points)], MassTable=[0, 1.0]
        )
        file["PartType1/Coordinates"] = points[np.argsort(cells, kind="stable")]
        file["Cells/Counts/PartType1"], file["Cells/OffsetsInFile/PartType1"] = counts, counts.cumsum() - counts
        file["Cells/Centres"] = (np.indices((side,) * 3).reshape(3, -1).T + 0.5) / side
        file.create_group("Cells/Meta-data").attrs["size"] = [1 / side] * 3


@pytest.mark.parametrize("method", ["tess", "cic"])
def test_a_view_reads_only_the_cells_that_it_needs(folder, monkeypatch, method):
    write_swift("swift.hdf5", cloud("uniform", 200_000), 16)
    options = {"center": (0.99, 0.5, 0.02), "width": 0.1, "project": "z", "periodic": True, "method": method}
    expected = hp.estimate_density(hp.read_particles("swift.hdf5"), 16, **options).values
    monkeypatch.setattr(plan, "_LEAST_STREAMED", 0)
    source, rows = hp.open_particles("swift.hdf5"), []
    monkeypatch.setattr(
        source, "read", lambda start, stop, read=source.read: rows.append(stop - start) or read(start, stop)
    )
    assert_allclose(hp.estimate_density(source, 16, **options).values, expected)
    assert 0 < sum(rows) < 200_000 / (3 if method == "tess" else 30)


def test_an_index_that_is_wrong_is_not_trusted(folder, monkeypatch):
    write_swift("swift.hdf5", points := cloud("uniform", 5000))
    with h5py.File("swift.hdf5", "r+") as file:
        file["PartType1/Coordinates"][:] = points
    monkeypatch.setattr(plan, "_LEAST_STREAMED", 0)
    options = {"width": 0.2, "periodic": True, "method": "cic", "box": 1}
    with pytest.warns(hp.InputWarning, match="index"):
        assert_allclose(
            hp.estimate_density(hp.open_particles("swift.hdf5"), 4, **options).values,
            hp.estimate_density(points, 4, **options).values,
        )


def test_a_stopped_run_resumes_and_leaves_nothing(folder):
    np.save("many.npy", cloud("clustered", 500_000))
    before, line = set(folder.iterdir()), "density many.npy --grid 40 --memory 110MiB -o"
    stop = "import os, signal\nfrom hpcparticles.jobs.density.estimators.tess.estimator import TessEstimator as T\n"
    stop += "fill = T.fill_maps\nT.fill_maps = lambda *given: (os.kill(os.getpid(), signal.SIGTERM), fill(*given))"
    assert "--resume" in hpcparticles(f"{line} resumed.h5", prelude=stop, status=1).stderr
    assert "from resumed.h5.checkpoint" in hpcparticles(f"{line} resumed.h5 --resume").stdout
    hpcparticles("density many.npy --grid 40 -o whole.h5")
    assert_same_results("whole.h5", "resumed.h5")
    assert {path.name for path in set(folder.iterdir()) - before} == {"whole.h5", "resumed.h5"}


def test_a_full_scratch_disk_is_named(folder):
    np.save("many.npy", cloud("uniform", 500_000))
    full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    full += "resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))"
    assert (
        "its disk is full"
        in hpcparticles("density many.npy --grid 8 --memory 110MiB -o out.h5", prelude=full, status=2).stderr
    )


@pytest.mark.slow
def test_a_snapshot_several_times_larger_than_a_hard_limit(folder):
    rng, limit = np.random.default_rng(0), 300_000  # KiB
    points = np.lib.format.open_memmap("large.npy", "w+", float, (40_000_000, 3))
    for part in np.split(points, 40):
        part[:] = (rng.random(part.shape) + 0.04 * rng.integers(0, 3, (len(part), 1))) ** 2 % 1
    line = "density large.npy --grid 128 --project z --box 1 --periodic --threads 1 -o"
    *launcher, python, flag, program = command_line([], 3)[:-2]
    command = subprocess.list2cmdline([*line.split(), "limited.h5", "--backend", "cpu"])
    run([*launcher, "bash", "-c", f'ulimit -d {limit}; exec "$0" "$1" "$2" {command}', python, flag, program])
    hpcparticles(f"{line} whole.h5")
    assert points.nbytes > 3 * 1024 * limit
    assert_same_results("whole.h5", "limited.h5")
    (folder / "large.npy").unlink()


@pytest.mark.parametrize("layout", ["snapshot", "plain"])
def test_an_open_file_stays_free_for_its_user(folder, layout):
    points = cloud("uniform", 500)
    with h5py.File("points.h5", "w") as file:
        file["PartType1/Coordinates" if layout == "snapshot" else "positions"] = points
        if layout == "snapshot":
            file.create_group("Header").attrs.update(BoxSize=1.0, NumPart_ThisFile=[0, 500], MassTable=[0, 1.0])
    snapshot = hp.open_particles("points.h5")
    first = hp.estimate_density(snapshot, 4, box=1, method="cic").values
    with h5py.File("points.h5", "r+") as file:
        file.attrs["note"] = "read"
    assert_allclose(hp.estimate_density(snapshot, 4, box=1, method="cic").values, first)
    assert_allclose(first, hp.estimate_density(points, 4, box=1, method="cic").values)


def test_an_open_file_may_be_virtual(folder):
    points, layout = cloud("uniform", 500), h5py.VirtualLayout((500, 3), float)
    for part in (0, 1):
        with h5py.File(f"snap.{part}.hdf5", "w") as file:
            layout[250 * part : 250 * part + 250] = h5py.VirtualSource(
                file.create_dataset("x", data=points[250 * part :][:250])
            )
    with h5py.File("snap.hdf5", "w") as file:
        file.create_virtual_dataset("PartType1/Coordinates", layout)
        file.create_group("Header").attrs.update(BoxSize=1.0, NumPart_ThisFile=[0, 500], MassTable=[0, 1.0], Virtual=1)
    assert (hp.open_particles("snap.hdf5").read(100, 400).positions == points[100:400]).all()
