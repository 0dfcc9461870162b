"""LAMMPS data files."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.frames import chosen_dims, flatten_planar_run
from hpcparticles.inputs.readers.lammps_dump import tilted_box, units_of_style
from hpcparticles.inputs.readers.request import (
    ELEMENTS,
    TYPES,
    Columns,
    FileBox,
    ReadRequest,
    find_name,
    particles_from,
)
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import WHOLE, Dialect, RowReader, is_whole, kind_of

# The columns after the id. A last * stands for any further ones.
_STYLES = {
    "atomic": "type x y z",
    "charge": "type q x y z",
    **dict.fromkeys(("molecular", "bond", "angle"), "mol type x y z"),
    "full": "mol type q x y z",
    "sphere": "type diameter density x y z",
    "bpm/sphere": "mol type diameter density x y z",
    "dipole": "type q x y z mux muy muz",
    "ellipsoid": "type flag density x y z",
    "body": "type flag mass x y z",
    "peri": "type volume density x y z",
    **dict.fromkeys(("line", "tri"), "mol type flag density x y z"),
    "template": "mol template atom type x y z",  # as LAMMPS reads it, though some of its manuals put the type first
    "dpd": "type theta x y z",
    "edpd": "type edpd_temp edpd_cv x y z",
    "mdpd": "type rho x y z",
    "electron": "type q espin eradius x y z",
    "rheo": "type status rho x y z",
    "sph": "type rho esph cv x y z",
    "spin": "type x y z spx spy spz sp",
    **dict.fromkeys(("hybrid", "tdpd"), "type x y z *"),
}
_UNREAD_STYLES = ("amoeba", "apip", "dielectric", "mesont", "oxdna", "rheo/thermal", "smd", "wavepacket")
_STYLES_BY_WIDTH = {5: ["atomic"], 6: ["molecular", "charge"], 7: ["full", "sphere"]}
_IMAGE_FLAGS = 3  # which may end any row
_SECTION = re.compile(
    r"Atoms|Velocities|Masses|Ellipsoids|Lines|Triangles|Bodies|Bonds|Angles|Dihedrals|Impropers|CMAP|"
    r"\w+ Coeffs|\w+ Type Labels"
)


def _triangle_areas(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.cross(rows[:, 3:6] - rows[:, :3], rows[:, 6:9] - rows[:, :3]), axis=1) / 2


# For each section of finite particles: how many numbers after the id it takes, and the volume, length or area.
_SIZES: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "Ellipsoids": (3, lambda rows: np.pi / 6 * rows.prod(axis=1)),
    "Lines": (4, lambda rows: np.linalg.norm(rows[:, 2:] - rows[:, :2], axis=1)),
    "Triangles": (9, _triangle_areas),
}


@dataclass
class _Contents:
    """`atoms` has this rank's rows; the columns that are not coordinates come under their numbers."""

    title: str
    header: dict[str, list[float]] = field(default_factory=dict)
    styles: list[str] = field(default_factory=list)  # that the rows may have
    atoms: Columns = field(default_factory=dict)
    masses: dict[str, str] = field(default_factory=dict)  # by type
    labels: dict[str, str] = field(default_factory=dict)  # by type
    sizes: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # rows of an id and a size, by rising id

    def count(self, what: str) -> int:
        return int(self.header.get(what, [0])[0])

    def named_columns(self, style: str) -> Columns:
        names = _STYLES[style].split()
        return {name: self.atoms[str(place)] for place, name in enumerate(names, 1) if str(place) in self.atoms}


def is_data_file(head: list[str]) -> bool:
    text = "\n".join(head[1:200])
    has_count = re.search(r"^\s*\d+\s+atoms\b", text, re.MULTILINE)
    return bool(has_count and re.search(r"\s(xlo\s+xhi|[abc]vec|atom\s+types)\b", text))


def _words(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _is_section(line: str) -> bool:
    return _SECTION.fullmatch(" ".join(_words(line))) is not None


def _skip_to_words(text: TextFile) -> None:
    while text.peek() and not _words(text.peek()):
        text.next()


def _next_words(text: TextFile) -> list[str]:
    _skip_to_words(text)
    return _words(text.next())


def _read_header(text: TextFile) -> dict[str, list[float]]:
    header = {}
    _skip_to_words(text)
    while text.peek() and not _is_section(text.peek()):
        words = _words(text.next())
        numbers = [value for value in map(Dialect().number, words) if value is not None]
        if not numbers:
            raise InputError(f"line {text.number} is neither a count, a bound nor a section: {' '.join(words)[:40]!r}")
        header[" ".join(words[len(numbers) :])] = numbers
        _skip_to_words(text)
    return header


def _next_section(text: TextFile) -> str:
    """The line that names it; empty at the end."""
    while line := text.next_starting_with_capital():
        if _is_section(line):
            break
    return line


def _box(header: dict[str, list[float]]) -> FileBox:
    if any(f"{edge}vec" in header for edge in "abc"):
        edges = [header.get(f"{edge}vec", unit) for edge, unit in zip("abc", np.eye(3).tolist())]
        origin = header.get("abc origin", [0.0, 0.0, 0.0 if "cvec" in header else -0.5])
        return FileBox(np.array(origin), np.array(edges))
    lo, hi = np.array([header.get(f"{axis}lo {axis}hi", [-0.5, 0.5]) for axis in "xyz"]).T
    return tilted_box(lo, hi, np.array(header.get("xy xz yz", [0.0] * 3)))


def _read_pairs(text: TextFile, count: int) -> dict[str, str]:
    pairs = {}
    for _ in range(count):
        row = _next_words(text)
        if len(row) < 2:
            raise InputError(f"the file is truncated or damaged: a section above line {text.number} lacks an atom type")
        pairs[row[0]] = row[1]
    return pairs


def _read_sizes(text: TextFile, section: str, count: int) -> np.ndarray:
    width, measure = _SIZES[section]
    cells = []
    for _ in range(count):
        cells.append(_next_words(text)[: 1 + width])
        if len(cells[-1]) <= width:
            raise InputError(f"the file is truncated or damaged in its {section} section")
    rows = np.array(cells, float).reshape(count, 1 + width)
    return np.column_stack([rows[:, 0], measure(rows[:, 1:])])[rows[:, 0].argsort()]


def _possible_styles(section: str, cells: list[str]) -> list[str]:
    """They all have x, y and z in the same columns."""
    named = "".join(section.partition("#")[2].lower().split()[:1]).removesuffix("/kk")
    if named in _STYLES:
        return [named]
    if named in _UNREAD_STYLES:
        raise InputError(f"its atom style {named} is not read; have LAMMPS write a dump, as with write_dump")
    has_images = len(cells) > 7 and all(map(is_whole, cells[-_IMAGE_FLAGS:]))
    width = len(cells) - _IMAGE_FLAGS if has_images else len(cells)
    if width not in _STYLES_BY_WIDTH:
        unknown = f"{named} is no atom style that is read" if named else "it names no atom style"
        raise InputError(
            f"{unknown}, and rows of {len(cells)} fields tell none; "
            f"name it in the file, as in 'Atoms # full': one of {', '.join(_STYLES)}"
        )
    return _STYLES_BY_WIDTH[width]


def _read_atoms(request: ReadRequest, text: TextFile, section: str, contents: _Contents) -> None:
    _skip_to_words(text)
    cells = _words(text.peek())
    if not cells:
        raise InputError("the file is truncated: its Atoms section is empty")
    contents.styles = _possible_styles(section, cells)
    names = ["id", *_STYLES[contents.styles[0]].split()]
    if names[-1] != "*" and len(cells) not in (len(names), len(names) + _IMAGE_FLAGS):
        raise InputError(
            f"line {text.number + 1} has {len(cells)} fields, "
            f"and the atom style {contents.styles[0]} has {len(names)} or {len(names) + _IMAGE_FLAGS}"
        )
    places = [place for place, name in enumerate(names) if name not in ("id", "x", "y", "z", "*")]
    others = {"ids": (0, WHOLE)} | {str(place): (place, kind_of(cells[place])) for place in places}
    reader = RowReader(request, len(cells), [names.index(axis) for axis in "xyz"], others)
    reader.add_own_rows(text, contents.count("atoms"))
    contents.atoms = reader.finish()
    if _is_section(text.peek()):
        raise InputError(f"line {text.number + 1} starts a section with no blank line before it")
    if _words(text.peek()):
        raise InputError(
            f"line {text.number + 1} follows the {contents.count('atoms')} atoms that the header claims, "
            "but starts no section"
        )


def _read_contents(request: ReadRequest) -> _Contents:
    with TextFile(request.path) as text:
        contents = _Contents(text.next(), _read_header(text))
        while section := _next_section(text):
            name = " ".join(_words(section))
            if name == "Atoms":
                _read_atoms(request, text, section, contents)
            elif name == "Masses":
                contents.masses = _read_pairs(text, contents.count("atom types"))
            elif name == "Atom Type Labels":
                contents.labels = _read_pairs(text, contents.count("atom types"))
            elif name in _SIZES:
                contents.sizes = _read_sizes(text, name, contents.count(name.lower()))
    if not contents.atoms:
        raise InputError("it is a LAMMPS data file with no Atoms section; is it truncated?")
    return contents


def _fits(contents: _Contents, style: str) -> bool:
    """Whether the header and this rank's rows make sense in a style."""
    values = contents.named_columns(style)
    if len(contents.styles) > 1 and contents.count("bonds") and "mol" not in values:
        return False
    if any(column.dtype.kind == "U" for name, column in values.items() if name != "type"):
        return False
    if "diameter" in values and (contents.masses or (values["diameter"] < 0).any() or (values["density"] <= 0).any()):
        return False
    ranges = {"type": (1, contents.count("atom types") or np.inf), "mol": (0, np.inf)}
    numbers = {name: values[name] for name in ranges if name in values and values[name].dtype.kind != "U"}
    return all(
        ((column % 1 == 0) & (column >= ranges[name][0]) & (column <= ranges[name][1])).all()
        for name, column in numbers.items()
    )


def _settle_style(request: ReadRequest, contents: _Contents) -> str:
    """The one that fits, or either of two that give the same types and masses."""
    fitting = [style for style in contents.styles if not request.comm.any(not _fits(contents, style))]
    if not fitting:
        raise InputError(
            f"its atoms do not fit the style {' or '.join(contents.styles)}; name the style, as in 'Atoms # full'"
        )
    if len(fitting) > 1:
        one, other = (contents.named_columns(style) for style in fitting)
        asks_for_more = set(request.fields) - {"type", "id"}
        if "sphere" in fitting or asks_for_more or request.comm.any((one["type"] != other["type"]).any()):
            raise InputError(
                f"its rows fit the atom styles {' and '.join(fitting)}, which give other types or masses; "
                f"name the style in the file, as in 'Atoms # {fitting[1]}'"
            )
    return fitting[0]


def _by_type(types: np.ndarray, value_of: Callable[[str], object], dtype: type) -> np.ndarray:
    distinct, places = np.unique(types, return_inverse=True)
    names = [f"{kind:.0f}" if isinstance(kind, float) else kind for kind in distinct.tolist()]
    return np.array([value_of(name) for name in names], dtype)[places]


def _finite_sizes(contents: _Contents, flags: np.ndarray) -> np.ndarray:
    """A point particle has size 1, since its density is its mass."""
    ids = contents.atoms["ids"]
    is_finite = flags != 0
    if (missing := is_finite & ~np.isin(ids, contents.sizes[:, 0])).any():
        raise InputError(f"atom {ids[missing][0]} has a finite size, which no section gives; is the file truncated?")
    sizes = np.ones(len(ids))
    sizes[is_finite] = contents.sizes[np.searchsorted(contents.sizes[:, 0], ids[is_finite]), 1]
    return sizes


def _masses(contents: _Contents, values: Columns) -> np.ndarray | None:
    if "diameter" in values:
        return values["density"] * np.where(values["diameter"] > 0, np.pi / 6 * values["diameter"] ** 3, 1)
    if "density" in values:
        return values["density"] * values["volume"]
    if "mass" in values or not contents.masses:
        return values.get("mass")
    table = dict(contents.masses)
    for number, label in contents.labels.items():
        if mass := table.get(number) or table.get(label):
            table[number] = table[label] = mass
    return _by_type(values["type"], lambda name: table[find_name(name, table, "the Masses section")], float)


def read_data_file(request: ReadRequest) -> Particles:
    request.allow("a LAMMPS data file", "columns")
    chosen_dims(request, "a LAMMPS data file")
    contents = _read_contents(request)
    style = _settle_style(request, contents)
    values = contents.named_columns(style) | {"id": contents.atoms["ids"]}
    if "flag" in values and "density" in values:
        values["volume"] = _finite_sizes(contents, values["flag"])
    if "diameter" in values:
        values["radius"] = values["diameter"] / 2

    columns = {"positions": contents.atoms["positions"], "ids": values["id"], TYPES: values["type"]}
    if contents.labels:
        columns[ELEMENTS] = _by_type(values["type"], lambda name: contents.labels.get(name, name), str)
    if (masses := _masses(contents, values)) is not None:
        columns["masses"] = masses
    columns |= {name: values[find_name(name, values)] for name in request.fields}
    box = _box(contents.header)
    notes = [f"atom style {style}", *flatten_planar_run(request, columns, box, may_be_planar=True)]
    particles = particles_from(columns, "LAMMPS data", box, notes)

    settings = dict(re.findall(r"(timestep|units) = (\w+)", contents.title))  # as write_data records them
    if settings.get("timestep", "").isdecimal():
        particles.parameters["timestep"] = int(settings["timestep"])
    if "units" in settings:
        particles.parameters["lammps_units"] = settings["units"]
    particles.units, field_units = units_of_style(settings.get("units"))
    particles.field_units = {name: field_units[name] for name in request.fields if name in field_units}
    return particles
