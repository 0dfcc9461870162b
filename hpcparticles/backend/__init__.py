"""NumPy or CuPy arrays, kernel launch, threads and the choice of device."""

from hpcparticles.backend.base import Array, Backend, is_device_array, to_host
from hpcparticles.backend.choice import BACKENDS, choose_backend, like_input
from hpcparticles.backend.cpu import CpuBackend

__all__ = ["BACKENDS", "Array", "Backend", "CpuBackend", "choose_backend", "is_device_array", "like_input", "to_host"]
