import ast
import re
import sys

import pytest
from commands import ROOT, run

import hpcparticles as hp
from hpcparticles.job_table import JOBS

PACKAGE = ROOT / "hpcparticles"
# From the top. A module may import its own folder and the layers below.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"selfcheck"},
    {"__init__"},
    {"outputs"},
    {"plots"},
    {"jobs.lens"},
    {"jobs.halos"},
    {"jobs.profiles"},
    {"jobs.spectrum", "jobs.stamps"},
    {"jobs.density", "jobs.interpolate", "jobs.stencils"},
    {"jobs.nodes"},
    {"jobs.halftone", "jobs.pack"},
    {"jobs.pair_correlation"},
    {"jobs.neighbors"},
    {"jobs.tessellate"},
    {"jobs.triangulate"},
    {"fourier"},
    {"inputs"},
    {"memory"},
    {"parallel"},
    {"data"},
    {"spatial"},
    {"backend"},
    {"errors", "job_table", "version", "jobs.__init__"},
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names}
HOMES = {"mpi4py": {"parallel"}, "cupy": {"backend"}, "cupyx": {"backend"}, "h5py": {"inputs", "outputs"}}


def test_import_is_light_and_a_projection_stores_no_3d_grid():
    program = """
import sys, numpy, hpcparticles as hp
from hpcparticles.backend.memory import peak_memory
hp.estimate_density(numpy.random.rand(500, 3), 700, project="z", backend="cpu")
assert not {"mpi4py", "cupy", "matplotlib", "h5py"} & set(sys.modules)
print(peak_memory())"""
    assert int(run([sys.executable, "-c", program]).stdout) < 700**3 / 3  # a third of a byte for each grid point


def imported_names(source):
    """Also those within functions, and those for type checkers."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def layer_of(parts):
    """From the parts of a name below the package."""
    if not parts or (parts[0] in hp.__all__ and not (PACKAGE / parts[0]).exists()):
        return "__init__"
    return ".".join(parts[:2]) if parts[0] == "jobs" else parts[0]


def wrong_imports(layer, source):
    for name in imported_names(source):
        top, *parts = name.split(".")
        if top == "hpcparticles":
            other = layer_of(parts)
            if other != layer and DEPTHS[other] <= DEPTHS[layer]:
                yield name
        elif top in HOMES and layer not in HOMES[top]:
            yield name


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).with_suffix("")
        yield name, layer_of(name.parts), path.read_text()


def test_imports_point_down():
    wrong = [f"{name}: {each}" for name, layer, source in modules() for each in wrong_imports(layer, source)]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("errors", "import hpcparticles as hp"),
        ("parallel", "def late():\n    from hpcparticles.selfcheck import cases"),
        ("jobs.pack", "from hpcparticles import tessellate"),
        ("jobs.pack", "from hpcparticles.jobs.halftone.run import stipple"),
        ("jobs.pack", "import h5py"),
    ],
)
def test_an_import_that_points_up_is_noticed(layer, source):
    assert list(wrong_imports(layer, source))


def test_every_job_has_the_same_files():
    for kind, job in JOBS.items():
        files = [f"jobs/{kind}/{name}.py" for name in ("request", "run", "result")] + [f"plots/{kind}.py"]
        assert all((PACKAGE / file).exists() for file in files), kind
        assert getattr(hp, job.result).kind == kind


ASKS_FOR_THE_BACK_END = re.compile(
    r"""backend\.(name|description|level)\b | isinstance\(.*\w+Backend | type\([\w.]*backend\)
    | \bxp\s(is|==|!=)\s | \bxp\.__name__ | (==|!=|\sin)\s\(?["'][cg]pu["']""",
    re.VERBOSE,
)


@pytest.mark.parametrize(
    "line",
    [
        "if isinstance(self.backend, CpuBackend):",
        "if backend.xp is np:",
        "if host.name == 'gpu':",
        "if 'gpu' in driver.backend.description:",
    ],
)
def test_each_way_to_ask_for_the_back_end_is_noticed(line):
    assert ASKS_FOR_THE_BACK_END.search(line)


def test_no_job_asks_which_back_end_it_has():
    asking = [
        f"{name}: {found[0]}"
        for name, layer, source in modules()
        if layer.startswith("jobs") or layer in ("fourier", "spatial")
        for found in ASKS_FOR_THE_BACK_END.finditer(source)
    ]
    assert asking == []
