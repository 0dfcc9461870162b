"""Kernel declarations, read from the headers."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcparticles.backend.parameters import (
    FixedArrayParameter,
    Locator,
    Parameter,
    PointerParameter,
    StructParameter,
    scalar_parameter,
)
from hpcparticles.job_table import JOBS

PACKAGE_FOLDER = Path(__file__).resolve().parent.parent
_HOST_ONLY = ("triangulate", "inputs", "outputs")
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r"^KERNEL (\w+)\(\s*(Work|Teams) work,([^)]*)\)", re.MULTILINE)
_STRUCT = re.compile(r"^ARGUMENT struct (\w+) \{(.*?)(?:\n\n|\n\};)", re.MULTILINE | re.DOTALL)
_PARAMETER = re.compile(r"(const )?(?:\w+::)*(\w+)(\*)? (\w+)(?:\[(\d+)\])?")


@dataclass(frozen=True, eq=False)
class Declaration:
    subpackage: str
    name: str
    in_teams: bool
    parameters: tuple[Parameter, ...]

    def pack(self, arguments: Sequence[object], locate: Locator) -> list[object]:
        if len(arguments) != len(self.parameters):
            raise TypeError(f"{self.name} takes {len(self.parameters)} arguments, not {len(arguments)}")
        try:
            return [parameter.pack(value, locate) for parameter, value in zip(self.parameters, arguments)]
        except TypeError as error:
            raise TypeError(f"{self.name}.{error}") from None


def kernel_subpackages() -> list[str]:
    paths = (header.relative_to(PACKAGE_FOLDER).parts for header in PACKAGE_FOLDER.rglob("*.h"))
    return sorted({parts[1] if parts[0] == "jobs" else parts[0] for parts in paths})


def device_subpackages() -> list[str]:
    return [name for name in kernel_subpackages() if name not in _HOST_ONLY]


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
def declaration_of(kernel: str) -> Declaration:
    """By a name such as "spatial.mark_candidates". Only the structs that it takes are parsed."""
    subpackage, name = kernel.split(".")
    split, parameters = _kernel_texts(subpackage)[name]
    parsed = tuple(_parameter(text, subpackage) for text in parameters.split(","))
    return Declaration(subpackage, name, split == "Teams", parsed)


def declarations(subpackage: str) -> dict[str, Declaration]:
    return {name: declaration_of(f"{subpackage}.{name}") for name in _kernel_texts(subpackage)}


@functools.cache
def _code(subpackage: str) -> str:
    return re.sub(r" *//.*", "", kernel_source(subpackage))


@functools.cache
def _kernel_texts(subpackage: str) -> dict[str, tuple[str, str]]:
    return {name: (split, parameters) for name, split, parameters in _KERNEL.findall(_code(subpackage))}


@functools.cache
def _struct_texts(subpackage: str) -> dict[str, str]:
    found = _STRUCT.findall(_code(subpackage))
    structs = dict(found)
    if len(structs) < len(found):
        raise SyntaxError(f"two structs that are marked ARGUMENT have one name in {subpackage}")
    return structs


def _parameter(text: str, subpackage: str) -> Parameter:
    match = _PARAMETER.fullmatch(" ".join(text.split()))
    if match is None:
        raise SyntaxError(f"cannot pass {text.strip()!r} to a kernel")
    const, type_name, star, name, length = match.groups()
    if star:
        return PointerParameter(name, type_name, writable=not const)
    if body := _struct_texts(subpackage).get(type_name):
        return StructParameter(name, [_parameter(member, subpackage) for member in body.split(";")[:-1]])
    if length:
        return FixedArrayParameter(name, type_name, int(length))
    return scalar_parameter(name, type_name)
