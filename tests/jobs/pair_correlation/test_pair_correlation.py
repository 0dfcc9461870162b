import numpy as np
import pytest
from clouds import cloud, lattice
from commands import ROOT, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from periodic_cells import CELLS, all_pairs, atoms_in

import hpcparticles as hp


def histogram(distances, edges, weights=None):
    """No shell holds its outer edge."""
    shells = np.searchsorted(edges, distances.ravel(), "right")
    weights = None if weights is None else np.broadcast_to(weights, distances.shape).ravel()
    return np.bincount(shells, weights, len(edges) + 1)[1:-1]


@pytest.mark.rerun(name="sheared")
@pytest.mark.parametrize("name", CELLS)
def test_counts_and_weights_in_any_cell_equal_brute_force(team, name):
    cell, edges = CELLS[name], np.linspace(0, 1.37, 15)
    points, weights = atoms_in(cell, 70), np.linspace(-1, 3, 70)
    distances = np.linalg.norm(all_pairs(cell, points, points, edges[-1]), axis=3)
    distances[distances == 0] = np.inf
    products = (weights[:, None] * weights)[:, None]
    for blocks in (None, 3):
        options = {"blocks": blocks, **cell.options, **team.options}
        plain = hp.pair_correlation(team.part(points), edges, **options)
        assert_array_equal(plain.counts, histogram(distances, edges))
        weighted = hp.pair_correlation(team.part(points), edges, weights=team.part(weights), **options)
        assert_allclose(weighted.sums, histogram(distances, edges, products))
    if all(cell.periodic):
        dims = len(cell.edges)
        shares = np.diff(edges**dims) * (np.pi if dims == 2 else 4 * np.pi / 3) / abs(np.linalg.det(cell.edges))
        assert_allclose(plain.values, plain.counts / (70 * 69 * shares))
        assert_allclose(weighted.xi, weighted.sums / ((products.sum() - weights @ weights) * shares) - 1)


@pytest.mark.rerun(kind="lattice")
@pytest.mark.parametrize("kind", ["lattice", "clustered", "duplicates", "far", "line"])
def test_pairs_on_an_edge_and_whole_nodes_are_counted_exactly(team, kind):
    special = {"lattice": lattice(9) * 0.9, "far": 1e9 + cloud("uniform", 700), "line": cloud("uniform", 900, 1)}
    points = special[kind] if kind in special else cloud(kind, 1200)
    first, second = np.triu_indices(len(points), 1)
    distances = np.sqrt(((points[first] - points[second]) ** 2).sum(axis=1))  # on ARM, SciPy's fuses and rounds apart
    for edges in (np.unique([0, *distances[:40]]), np.geomspace(1e-5, 0.5, 6), [0, 0.002], [0, 1, 1e30]):
        found = hp.pair_correlation(team.part(points), edges, threads=2, **team.options)
        assert_array_equal(found.counts, 2 * histogram(distances, edges))


def test_coincident_points_are_pairs_of_the_first_shell():
    assert hp.pair_correlation(np.zeros((20_000, 3)), [0, 1], box=4).counts.tolist() == [20_000 * 19_999]


@pytest.mark.rerun
def test_pairs_between_types_and_sets(team):
    cell, edges = CELLS["sheared"], [0, 0.2, 0.5, 0.9]
    points, weights, types = atoms_in(cell, 90), np.linspace(1, 2, 90), np.arange(90) // 60 + 1
    elements = np.array(["", "Cu", "Zr"])[types]
    atoms = hp.Particles(team.part(points), types=team.part(types), elements=team.part(elements))
    atoms.fields["q"] = team.part(weights)
    options = {"blocks": 3, **cell.options, **team.options}
    distances = np.linalg.norm(all_pairs(cell, points[:60], points[60:], 0.9), axis=3)
    mixed = hp.pair_correlation(atoms, edges, between=("Zr", "Cu"), weights="q", **options)
    assert_array_equal(mixed.counts, histogram(distances, edges))
    assert_allclose(mixed.sums, histogram(distances, edges, np.outer(weights[:60], weights[60:])[:, None]))
    crossed = hp.pair_correlation(team.part(points[:60]), edges, other=team.part(points[60:]), **options)
    assert_allclose(crossed.values, mixed.counts / (60 * 30 * 4 * np.pi / 3 * np.diff(np.power(edges, 3)) / 0.99))
    alike = hp.pair_correlation(atoms, edges, between=(2, 2), **options)
    assert_allclose(alike.values, hp.pair_correlation(team.part(points[60:]), edges, **options).values)


@pytest.mark.parametrize("periodic", [False, (True, False, True)])
@pytest.mark.parametrize("name", ["upright", "sheared"])
def test_independent_points_give_one_between_walls(name, periodic):
    points = cloud("uniform", 3000) @ CELLS[name].edges
    found = hp.pair_correlation(points, [0.1, 0.3, 0.6, 1], box=CELLS[name].edges, periodic=periodic)
    assert_allclose(found.values, 1, atol=0.04)


def test_the_shares_of_an_open_square_are_the_known_ones():
    edges = np.array([0, 0.3, 1, 1.5, 2])
    found = hp.pair_correlation([[0.1, 0.1], [0.9, 0.9]], edges, box=1)
    within = np.pi * edges[:3] ** 2 - 8 / 3 * edges[:3] ** 3 + edges[:3] ** 4 / 2
    assert_allclose(found.expected / 2, np.diff([*within, 1, 1]), atol=1e-6)
    assert np.isnan(found.values[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [1, 0.5]}, "rise"),
        ({"edges": "0:1:1000000000"}, "at most"),
        ({"edges": [0, 1e4], "box": 1, "periodic": True}, "images of the box"),
        ({"edges": [0, 1e-20]}, "rounding"),
        ({"between": (1, 3)}, "names 3, and the particles' types are 1, 2"),
        ({"between": (2, 2)}, "no pair"),
        ({"between": "1"}, "two types"),
        ({"weights": [1, 2]}, "one entry for each"),
        ({"other_weights": [1]}, "goes with"),
    ],
)
def test_refusals(options, message):
    atoms = hp.Particles(cloud("uniform", 4), types=np.array([1, 1, 1, 2]))
    with pytest.raises(hp.InputError, match=message):
        hp.pair_correlation(atoms, **{"edges": [0, 1]} | options)


def test_the_fixture_and_its_picture():
    pairs = hp.load(ROOT / "tests" / "fixtures" / "pair_correlation-1.h5")
    assert pairs.counts.tolist() == [0, 400, 400]
    assert_allclose(hp.plot(pairs).axes[0].lines[0].get_ydata(), pairs.sums / pairs.expected)


def test_both_commands_over_the_frames_of_a_tilted_trajectory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cell, edges = CELLS["sheared"], np.linspace(0, 0.8, 5)
    frames = [atoms_in(cell, 30, seed) for seed in range(2)]
    head = f'30\nLattice="{" ".join(map(str, cell.edges.flat))}" Properties=species:S:1:pos:R:3:id:I:1 pbc="T T T"\n'
    with open("run.xyz", "w") as file:
        for points in frames:
            file.write(head)
            file.writelines(
                f"{'Cu' if row < 20 else 'Zr'} {x} {y} {z} {50 - row}\n" for row, (x, y, z) in enumerate(points)
            )

    hpcparticles("pair_correlation run.xyz --edges 0:0.8:4 --between Cu,Zr --frames all -o g.csv")
    each = [hp.pair_correlation(points[:20], edges, other=points[20:], **cell.options).values for points in frames]
    assert_allclose(np.genfromtxt("g.csv", delimiter=",", names=True)["g"], np.mean(each, axis=0))

    hpcparticles("neighbors run.xyz --cutoff 0.5 --types Zr --frames all -o pairs.csv")
    table = np.genfromtxt("pairs.csv", delimiter=",", names=True)
    assert table.dtype.names == ("frame", "id", "neighbor", "distance", "dx", "dy", "dz")
    last, found = table[table["frame"] == 1], hp.neighbor_list(frames[1][20:], 0.5, **cell.options)
    assert_array_equal(last["neighbor"], 30 - found.indices)
    assert_array_equal(last["id"], 30 - np.arange(10).repeat(np.diff(found.offsets)))
    assert_allclose(last["dy"], found.vectors[:, 1])


@pytest.mark.parametrize("has_box", [True, False])
def test_a_flat_set_has_rings_for_shells(team, has_box):
    cell, edges = np.array([[1, 0, 0], [0.5, 0.9, 0], [0, 0, 3]]), [0, 0.2, 0.4]
    plane = cloud("uniform", 90, 2) @ cell[:2, :2]
    flat, weights = np.c_[plane, np.ones(90)], np.linspace(1, 2, 90)
    declared = {"lattice": cell, "periodic": (True, True, False)} if has_box else {}
    box = {"box": cell, "periodic": True} if has_box else {}
    sheet = hp.Particles(team.part(flat), **declared)
    found = hp.pair_correlation(sheet, edges, weights=team.part(weights), **team.options)
    assert_allclose(found.values, hp.pair_correlation(plane, edges, weights=weights, **box).values)
    found = hp.pair_correlation(sheet, edges, other=team.part(flat[:30]), **team.options)
    assert_allclose(found.values, hp.pair_correlation(plane, edges, other=plane[:30], **box).values)
    if has_box:
        above = hp.pair_correlation(sheet, edges, other=team.part(flat + np.array([0, 0, 0.3])), **team.options)
        assert above.counts[0] == 0 < above.counts[1]
