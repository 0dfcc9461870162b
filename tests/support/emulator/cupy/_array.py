import math
import os
import warnings
from types import SimpleNamespace

import numpy as np

GUARD, GARBAGE = 4096, 0xFB
touched = []  # the allocations whose addresses were taken since the last launch

METHODS = (
    "all",
    "any",
    "argmax",
    "astype",
    "conj",
    "copy",
    "max",
    "mean",
    "min",
    "reshape",
    "swapaxes",
    "sort",
    "sum",
    "take",
    "transpose",
    "view",
)
BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "lshift", "rshift")
OPERATORS = [f"__{side}{name}__" for name in BINARY for side in ("", "r", "i")]
OPERATORS += [
    f"__{name}__" for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem")
]


class Allocation(np.ndarray):
    """Bytes with a guard zone at each end."""

    def intact(self):
        data = self.view(np.ndarray)
        return (data[:GUARD] == GARBAGE).all() and (data[-GUARD:] == GARBAGE).all()


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None
    __hash__ = None
    current_device = 0

    def __init__(self, values, allocation):
        self._values, self._allocation = values, allocation

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion of a device array to a host array")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "flags", "itemsize", "nbytes"):
            return getattr(self._values, name)
        if name in ("T", "real", "imag"):
            return to_device(getattr(self._values, name), [self])
        raise AttributeError(f"the emulated array has no {name}")

    def __setattr__(self, name, value):
        if name in ("real", "imag"):
            setattr(self._values, name, to_values(value, []))
        else:
            super().__setattr__(name, value)

    @property
    def data(self):
        touched.append(self._allocation)
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @property
    def device(self):
        return SimpleNamespace(id=self._allocation.device_id)

    @property
    def __cuda_array_interface__(self):
        warnings.warn("a device array went to MPI", stacklevel=1)
        return self._values.__array_interface__

    def get(self):
        return self._values.copy()

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        self._values[...] = values

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        raise TypeError("a loop over a device array makes a round trip for each item")

    def __bool__(self):
        return bool(self._values)

    def __int__(self):
        return int(self._values)

    def __float__(self):
        return float(self._values)


def garbage(shape, dtype, order="C"):
    size = math.prod(shape) * dtype.itemsize
    if size > int(os.environ.get("EMULATED_DEVICE_BYTES", 1 << 33)):
        raise MemoryError(f"the emulated device has no room for {size} bytes")
    allocation = Allocation(size + 2 * GUARD, np.uint8)
    allocation.fill(GARBAGE)
    allocation.device_id = ndarray.current_device
    return ndarray(np.ndarray(shape, dtype, allocation, GUARD, order=order), allocation)


def from_host(values):
    array = garbage(values.shape, values.dtype, "F" if values.flags.fnc else "C")
    array._values[...] = values
    return array


def to_values(argument, arrays):
    if isinstance(argument, np.ndarray):
        raise TypeError("a host array met a device array")
    if isinstance(argument, list | tuple):
        return type(argument)(to_values(each, arrays) for each in argument)
    if isinstance(argument, ndarray):
        arrays.append(argument)
        return argument._values
    return argument


def to_device(result, arrays):
    if isinstance(result, tuple):
        return tuple(to_device(each, arrays) for each in result)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    for array in arrays:
        if result is array._values:
            return array
        if np.may_share_memory(result, array._allocation):
            return ndarray(result, array._allocation)
    return from_host(np.asarray(result))


def device_function(function):
    def call(*arguments, **options):
        arrays = []
        result = function(
            *to_values(arguments, arrays), **{name: to_values(each, arrays) for name, each in options.items()}
        )
        if not arrays and function.__name__ not in ("arange", "full", "zeros"):
            raise TypeError(f"{function.__name__} was given no device array")
        return to_device(result, arrays)

    return call


for _name in (*METHODS, *OPERATORS):
    setattr(ndarray, _name, device_function(getattr(np.ndarray, _name)))
