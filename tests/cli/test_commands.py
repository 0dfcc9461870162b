import importlib
import json
import os
import xml.etree.ElementTree as ElementTree

import h5py
import numpy as np
import pytest
import writers
from commands import ROOT, RUNS, assert_same_results, datasets, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import hpcparticles as hp
from hpcparticles.cli.main import parse
from hpcparticles.job_table import JOBS


@pytest.mark.parametrize(
    "name", [name if name == "density" else pytest.param(name, marks=pytest.mark.slow) for name in RUNS]
)
def test_three_ranks_write_what_one_does_and_it_can_be_drawn(folder, name):
    hpcparticles(f"{RUNS[name]} -o one.h5")
    done = hpcparticles(f"{RUNS[name]} -o three.h5 --blocks 2", 3, env={"HPCPARTICLES_MESSAGE_BYTES": "4099"})
    assert done.stdout.count("3 ranks") == 1
    assert_same_results("one.h5", "three.h5")
    hp.plot(hp.load("three.h5")).savefig("picture.png")
    assert np.asarray(Image.open("picture.png")).std() > 5
    assert not list(folder.glob(".*partial"))


def test_the_galaxy(folder, real_data):
    (folder / "galaxy.hdf5").symlink_to(real_data / "galaxy_interaction.hdf5")
    done = hpcparticles("density galaxy.hdf5 --grid 256 --project z -o out.h5 --png out.png", 2)
    assert "mass out  190.5075" in done.stdout
    with h5py.File("out.h5") as file:
        assert (file.attrs["kind"], file.attrs["format_version"], file.attrs["version"]) == (
            "density",
            1,
            hp.__version__,
        )
        assert file["density"][:].sum() * file["density"].attrs["spacing"].prod() == pytest.approx(190.507502)
        assert file["density"].attrs["origin"][0] < 0  # the file's box does not hold every particle
    assert Image.open("out.png").width > 1000


def test_density_takes_a_saved_tessellation_and_named_values(folder):
    writers.gadget_hdf5(folder / "snapshot")
    hpcparticles("tessellate snapshot --periodic -o cells.h5")
    hpcparticles("density cells.h5 --grid 6 --method exact -o out.h5")
    options = {"masses": writers.MASSES, "box": 8, "method": "exact"}
    assert_allclose(
        datasets("out.h5")["density"], hp.estimate_density(writers.POSITIONS, 6, periodic=True, **options).values
    )
    hpcparticles(
        "density snapshot --grid 6 --method exact --mean Velocities:2 --project 1,-1,2 -o out.h5 --png out.png"
    )
    expected = hp.estimate_density(writers.POSITIONS, 6, mean=-writers.POSITIONS[:, 2], project=(1, -1, 2), **options)
    assert_allclose(datasets("out.h5")["density"], expected.values)


@pytest.mark.slow
def test_halftone_formats(folder):
    for name in ("dots.h5", "dots.csv", "dots.svg --width 140mm", "dots.png", "bits.png --dither"):
        hpcparticles(f"halftone photo.png --iterations 30 --summation direct -o {name}", 2)
    points, gray = datasets("dots.h5")["points"], np.asarray(Image.open("photo.png"))
    assert_allclose(np.loadtxt("dots.csv", delimiter=",", skiprows=1), points, atol=1e-5)
    drawing = ElementTree.parse("dots.svg").getroot()
    assert (drawing.get("width"), drawing.get("height")) == ("140mm", "100mm")
    assert_allclose([[float(each.get(name)) for name in ("cx", "cy")] for each in drawing], points, atol=1e-3)
    assert np.asarray(Image.open("dots.png")).mean() == pytest.approx(gray.mean(), abs=2)
    bits = Image.open("bits.png")
    assert (bits.mode, bits.size, (~np.asarray(bits)).sum()) == ("1", (56, 40), len(points))


@pytest.mark.parametrize("name", ["dots.h5", "dots.svg", "dots.png"])
def test_a_white_image_gives_no_dots(folder, name):
    Image.new("L", (5, 4), 255).save("white.png")
    assert "0 after" in hpcparticles(f"halftone white.png -o {name}", 2).stdout
    assert (folder / name).stat().st_size


def test_pack_with_a_shape_file_and_its_record(folder):
    writers.text(folder / "shape.txt", "x y r\n0 0 1\n1 0 0.5\n")
    hpcparticles("pack --shape shape.txt --size 15 -o out.h5 --json out.json")
    result, record = datasets("out.h5"), json.loads((folder / "out.json").read_text())
    assert_allclose(result["disks"], [[-0.25, 0, 1], [0.75, 0, 0.5]], atol=1e-15)
    assert (record["history"][-1]["shapes"], record["history"][-1]["voxels"]) == (len(result["poses"]), 0)


@pytest.mark.parametrize("command", [name for name, job in JOBS.items() if job.command])
def test_every_job_takes_a_picture_and_overwrite(command):
    example = importlib.import_module(f"hpcparticles.cli.{command}").EXAMPLE.split()[1:]
    _, options = parse([*example, "--png", "picture.png", "--overwrite"])
    assert (options.png.name, options.overwrite) == ("picture.png", True)


def test_a_file_name_stays_text(folder):
    name = "a$\\b{$<&.npy"
    os.rename("halo.npy", name)
    hpcparticles(["density", name, "--grid", "8", "-o", "out.h5"])
    hpcparticles("plot out.h5 -o out.svg")
    assert ElementTree.parse("out.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("density missing.npy --grid 8 -o old.h5", "no such file"),
        ("density late_nan.npy --grid 8 -o old.h5", "row 98 of the positions"),
        ("density halo.npy --grid 90000 -o old.h5", "its disk has"),
        ("density halo.npy --grid eight -o old.h5", "whole numbers"),
        ("density halo.npy --grid 8 -o halo.npy", "also an input"),
        ("density halo.npy --grid 8 -o nowhere/out.h5", "does not exist"),
        ("stencils halo.npy -k 1501 -o old.h5", "only 1500 nodes"),
        ("halftone halo.npy -o old.h5", "not an image"),
        ("halftone photo.png --dither --dots 9 -o old.h5", "does not go with"),
        ("pack --size 9 --shape halo.npy -o old.h5", "not a text file"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(folder, line, message, ranks):
    np.save("late_nan.npy", np.where(np.arange(300).reshape(100, 3) == 295, np.nan, 1))
    (folder / "old.h5").write_text("earlier")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    errors = hpcparticles(line, ranks, status=2).stderr
    assert len(errors.splitlines()) == 1
    assert message in errors
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_tasks_that_mpi_does_not_see_are_refused(folder):
    done = hpcparticles("sample nfw -n 9 -o out.h5", status=2, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert "srun started 4 tasks" in done.stderr


@pytest.mark.parametrize("kind", ["sample", "density", "tessellate", "stencils", "halftone", "pack"])
def test_files_of_format_1_open_whole(folder, kind):
    path = ROOT / "tests" / "fixtures" / f"{kind}-1.h5"
    listing = hpcparticles(["info", path]).stdout
    assert all(f"/{name} " in listing for name in datasets(path))
    hp.plot(hp.load(path)).savefig("picture.png")


def test_checkpoints_of_format_1_resume(folder):
    for job, line in (
        ("pack", "pack --shape dimer --size 6"),
        ("halftone", "halftone photo.png --dots 60 --iterations 12"),
    ):
        (folder / "resumed.h5.checkpoint").write_bytes(
            (ROOT / "tests" / "fixtures" / f"{job}-checkpoint-1.h5").read_bytes()
        )
        assert "from resumed.h5.checkpoint" in hpcparticles(f"{line} -o resumed.h5 --resume").stdout
        if job == "pack":  # a halftone's is checked beside its steps
            hpcparticles(f"{line} -o straight.h5")
            assert_array_equal(datasets("resumed.h5")["poses"].round(5), datasets("straight.h5")["poses"].round(5))
