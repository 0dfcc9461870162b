import re
import sys

import h5py
import pytest
from clouds import cloud
from commands import ROOT, command_line, run
from numpy.testing import assert_allclose
from peak_memory import CASES

import hpcparticles as hp
from hpcparticles.memory import limit
from hpcparticles.parallel.monitor import Monitor


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_an_address_limit_refuses_early_with_the_size(folder, flag):
    line = "spectrum halo.npy --box 1 --grid 700 -o out.h5 --backend cpu"
    done = run(["bash", "-c", f"ulimit {flag} 2500000; {sys.executable} -m hpcparticles {line}"], 2)
    assert re.fullmatch(r"hpcparticles: error: .* needs 8\.4 GiB .*ulimit.*\n", done.stderr)


def test_a_file_too_large_for_memory_is_not_called_damaged(folder):
    with h5py.File("huge.h5", "w") as file:
        positions = file.create_dataset("positions", (2 * 10**8, 3), float)
        positions[-1] = 1  # the rest is a hole in the file
    prelude = "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))"
    done = run(command_line("tessellate huge.h5 -o out.h5", prelude=prelude), 2)
    assert "memory" in done.stderr
    assert "damaged" not in done.stderr


def test_more_blocks_make_a_job_fit(monkeypatch):
    points, results = cloud("uniform", 30_000), []  # a clump's ghosts would outgrow so tight a plan
    with Monitor().watching() as monitor:
        results.append(hp.estimate_density(points, 100, blocks=2, threads=1, backend="cpu").values)
    monkeypatch.setattr(limit, "address_room", lambda threads: 0.9 * monitor.planned)
    with Monitor().watching() as tight:
        results.append(hp.estimate_density(points, 100, blocks=2, threads=1, backend="cpu").values)
    assert tight.blocks > 2
    assert_allclose(*results)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_plan_is_a_little_above_the_peak(case):
    planned, peak = map(int, run([sys.executable, ROOT / "tests/support/peak_memory.py", case, 1]).stdout.split())
    assert 1 <= planned / peak <= 1.5
