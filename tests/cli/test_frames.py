import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.cli.frames import mean_of_frames, sum_of_frames

ATOMS = np.random.default_rng(0).random((3, 20, 3))


def dump_frame(step):
    header = f"ITEM: TIMESTEP\n{100 * step}\nITEM: NUMBER OF ATOMS\n20\nITEM: BOX BOUNDS pp pp pp\n0 1\n0 1\n0 1\n"
    rows = (f"{row + 1} {row % 2 + 1} {x:.8f} {y:.8f} {z:.8f}\n" for row, (x, y, z) in enumerate(ATOMS[step]))
    return f"{header}ITEM: ATOMS id type x y z\n{''.join(rows)}"


def xyz_frame(step):
    return "20\n\n" + "".join(f"Ar {x:.8f} {y:.8f} {z:.8f}\n" for x, y, z in ATOMS[step])


@pytest.mark.parametrize("frame", [dump_frame, xyz_frame])
def test_a_file_that_is_still_being_written_gives_its_whole_frames(tmp_path, frame):
    path, last = tmp_path / "run", frame(2)
    for cut in [*range(1, 130, 3), *range(len(last) - 40, len(last) - 3)]:
        path.write_text(frame(0) + frame(1) + last[:cut])
        assert len(list(hp.read_frames(path, slice(0, 2)))) == 2
        with pytest.warns(hp.InputWarning, match="frame 2 is only partly written"):
            assert_allclose([each.positions for each in hp.read_frames(path)], ATOMS[:2], atol=1e-8)


@pytest.mark.parametrize("frame", [dump_frame, xyz_frame])
def test_a_wrong_count_is_not_taken_for_an_unfinished_frame(tmp_path, frame):
    (tmp_path / "run").write_text(frame(0) + frame(1).replace("20\n", "2000\n", 1) + frame(2))
    with pytest.raises(hp.InputError, match="truncated"):
        list(hp.read_frames(tmp_path / "run"))


def test_frames_go_with_types_and_their_files_are_named(command, folder):
    (folder / "run.dump").write_text("".join(map(dump_frame, range(3))))
    assert "cells.0001.h5, cells.0002.h5" in command("tessellate run.dump --frames 1: --types 2 -o cells.h5")
    assert_array_equal(hp.load("cells.0002.h5").ids, np.arange(2, 21, 2))
    assert "--frames does not apply" in command("tessellate halo.npy --frames all -o cells.csv", 2)


def test_a_field_may_lack_values_but_a_job_that_needs_them_refuses(tmp_path):
    np.savez(tmp_path / "gaps.npz", positions=ATOMS[0], heat=np.r_[np.nan, 1:20], speed=np.r_[np.inf, 1:20])
    particles = hp.read_particles(tmp_path / "gaps.npz", fields=["heat"])
    assert np.isnan(particles.fields["heat"]).sum() == 1
    with pytest.raises(hp.InputError, match="row 0"):
        hp.estimate_density(particles, 2, mean="heat")
    with pytest.raises(hp.InputError, match="row 0 of the speed"):
        hp.read_particles(tmp_path / "gaps.npz", fields=["speed"])


def test_sums_and_means_over_frames():
    images = [hp.estimate_density(each, 3, box=1, method="ngp") for each in ATOMS]
    images[1] = dataclasses.replace(images[1], fields={"rare": np.full(2, 6.0)})
    mean = mean_of_frames(iter(images), "values", "fields")
    assert_allclose(mean.values, np.histogramdd(ATOMS.reshape(-1, 3), 3, [(0, 1)] * 3)[0] * 27 / 3)
    assert (mean.fields["rare"].tolist(), mean.parameters["frames"]) == ([2, 2], 3)
    assert sum_of_frames(images, "mass_out").mass_out == pytest.approx(60)
