"""The record of a packing's rounds, as JSON."""

from __future__ import annotations

import json
from pathlib import Path

from hpcparticles.jobs.pack.result import Packing
from hpcparticles.outputs.output import write_text
from hpcparticles.parallel.communicator import Communicator


def write_record(comm: Communicator, path: Path, packing: Packing) -> None:
    figures = packing.parameters | {name: getattr(packing, name) for name in ("size", "area", "coverage", "saturated")}
    rounds = [dict(zip(packing.history, row)) for row in zip(*(column.tolist() for column in packing.history.values()))]
    figures |= {"curves": packing.curves} if packing.curves else {}  # type: ignore[dict-item]
    text = json.dumps({**figures, "history": rounds}, indent=1, default=lambda array: array.tolist())
    write_text(comm, path, text, "", "\n")
