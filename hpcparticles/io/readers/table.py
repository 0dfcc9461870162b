"""Text tables: finds the delimiter, the header and the columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import Columns, Particles, Request, find_name, particles_from
from hpcparticles.io.readers.text import Dialect, open_text, plain
from hpcparticles.parallel.communicator import Communicator

_SAMPLE_ROWS = 200
_CHUNK_CHARACTERS = 1 << 21
_UNITS = re.compile(r"\s*[\[(][^\])]*[\])]")
_ALIASES = {"m": "mass", "masses": "mass", "r": "radius"}
_DIALECTS = [Dialect(delimiter, comma) for delimiter in (";", ",", "\t", "|", None) for comma in (False, True)]


def _canonical(name: str) -> str:
    name = _UNITS.sub("", name).strip().lower()
    return _ALIASES.get(name, name)


def _numeric_count(dialect: Dialect, fields: list[str]) -> int:
    return sum(dialect.number(field) is not None for field in fields)


def _choose_dialect(lines: list[str]) -> Dialect:
    """The one that finds the most numbers. A row with gaps between tabs is taken as aligned by them."""
    scores = {dialect: sum(_numeric_count(dialect, dialect.split(line)) for line in lines) for dialect in _DIALECTS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        raise InputError("it is text, but has no rows of numbers")
    rows = [line.strip() for line in lines if _numeric_count(best, best.split(line))]
    if not any((best.delimiter or "") in row for row in rows) or (
        best.delimiter == "\t" and all("\t\t" in row for row in rows)
    ):
        return best._replace(delimiter=None)
    return best


class Table:
    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, list[str]()
        lines: list[str] = []
        with open_text(path) as stream:
            candidates = 0
            while candidates < _SAMPLE_ROWS and (line := stream.readline(1 << 20)):
                lines.append(line)
                candidates += bool(Dialect().split(line))
        self.dialect = dialect = _choose_dialect(lines)
        rows = {number: fields for number, line in enumerate(lines) if (fields := dialect.split(line))}
        numeric = {number: _numeric_count(dialect, fields) for number, fields in rows.items()}
        shapes = Counter((numeric[number], len(rows[number])) for number in reversed(rows) if numeric[number])
        usual, self.width = shapes.most_common(1)[0][0]
        # A row that is nearly like the rest is a damaged one, not a title.
        self.first = next(
            number
            for number, fields in rows.items()
            if (len(fields) == self.width and 2 * numeric[number] >= usual)
            or numeric[number] == len(fields) > 1
            or numeric[number] >= usual
        )
        self.names = self._header(lines[: self.first])
        titles = [number for number in rows if number < self.first]
        if len(titles) > bool(self.names):
            self.notes.append(f"the rows start at line {self.first + 1}")

    def _header(self, lines: list[str]) -> list[str]:
        """The last line above the rows that names x, even in a comment; else a last line that has as many fields."""
        for line in reversed(lines):
            text = _UNITS.sub("", plain(line).rstrip().lstrip("#%/! "))
            for dialect in (self.dialect, Dialect(","), Dialect()):
                names = [_canonical(name) for name in dialect.split_all(text)]
                is_comment = not self.dialect.split(line)
                if "x" not in names or (
                    len(names) != self.width and (is_comment or ("y" not in names and len(names) > 1))
                ):
                    continue
                if len(names) < self.width or (len(names) > self.width and self.dialect.delimiter is None):
                    hint = "; are decimal commas mixed with commas between the columns?" * (
                        self.dialect.delimiter == ","
                    )
                    raise InputError(f"the header names {len(names)} columns, but the rows have {self.width}{hint}")
                self.width = len(names)
                return names
        last = next((fields for line in reversed(lines) if (fields := self.dialect.split(line))), [])
        return [_canonical(name) for name in last] if len(last) == self.width else []

    def find(self, column: str) -> int:
        """By name, or by number from 1."""
        if column.isdecimal():
            if not 1 <= int(column) <= self.width:
                raise InputError(f"columns are numbered from 1 to {self.width}, so there is no column {column}")
            return int(column) - 1
        name = find_name(_canonical(column), self.names, "the table")
        if self.names.count(name) > 1:
            raise InputError(f"several columns are named {name!r}; choose by number with --columns")
        return self.names.index(name)

    def leading(self, most: int, remedy: str) -> list[int]:
        if self.names and self.width > most:
            raise InputError(f"cannot tell what the columns {', '.join(self.names[:20])} are; {remedy}")
        return list(range(min(most, self.width)))

    def read(self, wanted: Sequence[int], comm: Communicator) -> np.ndarray:
        """Each rank parses the chunks that fall in its share of the file."""
        ignored = [
            self.names[column] or str(column + 1) if self.names else str(column + 1)
            for column in range(self.width)
            if column not in wanted
        ]
        self.notes += [f"ignored the columns {', '.join(ignored[:20])}"] * bool(ignored)
        parts, size = [np.empty((0, len(wanted)))], self.path.stat().st_size
        with open_text(self.path) as stream:
            number, done = 1 + sum(1 for _ in itertools.islice(stream, self.first)), 0
            while (rank := min(done * comm.size // size, comm.size - 1)) <= comm.rank and (
                lines := stream.readlines(_CHUNK_CHARACTERS)
            ):
                if rank == comm.rank:
                    parts.append(self.dialect.parse(lines, number, self.width, wanted))
                number, done = number + len(lines), done + sum(map(len, lines))
        return np.concatenate(parts)


def _particle_columns(table: Table, chosen: Sequence[str] | None) -> tuple[list[int], list[int]]:
    """The columns of the coordinates, and of the mass if there is one."""
    if chosen and not table.names and not all(column.isdecimal() for column in chosen):
        if len(chosen) > table.width or "x" not in map(_canonical, chosen):
            raise InputError(
                f"the table has {table.width} columns and no header, "
                "so --columns must number them, or name them in order, x among them"
            )
        table.names, chosen = [*map(_canonical, chosen), *[""] * (table.width - len(chosen))], None
    mass = [table.find("mass")] if "mass" in table.names else []
    if chosen:
        columns = [table.find(column) for column in chosen]
        if len(columns) > 4:
            raise InputError("--columns takes up to three coordinates and then the mass")
        return [column for column in columns[:3] if column not in mass], columns[3:] or mass
    axes = [axis for axis in "xyz" if axis in table.names]
    if axes != list("xyz"[: len(axes)]) or (mass and not axes):
        raise InputError(
            f"cannot find the coordinates among the columns {', '.join(table.names[:20])}; choose them with --columns"
        )
    return [table.find(axis) for axis in axes] or table.leading(3, "choose them with --columns"), mass


def read_table(request: Request) -> Particles:
    request.allow("a text table", "columns")
    table = Table(request.path)
    axes, mass = _particle_columns(table, request.columns)
    fields = [table.find(field) for field in request.fields]
    rows = table.read([*axes, *mass, *fields], request.comm)
    return particles_from(
        named_columns(rows, len(axes), ["masses"] * len(mass) + list(request.fields)), "text table", notes=table.notes
    )


def named_columns(rows: np.ndarray, dims: int, names: Sequence[str]) -> Columns:
    """From rows of coordinates and then the named values."""
    return {"positions": np.ascontiguousarray(rows[:, :dims])} | {
        name: rows[:, dims + place].copy() for place, name in enumerate(names)
    }
