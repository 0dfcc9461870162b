import gzip
import importlib
import re

import gsd.fl
import h5py
import numpy as np
import pytest
import writers
from commands import hpcparticles

from hpcparticles.cli import progress
from hpcparticles.cli.main import COMMANDS
from hpcparticles.errors import parse_bytes
from hpcparticles.job_table import JOBS
from hpcparticles.parallel.monitor import Monitor


def size_in(said, line):
    return parse_bytes(line, re.search(rf"^{line} .*?([\d.]+ \w?i?B)", said, re.MULTILINE)[1])


@pytest.mark.parametrize("name", [name for name in COMMANDS if name in JOBS or name == "sample"])
def test_every_job_says_what_it_needs_and_writes_nothing(command, folder, name):
    example = importlib.import_module(f"hpcparticles.cli.{name}").EXAMPLE.removeprefix("hpcparticles ")
    command("sample cnfw -n 500 -o halo.h5")
    if "web.hdf5" in example:
        command("sample web -n 512 -o web.hdf5")
    if "--centers" in example:
        example += " --centers halo.h5"  # no header tells how many peaks there are
    if name == "lens":
        command("stamps halo.h5 --centers densest:1 --width 0.5 --grid 8 --method ngp -o stamps.h5")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    for ranks in (1, 5):
        said = command(f"{example} --dry-run --ranks {ranks}")
        assert f"for {ranks} rank" in said and "scratch" in said and "assumed" in said
        assert size_in(said, "memory") > 0 and size_in(said, "output") > 0
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


def test_only_headers_are_read(command, folder):
    with h5py.File("huge.hdf5", "w") as file:
        file.create_dataset("positions", (10**10, 3), "f4", chunks=(1 << 16, 3), fillvalue=np.nan)[-1] = 0
    few, many = (command(f"tessellate huge.hdf5 --dry-run --ranks {ranks} -o out.h5") for ranks in (64, 4096))
    assert size_in(few, "memory") > 24 * 10**10 / 64
    assert 30 < size_in(few, "memory") / size_in(many, "memory") <= 64
    bounded = command("density huge.hdf5 --grid 64 --project z --memory 1GiB --dry-run --ranks 8 -o out.h5")
    assert size_in(bounded, "memory") <= 1 << 30
    assert size_in(bounded, "scratch") > 24 * 10**10
    writers.text(folder / "huge.xyz", f"{10**9}\n\n" + "Ar 0.5 0.25 1.5\n" * 2000)
    assert f"{10**9} particles" in command("triangulate huge.xyz --dry-run -o out.h5")


@pytest.mark.slow
def test_the_forecast_is_near_what_the_run_takes(command):
    line = "density halo.npy --grid 300 --method cic -o out.h5"
    said, done = command(f"{line} --dry-run"), hpcparticles(line).stdout
    assert 0.6 < size_in(said, "memory") / size_in(done, "memory") < 2
    assert size_in(said, "output") == pytest.approx(8 * 300**3, rel=0.01)


def test_ranks_belong_to_a_dry_run(command):
    assert "mpiexec" in command("density halo.npy --grid 8 --ranks 4 -o out.h5", 2)
    assert "--ranks must be at least 1" in command("density halo.npy --grid 8 --dry-run --ranks 0 -o out.h5", 2)


def test_the_time_left_follows_the_widest_stretch_with_a_pace(monkeypatch):
    monitor, claimed = Monitor(), [0.0]
    monkeypatch.setattr(progress, "launches_under_way", {1: lambda: claimed[0]})
    gauge = progress.Gauge(monitor, 0)
    monitor.frames = "frame", 0, 4
    with monitor.phase("cells"):
        assert gauge.read(0) == (0, "frame 1 of 4, 0:00 so far, time left not known yet")
        claimed[0] = 0.5
        assert gauge.read(10) == (0.5, "frame 1 of 4, 50%, 0:10 so far, about 0:10 left of this step")
        monitor.frames = "frame", 1, 4
        assert gauge.read(1500) == (0.25, "frame 2 of 4, 25%, 25:00 so far, about 1:15:00 left")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_run_shows_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, capsys, is_terminal):
    class Ticks:
        """The event that ends the run, which lets three ticks pass at once."""

        left = 3

        def wait(self, seconds):
            self.left -= 1
            return self.left < 0

    monitor = Monitor()
    monitor.current_phase = "cells"
    if is_terminal:
        progress._show_bar(progress.Gauge(monitor, 0), Ticks())
    else:
        progress._show_lines(progress.Gauge(monitor, -1e4), Ticks(), -1e4)
    said = capsys.readouterr().err
    assert "cells, " in said
    assert ("\r" in said, said.count("hpcparticles: progress:")) == ((True, 0) if is_terminal else (False, 1))


@pytest.mark.parametrize("pack", [bytes, lambda text: gzip.compress(text, 0)], ids=["plain", "packed"])
def test_the_rows_of_a_long_table_are_estimated(command, folder, pack):
    rows = "".join(f"{x:.17f},{y:.17f},{z:.17f}\n" for x, y, z in np.random.default_rng(0).random((1000, 3)))
    (folder / "long.csv").write_bytes(pack(f"x,y,z\n{rows * 100}1,damaged,3\n{rows}".encode()))
    said = command("tessellate long.csv --dry-run -o out.h5")
    assert int(re.search(r"(\d+) particles; the count is estimated", said)[1]) == pytest.approx(101_000, rel=0.05)


def test_only_the_count_of_a_gsd_frame_is_read(command, folder):
    with gsd.fl.open("run.gsd", "w", "test", "hoomd", [1, 4]) as file:
        file.write_chunk("particles/N", np.array([10**9], np.uint32))
        for name in ("position", "velocity"):
            file.write_chunk(f"particles/{name}", np.ones((2, 3), np.float32))
        file.end_frame()
    assert f"{10**9} particles" in command("density run.gsd --project z --mean velocity:2 --dry-run -o out.h5")
