"""A case for each refusal that gives advice, under some words of its message.

A case is a call that is refused, and the changes to its keywords that follow the advice. With no changes, each
`name=value` in the message is tried. A change may also be a call to make instead.
"""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import writers
from advice_on_files import OF_FILES, POINTS, image, map_of_file, read, snapshot

import hpcparticles as hp

FEW = POINTS[:2]
SPHERE = (POINTS - 0.5) / np.linalg.norm(POINTS - 0.5, axis=1, keepdims=True)
GRAY = np.full((6, 6), 0.5)
KPC = hp.Units("kpc", "Msun")
COMOVING = hp.Units("Mpc/h", "1e10 Msun/h", 0.7, 0.5)
VELOCITIES = dict(zip(("vx", "vy", "vz"), POINTS.T))
CELL = np.eye(3) + np.eye(3, k=-1) / 4


def boxed(**more):
    return hp.Particles(POINTS, **{"box": (np.zeros(3), np.ones(3)), "periodic": (True,) * 3} | more)


def tilted(periodic=True):
    return hp.Particles(POINTS @ CELL, lattice=CELL, periodic=(periodic,) * 3)


def halos(**more):
    return hp.Catalog(FEW, np.arange(2), np.array([1.0, 9.0]), **more)


def lens_of(made, **keywords):
    return hp.lens(image(**made), **keywords)


def stamps(particles=POINTS, centers=FEW, **keywords):
    return hp.stamps(particles, centers, 4, **{"width": 0.5, "method": "ngp"} | keywords)


def stencils(points, k=12, **keywords):
    return hp.build_stencils(points, k, **{"operators": ["laplacian"]} | keywords)


def solved(left="dx"):
    nodes = np.linspace(0, 1, 5)[:, None]
    operators = [left, "dxx", "dxx", "dxx", "dx"]
    return hp.assemble(
        nodes, 3, [hp.Equations(np.arange(5) == row, each, 1) for row, each in enumerate(operators)]
    ).solve()


def series(*steps):
    with hp.Series("run.h5", overwrite=True) as run:
        for time, entries in enumerate(steps):
            run.append(time, **entries)
    return run


def movie(steps, path="run.gif", **keywords):
    series(*steps()).save_movie(path, dpi=20, **keywords)


def in_two_units(**keywords):
    return [{"map": image(boxed(units=each), **keywords)} for each in (KPC, hp.Units("pc", "Msun"))]


def checkpointed(sizes=(1, 2, 3), seed=0, **keywords):
    sweep = partial(hp.pack, "chain:{n}", 5, coverage=0.1)
    if not Path("state").exists():
        sweep(sweep={"n": [1, 2, 3]}, checkpoint=hp.Checkpoint("state", interval=0))
    return sweep(sweep={"n": list(sizes)}, seed=seed, checkpoint=hp.Checkpoint("state", **keywords))


def like_an_old_view(**keywords):
    view = image(width=1)
    del view.parameters["depth"]
    return image(like=view, **keywords)


def without_ffmpeg(path="run.mp4"):
    with mock.patch("shutil.which", return_value=None):
        movie(lambda: [{"map": image()}], path)


def on_a_full_disk(call, *arguments, **keywords):
    """Only the folder named spare has room."""
    Path("spare").mkdir(exist_ok=True)
    with mock.patch("shutil.disk_usage", lambda path: mock.Mock(free=1 << 40 if Path(path).name == "spare" else 99)):
        return call(*arguments, **keywords)


def foreign():
    return writers.hdf5(Path("foreign.h5"), a=POINTS)


PHYSICAL = {"positions": boxed(units=COMOVING), "units": "Msun/kpc**2"}
SHELLS = partial(hp.profiles, boxed(), FEW)

OF_PARTICLES = {
    "the particles have no field": (partial(map_of_file, "vx * Potential", fields=["vx"]),),
    "the particles have no velocities": (partial(map_of_file, "vlos * Potential", fields=["Potential"]),),
    "an oblique `project` needs a view": (partial(image, box=CELL, periodic=True, project=(1, 1, 0)), {"width": 1}),
    "is not looked for in a tilted box": (
        partial(image, box=CELL, periodic=True, width=1, center="densest"),
        {"center": (0.5, 0.5, 0.5)},
    ),
    "to meet at right angles": (partial(image, POINTS @ CELL, box=CELL, method="dtfe"), {"method": "exact"}),
    "mirrors the grid in the open walls": (partial(image, POINTS @ CELL, box=CELL, method="sph"), {"method": "exact"}),
    "a periodic axis needs its period": (partial(image, periodic=True), {"box": 1}),
    "is neither the input's periodic box": (
        partial(image, boxed(), box=[0, 0, 0.5, 1, 1, 1.2]),
        {"periodic": True},
        {"periodic": False},
        {"box": None, "window": [0, 0, 0.5, 1, 1, 1.2]},
        {"box": None, "width": 2},
    ),
    "could be two corners": (partial(hp.triangulate, 100 * POINTS, box=[1, 2, 3, 90, 90, 90]),),
    "so an upright `box` is not its period": (
        partial(hp.tessellate, hp.Particles(POINTS, lattice=CELL, periodic=(True,) * 3), box=1),
        {"box": None},
        {"periodic": False},
    ),
    "and the positions have no unit": (
        partial(image, positions=POINTS, box="1kpc"),
        {"positions": boxed(units=KPC)},
        {"box": 1},
    ),
    "names no unit of length": (partial(image, positions=POINTS, units="g/cm**2"), {"positions": boxed(units=KPC)}),
    "two rows of `box` are corners": (
        partial(hp.neighbor_list, POINTS[:, :2] @ [[1, 0], [2, 1]], k=2, box=[[1, 0], [2, 1]], periodic=True),
        {"box": [[1, 0, 0], [2, 1, 0], [0, 0, 1]]},
    ),
    "the atoms have no masses": (
        partial(image, positions=boxed(units=hp.Units("Angstrom", "u")), units="g/cm**2"),
        {"masses": 63.5},
        {"positions": boxed(units=hp.Units("Angstrom", "63.5 u"))},
    ),
    "names no unit of mass; give": (
        partial(image, positions=boxed(units=hp.Units("kpc")), units="g/cm**2"),
        {"positions": boxed(units=KPC)},
    ),
    "needs the Hubble parameter": (
        partial(image, positions=boxed(units=hp.Units("kpc/h")), width="1kpc"),
        {"positions": boxed(units=hp.Units("kpc/h").overridden(hubble=0.7))},
    ),
    "needs the scale factor": (
        partial(image, positions=boxed(units=hp.Units("kpc", scale_factor=None)), width="1kpc"),
        {"positions": boxed(units=hp.Units("kpc", scale_factor=None).overridden(scale_factor=0.5))},
    ),
    "which may be comoving or physical": (
        partial(stamps, boxed(units=COMOVING), centers=hp.Particles(FEW, units=hp.Units("Mpc/h"))),
        *({"centers": hp.Particles(FEW, units=hp.Units("Mpc/h", scale_factor=each))} for each in (0.5, None)),
    ),
    "the catalog is at the scale factor": (
        partial(stamps, particles=boxed(units=COMOVING.overridden(scale_factor=0.9)), centers=halos(units=COMOVING)),
        {"particles": boxed(units=COMOVING)},
    ),
    "which does not convert to": (
        lambda **more: stamps(boxed(units=KPC), read("x [deg],y [deg],z [deg]\n.5,.5,.5\n", **more)),
        {"columns": "x,y,z"},
    ),
    "does not tell hosts from subhalos": (lambda **more: halos(**more).hosts(), {"parents": np.array([-1, 0])}),
    "more than there is work for": (partial(hp.triangulate, POINTS, blocks=10**6), {"blocks": 2}),
    "of memory on each rank, and": (partial(hp.interpolate, POINTS, POINTS[:, 0], grid=10**5), {"grid": 2}),
}

OF_JOBS = {
    "a slice has no `depth`": (
        partial(image, method="tess", project=None, slice="z", width=1, depth=0.1),
        {"project": "z", "slice": None},
    ),
    "so its mean cannot be in": (partial(image, mean=POINTS[:, 0], units="K"), {"units": None}),
    "keep the weight's own": (
        partial(image, boxed(units=KPC), weight=POINTS[:, 0], units="K/pc**2"),
        {"units": "1/pc**2"},
    ),
    "where() can give": (
        partial(image, boxed(fields=VELOCITIES), mean="log(vx - 0.5)"),
        {"mean": "where(vx > 0.5, log(vx - 0.5), 0)"},
    ),
    "far wider than the box": (partial(image, box=1, method="sph", smoothing=100), {"smoothing": 0.1}, {"box": 100}),
    "which is not offered": (
        lambda **more: image(snapshot(Kernel_Function_ID=1), method="sph", smoothing="file", **more),
    ),
    "which only costs time": (partial(image, grid=(2, 2, 10**6), box=1, method="tess"), {"grid": (2, 2, 200)}),
    "lies along the line of sight": (partial(image, width=1, up="z"), {"up": "x"}),
    "does not spin": (
        partial(image, boxed(fields=dict.fromkeys(VELOCITIES, np.zeros(60))), width=1, project="along-spin"),
        {"project": "face-on"},
    ),
    "images of the periodic box; make it smaller": (partial(image, boxed(), width=1000), {"width": 2}),
    "needs a `page`": (
        partial(hp.stipple, GRAY, dot_size=("9mm", "20mm"), iterations=0),
        {"page": "A6"},
        {"dot_size": ("1px", "2px")},
    ),
    "image values must lie between": (
        partial(hp.stipple, image=4 * GRAY, iterations=0),
        {"image": GRAY},
        partial(hp.sample_density, 4 * GRAY, 4),
    ),
    "do not tell their types": (
        lambda linked_types=(1,), **more: hp.find_halos(
            hp.read_particles(snapshot(), ids=False, **more), linking_length=0.1, linked_types=linked_types
        ),
        {"fields": ["type"]},
        {"linked_types": None},
    ),
    "no mean spacing to link by": (partial(hp.find_halos, POINTS, box=1), {"linking_length": 0.1}, {"periodic": True}),
    "the nearest value has no gradient": (
        partial(hp.interpolate, POINTS, POINTS[:, 0], FEW, gradient=True, method="nearest"),
    ),
    "to leave such values out": (partial(hp.interpolate, POINTS, np.r_[np.nan, POINTS[1:, 0]], FEW),),
    "the image's lengths are comoving": (
        partial(lens_of, made={"positions": boxed(units=COMOVING)}, z_lens=0.3, z_source=2, cosmology="Planck18"),
        {"z_lens": None},
        {"made": PHYSICAL},
    ),
    "is an angle, which needs redshifts": (
        partial(lens_of, PHYSICAL, critical_density=1e9, source=(0, 0), source_width="1arcsec"),
        {"source_width": "1kpc"},
    ),
    "an image in physical units": (
        partial(lens_of, made={}, z_lens=1, z_source=2, cosmology="Planck18"),
        {"made": PHYSICAL},
    ),
    "follow the edges of a tilted box": (
        lambda **more: lens_of(
            {"positions": hp.Particles(POINTS, lattice=CELL, periodic=(True,) * 3), **more}, critical_density=99
        ),
        {"width": 0.5},
    ),
    "an oblique `project` needs a view": (partial(image, tilted(), project=(1, 2, 3)), {"width": 0.5}),
    "to meet at right angles": (partial(image, tilted(False), method="dtfe"), {"method": "exact"}),
    "mirrors the grid in the open walls": (partial(image, tilted(False), method="sph"), {"method": "exact"}),
    "is not looked for in a tilted box": (partial(image, tilted(), width=0.5, center="densest"), {"center": (1, 1, 1)}),
    "the image is a 3D grid": (partial(lens_of, made={"project": None}, critical_density=99), {"made": {}}),
    "the image is a slice": (
        partial(lens_of, made={"project": None, "slice": "z", "method": "tess"}, critical_density=99),
        {"made": {}},
    ),
    "is not `isolated`": (
        partial(lens_of, {}, critical_density=99, periodic=True, isolated=True),
        {"periodic": None},
        {"isolated": None},
    ),
    "stamps; choose one": (
        lambda: hp.lens(stamps(), critical_density=99).critical_curves,
        lambda: hp.lens(stamps(), critical_density=99).rays(0).critical_curves,
    ),
    "bins; lower it": (partial(hp.build_stencils, POINTS, 3, search="grid", resolution=10**4), {"resolution": 4}),
    "the outline crosses itself": (
        partial(hp.pack, shape=[[0, 0], [1, 1], [1, 0], [0, 1]], size=9, disks=1, coverage=0.01),
        {"shape": [[0, 0], [1, 0], [1, 1], [0, 1]]},
    ),
    "did not record a view's depth": (like_an_old_view, {"depth": 1}),
    "name no radius": (
        partial(hp.profiles, boxed(), halos(radii={"R200": np.full(2, 0.1)}), edges="0.1R200:1R200:2"),
        {"edges": [0.1, 1], "scale": "R200"},
    ),
    "lie on no smooth": (
        partial(stencils, points=POINTS, surface="estimate"),
        {"points": np.c_[POINTS[:, :2], POINTS[:, 0] ** 2 / 9]},
    ),
    "stands nowhere": (
        partial(hp.pack, shape="disk", size=4, sweep={"n": [1, 2]}, coverage=0.1),
        {"shape": "chain:{n}"},
    ),
    "images of the box; give smaller": (partial(hp.pair_correlation, boxed(), edges=[0, 1000]), {"edges": [0, 0.4]}),
    "past a whole period": (partial(SHELLS, edges=[0, 2]), {"edges": [0, 0.4]}),
    "an oblique line of sight has no end": (partial(SHELLS, [0, 0.1], project=[1, 2, 3]), {"depth": 0.2}),
    "no halo has the radius": (
        partial(
            hp.profiles, boxed(), halos(radii={"R200": np.zeros(2), "Rvir": np.full(2, 0.1)}), [0, 1], scale="R200"
        ),
        {"scale": "Rvir"},
    ),
    "halos lack the radius": (
        partial(stamps, centers=halos(radii={"R200": np.array([0, 0.2])}), width="2R200"),
        {"min_mass": 1.001},
        {"width": 0.4},
    ),
    "does not span a periodic box": (lambda **more: hp.power_spectrum(image(project=None, box=1), **more),),
    "for a contrast": (
        partial(hp.power_spectrum, positions=np.resize([-1.0, 1], (4, 4, 4)), box=1),
        {"positions": np.resize([0.0, 2], (4, 4, 4))},
    ),
    "and an array has none": (partial(hp.power_spectrum, np.ones((4, 4, 4))), {"box": 1}),
    "and the input gives none": (partial(hp.power_spectrum, POINTS, 4), {"box": 1}),
    "declares its box open": (
        partial(hp.power_spectrum, boxed(periodic=(False,) * 3), 4),
        {"periodic": True},
        {"box": 1},
    ),
    "what its velocities mean": (
        partial(hp.power_spectrum, boxed(fields=VELOCITIES, units=COMOVING), 4, redshift_space="z"),
        {"velocity_shift": "0.01cMpc/h"},
    ),
    "would lack some of their modes": (partial(hp.power_spectrum, boxed(), grid=4, edges=[1, 9 * np.pi]), {"grid": 8}),
    "they hold duplicate nodes": (partial(stencils, points=np.repeat(POINTS, 6, axis=0)), {"points": POINTS}),
    "far closer along one direction": (
        partial(stencils, np.indices((6, 30)).reshape(2, -1).T * [1, 0.001]),
        {"metric": [1, 1000]},
    ),
    "for any other surface": (
        partial(stencils, np.c_[POINTS[:, :2], POINTS[:, 0] ** 2 / 9], surface="sphere"),
        {"surface": "estimate"},
    ),
    "any constant can be added": (solved, {"left": "value"}),
    "is not smooth enough": (
        partial(stencils, POINTS[:, :2], 30, operators=["biharmonic"], basis="r3", degree=4),
        {"basis": "r5"},
    ),
    "cannot obey a mask": (
        lambda: stencils(POINTS).linear_operator("laplacian") @ np.ma.masked_less(POINTS[:, 0], 0.1),
        lambda: stencils(POINTS).apply("laplacian", np.ma.masked_less(POINTS[:, 0], 0.1)),
    ),
    "the points lie in one plane": (
        partial(hp.triangulate, positions=POINTS * [1, 1, 0]),
        {"positions": POINTS[:, :2]},
    ),
    "give the gap a width": (
        lambda gap=0: hp.place_nodes(
            [np.array([[0, 0], [4, 0], [4, 4], [0, 4]]), np.array([[1, gap], [3, gap], [2, 3]])], 1
        ),
        {"gap": 1},
    ),
    "is not closed": (
        lambda **more: hp.place_nodes((np.eye(4, 3), np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2]])), 0.5, **more),
    ),
}

OF_OUTPUTS = {
    "to replace it": (
        lambda path="foreign.h5", **more: foreign() and hp.save(boxed(), path, **more),
        {"path": "new.h5"},
        {"overwrite": True},
    ),
    "the name must end in one of": (lambda path="out.xls": hp.save(image(), path), {"path": "out.h5"}),
    "is no movie": (partial(movie, lambda: [{"map": image()}], path="run.png"), {"path": "run.gif"}),
    "to draw; choose one": (partial(movie, lambda: [{"a": image(), "b": image()}]), {"entry": "b"}),
    "make them all with the same": (
        partial(movie, steps=in_two_units),
        {"steps": partial(in_two_units, units="Msun/pc**2")},
    ),
    "use one with no slash": (partial(series, {"Fe/H": 1}), partial(series, {"Fe_H": 1})),
    "this series only reads": (lambda: series().append(0), lambda: hp.Series("run.h5").append(0)),
    "this is a series; take one": (
        lambda: hp.plot(series({"map": image()})),
        lambda: hp.plot(hp.load("run.h5")[-1]["map"]),
    ),
    "takes the cells' shapes": (lambda **more: hp.save(hp.tessellate(POINTS, **more), "cells.vtu"), {"shapes": True}),
    "too few or too many pixels": (lambda **more: hp.plot(image(), **{"dpi": 10**4} | more), {"dpi": 20}),
    "this checkpoint is of another run": (
        partial(checkpointed, seed=1, resume=True),
        {"resume": False, "overwrite": True},
    ),
    "is past the end of these": (partial(checkpointed, sizes=[1], resume=True), {"sizes": [1, 2, 3]}),
    "file, not a result": (lambda: checkpointed(resume=True) and hp.load("state"), partial(checkpointed, resume=True)),
    "needs the program ffmpeg": (without_ffmpeg, {"path": "run.gif"}),
    "in the scratch folder": (
        partial(on_a_full_disk, image, grid=200, project=None, memory="120MiB", scratch="."),
        {"grid": 4},
    ),
}
IN_PYTHON = OF_FILES | OF_PARTICLES | OF_JOBS | OF_OUTPUTS

NOT_FOLLOWED = [
    # The advice is about the machine or its programs.
    "install it, or the extra",
    "does not see them",
    "finds no MPI library",
    "use more nodes",
    "across ranks, use petsc",
    "apart from their ranks",
    "cannot write to the scratch folder",
    # Only a large input is refused.
    "give more `blocks`",
    "grows quadratically",
    "no block can be split",
    "too many for one run",
    "too clumped for a fast sum",
    "can number 2³²",
    # The advice is to bring another file, whose reading has its own tests.
    "save it with triangles",
    "give its .properties file",
    "writers; put every part in this folder",
    "write a file for each frame",
]
