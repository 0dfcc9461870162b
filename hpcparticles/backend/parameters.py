"""The kinds of a kernel's parameters. Each checks an argument, and gives it as ctypes takes it.

All that a declaration decides is worked out once, here in the constructors, since every launch packs every argument.
"""

from __future__ import annotations

import ctypes
import numbers
import struct
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

SCALARS: dict[str, Any] = {
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "i32": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "u8": ctypes.c_uint8,
    "u32": ctypes.c_uint32,
    "u64": ctypes.c_uint64,
}
_REALS = (float, int, numbers.Real)  # the abstract class comes last, since it is slow to test
_INTEGERS = (int, np.integer, np.bool_)

# Given an array and whether the kernel may write to it, returns its address; raises TypeError for a foreign array.
Locator = Callable[[np.ndarray, bool], int]


class Parameter(Protocol):
    name: str
    ctype: Any

    def pack(self, value: Any, locate: Locator) -> object:  # noqa: ANN401 - this is where it is checked
        """Raises a TypeError whose text starts with the parameter's name."""


class RealParameter:
    def __init__(self, name: str, type_name: str) -> None:
        self.name = name
        self.ctype = SCALARS[type_name]

    def pack(self, value: object, locate: Locator) -> float:
        if isinstance(value, _REALS):
            return float(value)
        raise TypeError(f"{self.name} must be a host number, not {value!r}")


class IntegerParameter:
    def __init__(self, name: str, type_name: str) -> None:
        self.name = name
        self.ctype = SCALARS[type_name]
        self._type_name = type_name
        limits = np.iinfo(self.ctype)
        self._least, self._greatest = limits.min, limits.max

    def pack(self, value: object, locate: Locator) -> int:
        if type(value) is int and self._least <= value <= self._greatest:
            return value
        if isinstance(value, _INTEGERS) and self._least <= (whole := int(value)) <= self._greatest:
            return whole
        raise TypeError(f"{self.name} must be a host number that fits {self._type_name}, not {value!r}")


def scalar_parameter(name: str, type_name: str) -> Parameter:
    kind = RealParameter if type_name in ("double", "float") else IntegerParameter
    return kind(name, type_name)


class FixedArrayParameter:
    """A few scalars within a struct, such as `double lo[3]`."""

    def __init__(self, name: str, type_name: str, length: int) -> None:
        self.name = name
        self._entry = scalar_parameter(name, type_name)
        self._length = length
        self._layout = struct.Struct(f"{length}{SCALARS[type_name]._type_}")
        # A struct of scalars, since on ARM, ctypes before Python 3.11.8 misplaces a short array of doubles.
        fields = [(f"entry{place}", SCALARS[type_name]) for place in range(length)]
        self.ctype: Any = type(f"{type_name}{length}", (ctypes.Structure,), {"_fields_": fields})

    def pack(self, values: Sequence[object], locate: Locator) -> object:
        if len(values) != self._length:
            raise TypeError(f"{self.name} takes {self._length} values, not {len(values)}")
        if isinstance(values, np.ndarray):
            values = values.tolist()
        if type(values) in (list, tuple):
            try:
                return self.ctype.from_buffer_copy(self._layout.pack(*values))
            except (struct.error, TypeError, OverflowError):
                pass  # entry by entry, to name the one that is wrong
        return self.ctype(*[self._entry.pack(value, locate) for value in values])


class PointerParameter:
    """A contiguous array, or None for a null pointer."""

    ctype = ctypes.c_void_p

    def __init__(self, name: str, type_name: str, writable: bool) -> None:
        self.name = name
        self._dtype = np.dtype(SCALARS[type_name])
        self._writable = writable

    def pack(self, array: np.ndarray | None, locate: Locator) -> int | None:
        if array is None:
            return None
        try:
            address = locate(array, self._writable)
        except TypeError as error:
            raise TypeError(f"{self.name} {error}") from None
        if array.dtype is not self._dtype and array.dtype != self._dtype:
            raise TypeError(f"{self.name} must have dtype {self._dtype}, not {array.dtype}")
        if not array.flags.c_contiguous:
            raise TypeError(f"{self.name} must be contiguous")
        return address


class Settled:
    """Stands for a struct's value whose members will not change, so that it is checked and packed only once.

    The contents of its arrays may change. It serves one back end.
    """

    def __init__(self, value: object) -> None:
        self.value = value  # which keeps its arrays alive
        self.packed: dict[StructParameter, object] = {}


class StructParameter:
    """Takes any object with attributes that are named as the members."""

    def __init__(self, name: str, members: Sequence[Parameter]) -> None:
        self.name = name
        self._members = members
        fields = [(member.name, member.ctype) for member in members]
        self.ctype: Any = type(name, (ctypes.Structure,), {"_fields_": fields})

    def pack(self, value: object, locate: Locator) -> object:
        if type(value) is Settled:
            if (packed := value.packed.get(self)) is None:
                packed = value.packed[self] = self.pack(value.value, locate)
            return packed
        try:
            return self.ctype(*[member.pack(getattr(value, member.name), locate) for member in self._members])
        except TypeError as error:
            raise TypeError(f"{self.name}.{error}") from None
