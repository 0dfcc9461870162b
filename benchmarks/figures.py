"""The measured figures. figures.csv has all of them, and the tables of the docs are made from it."""

from __future__ import annotations

import csv
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from measure import ROOT, Row, publish

FILE = ROOT / "benchmarks" / "figures.csv"

# A word in a peer's name, and the package that it stands for. Any other peer is an easier input or a plainer way.
_PACKAGES = {
    "abacusutils": "abacusutils",
    "ASE": "ase",
    "Astropy": "astropy",
    "CGAL": "libcgal-dev",
    "cKDTree": "scipy",
    "Corrfunc": "Corrfunc",
    "ducc0": "ducc0",
    "FINUFFT": "finufft",
    "fmm2dpy": "fmm2dpy",
    "freud": "freud-analysis",
    "h5py": "h5py",
    "kdcount": "kdcount",
    "napf": "napf",
    "NFFT3": "pynfft3",
    "NumPy": "numpy",
    "pandas": "pandas",
    "Pillow": "pillow",
    "py-sphviewer2": "py-sphviewer2",
    "PyArrow": "pyarrow",
    "pydtfe": "pydtfe",
    "pykdtree": "pykdtree",
    "Pylians": "Pylians",
    "pynbody": "pynbody",
    "SciPy": "scipy",
    "swiftsimio": "swiftsimio",
    "treverhines-rbf": "treverhines-rbf",
    "trimesh": "trimesh",
    "voro++": "voro++",
    "vortrace": "vortrace",
    "VTK": "vtk",
}
_OF_DEBIAN = ("libcgal-dev", "voro++")

# The README shows the first case that starts with each of these.
_HEADLINES = (
    "TESS, 64³ uniform on 256³",
    "cubic SPH, 2 × 10⁵ cnfw on 512², lengths given",
    "Groups of 2 × 10⁶",
    "cells, 64³ uniform",
    "triangulation, 10⁶ uniform",
    "stencils, k = 50, 10⁶ uniform",
    "halftone forces, 1,048,576 dots",
    "pack, 10⁶ spheres",
)


class Figure(NamedTuple):
    """A line of the file."""

    benchmark: str
    case: str
    seconds: str
    peer: str
    version: str
    peer_seconds: str
    ratio: str


def package_of(peer: str) -> str | None:
    return next((_PACKAGES[word] for word in re.findall(r"[\w+-]+", peer) if word in _PACKAGES), None)


def version_of(package: str) -> str:
    if package in _OF_DEBIAN:
        listed = subprocess.check_output(["dpkg-query", "--show", package], text=True)
        return re.findall(r"\d+\.\d+\.\d+", listed)[0]
    python = os.environ["FMM_PYTHON"] if package == "fmm2dpy" else sys.executable
    code = f"from importlib.metadata import version; print(version({package!r}))"
    return subprocess.check_output([python, "-c", code], text=True).strip()


def read() -> list[Figure]:
    with FILE.open(encoding="utf-8", newline="") as file:
        return [Figure(**line) for line in csv.DictReader(file)]


def write(figures: Iterable[Figure]) -> None:
    with FILE.open("w", encoding="utf-8", newline="") as file:
        ordered = sorted(figures, key=lambda figure: figure.benchmark)
        csv.writer(file, lineterminator="\n").writerows([Figure._fields, *ordered])


def record(benchmark: str, rows: list[Row]) -> None:
    """These take the place of the benchmark's earlier figures, and of any others of the same case and peer."""
    packages = {package_of(row.peer_name) for row in rows}
    versions = {package: version_of(package) for package in packages if package}
    new: list[Figure] = []
    for row in rows:
        case = new[-1].case + row.case.removeprefix("the same") if row.case.startswith("the same") else row.case
        version = versions.get(package_of(row.peer_name) or "", "")
        against = (f"{row.peer:.3g}", f"{row.peer / row.ours:.3g}") if row.peer else ("", "")
        new.append(Figure(benchmark, case, f"{row.ours:.3g}", row.peer_name, version, *against))
    measured = {(figure.case, figure.peer) for figure in new}
    write([old for old in read() if old.benchmark != benchmark and (old.case, old.peer) not in measured] + new)


def by_package(figures: list[Figure]) -> list[list[Figure]]:
    """The figures of each benchmark beside each package. A benchmark that has no package gives all of its own."""
    groups: dict[tuple[str, str | None], list[Figure]] = {}
    for figure in figures:
        groups.setdefault((figure.benchmark, package_of(figure.peer)), []).append(figure)
    with_package = {benchmark for benchmark, package in groups if package}
    return [group for (benchmark, package), group in groups.items() if package or benchmark not in with_package]


def _lines(figures: list[Figure]) -> Iterator[list[str]]:
    """Each shows the first case of its group, or the next if another benchmark has given a time for that."""
    seconds: dict[str, str] = {}
    last_case = None
    for group in by_package(figures):
        shown = next((each for each in group if seconds.get(each.case, each.seconds) == each.seconds), group[0])
        others = sorted((each.ratio for each in group if each.ratio and each is not shown), key=float)
        ends = dict.fromkeys(others[:1] + others[-1:])
        spread = f"{' to '.join(ends)}× in {len(others)}" if others else ""
        ratio = f"**{shown.ratio}×**" if shown.ratio else ""
        ours = ["the same", ""] if shown.case == last_case else [shown.case, shown.seconds]
        yield [*ours, shown.peer, shown.version, ratio, spread, f"`{shown.benchmark}`"]
        seconds[shown.case], last_case = shown.seconds, shown.case


def _headline(start: str, figures: list[Figure]) -> list[list[str]]:
    first = next((figure for figure in figures if figure.case.startswith(start) and figure.peer), None)
    if first is None:
        return []
    beside = [figure for figure in figures if figure.case == first.case and package_of(figure.peer)]
    return [[first.case, first.seconds, "; ".join(f"**{figure.ratio}×** {figure.peer}" for figure in beside)]]


def publish_tables() -> None:
    figures = read()
    header = ["Case", "Seconds", "Peer", "Version", "Ratio", "Other cases", "Benchmark"]
    publish("ratios", header, list(_lines(figures)))
    headlines = [line for start in _HEADLINES for line in _headline(start, figures)]
    publish("headlines", ["Case", "Seconds", "Times as fast as"], headlines)
