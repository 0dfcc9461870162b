"""Text tables: which columns are the particles', and what must not be guessed."""

from __future__ import annotations

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import canonical, is_generic, meaning
from hpcparticles.inputs.readers.request import ReadRequest, particles_from
from hpcparticles.inputs.readers.table_scan import Table
from hpcparticles.inputs.readers.text import REAL, WHOLE, WORD, is_whole

_REMEDY = "choose the coordinates with --columns"
_LEAST_EVIDENCE = 4  # rows, below which a pattern may be chance


def _chosen_columns(table: Table, chosen: list[str], mass: list[int]) -> tuple[list[int], list[int]]:
    columns = [table.find(column) for column in chosen]
    if len(columns) > 4:
        raise InputError("--columns takes up to three coordinates and then the mass")
    return [column for column in columns[:3] if column not in mass], columns[3:] or mass


def _named_axes(table: Table, mass: list[int]) -> list[int]:
    axes = [axis for axis in "xyz" if table.meant(axis)]
    if axes != list("xyz"[: len(axes)]) or (mass and not axes):
        raise InputError(f"cannot find the coordinates among the columns {', '.join(table.names[:20])}; {_REMEDY}")
    return [table.find(axis) for axis in axes]


def _leading_axes(table: Table) -> list[int]:
    """The first columns of numbers, if nothing speaks against them."""
    labels = [*table.meant("id"), *table.meant("row")]
    columns = [column for column in range(table.width) if column not in labels]
    if len(table.sample) > 1:
        columns = [column for column in columns if not table.is_words(column)]
    meanings = {meaning(table.names[column]) for column in columns} if table.names else set()
    named = table.names and not all(is_generic(table.names[column]) for column in columns)
    if (
        not columns
        or (table.names and (table.width if named else len(columns)) > 3)
        or meanings & {"radius", "diameter"}
    ):
        raise InputError(f"cannot tell what the columns {', '.join(table.names[:20])} are; {_REMEDY}")
    whole = [column for column in columns if table.is_whole(column)]
    if len(table.sample) >= _LEAST_EVIDENCE and len(whole) < len(columns):
        for column in set(whole) & set(columns[:3]):
            distinct = len(set(table.cells(column))) == len(table.sample)
            if distinct or (column == columns[0] and len(set(columns) - set(whole)) > 2):
                raise InputError(
                    f"column {column + 1} has whole numbers that may be {'ids' if distinct else 'types'}; {_REMEDY}"
                )
    return columns[:3]


def _refuse_row_numbers(request: ReadRequest, positions: np.ndarray, axes: list[int]) -> None:
    bounds = request.comm.bounds(len(positions))
    for axis, column in enumerate(axes if len(axes) > 1 and bounds[-1] >= 2 * _LEAST_EVIDENCE else []):
        offsets = positions[:, axis] - np.arange(len(positions)) - bounds[request.comm.rank]
        if any(not request.comm.any((offsets != start).any()) for start in (0, 1)):
            raise InputError(f"column {column + 1} counts the rows, so it may be ids; {_REMEDY}")


def _refuse_closing_sum(request: ReadRequest, positions: np.ndarray) -> None:
    """A spreadsheet's last row of sums or means may have no label."""
    comm = request.comm
    last = comm.concatenate(positions[-1:])[-1:]
    others = positions[: -1 if comm.bounds(len(positions))[comm.rank + 1] == comm.sum(len(positions)) else None]
    count, sums = comm.sum(len(others)), comm.sum(np.array([column.sum() for column in others.T]))
    largest = comm.max(max(float(others.max(initial=0)), -float(others.min(initial=0))))
    if count < _LEAST_EVIDENCE:
        return
    remedy = "give --footer 1 to leave it out, or --footer 0 to keep it"
    if np.abs(sums).max() > 2 * largest and np.allclose(last, sums, rtol=1e-3, atol=0):
        raise InputError(f"the last row is the sum of the others, so it may be a total; {remedy}")
    if (
        len(sums) > 1
        and np.abs(sums / count).min() > 1e-6 * largest
        and np.allclose(last, sums / count, rtol=1e-4, atol=0)
    ):
        request.doubts.append(f"the last row is the mean of the others, and is taken as a point; {remedy}")


def read_table(request: ReadRequest) -> Particles:
    request.allow("a text table", "columns", "header", "footer")
    table, chosen = Table(request), list(request.columns or ())
    if chosen and not table.names and not all(column.isdecimal() for column in chosen):
        if len(chosen) > table.width or "x" not in map(canonical, chosen):
            raise InputError(
                f"the table has {table.width} columns and no header, "
                "so --columns must number them, or name them in order, x among them"
            )
        table.names, chosen = [*map(canonical, chosen), *[""] * (table.width - len(chosen))], []
    mass = [table.find("mass")] if table.meant("mass") else []
    axes, mass = _chosen_columns(table, chosen, mass) if chosen else (_named_axes(table, mass), mass)
    guessed = not axes
    axes = axes or _leading_axes(table)

    others = {"masses": (mass[0], REAL)} if mass else {}
    for column in table.meant("id")[: request.ids]:
        if 2 * sum(map(is_whole, table.cells(column))) > len(table.sample):
            others["ids"] = column, WHOLE
    for key, name in request.kind_columns(table.names).items():
        column = table.names.index(name)
        if column not in axes and (request.types or table.is_words(column) or table.is_whole(column)):
            others[key] = column, WORD if table.is_words(column) or not table.is_whole(column) else REAL
    for field in request.fields:
        others[field] = (column := table.find(field)), WORD if table.is_words(column) else REAL
    columns = table.read(axes, others)
    if guessed:
        _refuse_row_numbers(request, columns["positions"], axes)
    if request.footer is None:
        _refuse_closing_sum(request, columns["positions"])
    return particles_from(columns, "text table", notes=table.notes)
