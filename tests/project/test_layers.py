import ast
import sys

from commands import ROOT, run

import hpcparticles as hp
from hpcparticles.job_table import JOBS

LAYERS = [
    {"cli"},
    {"io"},
    {"plots"},
    {"lensing"},
    {"spectra", "cutouts"},
    {"density", "interpolation", "stencils", "halftone", "packing"},
    {"voronoi"},
    {"delaunay"},
    {"fourier"},
    {"neighbors"},
    {"parallel"},
    {"spatial"},
    {"backend"},
]


def test_import_is_light_and_a_projection_stores_no_3d_grid():
    program = """
import sys, numpy, hpcparticles as hp
from hpcparticles.backend.memory import peak_memory
hp.estimate_density(numpy.random.rand(500, 3), 700, project="z", backend="cpu")
assert not {"mpi4py", "cupy", "matplotlib", "h5py"} & set(sys.modules)
print(peak_memory())"""
    assert int(run([sys.executable, "-c", program]).stdout) < 700**3 / 3  # a third of a byte for each grid point


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    homes = {"mpi4py": "parallel", "cupy": "backend", "cupyx": "backend", "h5py": "io"}
    for path in (ROOT / "hpcparticles").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for top, other, *_ in (f"{name}.".split(".") for name in imported_names(path)):
            assert homes.get(top, own) == own, path
            if top == "hpcparticles" and own != "cli":
                assert other not in ("", *hp.__all__), f"{path} reaches upward through the public names"
            if top == "hpcparticles" and other in depth and other != own:
                assert depth[other] > depth[own], (path, other)


def test_every_job_has_the_same_rooms():
    for kind, job in JOBS.items():
        rooms = [f"jobs/{kind}/{name}.py" for name in ("request", "run", "result")] + [f"plots/{kind}.py"]
        assert all((ROOT / "hpcparticles" / room).exists() for room in rooms), kind
        assert getattr(hp, job.result).kind == kind


def test_no_job_asks_which_back_end_it_has():
    for path in (ROOT / "hpcparticles").glob("*/**/*.py"):
        if path.relative_to(ROOT).parts[1] not in ("backend", "cli"):
            assert "backend.name" not in path.read_text(), path
