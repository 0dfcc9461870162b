"""Surfaces, other bases, other points, and applying and exporting the operators."""

import itertools
import pickle
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from clouds import cloud, lattice, sphere, torus
from commands import EMULATED, ROOT, hpcparticles, launcher, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator

import hpcparticles as hp

GRADIENT = ["dx", "dy", "dz"]


def jittered(side, dims):
    return lattice(side, dims, 0.2) + cloud("uniform", side**dims, dims) * 0.6 / side


def applied(team, points, k, names, values, **options):
    for name in ("at", "surface"):
        if isinstance(options.get(name), np.ndarray):
            options[name] = team.part(options[name])
    found = hp.build_stencils(team.part(points), k, operators=names, **team.options, **options)
    return np.array([team.join(found.apply(name, values[found.permutation])) for name in names])


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize(
    ("options", "kernel"),
    [({}, "cubic"), ({"basis": "r5"}, "quintic"), ({"basis": "gaussian", "epsilon": 4}, "gaussian")],
)
def test_every_operator_is_that_of_scipys_interpolant(team, dims, options, kernel):
    points, at = jittered({1: 9, 2: 9, 3: 5}[dims], dims), cloud("uniform", 25, dims, seed=4)
    k, values, unit = 7 * dims, np.sin(3 * points + 1).prod(axis=1), dict(zip("xyz", np.eye(dims) * 2e-4))
    names = [
        "value",
        *(f"d{''.join(axes)}" for n in (1, 2) for axes in itertools.combinations_with_replacement(unit, n)),
    ]
    found = applied(team, points, k, names, values, at=at, blocks=3, **options)
    for point, row in zip(at, found.T):
        near = np.argsort(np.linalg.norm(points - point, axis=1))[:k]
        spline = RBFInterpolator(points[near], values[near], kernel=kernel, degree=2, epsilon=options.get("epsilon", 1))

        def derivative(axes, x, spline=spline):
            if not axes:
                return spline([x])[0]
            return (derivative(axes[1:], x + unit[axes[0]]) - derivative(axes[1:], x - unit[axes[0]])) / 4e-4

        assert_allclose(row, [derivative(name[1:] * (name != "value"), point) for name in names], atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize(("surface", "bound"), [("sphere", 2e-5), ("estimate", 2e-3)])
def test_laplace_beltrami_on_the_real_sphere(team, real_data, surface, bound):
    points = scipy.io.loadmat(real_data / "md04096.mat")["x"]
    found = applied(team, points, 50, ["laplacian"], points.prod(axis=1), surface=surface, degree=5)
    assert error(found[0], -12 * points.prod(axis=1)) < bound


@pytest.mark.parametrize("surface", ["sphere", "estimate", "normals"])
def test_the_gradient_on_any_sphere_and_between_its_nodes(team, surface):
    unit, between = sphere(1500), sphere(97)
    for where in (unit, between):
        at = {} if where is unit else {"at": 7 * where + [30, 0, -2]}
        found = applied(
            team,
            7 * unit + [30, 0, -2],
            30,
            [*GRADIENT, "value", "dxx", "dyy", "dzz"],
            unit[:, 2],
            degree=4,
            surface=-3 * unit if surface == "normals" else surface,
            blocks=3,
            **at,
        )
        assert_allclose(found[:3].T * 7, [0, 0, 1] - where * where[:, 2:], atol=2e-4)
        assert_allclose(found[3], where[:, 2], atol=1e-5)
        assert_allclose(found[4:].T * 49, (where**2 - 1) * where[:, 2:], atol=3e-3)


@pytest.mark.parametrize("estimated", [False, True])
def test_the_order_on_a_torus(estimated):
    errors = []
    for count in (8000, 32000):
        points, normals, around, tube = torus(count)
        values, ring = np.sin(2 * around) * np.cos(tube), 1 + 0.4 * np.cos(tube)
        exact = -values * (4 / ring**2 + 1 / 0.16) + np.sin(2 * around) * np.sin(tube) ** 2 / (0.4 * ring)
        found = hp.build_stencils(
            points, 50, operators=["laplacian"], degree=5, surface="estimate" if estimated else normals
        )
        errors.append(error(found.apply("laplacian", values), exact))
    assert np.log2(errors[0] / errors[1]) > 3.5


@pytest.mark.rerun
def test_a_curve_in_the_plane(team):
    angles = 2 * np.pi * jittered(200, 1)[:, 0]
    for surface in ("sphere", "estimate"):
        found = applied(
            team,
            2 * np.c_[np.cos(angles), np.sin(angles)],
            9,
            ["laplacian"],
            np.sin(3 * angles),
            surface=surface,
            degree=6,
        )
        assert_allclose(found[0], -9 / 4 * np.sin(3 * angles), atol=1e-4)


@pytest.mark.parametrize(
    "points", [jittered(24, 2), lattice(24, 2), jittered(300, 1), jittered(8, 3)], ids=lambda p: str(p.shape)
)
def test_hyperviscosity_keeps_advection_from_growing(points):
    dims = points.shape[1]
    found = hp.build_stencils(
        points, (9, 30, 50)[dims - 1], operators=["dx", "hyperviscosity"], degree=3, box=1, periodic=True
    )
    drift, damping = (found.matrix(name).toarray() for name in found.operators)
    assert np.linalg.eigvals(damping - drift).real.max() < 0.01
    assert_allclose(damping.sum(axis=1), 0, atol=1e-9)
    assert 0.5 < abs(np.linalg.eigvals(damping)).max() * len(points) ** (-1 / dims) < 1.2


@pytest.mark.parametrize(
    ("problem", "bound", "ranks"),
    [
        *((problem, bound, ranks) for problem, bound in (("bell", 0.040), ("vortex", 6.1e-4)) for ranks in (1, 3)),
        pytest.param("bell --turns 10", 0.083, 1, marks=pytest.mark.slow),
    ],
)
def test_the_examples(folder, real_data, problem, bound, ranks):
    line = [ROOT / "examples" / "advection.py", *problem.split(), "--nodes", real_data / "md04096.mat", "-o", "out.png"]
    assert float(run([*launcher(ranks), sys.executable, *line]).stdout.split()[-1]) < bound
    assert (folder / "out.png").stat().st_size


@pytest.mark.rerun(order="rcm")
@pytest.mark.parametrize("order", ["input", "hilbert", "rcm"])
def test_apply_equals_the_matrix(team, order):
    points, rng = jittered(20, 2), np.random.default_rng(0)
    found = hp.build_stencils(team.part(points), 13, operators=["dxy"], order=order, **team.options)
    own = slice(found.start, found.start + len(found.points))
    for values in (rng.random(400), rng.random((400, 3)), rng.random(400) * 1j + 1, np.arange(800)[::2]):
        assert_allclose(found.apply("dxy", values[own]), found.matrix("dxy") @ values, atol=1e-7)
    if team.size > 1:
        before = found._product.comm.traffic["collectives"]
        found.apply("dxy", values[own])
        assert found._product.comm.traffic["collectives"] == before
    with pytest.raises(hp.InputError, match="values must have a row"):
        found.apply("dxy", np.ones(401))
    assert_array_equal(pickle.loads(pickle.dumps(found)).indices, found.indices)


def test_device_values_stay_on_the_device():
    program = """
import cupy, numpy as np, hpcparticles as hp
points = np.random.default_rng(0).random((99, 2))
slopes = hp.build_stencils(points, 12, operators=["dx"]).apply("dx", cupy.asarray(3 * points[:, 0]))
np.testing.assert_allclose(slopes.get(), 3)"""
    run([sys.executable, "-c", program], env=EMULATED)


def test_files_for_other_solvers(team, tmp_path):
    folder, points, at = team.once(lambda: tmp_path), jittered(12, 2), cloud("uniform", 31, 2)
    found = hp.build_stencils(
        team.part(points), 12, operators=["dx", "value"], at=team.part(at), order="z", **team.options
    )
    for name in ("m.npz", "m.mtx", "m.h5"):
        hp.save(found, folder / name, comm=team.comm)
    starts, columns, weights = found.csr("dx")
    assert (np.diff(columns.reshape(-1, 12)) > 0).all()
    whole = team.join(scipy.sparse.csr_matrix((weights, columns, starts), (len(starts) - 1, 144)).toarray())
    assert_allclose(whole @ team.join(found.points)[:, 0] ** 2, 2 * at[:, 0], atol=1e-10)
    assert_array_equal(scipy.sparse.load_npz(folder / "m.dx.npz").toarray(), whole)
    assert_array_equal(scipy.io.mmread(folder / "m.dx.mtx").toarray(), whole)
    loaded = hp.load(folder / "m.h5", comm=team.comm)
    assert_allclose(loaded.apply("value", loaded.points), loaded.at)


def test_the_command_takes_normals_and_other_points(folder):
    points, normals, *_ = torus(2000)
    np.savetxt("torus.csv", np.c_[points, normals], delimiter=",", header="x,y,z,nx,ny,nz", comments="")
    np.save("normals.npy", normals)
    expected = hp.build_stencils(points, 20, operators=["dx"], surface=normals, basis="r5").matrix("dx")
    for surface in ("nx,ny,nz", "normals.npy"):
        hpcparticles(f"stencils torus.csv -k 20 --operator dx --basis r5 --surface {surface} -o dx.npz", 2)
        assert abs(scipy.sparse.load_npz("dx.npz") - expected).max() < 1e-9
    hpcparticles("stencils halo.npy -k 5 --at two.npy -o at.png")


@pytest.mark.parametrize("rounded", [lambda p: p, np.float32, lambda p: p.round(5), lambda p: p.round(3)])
@pytest.mark.parametrize("shape", ["sphere", "torus", "circle", "skin on a volume"])
def test_a_surface_is_never_taken_for_a_volume(team, shape, rounded):
    angles = np.arange(150) * 2 * np.pi / 150
    points = {
        "sphere": sphere(1500),
        "torus": torus(4000)[0],
        "circle": np.c_[np.cos(angles), np.sin(angles)],
        "skin on a volume": np.r_[sphere(1000), cloud("uniform", 2000) - 0.5],
    }[shape]
    with pytest.raises(hp.InputError, match=r"give .?surface="):
        hp.build_stencils(team.part(rounded(points)), 10 * points.shape[1], operators=["laplacian"], **team.options)


@pytest.mark.rerun(gap=0.02, estimated=False)
@pytest.mark.parametrize("gap", [0.02, 0.1])
@pytest.mark.parametrize("estimated", [False, True])
def test_stencils_that_span_a_gap_are_refused(team, gap, estimated):
    unit = sphere(1000)
    points = team.part(np.r_[unit, unit + np.array([2 + gap, 0, 0])])
    surface = "estimate" if estimated else team.part(np.r_[unit, unit])
    with pytest.raises(hp.InputError, match=r"of 2000 stencils fold away .* at the input rows"):
        hp.build_stencils(points, 30, operators=["laplacian"], surface=surface, **team.options)


def test_a_coarse_or_noisy_surface_is_not_folded():
    for points in (sphere(150), torus(1500)[0], sphere(3000) + 0.002 * cloud("uniform", 3000)):
        stencils = hp.build_stencils(points, 25, operators=["value"], at=points[::3], surface="estimate")
        assert_allclose(stencils.apply("value", points), points[::3], atol=1e-9)


@pytest.mark.parametrize(("dims", "k", "degree"), [(3, 4, 1), (3, 8, 1), (3, 12, 2), (2, 5, 1), (2, 7, 2)])
def test_a_volume_is_never_taken_for_a_surface(dims, k, degree):
    hp.build_stencils(cloud("uniform", 100_000, dims), k, operators=["dx"], degree=degree)


@pytest.mark.parametrize(("side", "dims", "degree", "k"), [(9, 3, 3, 40), (20, 2, 5, 36), (8, 3, 2, 20)])
def test_a_lattice_gets_a_k_that_works(team, side, dims, degree, k):
    points = lattice(side, dims)
    with pytest.raises(hp.InputError, match="works") as refusal:
        applied(team, points, k, ["laplacian"], points[:, 0], degree=degree, blocks=3)
    k = int(re.search(r"k = (\d+) works", str(refusal.value))[1])
    assert_allclose(applied(team, points, k, ["laplacian"], points[:, 0] ** 2, degree=degree), 2)


@pytest.mark.rerun(order="hilbert")
@pytest.mark.parametrize("order", ["hilbert", "z", "raster"])
def test_tight_clusters_are_ordered_too(team, order):
    rng = np.random.default_rng(0)
    points = rng.permutation(
        np.r_[
            rng.normal(size=(1500, 3)) * 1e-8, rng.normal(size=(1500, 3)) * 1e-30, rng.random((50, 3)), np.ones((40, 3))
        ]
    )
    found = hp.build_stencils(team.part(points), 10, order=order, **team.options)
    indices = team.join(found.indices)
    assert np.median(abs(indices[:, 1:] - indices[:, :1])) < 15
    assert_array_equal(
        team.join(found.permutation), hp.build_stencils(points, 1, order=order, backend="cpu").permutation
    )


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (sphere(200), {"surface": sphere(200) * (np.arange(200) != 7)[:, None]}, "row 7 of the normals .* zero"),
        (sphere(200), {"surface": sphere(200)[:, :2]}, "normals .* shape"),
        (sphere(900), {"surface": np.roll(sphere(900), 1, axis=1)}, "normals"),
        (sphere(200) * [1, 1, 1.05], {"surface": "sphere"}, "off the best one"),
        (sphere(200), {"surface": "sphere", "at": np.ones((1, 3))}, "points of at are"),
        (cloud("uniform"), {"surface": "estimate"}, "no smooth surface"),
        (cloud("uniform"), {"surface": "torus"}, "sphere"),
        (cloud("uniform"), {"operators": ["dxy"], "degree": 1}, "dxy needs a degree of at least 2"),
        (cloud("uniform"), {"basis": "r7"}, "degree of at least 3"),
        (cloud("uniform"), {"basis": "r4"}, "odd power"),
        (cloud("uniform"), {"epsilon": 2}, "gaussian"),
        (cloud("uniform"), {"basis": "gaussian", "epsilon": 1e-4}, "epsilon is too small"),
    ],
)
def test_bad_input_names_its_cause(points, options, cause):
    with pytest.raises(hp.InputError, match=cause):
        hp.build_stencils(points, 25, **{"operators": ["dx"]} | options)
