"""Jobs that die, and jobs that go on from where they died."""

import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from commands import command_line, datasets, hpcparticles
from numpy.testing import assert_array_equal
from PIL import Image

import hpcparticles as hp

pytestmark = pytest.mark.slow
PACK = "pack --shape dimer --size 25 --runs 2 --blocks 3 -o out.h5"
HALFTONE = "halftone photo.png -o out.h5"
KILL = "os.kill(os.getpid(), signal.SIGKILL)"


def planted(target, action, call=1, rank=1):
    """A prelude that makes one rank do `action` on entering a method for the given time."""
    module, owner, method = target.rsplit(".", 2)  # the owner is a class or a module
    return f"""
import itertools, os, resource, signal, numpy
from hpcparticles.{module} import {owner} as owner
original, calls = owner.{method}, itertools.count(1)
def faulty(*arguments, **options):
    if next(calls) == {call} and os.environ.get("PMI_RANK", "{rank}") == "{rank}":
        {action}
    return original(*arguments, **options)
owner.{method} = faulty
"""


FAULTS = {
    "killed in mid-run": planted("jobs.pack.block.PackingBlock.split", KILL, 3),
    "killed in mid-write": planted("outputs.hdf5.write_arrays", KILL, 3),
    "exception": planted("jobs.pack.block.PackingBlock.split", "1 / 0", 3),
    "failed allocation": planted("jobs.pack.block.PackingBlock.split", "numpy.empty(1 << 58)", 3),
    "full disk": planted(
        "jobs.pack.block.PackingBlock.split", "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 3, rank=0
    ),
    "disk fills in mid-write": planted(
        "outputs.hdf5.write_arrays", "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 3
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_the_job_and_loses_nothing(folder, fault):
    straight = hp.pack("dimer", 25, seed=1)  # first, so that the fault does not strike the job's first-use trial
    (folder / "out.h5").write_text("earlier")
    assert hpcparticles(
        f"{PACK} --checkpoint-interval 0", 2, FAULTS[fault], status=None, timeout=60
    ).returncode not in (0, 2)
    assert (folder / "out.h5").read_text() == "earlier"
    assert "from out.h5.checkpoint" in hpcparticles(f"{PACK} --resume --checkpoint-interval 0").stdout
    assert_array_equal(datasets("out.h5")["poses"], straight.poses)
    assert sorted(path.name for path in folder.glob("*out.h5*")) == ["out.h5"]


@pytest.mark.parametrize(
    ("name", "ranks", "rank"), [("SIGTERM", 1, 0), ("SIGINT", 1, 0), ("SIGUSR1", 2, 0), ("SIGTERM", 2, 1)]
)
def test_a_signal_between_two_outputs_leaves_neither(folder, name, ranks, rank):
    (folder / "out.h5").write_text("earlier")
    before = set(folder.iterdir())
    # The main thread then sits in one long call, as it would in a library or while it waits for other ranks.
    stop = (
        f"import hashlib, threading; threading.Timer(0.2, os.kill, [os.getpid(), signal.{name}]).start(); "
        "hashlib.pbkdf2_hmac('sha1', b'', b'', 10**9)"
    )
    line = "density halo.npy --grid 8 -o out.h5 --png out.png"
    done = hpcparticles(line, ranks, planted("outputs.pictures.sketch_of", stop, rank=rank), status=None, timeout=60)
    assert done.returncode == (-signal.SIGINT if name == "SIGINT" else 1)
    assert done.stderr.count(f"stopped by a signal, {name}") == 1
    assert set(folder.iterdir()) == before
    assert (folder / "out.h5").read_text() == "earlier"


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_ends_a_long_kernel(folder, ranks):
    (folder / "out.h5").write_text("earlier")
    ready = planted("jobs.density.estimators.tess.estimator.TessEstimator._count_in", "open('ready', 'w').close()")
    job = subprocess.Popen(
        command_line("density halo.npy --grid 1000,1000,9000000 --project z -o out.h5", ranks, ready)
    )
    try:
        while not (folder / "ready").exists():
            assert job.poll() is None
            time.sleep(0.05)
        family = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(signal.SIGINT)
        assert job.wait(30) != 0
        assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(family, 2)[1])
    finally:
        job.kill()
    assert (folder / "out.h5").read_text() == "earlier"


@pytest.mark.parametrize(
    ("name", "first_ranks", "later_ranks"), [("SIGUSR1", 2, 3), ("SIGTERM", 1, 2), ("SIGUSR1", 3, 1)]
)
def test_pack_resumes_to_the_identical_packing(folder, name, first_ranks, later_ranks):
    rounds = len(hp.pack("dimer", 25).history["round"])
    stop = planted("jobs.pack.adsorption.Adsorption.advance", f"os.kill(os.getpid(), signal.{name})", rounds + 6)
    assert "stopped by a signal" in hpcparticles(PACK, first_ranks, stop, status=1).stderr
    assert "another run, with other size" in hpcparticles(f"{PACK} --size 26 --resume", status=2).stderr
    hpcparticles(f"{PACK} --resume", later_ranks)
    result, straight = datasets("out.h5"), [hp.pack("dimer", 25, seed=seed) for seed in (0, 1)]
    assert_array_equal(result["poses"], straight[1].poses)
    assert_array_equal(result["coverages"], [each.coverage for each in straight])


def test_halftone_resumes_to_the_same_quality(folder):
    stop = planted("jobs.halftone.relaxation.Relaxation._repulsions", "os.kill(os.getpid(), signal.SIGUSR1)", 37)
    hpcparticles(HALFTONE, 2, stop, status=1)
    gray = np.asarray(Image.open("photo.png"))
    Image.fromarray(gray[::-1]).save("other.png")
    assert "with other image" in hpcparticles("halftone other.png -o out.h5 --resume", status=2).stderr
    assert "not a checkpoint of pack" in hpcparticles(f"{PACK} --resume", status=2).stderr
    hpcparticles(f"{HALFTONE} --resume", 3)
    resumed, straight = (
        hp.blurred_psnr(gray, points, 2) for points in (datasets("out.h5")["points"], hp.stipple(gray).points)
    )
    assert resumed == pytest.approx(straight, abs=0.7)
