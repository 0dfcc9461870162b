"""What can be checked of the GPU path without a GPU. test_reruns.py runs the jobs on the emulated one."""

import ast
import inspect
import re
import sys

import pytest
from commands import EMULATED, ROOT, hpcparticles, run

from hpcparticles.backend.declarations import declarations, device_subpackages, kernel_source
from hpcparticles.selfcheck.cases import CASES


@pytest.fixture(scope="module")
def cupy(request):
    if request.config.getoption("--stacks"):
        return __import__("cupy")
    return pytest.importorskip("cupy", reason="CuPy is not installed; --stacks installs it")


@pytest.mark.slow
@pytest.mark.parametrize("subpackage", device_subpackages())
def test_nvrtc_compiles_every_kernel(cupy, subpackage):
    from cupy_backends.cuda.libs import nvrtc

    from hpcparticles.backend.gpu import COMPILE_OPTIONS

    architecture = max(70, min(nvrtc.getSupportedArchs()))
    program = nvrtc.createProgram(kernel_source(subpackage), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*COMPILE_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v", "-default-device"]
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    stacks = re.findall(r"(\d+) bytes (?:cumulative )?stack", nvrtc.getProgramLog(program))
    assert max(map(int, stacks)) < 6500  # a device reserves it for every thread that it can hold
    binary = nvrtc.getCUBIN(program)
    assert len(declarations(subpackage)) == kernel_source(subpackage).count("\nKERNEL ")
    for name in declarations(subpackage):
        assert f".text.{name}\0".encode() in binary


def cupy_uses():
    """(name below cupy, keywords) for each use of `cupy` or of an array module `xp`."""
    for path in (ROOT / "hpcparticles").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        keywords = {
            node.func: [each.arg for each in node.keywords if each.arg] for node in nodes if isinstance(node, ast.Call)
        }
        for node in nodes:
            parts = ast.unparse(node).split(".") if isinstance(node, ast.Attribute) else []
            for root in {"xp", "cupy"} & set(parts[:-1]):
                name = parts[parts.index(root) + 1 :]
                if all(part.isidentifier() for part in name):
                    yield name, keywords.get(node, [])


def accepts(cupy, function, keyword):
    if isinstance(function, cupy.ufunc):
        return keyword in ("out", "dtype", "casting")
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):
        signature = (function.__doc__ or "").strip().partition("\n")[0]  # of a compiled function
        return bool(re.search(rf"[(, ]{keyword}[=:,)]", signature))


def test_a_wrong_keyword_is_noticed(cupy):
    # Each is a word in that function's documentation.
    for function, keyword in ((cupy.take, "array"), (cupy.sqrt, "root"), (cupy.empty, "array"), (cupy.sort, "n")):
        assert not accepts(cupy, function, keyword)


def test_every_cupy_name_and_keyword_exists(cupy):
    import cupyx.scipy.fft

    uses = list(cupy_uses())
    assert len(uses) > 100
    for name, keywords in uses:
        target = cupy
        for part in name:
            target = getattr(target, part)
        assert all(accepts(cupy, target, keyword) for keyword in keywords), (name, keywords)
    for transform in ("fft", "ifft", "rfft", "irfft"):
        assert all(
            accepts(cupy, getattr(cupyx.scipy.fft, transform), keyword)
            for keyword in ("n", "axis", "norm", "overwrite_x")
        )
    # The emulated array has only these, so the jobs can use no others.
    methods = run(
        [sys.executable, "-c", "from cupy._array import *; print(*METHODS, *OPERATORS)"], env=EMULATED
    ).stdout.split()
    assert all(hasattr(cupy.ndarray, name) for name in methods)


def on_emulator(program, status=0, **env):
    start = """
import cupy, numpy as np, hpcparticles as hp
from hpcparticles.backend import choose_backend
gpu = choose_backend("gpu", 1)
"""
    return run([sys.executable, "-c", start + program], status, EMULATED | env)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("gpu.uniform(0, 0, np.arange(4), 1)", "items must be a device array"),
        ("cupy.arange(4) + np.arange(4)", "a host array met a device array"),
        ("np.sum(np.asarray(cupy.arange(4)))", "implicit conversion"),
        ("cupy.cuda.Device(1).use(); gpu.uniform(0, 0, cupy.arange(4), 1)", "is on device 1, not on device 0"),
    ],
)
def test_emulator_catches_a_misplaced_array(fault, message):
    assert message in on_emulator(fault, status=1).stderr


def test_emulator_catches_a_missing_bounds_check():
    program = """
import hpcparticles.backend.gpu as module
source = module.kernel_source("backend")
assert "return item < stop;" in source
module.kernel_source = lambda name: source.replace("return item < stop;", "return item < stride;")
module._module.cache_clear(), module._entry_point.cache_clear()
gpu.uniform(0, 0, cupy.arange(5), 1)"""
    assert "draw_uniform wrote outside an array" in on_emulator(program, status=1).stderr


@pytest.mark.slow
def test_device_arrays_in_give_device_arrays_out():
    program = """
points = cupy.asarray(np.random.default_rng(0).random((200, 3)))
plane = cupy.ascontiguousarray(points[:, :2])
results = (hp.estimate_density(points, 8, masses=points[:, 0]).values, hp.tessellate(points).volumes,
           hp.build_stencils(points, 5).indices, hp.Repulsion(1, 200)(plane), hp.stipple(points, iterations=1).points,
           hp.estimate_density(points, 8, backend="cpu").values)
print(all(isinstance(each, cupy.ndarray) for each in results))"""
    assert on_emulator(program).stdout.strip() == "True"


@pytest.mark.slow
def test_a_job_larger_than_the_device_runs_a_block_at_a_time():
    program = """
from hpcparticles.parallel.monitor import Monitor
points = np.random.default_rng(0).random((30_000, 3))
for job in (lambda **how: hp.estimate_density(points, 48, **how).values,
            lambda **how: hp.build_stencils(points, 9, order="z", **how).indices,
            lambda **how: hp.pack("disk", 100, **how).poses):
    with Monitor().watching() as monitor:
        found = job(backend="gpu")
    np.testing.assert_allclose(found, job(backend="cpu"), rtol=1e-12)
    print(monitor.backend.endswith("one block at a time") and monitor.blocks > 2)"""
    assert on_emulator(program, EMULATED_DEVICE_BYTES="600000").stdout.split() == ["True"] * 3


@pytest.mark.slow
def test_one_array_may_be_larger_than_the_device():
    program = """
points = np.random.default_rng(0).random((300, 3))
image = hp.estimate_density(points, 300, method="cic", project="z", backend="cpu")
for job in (lambda **how: hp.power_spectrum(points, 48, box=1, method="cic", **how).power,
            lambda **how: hp.lens(image, critical_density=1e4, **how).shear):
    expected = job(backend="cpu")
    np.testing.assert_allclose(job(backend="gpu"), expected, atol=1e-11 * abs(expected).max())"""
    on_emulator(program, EMULATED_DEVICE_BYTES="600000")


@pytest.mark.slow
@pytest.mark.parametrize("aware", ["0", "1"])
def test_check_on_two_emulated_devices(aware):
    done = hpcparticles("info --check --backend auto", 2, env=EMULATED | {"HPCPARTICLES_CUDA_AWARE_MPI": aware})
    assert "gpu (emulated, device 0 of 2)" in done.stdout
    assert done.stdout.count(" ok ") == len(CASES)
    assert ("a device array went to MPI" in done.stderr) == (aware == "1")


def test_ranks_share_out_the_devices():
    assert on_emulator("print(*(choose_backend('gpu', 1, rank).device for rank in range(3)))").stdout.split() == [
        "0",
        "1",
        "0",
    ]


@pytest.mark.slow
def test_a_call_keeps_its_callers_device():
    program = """
from hpcparticles.parallel.monitor import Monitor
cupy.cuda.Device(1).use()
points = cupy.asarray(np.random.default_rng(0).random((50, 3)))
with Monitor().watching() as monitor:
    hp.estimate_density(points.get(), cupy.asarray([4, 4, 4]), project=cupy.asarray([1, 1, 0]), method="cic")
cupy.cuda.Device(0).use()
print("device 1" in monitor.backend, hp.build_stencils(points, 3).indices.device.id, cupy.cuda.runtime.getDevice())"""
    assert on_emulator(program).stdout.split() == ["True", "1", "0"]


def test_gpu_without_one_is_refused():
    done = hpcparticles("info --backend gpu", status=2, env={"CUDA_VISIBLE_DEVICES": ""})
    assert "no usable GPU" in done.stderr
    assert "back end      cpu" in hpcparticles("info --backend auto", env={"CUDA_VISIBLE_DEVICES": ""}).stdout


def on_new_emulator(program, **env):
    """Before CuPy is imported."""
    start = "import sys\nfrom hpcparticles.backend import choice, choose_backend\n"
    return run([sys.executable, "-W", "always", "-c", start + program], env=EMULATED | env)


def test_ranks_that_share_a_device_share_its_room():
    program = "print(*(choose_backend('gpu', 1, rank, None, 5).room_bytes() for rank in range(2)))"

    def rooms(**env):
        return on_new_emulator(program, EMULATED_DEVICE_BYTES="6000", **env).stdout.split()

    assert rooms() == ["2000", "3000"]  # five ranks on two devices
    assert rooms(CUPY_GPU_MEMORY_LIMIT="2500") == ["2000", "2500"]
    assert rooms(SLURM_GPUS_PER_TASK="2") == ["6000", "6000"]


def test_a_limit_that_cupy_cannot_read_is_named():
    program = "print(choose_backend('auto', 1).name)"
    done = on_new_emulator(program, CUPY_GPU_MEMORY_LIMIT="1GB")
    assert done.stdout == "cpu\n" and "CUPY_GPU_MEMORY_LIMIT must be" in done.stderr


def test_a_passing_lack_of_memory_is_told_and_forgotten():
    program = """
import cupy
def full(*_): raise MemoryError("the device is full")
sound, cupy.arange = cupy.arange, full
print(choose_backend("auto", 1).name)
cupy.arange = sound
print(choose_backend("auto", 1).name)"""
    done = on_new_emulator(program)
    assert done.stdout.split() == ["cpu", "gpu"]
    assert done.stderr.count("the GPU is not used: the device is full") == 1


def test_a_device_without_cupy_is_mentioned(tmp_path):
    program = f"""
sys.modules["cupy"] = None
choice._DEVICE_FILES = "{tmp_path}/nvidia[0-9]*"
print(choose_backend("auto", 1).name)"""
    assert not on_new_emulator(program, CUDA_VISIBLE_DEVICES="0").stderr
    (tmp_path / "nvidia0").touch()
    assert "not used: CuPy is not installed" in on_new_emulator(program, CUDA_VISIBLE_DEVICES="0").stderr
    assert not on_new_emulator(program, CUDA_VISIBLE_DEVICES="").stderr


def test_a_cache_that_cannot_be_written_does_not_cost_the_device(tmp_path):
    (tmp_path / "file").touch()
    program = "import os; print(choose_backend('auto', 1).name, os.environ['CUPY_CACHE_DIR'])"
    done = on_new_emulator(program, CUPY_CACHE_DIR=str(tmp_path / "file/cache"))
    assert done.stdout.split() == ["gpu", str(tmp_path / "file/cache")]
    assert "file/cache is not writable" in done.stderr


def test_the_plan_leaves_room_for_cupy_on_the_host():
    program = """
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.parallel.driver import Driver
type(gpu).host_bytes = 120 << 20
print(*(MemoryLimit.of(Driver(backend=name), "300MiB").budget_bytes / 2**20 for name in ("cpu", "gpu")))"""
    assert on_emulator(program).stdout.split() == ["220.0", "100.0"]


def test_an_old_cupy_is_refused():
    done = on_new_emulator("print(choose_backend('auto', 1).name)", EMULATED_CUPY_VERSION="14.1.1")
    assert done.stdout == "cpu\n" and "install 14.2 or later" in done.stderr


def test_a_rank_opens_a_context_only_on_its_own_device():
    program = """
import cupy, numpy as np, hpcparticles as hp
from hpcparticles.parallel.communicator import Communicator
Communicator.place_on_node = lambda self: 1
hp.estimate_density(np.random.rand(50, 3), 4, method="cic", backend="gpu")
print(cupy.opened_contexts)"""
    assert run([sys.executable, "-c", program], env=EMULATED).stdout == "{1}\n"


def test_rocm_is_refused_by_name(folder):
    rocm, line = "import cupy; cupy.cuda.runtime.is_hip = True", "density halo.npy --grid 4 -o out.h5 --backend "
    assert "ROCm" in hpcparticles(line + "gpu", prelude=rocm, env=EMULATED, status=2).stderr
    done = hpcparticles(line + "auto", prelude=rocm, env=EMULATED)
    assert "warning" in done.stderr and "ROCm" in done.stderr and "cpu (" in done.stdout


@pytest.mark.slow
def test_the_check_needs_only_the_libraries_that_a_gpu_machine_has():
    absent = "astropy", "gsd", "mpi4py", "psutil", "tifffile", "imagecodecs", "tqdm", "trimesh", "charset_normalizer"
    done = hpcparticles("info --check", prelude=f"import sys; sys.modules.update(dict.fromkeys({absent}))")
    assert done.stdout.count(" ok ") == len(CASES)


def test_the_check_goes_on_after_a_case_that_raises():
    fault = """
from hpcparticles.selfcheck.cases import CASES, Case
nearest = CASES["nearest"]
CASES.clear()
CASES.update(broken=Case(lambda *_: 1 // 0, 0), nearest=nearest)"""
    said = hpcparticles("info --check", prelude=fault, status=1).stdout
    assert re.search(r"broken +\| FAILED \| .*by zero.*\n\| nearest +\| ok", said)
