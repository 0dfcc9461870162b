"""The plane and tilted boxes, against brute force over the periodic images."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import hpcparticles as hp

METHODS = ["ngp", "cic", "tsc", "tess", "exact", "dtfe", "sph", "acic"]
SHORT = np.array([[1, 0, 0], [0.3, 1.1, 0], [-0.2, 0.4, 0.9]])
SLAB = np.array([[1, 0, 0], [0.45, 1.1, 0], [0, 0, 0.9]])
TURN = Rotation.from_rotvec([0.3, -0.5, 1]).as_matrix() * [1, -1, 1]  # and a mirror
# The given edges, short ones of the same periods, and which of them wrap.
BOXES = {
    "plane": (np.diag([1, 1.3]), np.diag([1, 1.3]), (True, True)),
    "open plane": (np.diag([1, 1.3]), np.diag([1, 1.3]), (False, False)),
    "tilted plane": ([[1, 0], [3, 1]] @ SHORT[:2, :2], SHORT[:2, :2], (True, True)),
    "tilted": (SHORT, SHORT, (True,) * 3),
    "sheared": ([[1, 0, 0], [3, 1, 0], [-2, 1, 1]] @ SHORT @ TURN, SHORT @ TURN, (True,) * 3),
    "slab": (SLAB, SLAB, (True, True, False)),
}
NEIGHBORS = 6
EVEN_STEPS = 1.2207440846 ** -np.arange(1, 4)  # their multiples fill a cube evenly


class Case:
    def __init__(self, name, count=40):
        self.edges, self.short, self.periodic = BOXES[name]
        self.dims = len(self.edges)
        self.shape = np.array([7, 9, 6][: self.dims])
        random = np.random.default_rng(1)
        self.points = random.random((count, self.dims)) ** 2 @ self.short
        self.masses = random.uniform(1, 2, count)

    def estimate(self, team, grid=None, **options):
        options = {"box": self.box, "periodic": self.periodic, "masses": team.part(self.masses)} | options
        grid = tuple(self.shape) if grid is None else grid
        return hp.estimate_density(team.part(self.points), grid, **options | team.options)

    @property
    def box(self):
        return self.edges if self.dims == 3 else np.pad(self.edges, (0, 1))

    def in_space(self, indices, shape=None):
        return (indices + 0.5) / (self.shape if shape is None else shape) @ self.edges

    def images(self, mirrored=False):
        """And the row of each."""
        steps = itertools.product(*(range(-2, 3) if each else [0] for each in self.periodic))
        images = np.concatenate([self.points + step @ self.short for step in np.array(list(steps))])
        for axis in np.flatnonzero(np.logical_not(self.periodic) & mirrored):
            flipped = images * np.where(np.arange(self.dims) == axis, -1, 1)
            images = np.concatenate([images, flipped, flipped + 2 * self.short[axis]])
        return images, np.arange(len(images)) % len(self.points)

    def owners(self, places):
        fractions = places @ np.linalg.inv(self.short)
        images, rows = self.images()
        return rows[cKDTree(images).query((fractions - np.floor(fractions) * self.periodic) @ self.short)[1]]

    def spread(self, indices, weights):
        """Onto the grid, which wraps or is mirrored."""
        twice = indices % (2 * self.shape)
        folded = np.where(self.periodic, indices % self.shape, np.minimum(twice, 2 * self.shape - 1 - twice))
        grid = np.zeros(self.shape)
        np.add.at(grid, tuple(folded.T), weights)
        return grid

    def clouds(self, rows, method="cic"):
        places = self.points[rows] @ np.linalg.inv(self.edges) * self.shape - 0.5
        grid = np.zeros(self.shape)
        for step in itertools.product((-1, 0, 1), repeat=self.dims):
            indices = np.rint(places).astype(int) + step
            gaps = np.abs(places - indices)
            quadratic = np.where(gaps < 0.5, 0.75 - gaps**2, (1.5 - gaps) ** 2 / 2)
            shares = {"ngp": gaps < 0.5, "cic": np.maximum(1 - gaps, 0), "tsc": quadratic}[method]
            grid += self.spread(indices, shares.prod(axis=1) * self.masses[rows])
        return grid

    def cells(self, fine):
        """Each mass in equal shares to its points of a grid that is so much finer."""
        indices = np.indices(self.shape * fine).reshape(self.dims, -1).T
        owners = self.owners(self.in_space(indices, self.shape * fine))
        counts = np.bincount(owners, minlength=len(self.points))
        return self.spread(indices // fine, self.masses[owners] / counts[owners]) + self.clouds(counts == 0)

    def kernels(self, norm, fine):
        radii = cKDTree(self.images(mirrored=True)[0]).query(self.points, NEIGHBORS, p=norm)[0][:, -1]
        grid, shape = np.zeros(self.shape), self.shape * fine
        to_indices = np.linalg.inv(self.edges) * shape
        for row, (point, radius) in enumerate(zip(self.points, radii)):
            halves = np.full(self.dims, radius)
            if norm == np.inf:  # sampled evenly within the cube
                standing = np.linalg.cholesky(self.edges @ self.edges.T)
                halves = np.maximum(halves, standing.diagonal() / self.shape / 2)
                steps = (np.arange(fine)[:, None] * EVEN_STEPS[: self.dims] % 1 * 2 - 1) * halves
                indices = np.floor((point + steps) @ np.linalg.inv(self.edges) * self.shape).astype(int)
                grid += self.spread(indices, self.masses[row] / fine)
                continue
            reach = np.ceil(radius * np.linalg.norm(to_indices, axis=0)).astype(int) + 1
            indices = np.indices(2 * reach + 1).reshape(self.dims, -1).T - reach + (point @ to_indices).astype(int)
            squares = ((self.in_space(indices) - point) ** 2).sum(axis=1) / radius**2
            values = np.exp(-2 * squares) * (squares < 1)
            grid += (
                self.spread(indices, values / values.sum() * self.masses[row]) if values.any() else self.clouds([row])
            )
        return grid

    def linear(self, fine):
        """The DTFE of a periodic box, from the triangulation of the images."""
        from scipy.interpolate import LinearNDInterpolator

        images, rows = self.images()
        field = LinearNDInterpolator(images, rows)
        simplices = field.tri.simplices
        volumes = np.abs(np.linalg.det(images[simplices[:, 1:]] - images[simplices[:, :1]]))
        stars = np.bincount(simplices.ravel(), volumes.repeat(self.dims + 1)).reshape(-1, len(self.points))
        field = LinearNDInterpolator(field.tri, (self.masses / stars[len(stars) // 2])[rows])
        indices = np.indices(self.shape * fine).reshape(self.dims, -1).T
        values = field(self.in_space(indices, self.shape * fine) @ np.linalg.inv(self.short) % 1 @ self.short)
        return self.spread(indices // fine, values / values.sum() * self.masses.sum())

    def expected(self, method):
        """The masses in the voxels, and the error of that as a share of the fullest one's."""
        fine = 40 if self.dims == 2 else 6
        if method == "tess":
            return self.cells(1), 1e-7
        if method == "exact":
            return self.cells(fine), 0.06
        if method == "dtfe":
            return self.linear(fine), 0.03
        if method == "sph":
            return self.kernels(2, 1), 1e-9
        if method == "acic":
            return self.kernels(np.inf, 4000), 0.03
        return self.clouds(slice(None), method), 1e-9


def cases():
    """The oracle of DTFE knows no walls, and a cube stands as its cell does."""
    for name, method in itertools.product(BOXES, METHODS):
        if (all(BOXES[name][2]) or method != "dtfe") and (name, method) != ("sheared", "acic"):
            yield name, method


@pytest.mark.parametrize(("name", "method"), list(cases()))
@pytest.mark.rerun(name="tilted", method="tess")
@pytest.mark.rerun(name="tilted plane", method="sph")
@pytest.mark.rerun(name="slab", method="acic")
def test_every_estimator_equals_brute_force(team, name, method):
    case = Case(name)
    expected, error = team.once(lambda: case.expected(method))
    options = {"method": method, "neighbors": NEIGHBORS if method in ("sph", "acic") else None}
    whole = case.estimate(team, **options, blocks=team.size)
    masses = team.join(whole.values) * whole.cell_size
    assert_allclose(masses, expected, atol=error * expected.max())
    assert masses.sum() == pytest.approx(case.masses.sum(), rel=1e-12)
    assert_allclose(whole.axes * (whole.spacing * whole.shape)[:, None], case.edges, atol=1e-14)
    parted = case.estimate(team, **options, blocks=5, project="y" if case.dims == 3 else None)
    assert_allclose(team.join(parted.values) * parted.cell_size, masses.sum(1) if case.dims == 3 else masses, atol=1e-9)


@pytest.mark.parametrize("method", ["dtfe", "exact", "acic", "tess"])
def test_a_slab_that_is_hardly_tilted_gives_the_upright_grid(team, method):
    case = Case("slab")
    case.edges = np.diag([1.5, 1.1, 0.9])
    upright = case.estimate(team, method=method)
    case.edges = (case.edges + 1e-9 * np.diag([1, 0], -1)) @ TURN
    case.points = case.points @ TURN
    assert_allclose(team.join(case.estimate(team, method=method).values), team.join(upright.values), atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["plane", "open plane"])
def test_windows_and_views_in_the_plane_are_crops(team, name, method):
    case = Case(name, 3000)
    case.points = np.random.default_rng(0).random((3000, 2)) * [1, 1.3]
    whole = team.join(case.estimate(team, (100, 130), method=method).values)
    window = case.estimate(team, (20, 10), method=method, window=((0, 0.5), (0.2, 0.6)))
    assert_allclose(team.join(window.values), whole[:20, 50:60], rtol=1e-9, atol=1e-6)
    view = case.estimate(team, 20, method=method, center=(0.1, 0.6), width=0.2)
    assert_allclose(team.join(view.values), whole[:20, 50:70], rtol=1e-9, atol=1e-6)
    again = hp.estimate_density(team.part(case.points), like=view, **team.options)
    assert_allclose([again.origin, again.spacing, again.center], [[0, 0.5], [0.01, 0.01], [0.1, 0.6]], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("periodic", [True, (True, True, False)])
def test_upright_maps_of_a_tilted_box_are_those_of_its_upright_twin(team, method, periodic):
    """Two cells of a box that is tilted by half an edge make an upright one."""
    points, edges = np.random.default_rng(0).random((60, 3)), np.array([[1, 0, 0], [2.5, 1, 0], [0, 0, 1]])
    twice = np.concatenate([points, np.add(points, [0.5, 1, 0])])
    framings = [{"center": (0.2, 0.9, 0.4), "width": 1.2, "depth": 0.5, "project": (1, 2, 5)}]
    framings.append({"window": ((0, 0, 0), (1, 2, 1))})
    if method in ("tess", "dtfe", "sph"):
        framings.append({"center": (0.2, 0.9, 0.4), "width": 2, "slice": "x"})
    for framing in framings:
        options = {"method": method, "periodic": periodic, **framing, **team.options}
        options["neighbors"] = NEIGHBORS if method in ("sph", "acic") else None
        found = hp.estimate_density(team.part(points), 10, box=edges, **options)
        expected = hp.estimate_density(team.part(twice), 10, box=((0, 0, 0), (1, 2, 1)), **options)
        assert_allclose(team.join(found.values), team.join(expected.values), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["tilted plane", "tilted", "plane"])
def test_a_crystal_is_flat(team, name):
    case = Case(name)
    side = 12 if case.dims == 2 else 5
    case.points = np.indices([side] * case.dims).reshape(case.dims, -1).T / side @ case.short
    case.masses = np.ones(len(case.points))
    mean = len(case.points) / abs(np.linalg.det(case.edges))
    by_default = case.estimate(team)
    assert by_default.parameters["method"] == "exact"
    assert_allclose(team.join(by_default.values), mean, rtol=1e-8)
    for fine in (1, 2, 3):  # whose grid points lie on the cells' faces
        assert_allclose(team.join(case.estimate(team, fine * side, method="tess").values), mean, rtol=1e-8)
    assert Case(name, 300).estimate(team).parameters["method"] == "tess"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plane", {"slice": "z"}, "`slice` has no meaning in the plane"),
        ("plane", {"project": "x"}, "`project` has no meaning in the plane"),
        ("plane", {"grid": (4, 4, 4)}, "two in the plane"),
        ("plane", {"profile": "z", "grid": 5}, "must be one of"),
        ("tilted", {"project": (1, 1, 0)}, "needs a view"),
        ("tilted", {"center": "densest", "width": 1}, "densest is not looked for"),
        ("tilted", {"periodic": False, "method": "dtfe"}, "right angles"),
        ("tilted", {"periodic": (True, True, False), "method": "sph"}, "perpendicular"),
        ("tilted", {"periodic": False, "width": 1}, "across x, y or z"),
        ("tilted", {"profile": "z", "grid": 5, "project": "x"}, "does not go with `project`"),
    ],
)
def test_what_has_no_meaning_is_refused(team, name, options, message):
    with pytest.raises(hp.InputError, match=message):
        Case(name).estimate(team, **options)


@pytest.mark.parametrize("method", ["tess", "exact"])
def test_cells_end_at_tilted_walls(team, method):
    case = Case("tilted")
    case.periodic = (False, True, False)
    expected, error = team.once(lambda: case.expected(method))
    found = case.estimate(team, method=method, blocks=4)
    assert_allclose(team.join(found.values) * found.cell_size, expected, atol=error * expected.max())


@pytest.mark.parametrize("name", ["plane", "tilted plane", "tilted"])
def test_spectrum_of_an_estimator_is_that_of_its_grid(team, name):
    case = Case(name, 100)
    density = case.estimate(team, method="exact")
    options = {"box": case.box, "masses": team.part(case.masses), "method": "exact", **team.options}
    direct = hp.power_spectrum(team.part(case.points), tuple(case.shape), **options)
    assert_allclose(hp.power_spectrum(density, **team.options).power, direct.power, rtol=1e-8)
    powers = np.abs(np.fft.fftn(team.join(density.values), norm="forward")) ** 2
    waves = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in case.shape), indexing="ij"), -1)
    longest = np.linalg.norm(case.edges, axis=1).max()
    shells = np.rint(np.linalg.norm(waves @ np.linalg.inv(case.edges).T, axis=-1) * longest)
    number = shells[shells > 0].min()
    volume = abs(np.linalg.det(case.edges))
    assert direct.power[direct.modes > 0][0] == pytest.approx(powers[shells == number].mean() / powers.flat[0] * volume)


@pytest.mark.parametrize("name", ["open plane", "tilted plane", "sheared"])
def test_results_are_saved_and_drawn_in_their_place(tmp_path, name):
    from astropy.io import fits
    from astropy.wcs import WCS

    case = Case(name)
    found = hp.estimate_density(case.points, tuple(case.shape), box=case.box, periodic=case.periodic)
    for suffix in ("h5", "fits", "vti", "csv"):
        hp.save(found, tmp_path / f"map.{suffix}")
    loaded = hp.load(tmp_path / "map.h5")
    assert (loaded.domain, loaded.cell_size) == (found.domain, found.cell_size)
    indices = np.indices(case.shape).reshape(case.dims, -1).T
    places = case.in_space(indices)
    table = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1)
    assert_allclose(table, np.c_[places, found.values.ravel()], atol=1e-9)
    in_header = WCS(fits.getheader(tmp_path / "map.fits")).wcs_pix2world(indices, 0)
    assert_allclose(in_header @ in_header.T, places @ places.T, atol=1e-9)
    axes = hp.plot(loaded).axes[0]
    image = axes.images[0]
    corner = (image.get_transform() - axes.transData).transform(np.array(image.get_extent())[[1, 3]])
    assert np.linalg.norm(corner) == pytest.approx(np.linalg.norm(case.edges[:2].sum(axis=0)))


def test_a_flat_file_is_the_plane_unless_a_third_axis_is_named():
    points = np.random.default_rng(0).random((50, 2)) * 10
    box = np.array([0, 0, -0.5]), np.array([10, 10, 0.5])
    flat = hp.Particles(np.pad(points, ((0, 0), (0, 1))), box=box, periodic=(True,) * 3)
    expected = hp.estimate_density(points, 8, box=10, periodic=True, method="sph").values
    assert_allclose(hp.estimate_density(flat, 8, method="sph").values, expected)
    assert hp.estimate_density(flat, (8, 8, 2)).shape == (8, 8, 2)
