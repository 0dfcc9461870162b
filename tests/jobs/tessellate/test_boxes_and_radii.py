"""Cells in slabs and tilted boxes, with radii and in the plane."""

import csv
import itertools
import shutil

import numpy as np
import oracles
import pytest
from clouds import thin_shape
from commands import datasets, hpcparticles, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp

EDGES = {
    "upright": np.diag([1.0, 1.5, 0.8]),
    "tilted": np.array([[1.0, 0, 0], [0.4, 1.2, 0], [-0.3, 0.5, 0.9]]),
    "rotated and left-handed": np.array([[0.2, 1.0, 0.1], [1.1, 0.3, -0.2], [0.1, 0.4, 0.9]]),
}
CRYSTALS = {
    "fcc": (np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2, [[0, 0, 0]], [0, 12, 0, 0]),
    "bcc": (np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2, [[0, 0, 0]], [0, 6, 0, 8]),
    "hcp": (
        np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, (8 / 3) ** 0.5]]),
        [[0, 0, 0], [1 / 3, 2 / 3, 0.5]],
        [0, 12, 0, 0],
    ),
}


def crystal(name, cells):
    edges, basis, _ = CRYSTALS[name]
    return (np.indices((cells,) * 3).reshape(3, -1).T[:, None] + basis).reshape(-1, 3) @ edges, edges * cells


def tessellated(team, points, radii=None, **options):
    return hp.tessellate(
        team.part(points), radii=None if radii is None else team.part(radii), **team.options, **options
    )


@pytest.mark.rerun(sized=True, periodic=(0, 1, 1))
@pytest.mark.parametrize("sized", [False, True], ids=["plain", "radical"])
@pytest.mark.parametrize("periodic", [(0, 0, 0), (1, 0, 0), (0, 1, 1), (1, 1, 1), (0, 0), (0, 1), (1, 1)], ids=str)
@pytest.mark.parametrize("box", EDGES)
def test_every_mix_equals_qhull(team, box, periodic, sized):
    dims, periodic, rng = len(periodic), tuple(map(bool, periodic)), np.random.default_rng(5)
    edges, origin = EDGES[box][:dims, :dims], np.array([3.0, -2, 0.5])[:dims]
    points, radii = rng.random((14, dims)) @ edges, rng.random(14) ** 2 * 0.6 * sized
    volumes, areas, centroids = team.once(lambda: oracles.power_cells(points, edges, periodic, radii, copies=2))
    domain = {"box": (origin, origin + edges.diagonal())} if box == "upright" else {"lattice": edges, "origin": origin}
    for blocks in (None, 5):
        cells = tessellated(team, points + origin, radii if sized else None, periodic=periodic, blocks=blocks, **domain)
        assert_allclose(team.join(cells.volumes), volumes, rtol=1e-9, atol=1e-15)
        assert_allclose(team.join(cells.areas), areas, rtol=1e-9)
        assert_allclose(team.join(cells.centroids), centroids + origin, rtol=1e-9)
        assert_array_equal(team.join(np.diff(cells.neighbor_offsets)) == 0, volumes == 0)


@pytest.mark.parametrize("count", [1, 2, 300])
def test_shear_changes_no_cell(team, count):
    points = np.random.default_rng(count).random((count, 3))
    plain = tessellated(team, points, box=1, periodic=True)
    for blocks in (None, 4):
        sheared = tessellated(team, points, lattice=[[1, 0, 0], [17, 1, 0], [-40, 23, 1]], periodic=True, blocks=blocks)
        assert_allclose(sheared.volumes, plain.volumes, rtol=1e-9)
        assert_array_equal(sheared.neighbor_ids, plain.neighbor_ids)


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize("name", CRYSTALS)
def test_crystals_have_their_textbook_faces(team, name, cells):
    points, edges = crystal(name, cells)
    result = tessellated(team, points, lattice=edges, periodic=True)
    assert_allclose(result.volumes, abs(np.linalg.det(edges)) / len(points))
    assert (team.join(result.index) == [*CRYSTALS[name][2], 0, 0, 0, 0]).all()
    assert (np.diff(result.neighbor_offsets) == sum(CRYSTALS[name][2])).all()


@pytest.mark.parametrize("edges", [np.eye(3), [[1, 0, 0], [17, 1, 0], [-40, 23, 1]]])
def test_images_of_one_particle_at_equal_distances_all_cut(team, edges):
    for seed in range(6):
        points = np.unique(np.random.default_rng(seed).integers(4, size=(2 + seed, 3)), axis=0) / 4
        alone = hp.tessellate(points, box=1, periodic=True, backend="cpu", blocks=1).volumes
        found = team.join(tessellated(team, points, lattice=edges, periodic=True, blocks=4).volumes)
        assert found.sum() == pytest.approx(1, rel=1e-10)
        assert_allclose(found, alone, rtol=1e-9)


def test_thresholds_see_through_thermal_noise(team):
    points, edges = crystal("fcc", 4)
    points += np.random.default_rng(0).normal(0, 1e-3, points.shape)
    raw, clean = (
        tessellated(team, points, lattice=edges, periodic=True, **limits)
        for limits in ({}, {"min_face": "1%", "min_edge": 0.05})
    )
    assert team.join(np.diff(raw.neighbor_offsets)).mean() > 13.5
    assert (np.diff(clean.neighbor_offsets) == 12).all()
    assert (clean.index[:, :4] == [0, 12, 0, 0]).all()
    assert_array_equal(clean.volumes, raw.volumes)


@pytest.mark.rerun(kind="shell", count=300)
@pytest.mark.parametrize("kind", ["shell", "ring", "sheet", "helix"])
@pytest.mark.parametrize("count", [300, 1100])  # by rounds of ghosts, and with all particles in every block
def test_thin_shapes_fill_the_box(team, kind, count):
    points, radii = thin_shape(kind, count), np.random.default_rng(0).random(count) * 0.03
    for sizes in (None, radii):
        volumes = team.join(tessellated(team, points, sizes, box=1, periodic=True, blocks=3).volumes)
        assert volumes.sum() == pytest.approx(1, rel=1e-10)
        assert_allclose(
            volumes,
            hp.tessellate(points, radii=sizes, box=1, periodic=True, backend="cpu").volumes,
            rtol=1e-8,
            atol=1e-14,
        )


@pytest.mark.skipif(not shutil.which("voro++"), reason="voro++ is not on the path")
def test_a_radical_slab_equals_voro(folder):
    rng = np.random.default_rng(1)
    points, radii = rng.random((2000, 3)), rng.random(2000) * 0.05
    np.savetxt("atoms", np.c_[np.arange(2000), points, radii], fmt="%d" + " %.17g" * 4)
    run(["voro++", "-r", "-px", "-py", "-c", "%i %v %F %s", 0, 1, 0, 1, 0, 1, "atoms"])
    rows, volumes, areas, faces = np.loadtxt("atoms.vol").T
    cells, rows = hp.tessellate(points, box=1, periodic=(True, True, False), radii=radii), rows.astype(int)
    assert_array_equal(np.flatnonzero(cells.volumes), np.sort(rows))
    assert_allclose(np.c_[cells.volumes, cells.areas][rows], np.c_[volumes, areas], rtol=1e-5)
    assert_array_equal(np.diff(cells.neighbor_offsets)[rows], faces)


@pytest.mark.parametrize("periodic", list(itertools.product((False, True), repeat=2)), ids=str)
def test_each_axis_wraps_by_itself_in_every_job(team, periodic):
    points, flags = np.random.default_rng(2).random((300, 3)), (*periodic, False)
    options = {"box": 1, "periodic": flags, "blocks": 3, **team.options}
    tree, centers = cKDTree(points, boxsize=np.where(flags, 1, 9)), (np.indices((8,) * 3).reshape(3, -1).T + 0.5) / 8
    assert_array_equal(team.join(hp.build_stencils(team.part(points), 9, **options).indices), tree.query(points, 9)[1])
    assert_array_equal(
        team.join(hp.query_nearest(team.part(points), team.part(centers), 2, **options).indices),
        tree.query(centers, 2)[1],
    )
    owners = tree.query((np.indices((40,) * 3).reshape(3, -1).T + 0.5) / 40)[1]
    density = team.join(hp.estimate_density(team.part(points), 40, **options).values)
    assert_allclose(density.ravel(), 40**3 / np.bincount(owners)[owners])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lattice": [[1, 0, 0], [0, 1, 0], [1, 1, 0]]}, "singular"),
        ({"lattice": np.eye(2)}, "lattice must be 3 edges"),
        ({"radii": [0.1, -0.1, 0.1]}, "radii is negative"),
        ({"radii": [0.1, 0.1]}, "radii must have one entry"),
        ({"periodic": (True, False)}, "periodic"),
        ({"min_face": -1}, "min_face"),
        ({"box": 1, "lattice": np.eye(3)}, "not both"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(hp.InputError, match=cause):
        hp.tessellate(np.eye(3) / 2, **options)


def test_radii_by_type_and_by_column(folder):
    rng = np.random.default_rng(0)
    points, large = rng.random((40, 3)) @ EDGES["tilted"], rng.random(40) < 0.5
    radii = np.where(large, 0.2, 0.1)
    rows = "".join(
        f"{'Zr' if kind else 'Cu'} {x!r} {y!r} {z!r} {radius}\n"
        for kind, (x, y, z), radius in zip(large, points.tolist(), radii)
    )
    edges = " ".join(map(str, EDGES["tilted"].ravel()))
    (folder / "glass.xyz").write_text(f'40\nLattice="{edges}" Properties=species:S:1:pos:R:3:radius:R:1\n{rows}')
    expected = hp.tessellate(points, lattice=EDGES["tilted"], periodic=True, radii=radii)
    for given in ("Cu=0.1,Zr=0.2", "radius"):
        hpcparticles(f"tessellate glass.xyz --periodic --radii {given} -o cells.h5")
        assert_allclose(hp.load("cells.h5").volumes, expected.volumes)
    assert hp.estimate_density(hp.read_particles("glass.xyz"), 8, periodic=True).mass_out == pytest.approx(40)


def test_the_tilted_dump_on_three_ranks(folder, real_data):
    hpcparticles(f"tessellate {real_data}/conf.primitive.bcc.supercell.dump --periodic -o cells.h5", 3)
    found = datasets("cells.h5")
    assert_allclose(found["volumes"], np.full(27, 0.5), rtol=1e-6)
    assert (np.diff(found["neighbors/offsets"]) == 14).all()


def test_all_frames_in_one_table(folder, real_data):
    hpcparticles(f"tessellate {real_data}/LJsampletraj.gsd --periodic --frames all -o cells.csv", 2)
    with open("cells.csv") as file:
        table = np.array([[row[name] for name in ("frame", "id", "volume")] for row in csv.DictReader(file)], float)
    frames, ids, volumes = table.T.reshape(3, 4, 1000)
    assert_array_equal([frames, ids], np.indices((4, 1000)))
    assert_allclose(volumes.sum(axis=1), 10.772174**3, rtol=1e-6)
    assert_allclose(
        volumes[2], hp.tessellate(hp.read_particles(real_data / "LJsampletraj.gsd", frame=2), periodic=True).volumes
    )
