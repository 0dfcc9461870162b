"""The box and the period: the caller's word, else the input's, else the extent."""

import ase.build
import numpy as np
import pytest
import snapshots
from clouds import cloud
from commands import ROOT, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

POINTS, CUBE = cloud("uniform", 200), (np.zeros(3), np.ones(3))
SHEARED = np.array([[1.0, 0, 0], [0.4, 1, 0], [0, 0, 1]])
JOBS = {
    "density": lambda particles, **options: hp.estimate_density(particles, 4, **options),
    "stamps": lambda particles, **options: hp.stamps(particles, [[0.1] * 3], 4, width=0.4, method="cic", **options),
    "tessellate": hp.tessellate,
    "triangulate": hp.triangulate,
    "interpolate": lambda particles, **options: hp.interpolate(particles, "mass", grid=3, **options),
    "stencils": lambda particles, **options: hp.build_stencils(particles, 5, **options),
    "nearest": lambda particles, **options: hp.query_nearest(particles, POINTS[:4], 2, **options),
    "ball": lambda particles, **options: hp.query_ball(particles, 0.2, **options),
}


def declared(points, **geometry):
    return hp.Particles(points, np.ones(len(points)), **geometry)


@pytest.mark.parametrize("job", JOBS)
def test_the_period_follows_the_input_unless_the_caller_speaks(team, job):
    slab = declared(team.part(POINTS), box=CUBE, periodic=(True, True, False))
    for asked, expected in ((None, (True, True, False)), (False, (False,) * 3), (True, (True,) * 3)):
        domain = JOBS[job](slab, periodic=asked, **team.options).domain
        assert domain.periodic == expected
        assert_array_equal([domain.lo, domain.hi], CUBE)


@pytest.mark.parametrize("job", JOBS)
def test_a_period_is_never_guessed(job):
    with pytest.raises(hp.InputError, match="give `box`"):
        JOBS[job](declared(POINTS), periodic=(True, False, False))


@pytest.mark.parametrize("job", JOBS)
def test_an_upright_box_is_not_the_period_of_a_tilted_one(job):
    crystal = declared(POINTS @ SHEARED, lattice=SHEARED, origin=np.zeros(3), periodic=(True,) * 3)
    with pytest.raises(hp.InputError, match="tilted"):
        JOBS[job](crystal, box=2)
    assert JOBS[job](crystal, box=2, periodic=False).domain.lattice is None


def test_a_job_that_cannot_take_a_tilted_box_refuses_it():
    with pytest.raises(hp.InputError, match="tilted"):
        hp.find_halos(POINTS @ SHEARED, box=SHEARED, periodic=True)


def test_the_cells_of_a_declared_crystal_are_all_alike(folder):
    bcc = ase.build.bulk("Fe", "bcc", a=1, cubic=True).repeat(3)
    bcc.positions += np.random.default_rng(0).integers(-2, 3, (len(bcc), 3)) * 3  # unwrapped
    bcc.write("bcc.extxyz")
    hpcparticles("tessellate bcc.extxyz -o cells.h5")
    assert_allclose(hp.load("cells.h5").volumes, 0.5)
    hpcparticles("tessellate bcc.extxyz --no-periodic -o open.h5")
    assert not hp.load("open.h5").domain.has_walls


@pytest.mark.rerun(periodic=(True, True, False))
@pytest.mark.parametrize("periodic", [(False,) * 3, (True, True, False)])
@pytest.mark.parametrize("edges", [np.eye(3), SHEARED], ids=["upright", "tilted"])
def test_declared_sides_give_way_to_particles_outside(team, periodic, edges):
    geometry = {"box": CUBE} if edges is not SHEARED else {"lattice": edges, "origin": np.zeros(3)}
    points = (POINTS * [1, 1, 3] - [0, 0, 1]) @ edges
    cells = hp.tessellate(declared(team.part(points), periodic=periodic, **geometry), **team.options)
    volumes = team.join(cells.volumes)
    assert volumes.min() > 0
    expected = np.ptp(points[:, 2]) if any(periodic) else np.ptp(points, axis=0).prod()
    assert volumes.sum() == pytest.approx(expected)


def test_lengths_and_angles_are_not_taken_for_corners():
    with pytest.raises(hp.InputError, match="lengths and angles"):
        hp.tessellate(10 * POINTS, box=[10, 10, 10, 90, 90, 90], periodic=True)
    assert hp.tessellate(10 * POINTS, box=([10] * 3, [90] * 3), periodic=True).volumes.sum() == pytest.approx(80**3)
    assert hp.tessellate(10 + 80 * POINTS, box=[10, 10, 10, 90, 90, 90]).volumes.sum() == pytest.approx(80**3)


@pytest.mark.parametrize(("share", "periodic"), [(1, (True,) * 3), (0.5, None)])
def test_a_comoving_box_that_holds_all_its_matter_is_periodic(tmp_path, share, periodic):
    path = snapshots.gadget4(tmp_path / "box.hdf5", 50 * POINTS, 50.0, share * snapshots.particle_mass(200, 50))
    assert hp.read_particles(path).periodic == hp.open_particles(path).periodic == periodic


def test_a_run_that_says_it_is_open_stays_open(tmp_path):
    mass = snapshots.particle_mass(200, 50)
    path = snapshots.gadget4(tmp_path / "box.hdf5", 50 * POINTS, 50.0, mass, PeriodicBoundariesOn=0)
    assert not any(hp.estimate_density(hp.read_particles(path), 4).domain.periodic)


RESULTS = {
    "dimers": lambda: hp.pack("dimer", (9, 8), periodic=(True, False)),
    "spheres": lambda: hp.pack("sphere", 5),
    "halftone": lambda: hp.stipple(np.full((10, 20), 0.5), iterations=2),
    "cells": lambda: hp.tessellate(POINTS @ SHEARED, lattice=SHEARED, periodic=True),
    "simplices": lambda: hp.triangulate(POINTS, box=1, periodic=True),
    "stencils": lambda: hp.build_stencils(POINTS, 4, box=2, order="hilbert"),
    "values": lambda: hp.interpolate(POINTS, POINTS[:, 0], POINTS / 2, box=1, periodic=True),
    "stamps": lambda: hp.stamps(POINTS, POINTS[:9], 2, width=0.1, method="ngp", box=1, periodic=True),
}


@pytest.mark.parametrize(("kind", "volume"), list(zip(RESULTS, [72, 125, 200, 1, 1, 8, 1, 1])))
def test_any_result_that_holds_points_is_an_input(tmp_path, kind, volume):
    result = RESULTS[kind]()
    hp.save(result, tmp_path / "result.h5")
    direct = hp.tessellate(result)
    assert direct.domain == result.domain
    assert direct.volumes.sum() == pytest.approx(volume)
    for given in (hp.load(tmp_path / "result.h5"), hp.read_particles(tmp_path / "result.h5"), tmp_path / "result.h5"):
        assert_allclose(hp.tessellate(given).volumes, direct.volumes)


def test_a_released_packing_is_periodic():
    assert hp.tessellate(ROOT / "tests/fixtures/pack-1.h5").domain.periodic == (True, True)


def test_a_result_with_no_points_is_refused(tmp_path):
    hp.save(image := hp.estimate_density(POINTS, 3), tmp_path / "map.h5")
    for given in (image, tmp_path / "map.h5"):
        with pytest.raises(hp.InputError, match="holds no points"):
            hp.tessellate(given)


@pytest.mark.filterwarnings("ignore::hpcparticles.InputWarning")
def test_a_part_of_a_periodic_box_is_open():
    points = np.random.default_rng(0).random((500, 3))
    particles = declared(points, box=(np.zeros(3), np.ones(3)), periodic=(True,) * 3)
    slab = hp.estimate_density(particles, 4, box=([0, 0, 0], [1, 1, 0.5]), method="ngp")
    assert slab.domain.periodic == (True, True, False)
    assert slab.mass_out == pytest.approx((points[:, 2] <= 0.5).sum())
    assert hp.estimate_density(particles, 4, box=0.5, periodic=True, method="ngp").mass_out == pytest.approx(500)
    with pytest.raises(hp.InputError, match="neither the input's periodic box"):
        hp.estimate_density(particles, 4, box=1.5)


def test_an_open_box_has_no_spectrum_unless_the_caller_says(folder):
    hp.save(declared(cloud("uniform", 200), box=(np.zeros(3), np.ones(3)), periodic=(False,) * 3), "open.h5")
    with pytest.raises(hp.InputError, match="declares its box open"):
        hp.power_spectrum("open.h5", 4)
    hpcparticles("spectrum open.h5 --periodic --grid 4 -o spectrum.h5")


def test_saving_replaces_no_file_behind_a_chain_of_results(folder):
    np.savetxt("points.csv", cloud("uniform", 50), delimiter=",", header="x,y,z", comments="")
    stamps = hp.stamps(cloud("uniform", 200), "points.csv", 4, width=0.5, method="cic")
    hp.save(stamps, "stamps.h5")
    chains = [
        (hp.tessellate(hp.tessellate("points.csv")), "points.csv"),
        (hp.interpolate(cloud("uniform", 200), np.ones(200), "points.csv"), "points.csv"),
        (hp.lens(stamps, critical_density=1e6), "points.csv"),
        (hp.lens(hp.load("stamps.h5"), critical_density=1e6), "stamps.h5"),
    ]
    for result, path in chains:
        with pytest.raises(hp.InputError, match="overwrite"):
            hp.save(result, path)


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("shear", [0, 2.5])
def test_a_box_may_be_three_edges(dims, shear):
    from ase.cell import Cell

    edges = np.array([[4, 0, 0], [shear, 5, 0], [0, 0, 6]])
    points = np.random.default_rng(0).random((50, dims)) * 4
    for box in (edges, edges.tolist(), edges.ravel().tolist(), Cell(edges)):
        cells = hp.tessellate(points, box=box, periodic=True)
        assert cells.volumes.sum() == pytest.approx(20 if dims == 2 else 120)
        assert (cells.domain.lattice is None) == (shear == 0)
