"""The boundary-value problems in examples/, against their analytic solutions."""

import sys

import numpy as np
import pytest
from commands import ROOT, launcher, run
from outlines import TUBE


def error_of(script, *arguments, ranks=1):
    line = [*launcher(ranks), sys.executable, ROOT / "examples" / script, *map(str, arguments)]
    return float(run(line).stdout.split()[-1])


@pytest.mark.slow
def test_poisson_with_a_hole_converges_at_the_third_order_or_better(folder):
    coarse, fine = (error_of("poisson.py", "--spacing", spacing) for spacing in (0.08, 0.02))
    assert np.log(coarse / fine) / np.log(4) > 3.5
    assert error_of("poisson.py", "--spacing", 0.02, "-o", "out.png", ranks=3) == pytest.approx(fine, rel=1e-2)
    assert (folder / "out.png").stat().st_size


@pytest.mark.slow
def test_the_clamped_plate_converges(folder):
    coarse, fine = (error_of("plate.py", "--rings", rings, "-o", "out.png") for rings in (10, 40))
    assert np.log(coarse / fine) / np.log(4) > 3
    assert (folder / "out.png").stat().st_size


@pytest.mark.slow
def test_heat_flows_through_a_tube_from_its_stl_file_on_two_ranks(folder):
    TUBE.export("tube.stl")
    assert error_of("heat.py", "tube.stl", "--spacing", 0.08, "-o", "heat.vtp", ranks=2) == pytest.approx(
        np.log(0.7) / np.log(0.4), abs=0.01
    )
    assert b"temperature" in (folder / "heat.vtp").read_bytes()
