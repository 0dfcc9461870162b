"""Kernel declarations, read from the headers, and the check of arguments against them."""

from __future__ import annotations

import ctypes
import functools
import numbers
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.job_table import JOBS

PACKAGE_FOLDER = Path(__file__).resolve().parent.parent
SCALARS: dict[str, Any] = {
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "i32": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "u8": ctypes.c_uint8,
    "u32": ctypes.c_uint32,
    "u64": ctypes.c_uint64,
}
_DTYPES = {name: np.dtype(ctype) for name, ctype in SCALARS.items()}
_RANGES = {
    name: range(np.iinfo(kind).min, np.iinfo(kind).max + 1) for name, kind in _DTYPES.items() if kind.kind != "f"
}
_REALS, _INTEGERS = (float, int, numbers.Real), (int, np.integer, np.bool_)
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r"^KERNEL (\w+)\(\s*(Work|Teams) work,([^)]*)\)", re.MULTILINE)
_STRUCT = re.compile(r"^ARGUMENT struct (\w+) \{(.*?)(?:\n\n|\n\};)", re.MULTILINE | re.DOTALL)
_PARAMETER = re.compile(r"(const )?(?:\w+::)*(\w+)(\*)? (\w+)(?:\[(\d+)\])?")
_parsing = threading.Lock()

# Given an array and whether the kernel may write to it, returns its address; raises TypeError for a foreign array.
Locator = Callable[[np.ndarray, bool], int]


@dataclass(frozen=True)
class Parameter:
    name: str
    type_name: str
    ctype: Any
    is_array: bool = False
    writable: bool = False
    length: int = 0
    members: tuple[Parameter, ...] = ()

    def pack(self, value: Any, locate: Locator, owner: str) -> object:  # noqa: ANN401 - this is where it is checked
        """The value as ctypes takes it."""
        if self.members:
            label = f"{owner}.{self.name}"
            return self.ctype(*[member.pack(getattr(value, member.name), locate, label) for member in self.members])
        try:
            if self.is_array:
                return None if value is None else self._address(value, locate)
            if not self.length:
                return self._scalar(value)
            if len(value) != self.length:
                raise TypeError(f"takes {self.length} values, not {len(value)}")
            return self.ctype(*map(self._scalar, value))
        except TypeError as error:
            raise TypeError(f"{owner}.{self.name} {error}") from None

    def _address(self, array: np.ndarray, locate: Locator) -> int:
        address = locate(array, self.writable)
        if array.dtype != _DTYPES[self.type_name]:
            raise TypeError(f"must have dtype {_DTYPES[self.type_name]}, not {array.dtype}")
        if not array.flags.c_contiguous:
            raise TypeError("must be contiguous")
        return address

    def _scalar(self, value: object) -> float:
        if self.type_name not in _RANGES:
            if isinstance(value, _REALS):
                return float(value)
        elif isinstance(value, _INTEGERS) and int(value) in _RANGES[self.type_name]:
            return int(value)
        raise TypeError(f"must be a host number that fits {self.type_name}, not {value!r}")


@dataclass(frozen=True)
class Declaration:
    subpackage: str
    name: str
    in_teams: bool
    parameters: tuple[Parameter, ...]

    def pack(self, arguments: Sequence[object], locate: Locator) -> list[object]:
        if len(arguments) != len(self.parameters):
            raise TypeError(f"{self.name} takes {len(self.parameters)} arguments, not {len(arguments)}")
        return [parameter.pack(value, locate, self.name) for parameter, value in zip(self.parameters, arguments)]


def _fixed_array(type_name: str, length: int) -> type:
    """As a struct of scalars. On ARM, ctypes before Python 3.11.8 misplaces a short array of doubles."""
    layout = [(f"entry{place}", SCALARS[type_name]) for place in range(length)]
    return type(f"{type_name}{length}", (ctypes.Structure,), {"_fields_": layout})


def kernel_subpackages() -> list[str]:
    paths = (header.relative_to(PACKAGE_FOLDER).parts for header in PACKAGE_FOLDER.rglob("*.h"))
    return sorted({parts[1] if parts[0] == "jobs" else parts[0] for parts in paths})


def subpackage_folder(subpackage: str) -> Path:
    """Each job, and each shared layer, has one library of kernels."""
    return PACKAGE_FOLDER / "jobs" / subpackage if subpackage in JOBS else PACKAGE_FOLDER / subpackage


@functools.cache
def kernel_source(subpackage: str) -> str:
    """A subpackage's headers and all they include, as one text: CuPy's cache does not follow includes."""
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (PACKAGE_FOLDER / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    headers = sorted(subpackage_folder(subpackage).rglob("*.h"))
    return "".join(expand(header.relative_to(PACKAGE_FOLDER).as_posix()) for header in headers)


@functools.cache
def declarations(subpackage: str) -> dict[str, Declaration]:
    # Two threads that both parsed would each make struct types of their own, which ctypes does not let mix.
    with _parsing:
        return _parse(subpackage)


@functools.cache
def _parse(subpackage: str) -> dict[str, Declaration]:
    source = re.sub(r" *//.*", "", kernel_source(subpackage))
    structs: dict[str, tuple[Any, tuple[Parameter, ...]]] = {}

    def parse(text: str) -> Parameter:
        match = _PARAMETER.fullmatch(" ".join(text.split()))
        if match is None:
            raise SyntaxError(f"cannot pass {text.strip()!r} to a kernel")
        const, type_name, star, name, length = match.groups()
        if star:
            return Parameter(name, type_name, ctypes.c_void_p, is_array=True, writable=not const)
        if type_name in structs:
            return Parameter(name, type_name, structs[type_name][0], members=structs[type_name][1])
        if length:
            return Parameter(name, type_name, _fixed_array(type_name, int(length)), length=int(length))
        return Parameter(name, type_name, SCALARS[type_name])

    for name, body in _STRUCT.findall(source):
        members = tuple(parse(line) for line in body.split(";")[:-1])
        layout = [(member.name, member.ctype) for member in members]
        structs[name] = type(name, (ctypes.Structure,), {"_fields_": layout}), members
    return {
        name: Declaration(subpackage, name, split == "Teams", tuple(map(parse, parameters.split(","))))
        for name, split, parameters in _KERNEL.findall(source)
    }
