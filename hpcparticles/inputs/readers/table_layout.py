"""Finds the delimiter, the header and the first row of a text table, from its first lines."""

from __future__ import annotations

import re
from collections import Counter

from hpcparticles.data.unit_names import is_unit
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import canonical, meaning, name_and_unit
from hpcparticles.inputs.readers.column_units import is_unit_of
from hpcparticles.inputs.readers.request import ReadRequest, find_name
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import Dialect, is_comment, is_whole

_SAMPLE_ROWS = 32  # that have two numbers, or are one
_MOST_LEADING_LINES = 20_000
_MOST_LINES_BELOW_HEADER = 1000
_MOST_TITLES = 3  # more lines of text above a table with no names for its axes are some other format's header
_JUDGED_CHARACTERS = 1 << 11
_LEAST_TRANSPOSED_WIDTH = 16
_END_OF_NUMBER = re.compile(r"""\d\.?[\s,;|"']""")
_MOST_TRANSPOSED_ROWS = 5  # an id, three axes and a mass
_ECSV_UNIT = re.compile(r"# - \{name: ([^,]+), unit: ([^,}]+)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DOTTED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_RDB_TYPE = re.compile(r"\d*[NS]")
_BLANK_SEPARATED_TITLE = re.compile(r'(?:"[^"]*"|\s*\[[^]]*\]|\s*\([^)]*\)|\S)+')


def _first_lines(request: ReadRequest) -> list[str]:
    lines: list[str] = []
    rows = 0
    with TextFile(request.path) as text:
        while rows < _SAMPLE_ROWS and text.number < _MOST_LEADING_LINES and (line := text.next()):
            lines.append(line)
            start = line[:_JUDGED_CHARACTERS]
            numbers = len(_END_OF_NUMBER.findall(start))
            if not is_comment(line, True) and (numbers > 1 or (numbers and not re.search(r"[\s:=]", start.strip()))):
                rows += 1
    return lines


def _has_blanks_in_cells(lines: list[str]) -> bool:
    """Tabs give every line one width and blanks do not, so the 3 of a name such as Site 3 is no cell."""
    is_even = len({line.count("\t") for line in lines}) == 1
    return is_even and len({len(line.split()) for line in lines[1:]}) > 1


def _choose_dialect(lines: list[str]) -> Dialect:
    """The one that finds the most numbers."""
    judged = [line[:_JUDGED_CHARACTERS] for line in lines if line.strip() and not is_comment(line, True)][
        -_SAMPLE_ROWS:
    ]
    text = "".join(judged)
    delimiters = [delimiter for delimiter in ";,\t|" if delimiter in text] + [" "]
    if all("\t\t" in line for line in judged if "\t" in line):  # the tabs align the columns
        delimiters = [delimiter for delimiter in delimiters if delimiter != "\t"]
    if "\t" in delimiters and _has_blanks_in_cells(judged):
        delimiters.remove(" ")
    dialects = [Dialect(delimiter, comma) for delimiter in delimiters for comma in sorted({False, "," in text})]
    first = dialects[0]
    if judged and all(first.count_numbers(cells) == len(cells) > 1 for cells in map(first.split, judged)):
        return first  # which no other can beat
    best = max(dialects, key=lambda dialect: sum(dialect.count_numbers(dialect.split(line)) for line in judged))
    rows = [line for line in judged if best.count_numbers(best.split(line))]
    return best if any(best.delimiter in row for row in rows) else best._replace(delimiter=" ")


class TableLayout:
    """`first` lines come before the rows, of which `sample` has the first. With no header, `titles` is empty."""

    def __init__(self, request: ReadRequest) -> None:
        self.request = request
        lines = _first_lines(request)
        self.dialect = _choose_dialect(lines)
        rows = {number: self.dialect.split(line) for number, line in enumerate(lines) if not is_comment(line, True)}
        rows = {number: cells for number, cells in rows.items() if cells}
        self._find_rows(rows)
        self.titles: list[str] = []
        if request.header is not False:
            self._find_header(lines, rows)
        units = dict(_ECSV_UNIT.findall("".join(lines[: self.first])))
        self.set_titles([f"{title} [{units[title]}]" if title in units else title for title in self.titles])
        self.sample = [cells for number, cells in rows.items() if number >= self.first]
        self.counted_rows = self._count_above([cells for number, cells in rows.items() if number < self.first])
        self.line_above = lines[self.first - 1] if self.first else ""
        self._refuse_ambiguous_shapes()
        self._refuse_dotted_thousands()

    def set_titles(self, titles: list[str]) -> None:
        self.titles = titles
        self.names = [name_and_unit(title)[0] for title in titles]
        self.units = [name_and_unit(title)[1] for title in titles] or [None] * self.width

    def _find_rows(self, rows: dict[int, list[str]]) -> None:
        numbers = {line: self.dialect.count_numbers(cells) for line, cells in rows.items()}
        header = next((line for line in rows if not numbers[line] and _names_x_and_y(rows[line])), None)
        if header is not None and not any(
            numbers[line] > 1 and len(rows[line]) == len(rows[header]) for line in rows if line < header
        ):
            rows = {line: cells for line, cells in rows.items() if line > header}  # settings above it are no rows
        shapes = Counter((numbers[line], len(rows[line])) for line in reversed(rows) if numbers[line])
        if not shapes:
            raise InputError("it is text, but has no rows of numbers")
        usual, self.width = shapes.most_common(1)[0][0]

        def is_row(line: int) -> bool:  # one that is nearly like the rest is damaged, and no title
            is_as_wide = len(rows[line]) == self.width and 2 * numbers[line] >= usual
            return is_as_wide or numbers[line] >= usual or numbers[line] == len(rows[line]) > 1

        self.first = next(filter(is_row, rows))
        self.sample = [cells for line, cells in rows.items() if line >= self.first]

    def _titles_in(self, line: str) -> list[str]:
        text = line.strip("\n").lstrip("#%/! ")
        titles = self.dialect.split(text)
        if self.dialect.delimiter == " " or len(titles) == 1:
            titles = [title.strip("\"' \t,") for title in _BLANK_SEPARATED_TITLE.findall(text.replace(",", ", "))]
        counts = [[str(start + row) for row in range(len(self.sample))] for start in (0, 1)]
        is_counted = [cells[0] for cells in self.sample] in counts
        has_row_names = (is_counted and len(self.sample) > 1) or self.is_words(0) or line.startswith('"')
        # R and pandas leave the column of row names out of the header.
        return ["", *titles] if len(titles) == self.width - 1 and has_row_names else titles

    def _find_header(self, lines: list[str], rows: dict[int, list[str]]) -> None:
        """The last line above the rows that names x or a size, even in a comment; else the last, if it fits."""
        for number in reversed(range(max(self.first - _MOST_LINES_BELOW_HEADER, 0), self.first)):
            titles = self._titles_in(lines[number])
            meanings = {meaning(canonical(title)) for title in titles}
            is_prose = number not in rows and None in meanings and not meanings & {"y", "radius", "diameter"}
            fits = len(titles) == self.width and meanings & {"x", "radius", "diameter"} and not is_prose
            if fits or (number in rows and ({"x", "y"} <= meanings or meanings == {"x"})):
                titles = self._with_commented_units(titles, "".join(lines[number + 1 : number + 2]))
                return self._take_header(titles, {line: cells for line, cells in rows.items() if line > number})
        titles = self._titles_in(lines[max((line for line in rows if line < self.first), default=self.first)])
        if min(rows) < self.first and len(titles) == self.width and not all(map(is_whole, titles)):
            self.titles = titles
        else:
            self._find_numbered_header(rows[self.first])
        return None

    def _with_commented_units(self, titles: list[str], below: str) -> list[str]:
        """A comment is a row of units if it has a cell for each column, and a length below each axis."""
        cells = self.dialect.split(below.lstrip("#%/! ")) if is_comment(below) else []
        units = [cell.strip("[]() ,") for cell in (cells[0].split() if len(cells) == 1 else cells)]
        of_axes = [unit for title, unit in zip(titles, units) if meaning(canonical(title)) in ("x", "y", "z")]
        if len(units) == len(titles) and of_axes and all(is_unit_of(unit, "length") for unit in of_axes):
            return _with_units(titles, units)
        return titles

    def _take_header(self, titles: list[str], below: dict[int, list[str]]) -> None:
        """All below it is data, but for a rule, the types of RDB and a row of units."""
        if len(titles) < self.width or (len(titles) > self.width and self.dialect.delimiter == " "):
            hint = (
                "; are decimal commas mixed with commas between the columns?" if self.dialect.delimiter == "," else ""
            )
            raise InputError(f"the header names {len(titles)} columns, but the rows have {self.width}{hint}")
        self.titles = titles
        self.width = len(titles)
        for line, cells in below.items():
            is_rule = re.fullmatch(r"[-=+:]*", "".join(cells)) or all(map(_RDB_TYPE.fullmatch, cells))
            units = [cell.strip("[]() ") for cell in cells] + [""] * (self.width - len(cells))
            if line >= self.first or self.dialect.count_numbers(cells) or not (is_rule or _are_units(titles, units)):
                self.first = line
                return
            if not is_rule:
                self.titles = _with_units(titles, units)

    def _find_numbered_header(self, cells: list[str]) -> None:
        """Unless it is told otherwise, pandas names the columns 0, 1, 2."""
        from_zero = [str(column) for column in range(self.width)]
        is_chosen_by_name = cells == from_zero and "0" in (self.request.columns or ())
        if self.request.header or is_chosen_by_name or cells == ["", *from_zero[:-1]]:
            self.titles = cells + [""] * (self.width - len(cells))
            self.first += 1
            return
        has_fractions = any("." in cell or "," in cell for row in self.sample for cell in row)
        from_one = cells == [*from_zero[1:], str(self.width)] and has_fractions and self.dialect.delimiter != " "
        if (cells == from_zero or from_one) and self.width > 1 and len(self.sample) > 1:
            raise InputError(
                f"line {self.first + 1}, {' '.join(cells[:9])}, may be a point or the numbers of the columns; "
                "give `header=True` or `header=False`, with `columns` if need be"
            )

    def _count_above(self, above: list[list[str]]) -> int | None:
        """Above the rows there may be a title and a count of them. More than that is some other format."""
        if self.request.columns or "x" in map(meaning, self.names):
            return None
        above = above[:-1] if self.titles else above
        counts = [int(cells[0]) for cells in above if len(cells) == 1 and is_whole(cells[0])]
        numeric = [cells for cells in above if self.dialect.count_numbers(cells[0].split()[:1])]
        is_count = len(numeric) == len(counts) and counts[:-1] in ([], [self.width])  # Qhull gives the width first
        if not is_count or len(above) > _MOST_TITLES + len(counts):
            raise InputError(
                "it seems to be a format with a header of its own, not a plain table; if the rows from line "
                f"{self.first + 1} on are the particles, choose their coordinates with `columns`"
            )
        return counts[-1] if counts else None

    def _refuse_ambiguous_shapes(self) -> None:
        is_chosen = self.request.columns or "x" in map(meaning, self.names)
        if self.width >= _LEAST_TRANSPOSED_WIDTH and 1 < len(self.sample) <= _MOST_TRANSPOSED_ROWS and not is_chosen:
            raise InputError(
                f"it has {len(self.sample)} long rows, so the table looks transposed; "
                "save it with one particle in each row, or choose the coordinates with `columns`"
            )
        numbers = [(column, cell) for row in self.sample for column, cell in enumerate(row)]
        numbers = [pair for pair in numbers if self.dialect.decimal_comma and self.dialect.number(pair[1]) is not None]
        with_comma = {column: cell for column, cell in numbers if "," in cell}
        is_mixed = any(column in with_comma and "," not in cell for column, cell in numbers)
        could_be_thousands = all(_THOUSANDS.fullmatch(cell) for _, cell in numbers if "," in cell)
        if with_comma and could_be_thousands and (is_mixed or self.dialect.delimiter != ";"):
            raise InputError(
                f"in numbers such as {min(with_comma.values())!r} the comma may be a thousands separator or a decimal "
                "mark; save the table with decimal points and no thousands separators"
            )

    def _refuse_dotted_thousands(self) -> None:
        """No format of decimals writes 827 in a column with 28.460, and semicolons suggest decimal commas."""
        columns = [self.cells(column) for column in range(self.width) if not self.is_words(column)]
        dotted = [cell for cells in columns for cell in cells if "." in cell]
        if self.dialect.delimiter == "," or not all(map(_DOTTED_THOUSANDS.fullmatch, dotted)):
            return
        for cells in columns:
            whole = [cell for cell in cells if re.fullmatch(r"[+-]?[1-9]\d{0,2}", cell)]
            telling = [cell for cell in cells if "." in cell and (self.dialect.delimiter == ";" or cell.endswith("0"))]
            if whole and telling:
                raise InputError(
                    f"in {telling[0]!r}, beside {whole[0]!r}, the point may be a thousands separator or a decimal "
                    "mark; save the table with no thousands separators, or with as many decimals in every row"
                )

    def cells(self, column: int) -> list[str]:
        """Those of the sample that are not empty."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]

    def is_words(self, column: int) -> bool:
        return 2 * self.dialect.count_numbers(self.cells(column)) < max(len(self.cells(column)), 1)

    def count_integers(self, column: int) -> int:
        """However they are written, as in 7.0."""
        return sum(
            number is not None and number.is_integer() for number in map(self.dialect.number, self.cells(column))
        )

    def meant(self, wanted: str | None) -> list[int]:
        """The columns that have this very name, or else one that means it."""
        exact = [place for place, name in enumerate(self.names) if name == wanted]
        return exact or [place for place, name in enumerate(self.names) if wanted and meaning(name) == wanted]

    def find(self, column: str) -> int:
        """By title, by name, or by number from 1."""
        if column.isdecimal() and not ("0" in (self.request.columns or ()) and column in self.names):
            if not 1 <= int(column) <= self.width:
                raise InputError(f"columns are numbered from 1 to {self.width}, so there is no column {column}")
            return int(column) - 1
        name = canonical(column)
        matches = [place for place, title in enumerate(self.titles) if title == column]
        matches = matches or [place for place, each in enumerate(self.names) if each == name]
        matches = matches or (self.meant(name) if name == meaning(name) else [])
        if len(matches) > 1:
            raise InputError(f"several columns are named {name!r}; choose by number with `columns`")
        return matches[0] if matches else self.titles.index(find_name(column, self.titles, "the table"))


def _names_x_and_y(titles: list[str]) -> bool:
    return {"x", "y"} <= {meaning(canonical(title)) for title in titles}


def _with_units(titles: list[str], units: list[str]) -> list[str]:
    return [f"{title} [{unit}]" if unit.strip("-") else title for title, unit in zip(titles, units)]


def _are_units(titles: list[str], cells: list[str]) -> bool:
    units = [name_and_unit(f"x [{cell}]")[1] for title, cell in zip(titles, cells) if meaning(canonical(title)) == "x"]
    return bool(units) and all(unit and is_unit(unit) for unit in units)
