import dataclasses
import pickle

import h5py
import matplotlib
import numpy as np
import pytest
import writers
from clouds import cloud
from commands import ROOT, assert_same_results, datasets, hpcparticles
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_equal
from PIL import Image

import hpcparticles as hp

POINTS = cloud("uniform", 90)
IMAGE = np.linspace(0.2, 1, 24) * np.ones((16, 1))
JOBS = {
    "density": lambda own, **how: hp.estimate_density(own, (7, 5, 6), weight={"w": own[:, 0]}, **how),
    "thin density": lambda own, **how: hp.estimate_density(own, (2, 5, 6), project=(1, 2, 3), method="cic", **how),
    "spectrum": lambda own, **how: hp.power_spectrum(own, 6, box=1, poles=(0, 2), **how),
    "tessellate": lambda own, **how: hp.tessellate(
        own, box=1, periodic=True, shapes=True, ids=(own[:, 0] * 1e9).astype(int), **how
    ),
    "stencils": lambda own, **how: hp.build_stencils(own, 12, order="z", operators=["dx"], **how),
    "nearest": lambda own, **how: hp.query_nearest(own, own / 2, 3, **how),
    "balls": lambda own, **how: hp.query_ball(own, 0.2, **how),
    "halftone": lambda own, **how: hp.stipple(IMAGE, iterations=0, quality=True, **how),
    "pack": lambda own, **how: hp.pack("dimer", 7, runs=2, **how),
}


def pixels(figure, path):
    figure.savefig(path, dpi=40)
    return np.asarray(Image.open(path)).astype(int)


def assert_alike(found, expected, name):
    """Up to the rounding by which ranks differ."""
    if isinstance(expected, dict):
        assert set(found) == {key for key, value in expected.items() if value is not None}, name
        for key in found:
            if not str(key).endswith("_seconds"):
                assert_alike(found[key], expected[key], f"{name}[{key}]")
    elif np.asarray(expected).dtype.kind in "fiub":
        assert np.shape(found) == np.shape(expected), name
        assert_allclose(np.asarray(found, float), np.asarray(expected, float), atol=1e-9, err_msg=name)
    else:
        assert_equal(found, expected, name)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.rerun(job="tessellate")
def test_a_result_comes_back_as_it_was_saved(team, tmp_path, job):
    first, second = (team.once(lambda name=name: tmp_path / name) for name in ("first.h5", "second.h5"))
    result, alone = JOBS[job](team.part(POINTS), **team.options), JOBS[job](POINTS, backend="cpu")
    hp.save(result, first, comm=team.comm)
    whole = hp.load(first)
    assert type(whole) is type(alone)
    assert (whole.domain, whole.base_units) == (alone.domain, alone.base_units)
    for field in filter(lambda field: field.compare, dataclasses.fields(alone)):
        assert_alike(getattr(whole, field.name), getattr(alone, field.name), field.name)
    hp.save(hp.load(first, comm=team.comm), second, comm=team.comm)
    assert_same_results(first, second, 0)
    assert len(repr(result)) < 100
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("job", ["density", "tessellate", "stencils", "pack"])
@pytest.mark.rerun(job="density")
def test_parts_draw_the_picture_of_the_whole(team, tmp_path, job):
    figure = hp.plot(JOBS[job](team.part(POINTS), **team.options), comm=team.comm)
    if team.rank == team.size - 1:
        found, expected = pixels(figure, tmp_path / "a.png"), pixels(hp.plot(JOBS[job](POINTS)), tmp_path / "b.png")
        assert found.std() > 5
        assert abs(found - expected).mean() < 0.05


def test_a_part_is_never_taken_for_the_whole(tmp_path):
    part = dataclasses.replace(JOBS["density"](POINTS), ranks=3)
    with pytest.raises(hp.InputError, match="held by 3 ranks"):
        hp.save(part, tmp_path / "out.h5")
    with pytest.raises(hp.InputError, match="one part"):
        hp.plot(part)


@pytest.mark.parametrize("job", JOBS)
def test_plot_draws_into_an_axes_and_leaves_matplotlib_alone(job):
    figure, before = Figure(), dict(dict.items(matplotlib.rcParams))
    axes, other = figure.subplots(1, 2)
    assert hp.plot(JOBS[job](POINTS), ax=axes) is figure
    assert axes.has_data()
    assert not other.has_data()
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_a_script_and_a_command_write_the_same_file_and_picture(folder):
    writers.gadget_hdf5(folder / "snapshot")
    hpcparticles("density snapshot --grid 9 --project z -o command.h5 --png command.png")
    result = hp.estimate_density(hp.read_particles("snapshot"), 9, project="z")
    hp.save(result, "script.h5")
    hp.plot(result).savefig("script.png")
    assert_same_results("command.h5", "script.h5")
    with h5py.File("command.h5") as first, h5py.File("script.h5") as second:
        assert_equal(dict(first.attrs), dict(second.attrs))
    assert_equal(np.asarray(Image.open("command.png")), np.asarray(Image.open("script.png")))


@pytest.mark.parametrize(
    "kind",
    [
        "sample",
        "density",
        "spectrum",
        "tessellate",
        "stencils",
        "neighbors",
        "halftone",
        "pack",
        "stamps",
        "lens",
        "triangulate",
        "interpolate",
        "halos",
        "profiles",
    ],
)
def test_format_1_loses_nothing_on_its_way_through_load_and_save(team, tmp_path, kind):
    old, new = ROOT / "tests" / "fixtures" / f"{kind}-1.h5", team.once(lambda: tmp_path / "new.h5")
    hp.save(hp.load(old, comm=team.comm), new, comm=team.comm)
    assert_equal(datasets(new), datasets(old))
    with h5py.File(old) as first, h5py.File(new) as second:
        assert_equal(dict(second.attrs) | {"version": ""}, dict(first.attrs) | {"version": ""})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({}, "not a result"),
        ({"kind": "density", "format_version": 99}, "format version 99, so it needs a later"),
        ({"kind": "checkpoint", "format_version": 1}, "checkpoint file, not a result"),
        ({"kind": "density", "format_version": 1}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, attributes, message):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs.update(attributes)
    with pytest.raises(hp.InputError, match=message):
        hp.load(tmp_path / "other.h5")


@pytest.mark.parametrize(
    ("kind", "path", "change"),
    [
        ("stamps", "widths", lambda widths: widths[:1]),
        ("lens", "shear_1", lambda shear: shear[:, :3]),
        ("lens", "sides", lambda sides: sides[:1]),
        ("density", "density", lambda values: values[0]),
        ("spectrum", "power", lambda power: power[1:]),
        ("tessellate", "volumes", lambda volumes: volumes[1:]),
        ("tessellate", "neighbors/offsets", lambda offsets: offsets + (offsets > 0)),
        ("tessellate", "faces/offsets", lambda offsets: np.r_[0, offsets[-2:0:-1], offsets[-1]]),
        ("triangulate", "simplices", lambda simplices: simplices + 1),
        ("stencils", "indices", lambda indices: indices - 1),
        ("stencils", "operators/laplacian", lambda weights: weights[:, 1:]),
        ("neighbors", "distances", lambda distances: distances[1:]),
        ("interpolate", "gradients", lambda gradients: gradients[:, :2]),
        ("halftone", "points", lambda points: points[:, :1]),
        ("pack", "times", lambda times: times[1:]),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, kind, path, change):
    (tmp_path / "bad.h5").write_bytes((ROOT / "tests" / "fixtures" / f"{kind}-1.h5").read_bytes())
    with h5py.File(tmp_path / "bad.h5", "r+") as file:
        values, attributes = file[path][:], dict(file[path].attrs)
        del file[path]
        file.create_dataset(path, data=change(values)).attrs.update(attributes)
    with pytest.raises(hp.InputError, match=f"do not fit together.*/{path}"):
        hp.load(tmp_path / "bad.h5")


def test_a_suffix_is_obeyed_or_refused(tmp_path):
    packing = JOBS["pack"](POINTS)
    for name, start in {
        "a.SVG": b"<?xml",
        "a.png": b"\x89PNG",
        "a.pdf": b"%PDF",
        "a.json": b"{",
        "a": b"\x89HDF",
        "a.007": b"\x89HDF",
    }.items():
        hp.save(packing, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    for name in ("a.npy", "a.txt", "a.h5.gz"):
        with pytest.raises(hp.InputError, match="must end in one of"):
            hp.save(packing, tmp_path / name)
        assert not (tmp_path / name).exists()


def test_frames_are_saved_one_to_a_file(team, tmp_path):
    folder, frames = team.once(lambda: tmp_path), [POINTS, POINTS[:40] / 2]
    cells = (hp.tessellate(team.part(frame), box=1, **team.options) for frame in frames)
    hp.save_frames(cells, folder / "cells.h5", comm=team.comm)
    for number, frame in enumerate(frames):
        assert_allclose(hp.load(folder / f"cells.000{number}.h5").volumes, hp.tessellate(frame, box=1).volumes)
