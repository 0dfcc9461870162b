"""A simulation moves its arrays in place, and no result of an earlier step may change with them."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import hpcparticles as hp

JOB_CALLS = {
    "estimate_density": lambda x, a: hp.estimate_density(x, a.grid, box=a.box, window=a.window, project=a.sight),
    "estimate_density view": lambda x, a: hp.estimate_density(
        x, 4, masses=a.masses, center=a.center, width=0.5, project=a.sight, up=a.up, mean={"value": a.values}
    ),
    "find_halos": lambda x, a: hp.find_halos(x, linking_length=0.2, min_members=2, masses=a.masses, box=a.box),
    "profiles": lambda x, a: hp.profiles(x, a.others, a.edges, masses=a.masses, box=a.box, project=a.sight),
    "stamps": lambda x, a: hp.stamps(x, a.others, a.grid, width=a.widths, box=a.box, project=a.sight, method="cic"),
    "lens": lambda x, a: hp.lens(a.image, critical_density=1, periodic=True),
    "power_spectrum": lambda x, a: hp.power_spectrum(x, a.grid, box=a.box, edges=a.edges, sight=a.sight, poles=[0, 2]),
    "tessellate": lambda x, a: hp.tessellate(x, box=a.box, radii=a.radii, ids=a.ids),
    "tessellate tilted": lambda x, a: hp.tessellate(x, lattice=a.lattice, origin=a.origin, periodic=True),
    "triangulate": lambda x, a: hp.triangulate(x, box=a.box),
    "interpolate": lambda x, a: hp.interpolate(x, a.values, a.others, box=a.box),
    "interpolate grid": lambda x, a: hp.interpolate(x, a.values, grid=a.grid, box=a.box),
    "build_stencils": lambda x, a: hp.build_stencils(x, 5, box=a.box),
    "build_stencils at": lambda x, a: hp.build_stencils(x, 5, at=a.others, metric=a.lattice),
    "query_nearest": lambda x, a: hp.query_nearest(x, a.others, 3, box=a.box),
    "query_ball": lambda x, a: hp.query_ball(x, 0.3, a.others, box=a.box),
    "neighbor_list": lambda x, a: hp.neighbor_list(x, cutoff=0.3, box=a.box),
    "neighbor_list voronoi": lambda x, a: hp.neighbor_list(x, voronoi=True, box=a.box),
    "pair_correlation": lambda x, a: hp.pair_correlation(x, a.edges, weights=a.masses, box=a.box, periodic=True),
    "place_nodes": lambda x, a: hp.place_nodes([a.ring], 0.4),
    "stipple": lambda x, a: hp.stipple(a.picture, iterations=1),
    "sample_density": lambda x, a: hp.sample_density(a.picture, 8),
    "pack": lambda x, a: hp.pack(a.disks, a.size),
}


def arrays_in(value, path):
    if isinstance(value, np.ndarray):
        yield path, value
    elif isinstance(value, dict):
        for key, each in value.items():
            yield from arrays_in(each, f"{path}.{key}")
    elif isinstance(value, list | tuple):
        for each in value:
            yield from arrays_in(each, path)
    elif dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        yield from arrays_in(vars(value), path)


def arguments():
    random = np.random.default_rng(0)
    points = random.random((60, 3))
    plain = {"box": [[0.0] * 3, [1] * 3], "window": [[0.1] * 3, [0.9] * 3], "grid": [4, 4, 4], "center": [0.5] * 3}
    plain |= {"sight": [0.0, 0, 1], "up": [0.0, 1, 0], "edges": [0.1, 0.3, 0.4], "widths": [0.3] * 5, "size": [6.0, 7]}
    plain |= {"lattice": np.eye(3) + 0.1, "origin": np.zeros(3), "disks": [[0.0, 0, 1]], "ids": np.arange(60)}
    plain |= {"masses": np.ones(60), "radii": np.full(60, 0.01), "values": random.random(60)}
    plain |= {"points": points, "others": 0.3 + 0.4 * random.random((5, 3)), "picture": random.random((6, 6))}
    plain |= {"ring": [[0.0, 0], [1, 0], [1, 1], [0, 1]]}
    given = SimpleNamespace(**{name: np.array(each) for name, each in plain.items()})
    given.image = hp.estimate_density(points, 8, project="z", method="cic", box=1, periodic=True)
    given.particles = hp.Particles(
        given.points, given.masses, {"value": given.values}, ids=given.ids, types=given.ids % 2, box=tuple(given.box)
    )
    return given


@pytest.mark.parametrize("form", ["points", "particles"])
@pytest.mark.parametrize("call", JOB_CALLS)
@pytest.mark.filterwarnings("ignore::hpcparticles.InputWarning")
def test_a_result_shares_no_memory_with_its_arguments(call, form):
    given = arguments()
    result = JOB_CALLS[call](getattr(given, form), given)
    given.image = given.image.values  # two results may share their frozen domain
    kept, own = list(arrays_in(result, "result")), list(arrays_in(given, "given"))
    assert kept
    assert {name for name, array in kept for _, other in own if np.shares_memory(array, other)} == set()
