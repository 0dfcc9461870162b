"""The headers of Gadget's binary snapshots."""

from __future__ import annotations

import itertools
import struct
from typing import NamedTuple

from hpcparticles.inputs.readers.gadget_units import GadgetSettings

LEGACY_BYTES = 256
_MOST_TYPES = 16


class Header(NamedTuple):
    counts: tuple[int, ...]
    totals: tuple[int, ...]
    masses: tuple[float, ...]
    files: int
    side: float
    settings: GadgetSettings
    cooling: bool = False


def _legacy(data: bytes, order: str) -> Header:
    counts = struct.unpack_from(f"{order}6I", data)
    masses = struct.unpack_from(f"{order}6d", data, 24)
    cooling, files, side, matter, dark_energy, hubble = struct.unpack_from(f"{order}2i4d", data, 120)
    low, high = (struct.unpack_from(f"{order}6I", data, offset) for offset in (96, 168))
    time, redshift = struct.unpack_from(f"{order}2d", data, 72)
    settings = GadgetSettings(time, redshift, matter, dark_energy, hubble)
    totals = tuple(count + (word << 32) for count, word in zip(low, high))
    return Header(counts, totals, masses, files, side, settings, bool(cooling))


def _gadget4(data: bytes, order: str) -> Header | None:
    """Its length depends on the number of particle types, and on the version, so each layout is tried."""
    for types, count_code, tail in itertools.product(range(1, _MOST_TYPES + 1), "QI", (20, 4, 0)):
        padding = 4 if count_code == "I" and types % 2 else 0
        layout = struct.Struct(f"{order}{types}{count_code}{padding}x{types}Q{types}d3di{tail}x")
        if layout.size != len(data):
            continue
        *values, time, redshift, side, files = layout.unpack(data)
        counts, totals, masses = (tuple(values[start : start + types]) for start in (0, types, 2 * types))
        is_sound = all(count <= total < 1 << 48 for count, total in zip(counts, totals)) and 0 < files < 1 << 20
        if is_sound and any(totals) and all(each == 0 or 1e-200 < each < 1e200 for each in (*masses, side)):
            return Header(counts, totals, masses, files, side, GadgetSettings(time, redshift))
    return None


def parse_header(data: bytes, order: str) -> Header | None:
    return _legacy(data, order) if len(data) == LEGACY_BYTES else _gadget4(data, order)
