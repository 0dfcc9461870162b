"""MATLAB files. Before version 7.3, every rank loads them whole."""

from __future__ import annotations

import h5py
import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.inputs.readers.named_arrays import read_named
from hpcparticles.inputs.readers.plain_hdf5 import datasets_in
from hpcparticles.inputs.readers.request import ReadRequest


class _Transposed:
    """MATLAB writes HDF5 with the axes reversed."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.dataset[..., rows].T


def read_matlab(request: ReadRequest) -> Particles:
    from scipy.io import loadmat

    request.allow("MATLAB", "dataset")
    request.require_memory(request.path.stat().st_size, "its arrays, which every rank loads,")
    variables = loadmat(request.path, appendmat=False)
    return read_named(
        request, {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}, "MATLAB"
    )


def read_matlab_hdf5(request: ReadRequest, file: h5py.File) -> Particles:
    return read_named(
        request, {name: _Transposed(dataset) for name, dataset in datasets_in(file).items()}, "MATLAB 7.3"
    )
