"""Runs benchmarks beside their peers on one thread, and replaces their figures in figures.csv and in the docs.

An argument is a module, such as `cells`; one of its benchmarks, such as `cells.periodic_box`; or `new`, for those that
have no figures yet. By default all run. A benchmark is a function that needs no argument and yields rows, and that
nothing else in its module calls.
"""

from __future__ import annotations

import ast
import importlib
import os
import sys
import traceback
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import chart
import figures


def benchmarks_in(path: Path) -> list[str]:
    """From the source, since a module cannot be imported without its peers."""
    module = ast.parse(path.read_text(encoding="utf-8"))
    functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
    calls = [node.func for function in functions for node in ast.walk(function) if isinstance(node, ast.Call)]
    used = set(map(ast.unparse, calls))
    yielding = [each for each in functions if each.returns and ast.unparse(each.returns) == "Iterator[Row]"]
    need_nothing = [each.name for each in yielding if len(each.args.args) == len(each.args.defaults)]
    return [f"{path.stem}.{name}" for name in need_nothing if name not in used]


def chosen(words: list[str]) -> list[str]:
    known = [name for path in sorted(Path(__file__).parent.glob("*.py")) for name in benchmarks_in(path)]
    measured = {figure.benchmark for figure in figures.read()}
    for gone in sorted(measured - set(known)):
        print(f"{figures.FILE.name} has figures of {gone}, which is no benchmark", file=sys.stderr)
    names = []
    for word in words:
        matches = [name for name in known if word in (name, name.split(".")[0])]
        if word == "new":
            matches = [name for name in known if name not in measured]
        elif not matches:
            sys.exit(f"{__doc__}\nThey are: {' '.join(known)}")
        names += matches
    return list(dict.fromkeys(names)) if words else known


def run(benchmark: str) -> None:
    module, function = benchmark.split(".")
    rows = []
    for row in getattr(importlib.import_module(module), function)():
        print(benchmark, *row.cells(), sep="  ", flush=True)
        rows.append(row)
    figures.record(benchmark, rows)
    figures.publish_tables()


if __name__ == "__main__":
    failed = []
    for name in chosen(sys.argv[1:]):
        try:
            run(name)
        except Exception:  # the others may take an hour, and need not wait for this one's peer
            traceback.print_exc()
            failed.append(name)
    chart.draw()
    if failed:
        sys.exit(f"These failed, and keep their earlier figures: {' '.join(failed)}")
