"""The closing rows of a text table, which may sum up the others."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.table_layout import TableLayout
from hpcparticles.inputs.readers.text_file import LineBlock
from hpcparticles.inputs.readers.text_rows import is_comment, python_spelling
from hpcparticles.parallel.communicator import Communicator

LEAST_EVIDENCE = 4  # rows or digits, below which a pattern may be chance
_MOST_SUMMARIES = 12
_SUMMATION_ERROR = 1e-12  # relative: some thousand roundings, in whatever order a program summed
_NEGLIGIBLE_CHANCE = 1e-6  # of one row; some eighty pairs of a row and the rows above are tried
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


def _rounding(numbers: Sequence[Decimal]) -> np.ndarray:
    """Half of the last digit that each shows."""
    return np.power(10.0, [int(number.as_tuple().exponent) for number in numbers]) / 2


def _agree(values: np.ndarray, rounding: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """For each row of values."""
    return np.asarray((np.abs(values - exact) <= rounding + _SUMMATION_ERROR * np.abs(exact)).all(axis=-1))


def _is_summary(comm: Communicator, rows: np.ndarray, label: str, numbers: Sequence[Decimal]) -> bool:
    """Whether the numbers are that statistic of all ranks' rows."""
    values = np.array(numbers, float)
    return any(_agree(values, _rounding(numbers), each) for each in _statistics(comm, rows, label, values))


def closing_rows(table: TableLayout, lines: LineBlock, axes: Sequence[int]) -> tuple[LineBlock, _Closing]:
    """With the last block, in which the rows that are left out have become blank."""
    footer = table.request.footer
    data = bytearray(lines.data)
    closing = _Closing([], [])
    starts_with_text = table.is_words(0)
    for index in reversed(range(lines.length)):
        line = lines.line(index)
        cells = [] if is_comment(line, starts_with_text) else table.dialect.split(line)
        if not cells:
            continue
        if len(closing.left_out) + len(closing.candidates) == (_MOST_SUMMARIES if footer is None else footer):
            break
        labels = {column: match.lastgroup for column, cell in enumerate(cells) if (match := _SUMMARY.fullmatch(cell))}
        coordinates = [cells[axis] for axis in axes if axis < len(cells)]
        has_numbers = table.dialect.count_numbers(coordinates) == len(axes)
        is_point = has_numbers and all(map(table.is_words, labels))
        is_closing = all(each.label for each in closing.candidates)
        if footer or (labels and not is_point and is_closing):
            start, stop = lines.starts[index : index + 2]
            data[start : stop - 1] = b" " * (stop - 1 - start)
            closing.left_out.append(lines.first + index)
            continue
        numbers = [Decimal(python_spelling(cell)) for cell in coordinates if has_numbers]
        if not has_numbers or not all(number.is_finite() for number in numbers):
            break
        closing.candidates.append(_Candidate(lines.first + index, next(iter(labels.values()), None), numbers))
    if footer and len(closing.left_out) < footer and lines.first > table.first + 1:
        raise InputError(f"`footer` can leave out at most {len(closing.left_out)} rows of this table")
    return lines._replace(data=bytes(data)), closing


def _count_summaries(comm: Communicator, positions: np.ndarray, candidates: list[_Candidate], is_last: bool) -> int:
    """How many of the closing rows are proven to sum up the rows before them. One rank `is_last`, and has them."""
    labelled = list(itertools.takewhile(lambda each: each.label, candidates))
    for count in range(min(len(labelled), comm.sum(len(positions)) - 2), 0, -1):
        rows = positions[: len(positions) - count] if is_last else positions
        if all(_is_summary(comm, rows, str(each.label), each.numbers) for each in labelled[:count]):
            return count
    return 0


def _is_no_chance(comm: Communicator, rows: np.ndarray, numbers: Sequence[Decimal]) -> bool:
    """Whether the numbers are too fine for one of these rows to hit them by chance or by symmetry."""
    spread = comm.max(rows.max(0, initial=-np.inf)) - comm.min(rows.min(0, initial=np.inf))
    steps = np.power(10.0, [int(number.normalize().as_tuple().exponent) for number in numbers])
    return bool(np.prod(steps / np.maximum(spread, steps)) < _NEGLIGIBLE_CHANCE)


def _count_suspects(comm: Communicator, positions: np.ndarray, candidates: list[_Candidate], is_last: bool) -> int:
    """How many closing rows hold, among them, the mean or the sum of all rows before them."""
    total = comm.sum(len(positions))
    counts = np.arange(1, min(len(candidates), total - 2) + 1)
    if not len(counts):
        return 0
    body = positions[: len(positions) - len(candidates)] if is_last else positions
    sums = comm.sum(np.array([column.sum() for column in body.T]))
    values = np.array([each.numbers for each in candidates], float)
    rounding = np.array([_rounding(each.numbers) for each in candidates])
    # By how many rows close the table, and then by candidate.
    sums_above = np.array([sums + values[count:].sum(axis=0) for count in counts])[:, None]
    are_means = _agree(values, rounding, sums_above / (total - counts)[:, None, None])
    are_closing = np.arange(len(candidates)) < counts[:, None]
    for index, place in np.argwhere((are_means | _agree(values, rounding, sums_above)) & are_closing).tolist():
        count = index + 1
        above = total - count
        rows = positions[: len(positions) - count] if is_last else positions
        _, label, numbers = candidates[place]
        is_suspect = label in ("mean", "sum")
        if count == 1 and above >= LEAST_EVIDENCE:
            digits = min(len(number.as_tuple().digits) for number in numbers)
            # The middle of a small, even pattern is its mean too.
            is_suspect |= (
                digits > LEAST_EVIDENCE if are_means[index, place] else digits * len(numbers) >= LEAST_EVIDENCE
            )
        if is_suspect or (above > max(count, LEAST_EVIDENCE) and _is_no_chance(comm, rows, numbers)):
            return count
    return 0


def leave_out_summaries(comm: Communicator, positions: np.ndarray, closing: _Closing | None, notes: list[str]) -> int:
    """How many of its rows this rank keeps. Only the rank with the last rows has a `closing`."""
    is_last = closing is not None
    candidates, left_out = next(filter(None, comm.allgather(closing)), _Closing([], []))
    summaries = _count_summaries(comm, positions, candidates, is_last)
    left_out = sorted(left_out + [each.line for each in candidates[:summaries]])
    kept = len(positions) - (summaries if is_last else 0)
    if suspects := _count_suspects(comm, positions[:kept], candidates[summaries:], is_last):
        line = candidates[summaries + suspects - 1].line
        subject = f"line {line}" if suspects == 1 else f"a row from line {line} on"
        raise InputError(
            f"{subject} is the mean or the sum of the rows above, so it may be a total; give "
            f"`footer={suspects + len(left_out)}` to leave out the closing rows, or `footer=0` to keep them"
        )
    if left_out:
        notes.append(f"left out the closing rows on lines {', '.join(map(str, left_out[:_MOST_SUMMARIES]))}")
    return kept
