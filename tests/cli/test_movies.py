import itertools
import re
import shutil
import subprocess
import tracemalloc

import h5py
import numpy as np
import pytest
import snapshots
import writers
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

import hpcparticles as hp
from hpcparticles.jobs.density import steady
from hpcparticles.memory.limit import INTERPRETER_BYTES
from hpcparticles.parallel.driver import Driver
from hpcparticles.plots.movie import captions

SMALL = "--grid 12 --method cic"


def two_clumps(step):
    """One crosses the wall of the box. The other stands still, and grows the denser of the two."""
    random = np.random.default_rng(step)
    moving = [9 + 0.6 * step, 5, 5] + 0.1 * random.normal(size=(6000, 3))
    return np.r_[moving, 3 + (0.12 - 0.012 * step) * random.normal(size=(6000, 3))] % 10


@pytest.fixture
def names(folder):
    """In the order of a shell's pattern, which is not that of time."""
    for step, name in enumerate(["snap_8.hdf5", "snap_9.hdf5", "snap_10.hdf5", "snap_11.hdf5"]):
        with h5py.File(snapshots.gadget4(folder / name, two_clumps(step), 10.0), "r+") as file:
            file["Header"].attrs.update(Time=(step + 1) / 4, Redshift=4 / (step + 1) - 1)
    return " ".join(sorted(path.name for path in folder.glob("snap_*")))


def images(path):
    return [step["image"] for step in hp.load(path)]


def test_snapshots_give_a_series_in_the_order_of_time(command, names):
    for _ in range(2):  # the second run replaces the first
        command(f"density {names} --periodic --project z {SMALL} -o run.h5")
    assert hp.load("run.h5").times.tolist() == [0.25, 0.5, 0.75, 1]
    for step, image in enumerate(images("run.h5")):
        alone = hp.estimate_density(two_clumps(step), 12, method="cic", project="z", box=10, periodic=True)
        assert_allclose(image.values, alone.values)
    assert "from 0.25 to 1" in command("info run.h5")


def test_the_camera_keeps_to_its_peak_and_its_plane(command, names):
    command(f"density {names} --periodic --center densest --width 2 --project face-on {SMALL} -o run.h5")
    frames = images("run.h5")
    assert_allclose([each.center for each in frames], [[x, 5, 5] for x in (9, 9.6, 0.2, 0.8)], atol=0.1)
    assert_allclose([each.axes for each in frames], [frames[0].axes] * 4, atol=1e-12)
    last = hp.estimate_density("snap_11.hdf5", 4, periodic=True, center="densest", width=2, method="ngp")
    assert_allclose(last.center, 3, atol=0.1)


@pytest.mark.slow
def test_the_camera_keeps_to_one_of_a_close_pair_in_a_large_box(command):
    for step in range(4):
        np.save(f"{step}.npy", (two_clumps(step) - 1.5) % 10)
    command(f"density 0.npy 1.npy 2.npy 3.npy --box 300 --center densest --width 2 --project z {SMALL} -o run.h5")
    assert_allclose([each.center[1] for each in images("run.h5")], 3.5, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("is_turn", [False, True])
def test_frames_go_to_the_ranks_in_turn(command, names, is_turn):
    frames = "halo.npy --turn 4" if is_turn else f"{names} --center densest --width 2"
    line = f"density {frames} --project x --grid 12"
    command(f"{line} -o one.h5")
    said = hpcparticles(f"{line} -o three.h5", 3).stdout
    assert ("each on one rank" in said) != is_turn
    assert_array_equal(hp.load("three.h5").times, hp.load("one.h5").times)
    assert_allclose([each.values for each in images("three.h5")], [each.values for each in images("one.h5")], 1e-9)


def test_frames_of_an_open_cloud_share_one_box(command, folder):
    clouds = [size * np.random.default_rng(size).normal(size=(30, 3)) for size in (1, 2, 3)]
    text = "".join("30\n\n" + "".join(f"Ar {x} {y} {z}\n" for x, y, z in cloud) for cloud in clouds)
    (folder / "run.xyz").write_text(text + "30\n\nAr 0")
    assert "frame 3 is only partly written" in command("density run.xyz --frames 1: --grid 6 --method ngp -o run.h5")
    assert hp.load("run.h5").times.tolist() == [1, 2]
    first, second = images("run.h5")
    assert_array_equal([first.origin, first.spacing], [second.origin, second.spacing])
    assert [first.mass_out, second.mass_out] == pytest.approx([30, 30])


@pytest.mark.parametrize("method", ["tess", "sph"])
def test_each_frame_of_a_turn_is_the_view_from_its_angle(command, method):
    command(f"density halo.npy --center 0.1,0,0 --width 0.5 --turn 4 --grid 10 --method {method} -o turn.h5")
    assert hp.load("turn.h5").times.tolist() == [0, 90, 180, 270]
    for image, sight in zip(images("turn.h5"), [(0, 0, 1), (1, 0, 0), (0, 0, -1), (-1, 0, 0)], strict=True):
        view = hp.estimate_density("halo.npy", 10, method=method, center=[0.1, 0, 0], width=0.5, project=sight, up="y")
        for name in ("values", "origin", "axes", "mass_out"):
            assert_allclose(getattr(image, name), getattr(view, name), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("sight", "count"), [("project", 4), ("slice", 3)])
def test_a_turn_of_velocities(command, folder, sight, count):
    points = np.random.default_rng(0).random((300, 3))
    snapshots.gadget4(folder / "box.hdf5", points, 1.0, datasets={"Velocities": points})
    command(f"density box.hdf5 --periodic --{sight} z --mean vlos --turn {count} --grid 6 -o turn.h5")
    for angle, image in zip(2 * np.pi * np.arange(count) / count, images("turn.h5"), strict=True):
        view = {sight: (np.sin(angle), 0, np.cos(angle)), "up": "y", "width": 1, "periodic": True}
        assert_allclose(image.values, hp.estimate_density("box.hdf5", 6, mean="vlos", **view).values, 1e-8)


@pytest.fixture
def brightening(folder):
    """The same ramp, ten times as high in the second step, and then as at first."""
    points = np.random.default_rng(0).random((4000, 3))
    with hp.Series("run.h5") as series:
        for step, mass in enumerate([1, 10, 1]):
            masses = mass * (1 + points[:, 0])
            series.append(step, map=hp.estimate_density(points, 4, masses=masses, method="ngp", project="z", box=1))
    return series


def test_a_gif_has_one_color_scale_and_each_time(command, brightening, folder):
    command("plot run.h5 --fps 5 --dpi 50 -o run.gif")
    with Image.open("run.gif") as movie:
        frames = [np.asarray(each.convert("RGB"), int) for each in ImageSequence.Iterator(movie)]
        assert (len(frames), movie.info["duration"]) == (3, 200)
    height, width, _ = frames[0].shape
    middle, bar = (height // 2, width // 3), np.s_[:, int(0.85 * width) :]
    assert frames[1][middle].sum() > frames[0][middle].sum() + 150
    assert_array_equal(frames[1][bar], frames[0][bar])
    rows, columns = np.nonzero((frames[2] != frames[0]).any(axis=2))  # only the caption differs
    assert len(rows) and rows.max() < height / 4 and columns.max() < width / 2


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffprobe"), reason="there is no FFmpeg")
def test_an_mp4_of_a_turn_on_two_ranks(folder):
    hpcparticles(f"density halo.npy --turn 3 {SMALL} --dpi 33 -o a:b.mp4", 2)
    probe = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of csv=p=0 file:a:b.mp4"
    assert subprocess.check_output(probe.split(), text=True).strip() == "3"
    assert not list(folder.glob(".*"))


def test_captions():
    assert captions([{"redshift": 2.0, "time": 0.3}, {"redshift": 1.996}], [0, 1]) == ["z = 2.000", "z = 1.996"]
    assert captions([{"timestep": 500, "frame": 1}], [500]) == ["step 500"]
    assert captions([{}, {}], [0, 0.25]) == ["t = 0.000", "t = 0.250"]


def test_a_dry_run_counts_the_frames(command, names):
    said = command(f"density {names} --project z --grid 256 --dry-run --ranks 2 -o run.h5")
    assert "about 2.0 MiB" in said and "each frame on one rank" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("density halo.npy two.npy --grid 4 -o out.fits", ".gif"),
        ("density halo.npy --turn 0 -o out.gif", "--turn must be at least 1"),
        ("density halo.npy --turn 3 --fps 500 -o out.gif", "--fps must be"),
        ("density halo.npy --turn 3 -o out.mp4", "ffmpeg"),
        ("density halo.npy missing.npy -o out.gif", "missing.npy"),
        ("density halo.npy two.npy --frames all -o out.gif", "one file"),
        ("density plane.npy plane.npy --center densest --width 1 -o out.gif", "plane"),
        ("density plane.npy --turn 3 -o out.gif", "--turn needs particles in space"),
    ],
)
def test_refusals(command, folder, monkeypatch, line, message):
    monkeypatch.setenv("PATH", "")
    np.save("plane.npy", np.random.default_rng(0).random((50, 2)))
    assert message in command(line, 2)
    assert not list(itertools.chain(folder.glob("out*"), folder.glob(".*")))


def test_a_turn_with_no_width_can_be_planned(command):
    assert "4 frames" in command("density halo.npy --turn 4 --center densest --dry-run -o turn.gif")


@pytest.mark.slow
def test_the_search_for_the_peak_keeps_to_the_bound(folder):
    """Nearly all the particles are in the clump."""
    np.save("clump.npy", np.random.default_rng(0).normal(size=(150_000, 3)))
    found, peaks = [], []
    for memory in (INTERPRETER_BYTES + (7 << 20), None):
        tracemalloc.start()
        found.append(steady.survey(Driver(backend="cpu"), hp.open_particles("clump.npy"), None, None, True, memory))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 7 << 20 < peaks[1]
    assert_allclose(*(steady.followed_peak([each]) for each in found), atol=1e-9)


@pytest.mark.slow
def test_a_movie_takes_the_bound_that_its_refusal_names(command, names):
    line = f"density {names} --periodic --center densest --width 2 {SMALL} --dpi 20 -o run.gif --memory"
    bound = re.search(r"at least (\d+) MiB", command(f"{line} 10MiB", 2))[1]
    assert "4 of 12 × 12" in command(f"{line} {bound}MiB")


def test_a_turn_of_a_tilted_box(command, folder):
    writers.xyz(folder / "cell.xyz", extended=True, cell="8 0 0 2 8 0 0 0 8")
    command(f"density cell.xyz --turn 3 --center 1,2,3 --width 6 {SMALL} -o turn.h5")
    view = {"center": (1, 2, 3), "width": 6, "project": (-(0.75**0.5), 0, -0.5), "up": "y", "method": "cic"}
    assert_allclose(images("turn.h5")[2].values, hp.estimate_density("cell.xyz", 12, **view).values, atol=1e-9)
