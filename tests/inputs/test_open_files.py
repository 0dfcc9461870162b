"""A job leaves no file open, since HDF5 would serve the old contents from it after the user has changed the file."""

import gc

import h5py
import numpy as np
import psutil
import pytest
import writers

import hpcparticles as hp


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["positions"] = writers.POSITIONS


@pytest.mark.parametrize("write", [writers.gadget_hdf5, plain_hdf5])
@pytest.mark.parametrize("job", [lambda path: hp.estimate_density(path, 4), hp.tessellate], ids=["density", "cells"])
def test_no_file_waits_for_the_garbage_collector(tmp_path, write, job):
    write(path := tmp_path / "particles.hdf5")
    gc.disable()
    try:
        assert np.isfinite(job(path).domain.hi).all()
        assert str(path) not in [each.path for each in psutil.Process().open_files()]
    finally:
        gc.enable()
