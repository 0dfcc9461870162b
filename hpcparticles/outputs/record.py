"""The record of a packing's rounds, as JSON."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from hpcparticles.data.result import without_folders
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.writing import once, write_sections


def write_json(files: OutputFiles, path: Path, packing: Packing) -> None:
    record = dict[str, Any](without_folders(packing.parameters))
    record |= {name: getattr(packing, name) for name in ("size", "area", "coverage", "saturated")}
    if packing.curves:
        record["curves"] = packing.curves
    if packing.sweep:  # JSON has no NaN
        record["sweep"] = {
            name: [None if math.isnan(value) else value for value in each.tolist()]
            for name, each in packing.sweep.items()
        }
    rounds = zip(*(column.tolist() for column in packing.history.values()))
    record["history"] = [dict(zip(packing.history, figures)) for figures in rounds]
    text = json.dumps(record, indent=1, default=lambda array: array.tolist())
    write_sections(files, path, [once(files.comm, text + "\n")])
