"""Shapes that fill an outline, and a packing's disks as the input of other jobs."""

import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from numpy.testing import assert_allclose, assert_array_equal
from shapes import disks_of

import hpcparticles as hp
from hpcparticles.jobs.pack.shape import Shape

ELL = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], float)
ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)


def reach(disks, angles):
    """How far the union extends in each direction."""
    return (np.outer(np.cos(angles), disks[:, 0]) + np.outer(np.sin(angles), disks[:, 1]) + disks[:, 2]).max(axis=1)


@pytest.mark.parametrize(
    ("name", "symmetry", "true_reach"),
    [
        ("ellipse:1.84", 2, np.hypot(1.84 * np.cos(ANGLES), np.sin(ANGLES)) / (1.84 * np.pi) ** 0.5),
        ("spherocylinder:1.75", 2, (0.75 * abs(np.cos(ANGLES)) + 1) / (np.pi + 3) ** 0.5),
        ("polygon:4", 4, np.maximum(abs(np.cos(ANGLES)), abs(np.sin(ANGLES))) / 2**0.5),
    ],
    ids=["ellipse", "spherocylinder", "square"],
)
def test_a_named_shape_is_as_near_its_outline_as_it_says(name, symmetry, true_reach):
    shape = Shape.parse(name)
    assert (shape.area, shape.symmetry) == (1, symmetry)
    assert Shape.parse(shape.disks).area == pytest.approx(1)
    short = true_reach / (1 - shape.missing_area) ** 0.5 - reach(shape.disks, ANGLES)
    assert -1e-12 < short.min() < short.max() < shape.outline_gap * 1.001 < 0.002
    coarse = Shape.parse(name, 6)
    assert len(coarse.disks) == 6
    assert coarse.outline_gap > 3 * shape.outline_gap


@pytest.mark.parametrize(("name", "published"), [("ellipse:1.84", 0.584), ("polygon:4", 0.528)])
def test_coverage_is_the_published_one(name, published):
    assert hp.pack(name, 20, runs=10).parameters["coverage_mean"] == pytest.approx(published, abs=0.01)


def test_disks_fill_any_outline_from_inside(tmp_path):
    np.savetxt(
        tmp_path / "ell.csv", np.vstack([ELL, ELL[:1]])[::-1, ::-1] + 7, delimiter=",", header="y,x", comments=""
    )
    shape = Shape.parse(hp.read_shape(tmp_path / "ell.csv"), 60)
    disks = shape.disks - [*(shape.disks[:, :2] - shape.disks[:, 2:]).min(axis=0), 0]
    rims = disks[:, None, :2] + disks[:, None, 2:] * 0.999 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    assert len(disks) == 60
    assert Polygon(ELL).contains_points(rims.reshape(-1, 2)).all()
    assert 0.99 < shape.area / 3 == pytest.approx(1 - shape.missing_area)
    assert (
        (np.hypot(*(ELL[:, None] - disks[:, :2]).T).T - disks[:, 2]).min(axis=1).max()
        <= shape.outline_gap + 1e-6
        < 0.02
    )


@pytest.mark.parametrize(
    ("shape", "disks", "message"),
    [
        ("ellipse:0.5", None, "length over the width"),
        ("ellipse", None, "ellipse:ASPECT"),
        ("polygon:2", None, "from 3"),
        ("polygon:4", 0, "at least 1"),
        ("dimer", 5, "disks applies to"),
        ([[0, 0], [1, 1], [1, 0], [0, 1]], None, "crosses itself"),
        ([[0, 0], [1, 1], [2, 2]], None, "too little area"),
        ([[0, 0], [1, np.nan], [2, 0]], None, "finite"),
    ],
)
def test_bad_shapes(shape, disks, message):
    with pytest.raises(hp.InputError, match=message):
        hp.pack(shape, 9, disks=disks)


def test_a_packing_goes_on_as_its_disks(team):
    packing = hp.pack("dimer", 7, **team.options)
    disks = packing.to_particles(team.comm)
    assert_allclose(team.join(disks.positions), disks_of(team.join(packing.poses), packing.disks).reshape(-1, 2) % 7)
    assert_array_equal(team.join(disks.fields["shape"]), np.arange(2 * packing.count) // 2)
    assert team.join(hp.tessellate(disks, radii="radius", **team.options).volumes).sum() == pytest.approx(49)


@pytest.mark.parametrize("shapes", [["dimer", "disk", "chain:3"], ["disk"] * 3])
def test_a_saved_packing_goes_on_as_its_disks(team, tmp_path, shapes):
    packing = hp.pack(shapes, 7, scales=[1, 0.9, 0.8], periodic=(True, False), **team.options)
    hp.save(packing, path := team.once(lambda: tmp_path / "packing.h5"), comm=team.comm)
    disks = packing.to_particles(team.comm)
    read = hp.read_particles(path, dataset="disks", fields=["radius", "shape"], comm=team.comm)
    assert read.periodic == (True, False)
    assert_array_equal(team.join(read.positions), team.join(disks.positions))
    for name in ("radius", "shape"):
        assert_array_equal(team.join(read.fields[name]), team.join(disks.fields[name]))
    volumes = team.join(hp.tessellate(disks, radii="radius", **team.options).volumes)
    centers = (packing, hp.read_particles(path, fields=["radius"], comm=team.comm)) if len(packing.disks) == 3 else ()
    for source in (hp.open_particles(path, dataset="disks", fields=["radius"], comm=team.comm), *centers):
        assert_allclose(team.join(hp.tessellate(source, radii="radius", **team.options).volumes), volumes)


def test_each_further_disk_fills_more_of_an_ellipse():
    lacks = [Shape.parse("ellipse:2", count).missing_area for count in range(1, 7)]
    assert (np.diff(lacks) < 0).all()


def test_too_few_disks_get_a_warning():
    with pytest.warns(hp.InputWarning, match="lack 64% of the outline's area"):
        hp.pack(ELL, 5, disks=1)


def test_a_few_thin_shapes_need_few_voxels():
    packing = hp.pack("ellipse:100", 14, coverage=0.04)
    assert packing.count == 8
    assert packing.history["voxels"].max() < 100_000


@pytest.mark.parametrize("name", ["beads.h5", "beads.xyz"])
def test_a_job_loads_the_field_that_it_names_from_a_file_that_is_read_whole(tmp_path, name):
    packing = hp.pack("sphere", 4, scales=[1, 0.6])
    hp.save(packing, tmp_path / name)
    assert_allclose(hp.tessellate(tmp_path / name, radii="radius").radii, packing.disks[packing.kinds, 2], rtol=1e-6)
