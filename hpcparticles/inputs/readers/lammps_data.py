"""LAMMPS data files."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import plain
from hpcparticles.inputs.readers.lammps_dump import tilted_cell
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import ELEMENTS, TYPES, Cell, Columns, ReadRequest, find_name, particles_from
from hpcparticles.inputs.readers.text import WHOLE, Dialect, Layout, is_whole, kind_of

# The columns between the id and x, y and z, and those after them.
_STYLES = {
    "atomic": ("type", ""),
    "charge": ("type q", ""),
    **dict.fromkeys(("molecular", "bond", "angle"), ("mol type", "")),
    "full": ("mol type q", ""),
    "sphere": ("type diameter density", ""),
    "bpm/sphere": ("mol type diameter density", ""),
    "dipole": ("type q", "mux muy muz"),
    "ellipsoid": ("type flag density", ""),
    "body": ("type flag mass", ""),
    "peri": ("type volume density", ""),
    **dict.fromkeys(("line", "tri"), ("mol type flag density", "")),
    "template": ("mol template atom type", ""),
    "dpd": ("type theta", ""),
    "sph": ("type rho esph cv", ""),
    "spin": ("type", "spx spy spz sp"),
    "hybrid": ("type", "*"),
}
_BY_WIDTH = {5: ["atomic"], 6: ["molecular", "charge"], 7: ["full", "sphere"]}
_SECTION = re.compile(
    r"Atoms|Velocities|Masses|Ellipsoids|Lines|Triangles|Bodies|Bonds|Angles|Dihedrals|Impropers|CMAP|\w+ "
    r"Coeffs|\w+ Type Labels"
)


def is_data_file(head: list[str]) -> bool:
    text = "\n".join(head[1:200])
    return bool(
        re.search(r"^\s*\d+\s+atoms\b", text, re.MULTILINE)
        and re.search(r"\s(xlo\s+xhi|[abc]vec|atom\s+types)\b", text)
    )


def _words(line: str) -> list[str]:
    return plain(line).partition("#")[0].split()


def _next_section(lines: Lines, header: dict[str, list[float]] | None = None) -> str:
    """The line that names it; empty at the end. Lines before it go into `header`."""
    while line := lines.next():
        if header is None and not line.lstrip()[:1].isalpha():
            continue
        words = _words(line)
        if _SECTION.fullmatch(" ".join(words)):
            return line
        if header is not None and words:
            numbers = [value for value in map(Dialect().number, words) if value is not None]
            if not numbers:
                raise InputError(
                    f"line {lines.number} is neither a count, a bound nor a section: {line.strip()[:40]!r}"
                )
            header[" ".join(words[len(numbers) :])] = numbers
    return ""


def _cell(header: dict[str, list[float]]) -> Cell:
    if any(f"{edge}vec" in header for edge in "abc"):
        edges = [header.get(f"{edge}vec", unit) for edge, unit in zip("abc", np.eye(3).tolist())]
        return Cell(np.array(header.get("abc origin", [0.0, 0.0, -0.5 * ("cvec" not in header)])), np.array(edges))
    lo, hi = np.array([header.get(f"{axis}lo {axis}hi", [-0.5, 0.5]) for axis in "xyz"]).T
    return tilted_cell(lo, hi, np.array(header.get("xy xz yz", [0.0] * 3)))


def _first_row(lines: Lines) -> str:
    while (line := lines.next()) and not _words(line):
        pass
    return line


def _pairs(lines: Lines, count: int) -> dict[str, str]:
    rows = [_words(_first_row(lines)) for _ in range(min(count, 1 << 20))]
    if any(len(row) < 2 for row in rows):
        raise InputError(f"the file is truncated or damaged: a section above line {lines.number} lacks an atom type")
    return {row[0]: row[1] for row in rows}


def _styles(section: str, cells: list[str]) -> list[str]:
    """The styles that the rows may have. They all have x, y and z in the same columns."""
    named = section.partition("#")[2].split()[:1]
    style = re.sub(r"/kk$", "", named[0].lower()) if named else ""
    if style in _STYLES:
        return [style]
    images = len(cells) > 7 and all(map(is_whole, cells[-3:]))
    if len(cells) - 3 * images not in _BY_WIDTH or style in ("electron", "wavepacket", "smd", "edpd", "mdpd", "tdpd"):
        raise InputError(
            f"cannot tell the atom style from rows of {len(cells)} fields; "
            f"name it in the file, as in 'Atoms # full': one of {', '.join(_STYLES)}"
        )
    return _BY_WIDTH[len(cells) - 3 * images]


def _read_atoms(request: ReadRequest, lines: Lines, section: str, count: int) -> tuple[list[str], Columns]:
    """The columns that are not coordinates come under their numbers."""
    first_row = _first_row(lines)
    cells = _words(first_row)
    if not cells:
        raise InputError("the file is truncated: its Atoms section is empty")
    styles = _styles(section, cells)
    before, after = (part.split() for part in _STYLES[styles[0]])
    x, width = 1 + len(before), 4 + len(before) + len(after)
    if len(cells) not in (width, width + 3) and after != ["*"]:
        raise InputError(
            f"line {lines.number} has {len(cells)} fields, and the atom style {styles[0]} has {width} or {width + 3}"
        )
    others = {
        str(place): (place, kind_of(cells[place])) for place in (*range(1, x), *range(x + 3, min(width, len(cells))))
    }
    columns = lines.own_rows(
        request, count, Layout(len(cells), range(x, x + 3), others | {"ids": (0, WHOLE)}), first_row
    )
    if after_rows := _words(lines.next()):
        if not _SECTION.fullmatch(" ".join(after_rows)):
            raise InputError(
                f"line {lines.number} follows the {count} atoms that the header claims, but starts no section"
            )
        raise InputError(f"line {lines.number} starts a section with no blank line before it")
    return styles, columns


def _named(style: str, columns: Columns) -> Columns:
    before, after = (part.split() for part in _STYLES[style])
    places = {name: str(place + 1) for place, name in enumerate([*before, "", "", "", *after])}
    return {name: columns[place] for name, place in places.items() if place in columns and name != "*"}


def _fits(request: ReadRequest, values: Columns, types: int, has_masses: bool) -> bool:
    """Whether every row makes sense in a style."""

    def whole(name: str, least: int, most: float) -> bool:
        column = values.get(name, np.ones(0))
        if column.dtype.kind == "U":
            return name == "type"
        return bool(((column % 1 == 0) & (column >= least) & (column <= most)).all())

    spheres = "diameter" not in values or (
        not has_masses
        and values["diameter"].dtype.kind == "f"
        and (values["diameter"] >= 0).all()
        and (values["density"] > 0).all()
    )
    return not request.comm.any(not (whole("type", 1, types) and whole("mol", 0, np.inf) and spheres))


def _masses(values: Columns, table: dict[str, str], labels: dict[str, str]) -> np.ndarray | None:
    if "diameter" in values:
        return values["density"] * np.where(values["diameter"] > 0, np.pi / 6 * values["diameter"] ** 3, 1)
    if "density" in values:
        return values["density"] * values["volume"]
    if "mass" in values or not table:
        return values.get("mass")
    table = table | {label: table[number] for number, label in labels.items() if number in table}
    table |= {number: table[label] for number, label in labels.items() if label in table}
    kinds, places = np.unique(values["type"], return_inverse=True)
    names = [f"{kind:.0f}" if isinstance(kind, float) else kind for kind in kinds.tolist()]
    return np.array([float(table[find_name(name, table, "the Masses section")]) for name in names])[places]


def _triangle_areas(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.cross(rows[:, 3:6] - rows[:, :3], rows[:, 6:9] - rows[:, :3]), axis=1) / 2


# For each section of finite particles: how many numbers after the id it takes, and the volume, length or area.
_SIZES: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "Ellipsoids": (3, lambda rows: np.pi / 6 * rows.prod(axis=1)),
    "Lines": (4, lambda rows: np.linalg.norm(rows[:, 2:] - rows[:, :2], axis=1)),
    "Triangles": (9, _triangle_areas),
}


def _read_sizes(lines: Lines, section: str, count: int) -> np.ndarray:
    """Rows of an id and a size, by rising id."""
    width, measure = _SIZES[section]
    cells = [_words(_first_row(lines))[: 1 + width] for _ in range(count)]
    if any(len(row) <= width for row in cells):
        raise InputError(f"the file is truncated or damaged in its {section} section")
    rows = np.array(cells, float).reshape(count, 1 + width)
    return np.column_stack([rows[:, 0], measure(rows[:, 1:])])[rows[:, 0].argsort()]


def _sizes_of(ids: np.ndarray, flags: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A point particle has size 1, since its density is its mass."""
    finite, own = flags != 0, np.ones(len(ids))
    if (missing := finite & ~np.isin(ids, sizes[:, 0])).any():
        raise InputError(f"atom {ids[missing][0]} has a finite size, which no section gives; is the file truncated?")
    own[finite] = sizes[np.searchsorted(sizes[:, 0], ids[finite]), 1]
    return own


def read_data_file(request: ReadRequest) -> Particles:
    request.allow("a LAMMPS data file")
    header: dict[str, list[float]] = {}
    tables: dict[str, dict[str, str]] = {"Masses": {}, "Atom Type Labels": {}}
    atoms, sizes = None, np.empty((0, 2))
    with Lines(request.path) as lines:
        lines.next()  # the title
        section = _next_section(lines, header)
        types = int(header.get("atom types", [0])[0])
        while section:
            name = " ".join(_words(section))
            if name == "Atoms":
                atoms = _read_atoms(request, lines, section, int(header["atoms"][0]))
            elif name in tables:
                tables[name] = _pairs(lines, types)
            elif name in _SIZES:
                sizes = _read_sizes(lines, name, int(header.get(name.lower(), [0])[0]))
            section = _next_section(lines)
    if atoms is None:
        raise InputError("it is a LAMMPS data file with no Atoms section; is it truncated?")
    styles, columns = atoms
    fitting = [
        style for style in styles if _fits(request, _named(style, columns), types or 1 << 30, bool(tables["Masses"]))
    ]
    if not fitting:
        raise InputError(f"its atoms do not fit the style {' or '.join(styles)}; name the style, as in 'Atoms # full'")
    if len(fitting) > 1 and not header.get("bonds", [0])[0] and (types > 1 or "sphere" in fitting):
        fitting = fitting[::-1] if "sphere" in fitting else fitting
        request.doubts.append(
            f"the atom style may be {' or '.join(fitting)}; the types and masses are those of the first, unless "
            f"the file names one, as in 'Atoms # {fitting[1]}'"
        )
    values = _named(fitting[0], columns)
    result = {"positions": columns["positions"], "ids": columns["ids"], TYPES: values["type"]}
    if labels := tables["Atom Type Labels"]:
        kinds, places = np.unique(values["type"], return_inverse=True)
        names = [labels.get(f"{kind:.0f}", "?") if isinstance(kind, float) else kind for kind in kinds.tolist()]
        result[ELEMENTS] = np.array(names, "U24")[places]
    if "flag" in values and "density" in values:
        values["volume"] = _sizes_of(columns["ids"], values["flag"], sizes)
    if (masses := _masses(values, tables["Masses"], tables["Atom Type Labels"])) is not None:
        result["masses"] = masses
    values |= {"id": columns["ids"]} | ({"radius": values["diameter"] / 2} if "diameter" in values else {})
    result |= {field: values[find_name(field, values)] for field in request.fields}
    return particles_from(result, "LAMMPS data", _cell(header), [f"atom style {fitting[0]}"])
