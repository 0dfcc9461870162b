"""NumPy or CuPy arrays, kernel launch, threads and the choice of device."""

from hpcparticles.backend.arrays import Array, is_device_array, to_host
from hpcparticles.backend.base import Backend
from hpcparticles.backend.choice import BACKENDS, choose_backend, like_input
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.exports import Exports

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "CpuBackend",
    "Exports",
    "choose_backend",
    "is_device_array",
    "like_input",
    "to_host",
]
