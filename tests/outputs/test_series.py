import itertools
import os
import shutil

import h5py
import numpy as np
import pytest
from commands import ROOT
from numpy.testing import assert_array_equal

import hpcparticles as hp
from hpcparticles.outputs import journal
from hpcparticles.outputs import series as series_module


@pytest.mark.rerun
def test_a_simulation_appends_on_any_ranks_and_again_after_a_restart(team, tmp_path):
    path = team.once(lambda: tmp_path / "run.h5")
    clouds = [np.random.default_rng(step).random((20 + 7 * step, 3)) for step in range(3)]
    images = []
    for steps in ([0, 1], [2]):
        with hp.Series(path, comm=team.comm) as series:
            for step in steps:
                own = team.part(clouds[step])
                images.append(hp.estimate_density(own, 5, project="z", method="cic", box=1, **team.options))
                series.append(step / 2, image=images[-1], positions=own.tolist(), time=step, stage="warm")
    run = hp.load(path, comm=team.comm)
    assert (run.times.tolist(), len(run)) == ([0, 0.5, 1], 3)
    for step, entries in enumerate(run):
        assert list(entries) == ["image", "positions", "time", "stage"]
        assert_array_equal(team.join(entries["image"].values), team.join(images[step].values))
        assert_array_equal(team.join(entries["positions"]), clouds[step])
        assert (entries["time"], entries["stage"]) == (step, "warm")
    assert_array_equal(hp.load(path)[-1]["positions"], clouds[-1])
    assert [entries["time"] for entries in run[::-2]] == [2, 0]


def test_the_ranks_may_give_the_entries_in_any_order(team, tmp_path):
    path = team.once(lambda: tmp_path / "run.h5")
    entries = [("b", np.ones(1)), ("a", np.zeros(1))]
    hp.Series(path, comm=team.comm).append(0, **dict(entries[::-1] if team.rank else entries))
    assert [(name, rows.sum()) for name, rows in hp.load(path)[0].items()] == [("b", team.size), ("a", 0)]


class Killed(BaseException):
    pass


def test_a_kill_at_any_write_leaves_every_finished_step(tmp_path, monkeypatch):
    """The ninth step is the one at which HDF5 moves a group's links into a tree."""
    before, path = tmp_path / "before.h5", tmp_path / "run.h5"
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    with hp.Series(before) as series:
        for step in range(8):
            series.append(step, values=np.full(50, step))
    store, lengths = journal.JournaledFile._store, set()
    for fatal in itertools.count():
        shutil.copy(before, path)
        writes = itertools.count()

        def dying(file, offset, data, fatal=fatal, writes=writes):
            is_fatal = next(writes) == fatal
            store(file, offset, data[: len(data) // 2] if is_fatal else data)
            if is_fatal:
                raise Killed

        with monkeypatch.context() as patch:
            patch.setattr(journal.JournaledFile, "_store", dying)
            try:
                hp.Series(path).append(8, values=np.full(50, 8))
                break
            except Killed:
                pass
        count = len(hp.load(path))
        lengths.add(count)
        assert [each["values"][-1] for each in hp.load(path)] == list(range(count))
        hp.Series(path).append(count, values=np.full(9, count))
        with h5py.File(path) as file:
            assert [each["values"][-1] for each in file["steps"].values()] == list(range(count + 1))
    assert lengths == {8, 9}


def test_a_step_that_fails_is_not_there(tmp_path, monkeypatch):
    series = hp.Series(tmp_path / "run.h5")
    series.append(0, values=[1.0])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(series_module, "flush", lambda path: 1 / 0)
        series.append(1, values=np.ones(100_000))
    series.append(2, values=[3.0])
    assert (series.times.tolist(), series[1]["values"].tolist()) == ([0, 2], [3])
    assert series.path.stat().st_size < 100_000


def test_a_series_holds_every_kind_of_result(tmp_path):
    files = [
        path
        for path in (ROOT / "tests" / "fixtures").glob("*-1.h5")
        if not {"checkpoint", "series"} & set(path.stem.split("-"))
    ]
    results = {path.stem: hp.load(path) for path in files}
    hp.Series(tmp_path / "run.h5").append(0, **results)
    for name, back in hp.load(tmp_path / "run.h5")[0].items():
        assert (type(back), repr(back)) == (type(results[name]), repr(results[name]))
        for field, values in vars(results[name]).items():
            if isinstance(values, np.ndarray):
                assert_array_equal(getattr(back, field), values)


def test_the_first_format_opens():
    run = hp.load(ROOT / "tests" / "fixtures" / "series-1.h5")
    assert (run.times.tolist(), run[1]["image"].mass_out, run[1]["ids"].tolist()) == ([0, 0.5], 2, [0, 1])


@pytest.mark.parametrize(
    ("time", "entries", "message"),
    [
        (np.nan, {}, "finite"),
        (0, {"a/b": [1]}, "no slash"),
        (0, {"values": None}, "must be a result"),
        (0, {"values": [[1], [1, 2]]}, "must be a result"),
        (0, {"values": np.ma.masked_equal([1, 2], 1)}, "a mask"),
    ],
)
def test_what_cannot_be_stored_is_refused(tmp_path, time, entries, message):
    with hp.Series(tmp_path / "run.h5") as series, pytest.raises(hp.InputError, match=message):
        series.append(time, **entries)
    assert len(series) == 0


def test_another_file_is_left_alone(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "density-1.h5", tmp_path)
    with pytest.raises(hp.InputError, match="not a series"):
        hp.Series(path)
    assert hp.load(path).kind == "density"
    hp.Series(path, overwrite=True)
    with pytest.raises(hp.InputError, match="series of a simulation"):
        hp.save(hp.Particles(np.eye(3)), path)
    with pytest.raises(hp.InputError, match="only reads"):
        hp.load(path).append(0)
