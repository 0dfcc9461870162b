import contextlib
import gc
import shutil
import signal
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import ROOT, assert_same_results, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.cli.main import main
from hpcparticles.parallel.restart import State

FIXTURES = ROOT / "tests" / "fixtures"
ROWS = np.arange(60.0).reshape(20, 3)


def started(path, settings, **options):
    checkpoint = hp.Checkpoint(path, **options)
    return checkpoint, checkpoint.restore("pack", settings)


def saved(path, settings, rows=ROWS, comm=None):
    started(path, settings, comm=comm)[0].save(State({"poses": rows}, {"round": 7}))
    return path


@pytest.mark.rerun
def test_a_checkpoint_is_the_same_on_any_ranks(team, tmp_path):
    folder = team.once(lambda: tmp_path)
    together = saved(folder / "together", {"seed": 1}, team.part(ROWS), team.comm)
    alone = team.once(lambda: saved(folder / "alone", {"seed": 1}))
    assert_array_equal(started(together, {"seed": 1}, resume=True)[1].rows["poses"], ROWS)
    state = started(alone, {"seed": 1}, resume=True, comm=team.comm)[1]
    assert_array_equal(team.join(state.rows["poses"]), ROWS)


def test_no_flipped_bit_changes_what_is_restored(tmp_path):
    data = saved(tmp_path / "whole", {"seed": 1}).read_bytes()
    refused = 0
    for place in np.flatnonzero(np.frombuffer(data, np.uint8))[::7]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << place % 8
        (tmp_path / "damaged").write_bytes(damaged)
        try:
            state = started(tmp_path / "damaged", {"seed": 1}, resume=True)[1]
        except hp.InputError:
            refused += 1
        else:
            assert state.notes == {"round": 7}
            assert_array_equal(state.rows["poses"], ROWS)
    assert refused > 50


@pytest.mark.parametrize("other", [{"seed": 2, "digest": 5}, {"seed": 1, "digest": lambda: 6}, {"seed": 1}])
def test_the_checkpoint_of_another_run_is_neither_resumed_nor_replaced(tmp_path, other):
    path = saved(tmp_path / "run", {"seed": 1, "digest": lambda: 5})
    before = path.read_bytes()
    for resume in (False, True):
        with pytest.raises(hp.InputError, match="another run"):
            started(path, other, resume=resume)
    assert path.read_bytes() == before
    assert started(path, {"seed": 1, "digest": 5})[1] is None
    started(path, other, overwrite=True)[0].save(State({"poses": -ROWS}, {}))
    assert_array_equal(started(path, other, resume=True)[1].rows["poses"], -ROWS)


def test_a_checkpoint_replaces_no_other_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(hp.InputError, match="not a checkpoint"):
        hp.pack("disk", 6, checkpoint=hp.Checkpoint(tmp_path / "notes", interval=0))
    late, _ = started(tmp_path / "run", {"seed": 2})
    saved(tmp_path / "run", {"seed": 1})
    with pytest.raises(hp.InputError, match="another run"):
        late.save(State({}, {}))


def test_a_digest_is_made_only_if_it_is_needed_and_no_folder_is_kept(tmp_path):
    assert started(tmp_path / "run", {"digest": lambda: 1 / 0}, resume=True)[1] is None
    assert b"embargoed" not in saved(tmp_path / "run", {"input": "embargoed/gas.hdf5"}).read_bytes()


def test_a_checkpoint_of_stamps_without_checksums_resumes(tmp_path):
    random = np.random.default_rng(0)
    points, centers = random.random((2000, 3)), random.random((100, 3))

    def stamps(**options):
        return hp.stamps(points, centers, 3, width=0.3, method="cic", box=1, periodic=True, **options).values

    path = shutil.copy(FIXTURES / "stamps-checkpoint-1.h5", tmp_path)
    with h5py.File(path, "r+") as file:  # a mark, by which the saved stamps are told from new ones
        done = np.isfinite(file["rows/records"][:, 0])
        file["rows/0"][...] *= 2
    assert 0 < done.sum() < 100
    with pytest.raises(hp.InputError, match="with other weight"):
        stamps(weight=points[:, 0], checkpoint=hp.Checkpoint(path, resume=True))
    assert_allclose(stamps(checkpoint=hp.Checkpoint(path, resume=True)), stamps() * (1 + done[:, None, None]))


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["100MiB", "96MiB"])  # as it was written, and with other blocks
def test_a_checkpoint_of_density_without_checksums_resumes(folder, memory):
    np.save("many.npy", np.random.default_rng(0).random((400_000, 3)))
    shutil.copy(FIXTURES / "density-checkpoint-1.h5", "resumed.h5.checkpoint")
    line = "density many.npy --grid 6 --threads 1"
    assert "from resumed.h5.checkpoint" in hpcparticles(f"{line} --memory {memory} --resume -o resumed.h5").stdout
    hpcparticles(f"{line} -o straight.h5")
    assert_same_results("straight.h5", "resumed.h5")
    assert not Path("resumed.h5.checkpoint").exists()


def test_a_run_in_memory_removes_no_file_that_is_not_its_checkpoint(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    other_density = shutil.copy(FIXTURES / "density-checkpoint-1.h5", tmp_path)
    for path in (notes, saved(tmp_path / "of-pack", {"seed": 1}), Path(other_density)):
        with pytest.raises(hp.InputError), hp.Checkpoint(path, resume=True) as checkpoint:
            hp.estimate_density(ROWS, 4, checkpoint=checkpoint)
        with hp.Checkpoint(path, resume=True):
            pass
        assert path.exists()


def test_sums_that_did_not_fill_the_walls_are_made_again(tmp_path):
    path = shutil.copy(FIXTURES / "density-checkpoint-1.h5", tmp_path)
    assert hp.Checkpoint(path, resume=True).restore("density", {}) is not None
    with pytest.warns(hp.InputWarning, match="done again"):
        assert hp.Checkpoint(path, resume=True).restore("density", {"fills_walls": True}) is None


def test_the_process_is_left_as_it_was_found(folder):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
        wakeup = signal.set_wakeup_fd(-1)
        signal.set_wakeup_fd(wakeup)
        return handlers, wakeup, gc.isenabled(), list(warnings.filters), warnings.showwarning

    hp.save(hp.pack("disk", 6), "imports.png")
    gc.disable()
    try:
        before = state()
        with contextlib.suppress(ZeroDivisionError), hp.Checkpoint("run", interval=0) as checkpoint:
            hp.save(hp.pack("disk", 6, checkpoint=checkpoint), "out.png")
            raise ZeroDivisionError
        assert main(["pack", "--size", "6", "--alone", "-q", "-o", "out.h5", "--png", "out.png"]) == 0
        assert state() == before
    finally:
        gc.enable()
