"""Results as CSV."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.errors import InputError
from hpcparticles.outputs.columns import plain_columns, scalar_columns
from hpcparticles.outputs.names import distinct_names, printable
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import Coded, Column, separated_rows
from hpcparticles.outputs.writing import Section, once, write_sections

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _no_formula(text: str) -> str:
    """So that no spreadsheet runs a name from a user's file."""
    text = text.replace("\0", "_")
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _quoted(text: str) -> str:
    if re.search(r'[,"\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _header(names: list[str]) -> str:
    spelled = distinct_names(names, lambda name: _no_formula(printable(name)))
    return ",".join(map(_quoted, spelled)) + "\n"


def _column(values: np.ndarray) -> Column:
    if values.dtype.kind != "U":
        return values
    words, places = np.unique(values, return_inverse=True)
    return Coded(places, [_quoted(_no_formula(word)) for word in words.tolist()])


def write_tables(files: OutputFiles, path: Path, results: Iterable[Result | Particles]) -> None:
    """The rows of one result after another, under one header."""
    comm = files.comm

    def sections() -> Iterator[Section]:
        names: list[str] = []
        for number, result in enumerate(results):
            table = scalar_columns(plain_columns(comm, result._table(comm)))
            if number == 0:
                names = list(table)
                yield once(comm, _header(names))
            if differing := sorted(set(table) ^ set(names)):
                raise InputError(
                    f"frame {result.parameters.get('frame', number)} and the first do not both have "
                    f"{', '.join(differing)}, so they cannot share {path}; write a file for each frame"
                )
            yield separated_rows([_column(table[name]) for name in names], ",")

    write_sections(files, path, sections())


def write_table(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    write_tables(files, path, [result])
