import numpy as np
import pytest
from clouds import cloud, lattice, thin_shape
from commands import hpcparticles
from numpy.testing import assert_allclose

import hpcparticles as hp

BASES = {
    "cubic": [[0, 0, 0]],
    "bcc": [[0, 0, 0], [0.5, 0.5, 0.5]],
    "fcc": [[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]],
    "two species": [[0, 0, 0], [0.2, 0.2, 0.2]],
}
PERIODIC = {"box": 1, "periodic": True}


def crystal(kind, side, noise=0.0):
    """Shuffled, and displaced by `noise` mean spacings."""
    rng = np.random.default_rng(side)
    points = (lattice(side)[:, None] + np.array(BASES[kind]) / side).reshape(-1, 3)
    return rng.permutation(points + rng.normal(size=points.shape) * noise / len(points) ** (1 / 3)) % 1


def method_for(team, points, **options):
    """A small view takes the whole input's method."""
    result = hp.estimate_density(team.part(points), 2, width=0.01, **PERIODIC | options, **team.options)
    return result.parameters["method"]


@pytest.mark.rerun(kind="bcc")
@pytest.mark.parametrize("kind", BASES)
def test_a_lattice_gives_a_flat_image_on_any_grid(team, kind):
    points = crystal(kind, 4)
    image = hp.estimate_density(team.part(points), (11, 7, 5), project="z", **PERIODIC, **team.options)
    assert image.parameters["method"] == "exact"
    assert_allclose(image.values, len(points), rtol=1e-9)


@pytest.mark.parametrize("side", [5, 19])
@pytest.mark.parametrize("kind", BASES)
def test_a_displaced_lattice_is_found(team, kind, side):
    assert method_for(team, crystal(kind, side, noise=0.1)) == "exact"


def test_a_lattice_that_long_waves_have_bent_is_found(team):
    points = crystal("cubic", 32)
    points += 1 / 32 * np.sin(2 * np.pi * np.roll(points, 1, axis=1))
    assert method_for(team, points % 1) == "exact"


def test_disordered_particles_keep_tess(team):
    melted = crystal("cubic", 12, noise=0.5)
    for points in (melted, cloud("uniform", 9000), cloud("clustered", 900), cloud("few"), thin_shape("sheet", 900)):
        assert method_for(team, points) == "tess"


def test_a_named_method_stays(team):
    assert method_for(team, crystal("cubic", 6), method="tess") == "tess"


def test_stamps_of_a_lattice_are_flat(team):
    stamps = hp.stamps(team.part(crystal("cubic", 20)), cloud("uniform", 2), 7, width=0.1, **PERIODIC, **team.options)
    assert stamps.parameters["method"] == "exact"
    assert_allclose(stamps.values, 0.1 * 20**3, rtol=1e-9)


@pytest.mark.parametrize("view", [{}, {"width": 0.2}], ids=["whole", "view"])
def test_a_lattice_that_is_read_in_chunks(folder, monkeypatch, view):
    np.save("lattice.npy", crystal("cubic", 24))
    monkeypatch.setattr("hpcparticles.jobs.density.plan.DensityPlanner.in_memory", lambda *given: None)
    monkeypatch.setattr("hpcparticles.inputs.source._MOST_CHUNK_ROWS", 2000)
    image = hp.estimate_density(hp.open_particles("lattice.npy"), 10, project="z", **PERIODIC, **view)
    assert image.parameters["method"] == "exact"
    assert_allclose(image.values, view.get("width", 1) * 24**3, rtol=1e-9)


def test_the_summary_names_the_method(folder):
    np.save("lattice.npy", crystal("fcc", 3))
    assert "by exact" in hpcparticles("density lattice.npy --grid 5 --box 1 --periodic -o out.h5").stdout


@pytest.mark.parametrize(
    ("name", "box", "method"), [("lcdm_gas_littleendian.dat", 50_000, "exact"), ("gadget4_box.hdf5", 50, "tess")]
)
def test_real_initial_conditions_and_a_real_evolved_box(team, real_data, name, box, method):
    assert method_for(team, hp.read_particles(real_data / name).positions / box) == method
