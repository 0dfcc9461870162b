"""Text tables: which columns and which rows are the particles'. docs/formats.md states the rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.inputs.column_names import axis_columns, canonical, is_generic, meaning
from hpcparticles.inputs.readers.column_units import is_unit_of_mass, state_units
from hpcparticles.inputs.readers.request import SKIMMED_ROWS, Columns, ReadRequest, particles_from
from hpcparticles.inputs.readers.table_layout import TableLayout
from hpcparticles.inputs.readers.table_summaries import LEAST_EVIDENCE, closing_rows, leave_out_summaries
from hpcparticles.inputs.readers.text_file import SAMPLED_BYTES, TextFile
from hpcparticles.inputs.readers.text_rows import REAL, WHOLE, WORD, RowReader, is_whole
from hpcparticles.parallel.communicator import Communicator

_REMEDY = "choose the coordinates with `columns`"
_COUNTED_ROWS = 1000  # of each rank, which are looked at for row numbers


def _leading_axes(table: TableLayout) -> list[int]:
    """The only columns of numbers, if nothing speaks against them."""
    labels = [*table.meant("id"), *table.meant("row")]
    columns = [column for column in range(table.width) if column not in labels and not table.is_words(column)]
    names = [table.names[column] for column in columns if table.names]
    is_named = not all(map(is_generic, names))
    if not 0 < len(columns) <= 3 or (is_named and table.width > 3) or any(map(meaning, names)):
        listing = ", ".join(table.titles[:20]) or f"1 to {table.width}"
        raise InputError(
            f"cannot tell what the columns {listing} are; choose with `columns`, as in 1,2,3 or x,y,z,mass"
        )
    whole = [column for column in columns if all(map(is_whole, table.cells(column)))]
    for column in whole if len(table.sample) >= LEAST_EVIDENCE and whole != columns else ():
        if len(set(table.cells(column))) == len(table.sample):
            raise InputError(f"column {column + 1} has whole numbers that may be ids; {_REMEDY}")
    return columns


def _axes_and_mass(table: TableLayout) -> tuple[list[int], list[int]]:
    """There are no axes if no name tells them."""
    chosen = list(table.request.columns or ())
    if chosen and not table.titles and not all(column.isdecimal() for column in chosen):
        if len(chosen) > table.width or "x" not in map(canonical, chosen):
            raise InputError(
                f"the table has {table.width} columns and no header, "
                "so `columns` must number them, or name them in order, x among them"
            )
        table.set_titles(chosen + [""] * (table.width - len(chosen)))
        chosen = []
    if len(chosen) > 4:
        raise InputError("`columns` takes up to three coordinates and then the mass")
    columns = [table.find(column) for column in chosen] or axis_columns(table.titles)
    mass = columns[3:] or ([table.find("mass")] if table.meant("mass") else [])
    if mass and mass[0] not in columns and not is_unit_of_mass(table.units[mass[0]]):
        if table.names[mass[0]] != "m":
            raise InputError(f"{table.titles[mass[0]]} names no unit of mass; to use it as it is, give it to `columns`")
        mass = []  # such as M (mag)
    return [column for column in columns[:3] if column not in mass], mass


def _reader_of(table: TableLayout, axes: Sequence[int], others: Mapping[str, tuple[int, str]]) -> RowReader:
    starts_with_text = table.is_words(0) and 0 not in axes
    reader = RowReader(table.request, table.width, axes, others, table.dialect, starts_with_text)
    reader.refuse_commented_row(table.line_above, table.first)
    return reader


def read_rows(
    table: TableLayout, axes: Sequence[int], others: Mapping[str, tuple[int, str]], notes: list[str]
) -> Columns:
    comm = table.request.comm
    reader = _reader_of(table, axes, others)
    closing = None
    with TextFile(table.request.path) as text:
        text.skip(table.first)
        for lines, is_last in text.own_blocks(comm):
            if is_last:
                lines, closing = closing_rows(table, lines, axes)
            reader.add(lines)
    columns = reader.finish()
    kept = leave_out_summaries(comm, columns["positions"], closing, notes)
    if table.counted_rows not in (None, total := comm.sum(kept)):
        raise InputError(
            f"a line above its {total} rows gives a count of {table.counted_rows}, so it is truncated or no plain "
            f"table; to read the rows as they are, {_REMEDY}"
        )
    return {name: values[:kept] for name, values in columns.items()}


def _skimmed_rows(
    table: TableLayout, axes: Sequence[int], others: Mapping[str, tuple[int, str]]
) -> tuple[Columns, int]:
    """The first ones, and about how many there are."""
    reader = _reader_of(table, axes, others)
    with TextFile(table.request.path) as text:
        text.skip(table.first)
        lines, _ = next(text.own_blocks(table.request.comm))
        reader.add(lines.part(0, SKIMMED_ROWS))
        columns = reader.finish()
        share = len(columns["positions"]) / min(lines.length, SKIMMED_ROWS)  # the other lines are blank, or comments
        return columns, round(share * (text.estimated_lines() - table.first))


def _refuse_row_numbers(comm: Communicator, positions: np.ndarray, axes: list[int]) -> None:
    bounds = comm.bounds(len(positions))
    for axis, column in enumerate(axes if len(axes) > 1 and bounds[-1] >= 2 * LEAST_EVIDENCE else []):
        offsets = positions[:_COUNTED_ROWS, axis] - np.arange(len(positions[:_COUNTED_ROWS])) - bounds[comm.rank]
        if any(not comm.any((offsets != start).any()) for start in (0, 1)):
            raise InputError(f"column {column + 1} counts the rows, so it may be ids; {_REMEDY}")


def read_table(request: ReadRequest) -> Particles:
    request.allow("a text table", "columns", "header", "footer")
    table = TableLayout(request)
    named_axes, mass = _axes_and_mass(table)
    axes = named_axes or _leading_axes(table)
    others = {"masses": (mass[0], REAL)} if mass else {}
    for column in table.meant("id")[:1] if request.ids else ():
        if 2 * table.count_integers(column) > len(table.sample):
            others["ids"] = column, WHOLE
    for key, name in request.kind_columns(table.names).items():
        column = table.names.index(name)
        is_numbered = table.count_integers(column) == len(table.sample)
        if column not in axes and (request.types or is_numbered or table.is_words(column)):
            others[key] = column, WHOLE if is_numbered else WORD
    for field in request.fields:
        column = table.find(field)
        others[field] = column, WORD if table.is_words(column) and table.cells(column) else REAL

    used = {*axes, *(column for column, _ in others.values())}
    titles = table.titles or [""] * table.width
    ignored = [title or str(column + 1) for column, title in enumerate(titles) if column not in used]
    notes = [f"ignored the columns {', '.join(ignored[:20])}"] if ignored else []
    if table.first > bool(table.titles):
        notes.append(f"the rows start at line {table.first + 1}")
    if request.skims and request.path.stat().st_size > SAMPLED_BYTES:
        columns, total = _skimmed_rows(table, axes, others)
        notes.append(f"the count is estimated from the first {format_bytes(SAMPLED_BYTES)}")
    else:
        columns, total = read_rows(table, axes, others, notes), 0
    if not named_axes:
        _refuse_row_numbers(request.comm, columns["positions"], axes)
    particles = particles_from(columns, "text table", notes=notes)
    particles.total = total or particles.total
    other_units = {name: table.units[column] for name, (column, _) in others.items()}
    state_units(particles, [table.units[axis] for axis in axes], other_units, bool(request.columns))
    return particles
