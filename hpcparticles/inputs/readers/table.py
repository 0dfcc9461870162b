"""Text tables: which columns and which rows are the particles'. docs/formats.md states the rule."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import axis_columns, canonical, is_generic, meaning
from hpcparticles.inputs.readers.column_units import is_unit_of_mass, state_units
from hpcparticles.inputs.readers.request import Columns, ReadRequest, particles_from
from hpcparticles.inputs.readers.table_layout import TableLayout
from hpcparticles.inputs.readers.text_file import LineBlock, TextFile
from hpcparticles.inputs.readers.text_rows import REAL, WHOLE, WORD, RowReader, is_comment, is_whole
from hpcparticles.parallel.communicator import Communicator

_REMEDY = "choose the coordinates with --columns"
_LEAST_EVIDENCE = 4  # rows or digits, below which a pattern may be chance
_MOST_SUMMARIES = 12
_SUMMATION_ERROR = 1e-12  # relative: some thousand roundings, in whatever order a program summed
_COUNTED_ROWS = 1000  # of each rank, which are looked at for row numbers
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:(?P<sum>totals?|sums?|all|summe|gesamt|σ)|(?P<mean>means?|average|avg|mittelwert|moyenne)|"
    r"(?P<median>median)|(?P<min>min|minimum)|(?P<max>max|maximum)|(?P<std>std|stdev|sd)|(?P<count>count))\W*",
    re.IGNORECASE,
)


class _Candidate(NamedTuple):
    """A closing row that may be a summary."""

    line: int
    label: str | None  # the statistic that a cell of it names
    numbers: list[Decimal]  # its coordinates, with the digits that they show


class _Closing(NamedTuple):
    candidates: list[_Candidate]  # from the last one back
    left_out: list[int]  # the lines that are plainly no points


def _leading_axes(table: TableLayout) -> list[int]:
    """The only columns of numbers, if nothing speaks against them."""
    labels = [*table.meant("id"), *table.meant("row")]
    columns = [column for column in range(table.width) if column not in labels and not table.is_words(column)]
    names = [table.names[column] for column in columns if table.names]
    is_named = not all(map(is_generic, names))
    if not 0 < len(columns) <= 3 or (is_named and table.width > 3) or any(map(meaning, names)):
        listing = ", ".join(table.titles[:20]) or f"1 to {table.width}"
        raise InputError(
            f"cannot tell what the columns {listing} are; choose with --columns, as in 1,2,3 or x,y,z,mass"
        )
    whole = [column for column in columns if all(map(is_whole, table.cells(column)))]
    for column in whole if len(table.sample) >= _LEAST_EVIDENCE and whole != columns else ():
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
                "so --columns must number them, or name them in order, x among them"
            )
        table.set_titles(chosen + [""] * (table.width - len(chosen)))
        chosen = []
    if len(chosen) > 4:
        raise InputError("--columns takes up to three coordinates and then the mass")
    columns = [table.find(column) for column in chosen] or axis_columns(table.titles)
    mass = columns[3:] or ([table.find("mass")] if table.meant("mass") else [])
    if mass and not columns[3:] and not is_unit_of_mass(table.units[mass[0]]):
        if table.names[mass[0]] != "m":
            raise InputError(f"{table.titles[mass[0]]} names no unit of mass; to use it as it is, give it to --columns")
        mass = []  # such as M (mag)
    return [column for column in columns[:3] if column not in mass], mass


def _statistics(comm: Communicator, rows: np.ndarray, label: str, guess: np.ndarray) -> list[np.ndarray]:
    """The values that a summary with this label may have. A median is only checked, by counting about `guess`."""
    count = comm.sum(len(rows))
    if label in ("min", "max"):
        return [comm.min(rows.min(0, initial=np.inf)) if label == "min" else comm.max(rows.max(0, initial=-np.inf))]
    if label == "median":
        sides = comm.sum(np.array([(rows < guess).sum(0), (rows > guess).sum(0)]))
        return [guess] if (sides <= (count + 1) // 2).all() else []
    total = comm.sum(np.array([column.sum() for column in rows.T]))
    if label == "std":
        squares = comm.sum(np.array([np.square(column - mean).sum() for column, mean in zip(rows.T, total / count)]))
        return [np.sqrt(squares / count), np.sqrt(squares / (count - 1))]
    return {"sum": [total, total / count], "mean": [total / count], "count": [np.full(len(total), count)]}[label]


def _is_summary(comm: Communicator, rows: np.ndarray, label: str, numbers: Sequence[Decimal]) -> bool:
    """Whether the numbers are that statistic of all ranks' rows, to the digits that they show."""
    values = np.array(numbers, float)
    rounding = np.power(10.0, [int(number.as_tuple().exponent) for number in numbers]) / 2
    statistics = _statistics(comm, rows, label, values)
    return any((np.abs(values - each) <= rounding + _SUMMATION_ERROR * np.abs(each)).all() for each in statistics)


def _closing_rows(table: TableLayout, lines: LineBlock, axes: Sequence[int]) -> tuple[LineBlock, _Closing]:
    """With the last block, in which the rows that are left out have become blank."""
    footer = table.request.footer
    data = bytearray(lines.data)
    closing = _Closing([], [])
    for index in reversed(range(lines.length)):
        cells = [] if is_comment(lines.line(index), table.is_words(0)) else table.dialect.split(lines.line(index))
        if not cells:
            continue
        if len(closing.left_out) + len(closing.candidates) == (_MOST_SUMMARIES if footer is None else footer):
            break
        labels = {column: match.lastgroup for column, cell in enumerate(cells) if (match := _SUMMARY.fullmatch(cell))}
        coordinates = [cells[axis] for axis in axes if axis < len(cells)]
        is_point = table.dialect.count_numbers(coordinates) == len(axes) and all(map(table.is_words, labels))
        if footer or (labels and not is_point):
            start, stop = lines.starts[index : index + 2]
            data[start : stop - 1] = b" " * (stop - 1 - start)
            closing.left_out.append(lines.first + index)
            continue
        numbers = [Decimal(cell.lower().replace(",", ".").replace("d", "e")) for cell in coordinates if is_point]
        if is_point and all(number.is_finite() for number in numbers) and (labels or not closing.candidates):
            closing.candidates.append(_Candidate(lines.first + index, next(iter(labels.values()), None), numbers))
        if not labels:
            break
    if footer and len(closing.left_out) < footer and lines.first > table.first + 1:
        raise InputError(f"--footer can leave out at most {len(closing.left_out)} rows of this table")
    return lines._replace(data=bytes(data)), closing


def _count_summaries(comm: Communicator, positions: np.ndarray, candidates: list[_Candidate], is_last: bool) -> int:
    """How many of the closing rows are proven to sum up the rows before them. One rank `is_last`, and has them."""
    total = comm.sum(len(positions))
    for count in range(min(len(candidates), total - 2), 0, -1):
        rows = positions[: len(positions) - count] if is_last else positions
        if all(each.label and _is_summary(comm, rows, each.label, each.numbers) for each in candidates[:count]):
            return count
    if candidates and total > _LEAST_EVIDENCE:
        line, _, numbers = candidates[0]
        digits = min(len(number.as_tuple().digits) for number in numbers)
        rows = positions[:-1] if is_last else positions
        if _is_summary(comm, rows, "mean", numbers):
            is_suspect = digits > _LEAST_EVIDENCE  # the middle of a small, even pattern is its mean too
        else:
            is_suspect = digits * len(numbers) >= _LEAST_EVIDENCE and _is_summary(comm, rows, "sum", numbers)
        if is_suspect:
            raise InputError(
                f"line {line} is the mean or the sum of the other rows, so it may be a total; "
                "give --footer 1 to leave it out, or --footer 0 to keep it"
            )
    return 0


def read_rows(
    table: TableLayout, axes: Sequence[int], others: Mapping[str, tuple[int, str]], notes: list[str]
) -> Columns:
    comm = table.request.comm
    starts_with_text = table.is_words(0) and 0 not in axes
    reader = RowReader(table.request, table.width, axes, others, table.dialect, starts_with_text)
    closing = None
    with TextFile(table.request.path) as text:
        text.skip(table.first)
        for lines, is_last in text.own_blocks(comm):
            if is_last:
                lines, closing = _closing_rows(table, lines, axes)
            reader.add(lines)
    candidates, left_out = next(filter(None, comm.allgather(closing)), _Closing([], []))
    columns = reader.finish()
    summaries = _count_summaries(comm, columns["positions"], candidates, closing is not None)
    if left_out := sorted(left_out + [each.line for each in candidates[:summaries]]):
        notes.append(f"left out the closing rows on lines {', '.join(map(str, left_out[:_MOST_SUMMARIES]))}")
    kept = len(columns["positions"]) - (summaries if closing else 0)
    if table.counted_rows not in (None, total := comm.sum(kept)):
        raise InputError(
            f"a line above its {total} rows gives a count of {table.counted_rows}, so it is truncated or no plain "
            f"table; to read the rows as they are, {_REMEDY}"
        )
    return {name: values[:kept] for name, values in columns.items()}


def _refuse_row_numbers(comm: Communicator, positions: np.ndarray, axes: list[int]) -> None:
    bounds = comm.bounds(len(positions))
    for axis, column in enumerate(axes if len(axes) > 1 and bounds[-1] >= 2 * _LEAST_EVIDENCE else []):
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
    columns = read_rows(table, axes, others, notes)
    if not named_axes:
        _refuse_row_numbers(request.comm, columns["positions"], axes)
    particles = particles_from(columns, "text table", notes=notes)
    other_units = {name: table.units[column] for name, (column, _) in others.items()}
    state_units(particles, [table.units[axis] for axis in axes], other_units, bool(request.columns))
    return particles
