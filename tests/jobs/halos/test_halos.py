"""Groups against SciPy's connected components, and what they carry against sums over all particles."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array, csgraph
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation.web import cosmic_web
from hpcparticles.parallel.monitor import Monitor

WRAPPING = {"box": 1, "periodic": True}


def clumps(count, seed=0):
    """In the unit cube. One clump lies across its corner."""
    rng = np.random.default_rng(seed)
    centers = np.r_[np.zeros((1, 3)), rng.random((7, 3))][rng.integers(8, size=count)]
    points = centers + rng.normal(size=(count, 3)) * 0.05 * rng.random((count, 1)) ** 2
    return np.where(rng.random((count, 1)) < 0.5, rng.random((count, 3)), points) % 1


def components(points, length, periodic=True):
    pairs = cKDTree(points, boxsize=np.where(periodic, 1, [100] * 3)).query_pairs(length, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T.astype(np.int32)), (len(points),) * 2)
    return csgraph.connected_components(graph)[1]


def numbered(sets, least):
    """By falling size, and then by first row. A negative set is none."""
    names, firsts, places, sizes = np.unique(sets, True, True, True)
    sizes[names < 0] = 0
    numbers = np.argsort(np.lexsort((firsts, -sizes)))
    return np.where(sizes >= least, numbers, -1)[places]


def offsets(points, center):
    return (points - center + 0.5) % 1 - 0.5


@pytest.mark.rerun(length=0.03, blocks=5)
@pytest.mark.parametrize("blocks", [None, 5])
@pytest.mark.parametrize(
    ("length", "periodic"), [(0.004, True), (0.03, True), (0.07, (True, False, True)), (0.09, False), (0.7, True)]
)
def test_groups_are_the_connected_components(team, length, periodic, blocks):
    points = clumps(2000 if length < 0.5 else 300)
    options = {"box": 1, "periodic": periodic, "blocks": blocks, "threads": 2, **team.options}
    halos = hp.find_halos(team.part(points), linking_length=length, min_members=2, **options)
    expected = numbered(components(points, length, periodic), 2)
    assert_array_equal(team.join(halos.labels), expected)
    assert_array_equal(halos.sizes, np.bincount(expected[expected >= 0]))


@pytest.mark.parametrize("blocks", [1, 7])
def test_particles_exactly_one_length_apart_are_friends(team, blocks):
    nodes = np.indices((16,) * 3).reshape(3, -1).T / 16
    points = nodes[np.random.default_rng(0).integers(len(nodes), size=1300)]  # some coincide
    options = {"min_members": 1, "blocks": blocks, **WRAPPING, **team.options}
    for length, reference in [(1 / 16, 1.01 / 16), (np.nextafter(1 / 16, 0), 0.01)]:
        halos = hp.find_halos(team.part(points), linking_length=length, **options)
        assert_array_equal(team.join(halos.labels), numbered(components(points, reference), 1))


@pytest.mark.rerun
def test_sums_and_radii_match_brute_force(team):
    rng, points = np.random.default_rng(1), clumps(2500)
    masses, speeds = rng.uniform(0.5, 2, len(points)), rng.normal(size=points.shape)
    particles = hp.Particles(team.part(points), team.part(masses), dict(zip(("vx", "vy", "vz"), team.part(speeds).T)))
    halos = hp.find_halos(particles, min_members=10, blocks=3, **WRAPPING, **team.options)
    labels = team.join(halos.labels)
    assert_array_equal(labels, numbered(components(points, 0.2 / 2500 ** (1 / 3)), 10))
    assert len(halos.ids) >= 8 and list(halos.radii) == ["R200m"]
    for group, center in enumerate(halos.centers):
        own = labels == group
        assert halos.masses[group] == pytest.approx(masses[own].sum())
        assert_allclose(halos.velocities[group], np.average(speeds[own], 0, masses[own]))
        assert_allclose(masses[own] @ offsets(points[own], halos.centers_of_mass[group]), 0, atol=1e-12)
        distances = np.linalg.norm(offsets(points, center), axis=1)
        enclosed = masses[np.argsort(distances)].cumsum()
        radii = np.cbrt(enclosed / (4 / 3 * np.pi * 200 * masses.sum()))
        last = np.flatnonzero(radii >= np.sort(distances))[-1]
        assert_allclose([halos.radii["R200m"][group], halos.enclosed["R200m"][group]], [radii[last], enclosed[last]])


def test_the_peak_is_the_core_and_not_the_center_of_mass(team):
    rng = np.random.default_rng(0)
    cusp = rng.normal(size=(2000, 3)) * 0.03 * rng.random((2000, 1)) ** 2
    points = np.r_[cusp, rng.normal([0.06, 0, 0], 0.015, (1200, 3))] % 1
    halos = hp.find_halos(team.part(points), linking_length=0.02, **WRAPPING, **team.options)
    assert abs(offsets(halos.centers[0], 0)).max() < 1e-4 and halos.centers_of_mass[0, 0] > 0.02
    alone = hp.find_halos(team.part(points), linking_length=0.02, peaks=False, **WRAPPING, **team.options)
    assert not alone.radii
    assert_allclose(alone.centers, halos.centers_of_mass)


def test_a_filament_through_every_block_takes_few_rounds(team):
    points = np.full((3000, 3), 0.5)
    points[:, 0] = (0.7 + np.linspace(0, 0.8, len(points))) % 1  # longer than half the box, and across its side
    with Monitor().watching() as monitor:
        halos = hp.find_halos(
            team.part(points), linking_length=1e-3, blocks=128, peaks=False, **WRAPPING, **team.options
        )
    assert halos.sizes.tolist() == [3000] and 2 < monitor.counts["merge_rounds"] < 16
    assert_allclose(halos.centers_of_mass, [[0.1, 0.5, 0.5]])


@pytest.mark.parametrize("width", [0, 1e-3])
def test_dense_cores_cost_their_particles(width):
    """Their 10¹⁰ pairs would take minutes."""
    points = np.random.default_rng(0).normal(0.4, width, (300_000, 3))
    points[::2, 0] += 0.115
    particles = hp.Particles(points, types=np.arange(len(points)) % 3)
    halos = hp.find_halos(particles, linking_length=0.1, linked_types=[0, 1], backend="cpu", **WRAPPING)
    assert halos.sizes.tolist() == [150_000] * 2
    assert_allclose(halos.centers[:, 0], [0.515, 0.4], atol=1e-3)


@pytest.mark.rerun(blocks=6)
@pytest.mark.parametrize("blocks", [1, 6])
def test_gas_and_stars_join_their_nearest_dark_particle(team, blocks):
    points, types = clumps(2400), np.random.default_rng(2).choice([0, 1, 4], 2400)
    dark = points[types == 1]
    length = 0.2 / len(dark) ** (1 / 3)
    distances, nearest = cKDTree(dark, boxsize=1).query(points)
    expected = numbered(np.where(distances <= length, components(dark, length)[nearest], -1), 2)
    particles = hp.Particles(team.part(points), format="Gadget HDF5", types=team.part(types))
    halos = hp.find_halos(particles, min_members=2, blocks=blocks, **WRAPPING, **team.options)
    assert_array_equal(team.join(halos.labels), expected)


def test_the_radii_of_a_cosmology_hold_its_densities():
    web = cosmic_web(20**3)
    halos = hp.find_halos(web)
    cosmology, redshift = halos.cosmology, 0.5
    critical = cosmology.critical_density(redshift).to_value("Msun/Mpc3") / 1e10 / cosmology.h**2 / (1 + redshift) ** 3
    matter = cosmology.Om(redshift)
    virial = 18 * np.pi**2 + 82 * (matter - 1) - 39 * (matter - 1) ** 2
    for name, overdensity in {"R200": 200, "R500": 500, "Rvir": virial, "R200m": 200 * matter}.items():
        density = halos.enclosed[name][0] / (4 / 3 * np.pi * halos.radii[name][0] ** 3)
        assert density == pytest.approx(overdensity * critical, rel=1e-3)
    assert halos.enclosed["R200m"][0] == pytest.approx(1e5, rel=0.2)


def test_the_sides_of_an_open_box_do_not_set_the_mean_density_of_a_cosmology():
    web = cosmic_web(16**3)
    whole, cut_out = hp.find_halos(web), hp.find_halos(web, linking_length=0.8, box=(-200, 200), periodic=False)
    assert cut_out.radii["R200m"][0] == pytest.approx(whole.radii["R200m"][0], rel=1e-3)


@pytest.mark.parametrize(("form", "stars"), [("Gadget HDF5", 4), ("tipsy", 2)])
def test_linked_types_may_be_named(form, stars):
    particles = hp.Particles(np.outer(range(4), [1, 0, 0]), format=form, types=np.array([stars, stars, 1, 1]))
    options = {"linking_length": 1.5, "min_members": 1}
    assert hp.find_halos(particles, linked_types="Stars", **options).labels.tolist() == [0, 0, 0, -1]
    assert hp.find_halos(particles, linked_types=["stars", "1"], **options).sizes.tolist() == [4]
    with pytest.raises(hp.InputError, match="takes numbers, gas"):
        hp.find_halos(particles, linked_types=["dust"], **options)


def test_blocks_on_the_disk_give_the_same(team, tmp_path):
    points = team.part(clumps(60_000))
    points = hp.Particles(points, fields=dict(zip(("vx", "vy", "vz"), points.T)))
    whole = hp.find_halos(points, **WRAPPING, **team.options)
    with pytest.raises(hp.InputError, match=r"at least \d+ MiB") as refusal:
        hp.find_halos(points, memory="1MiB", **WRAPPING, **team.options)
    least = str(refusal.value).partition("at least ")[2].partition(" on")[0]
    spilled = hp.find_halos(points, memory=least, scratch=tmp_path, **WRAPPING, **team.options)
    assert team.size > 1 or isinstance(spilled.labels, np.memmap)
    assert_array_equal(spilled.labels, whole.labels)
    assert_allclose(spilled.centers, whole.centers, atol=1e-12)
    assert_allclose(spilled.velocities, whole.velocities)
    assert_allclose(spilled.radii["R200m"], whole.radii["R200m"])


def test_gadgets_own_groups(team, real_data):
    halos = hp.find_halos(real_data / "gadget4_box.hdf5", min_members=32, **team.options)
    with h5py.File(real_data / "fof_tab_040.hdf5") as file:
        sizes, centers, speeds = (file[f"Group/Group{name}"][:] for name in ("Len", "Pos", "Vel"))
        scale_factor = file["Header"].attrs["Time"]
    assert_array_equal(halos.sizes, sizes)
    distances, places = cKDTree(centers).query(halos.centers_of_mass)  # it orders equal sizes in another way
    assert distances.max() < 1e-4
    assert_array_equal(halos.sizes, sizes[places])
    assert_allclose(halos.velocities, speeds[places] / scale_factor, atol=0.01)


def test_massless_groups_and_particles_outside_the_box():
    points = [[9, 9, 9], [0.1, 0.1, 0.1], [0.2, 0.1, 0.1], [0.8, 0.8, 0.8]]
    particles = hp.Particles(np.array(points), fields=dict(zip(("vx", "vy", "vz"), np.transpose(points))))
    with pytest.warns(hp.InputWarning, match="outside"):
        halos = hp.find_halos(particles, masses=[1, 0, 0, 1], linking_length=0.2, min_members=1, box=1)
    assert (halos.labels.tolist(), halos.masses.tolist()) == ([-1, 0, 0, 1], [0, 1])
    assert_allclose(halos.centers, [[0.15, 0.1, 0.1], points[3]])
    assert_allclose(halos.velocities, halos.centers)
    assert halos.radii["R200m"][0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "linking_length"),
        ({"box": 1, "periodic": (True, True, False)}, "linking_length"),
        ({"linking_length": 0}, "linking_length"),
        ({"linking_length": np.nan}, "linking_length"),
        ({"linking_length": "2kpc"}, "no unit"),
        ({"min_members": 0, **WRAPPING}, "min_members"),
        ({"linked_types": [1], **WRAPPING}, "linked_types"),
    ],
)
def test_bad_input_is_refused(team, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.find_halos(team.part(clumps(50)), **options, **team.options)
