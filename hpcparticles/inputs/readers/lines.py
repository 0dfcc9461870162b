"""Text files, in any encoding, packed or not, and each rank's share of their lines."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

from hpcparticles.errors import InputError, format_bytes
from hpcparticles.inputs.readers.request import Columns, ReadRequest, joined
from hpcparticles.inputs.readers.text import Dialect, Layout
from hpcparticles.parallel.communicator import Communicator

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKERS: dict[bytes, tuple[str, Callable[..., IO[bytes]]]] = {
    b"\x1f\x8b": ("gzip", cast(Callable[..., IO[bytes]], gzip.open)),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
MOST_LINE_BYTES, MOST_BLANK_LINES = 1 << 20, 100_000
_CHUNK_BYTES = 1 << 16
_CHUNK_LINES = 1 << 15
_CHUNK_CHARACTERS = 1 << 20


def encoding_of(head: bytes) -> str | None:
    """None if it is not text."""
    guess = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if guess == "utf-8-sig" and head.count(0) > len(head) // 3:
        guess = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None if re.search(r"[\x00-\x08\x0e-\x19]", head.decode(guess, "replace")) else guess


def packer_of(path: Path) -> tuple[str, Callable[..., IO[bytes]]] | None:
    with path.open("rb") as stream:
        head = stream.read(8)
    return next((packer for magic, packer in _PACKERS.items() if head.startswith(magic)), None)


def head_of(path: Path, size: int) -> bytes:
    """The first bytes, unpacked."""
    packer = packer_of(path)
    with packer[1](path) if packer else path.open("rb") as stream:
        return stream.read(size)


class _Bounded(io.RawIOBase):
    """Refuses a line or a run of blank ones that would take endless time or memory."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source, self._line_bytes, self._blank_lines, self._blank_bytes = source, 0, 0, 0

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:  # noqa: ANN401 - any buffer
        data = self._source.read(min(len(target), _CHUNK_BYTES))
        ends = [place for place in (data.find(b"\n"), data.find(b"\r")) if place >= 0]
        if self._line_bytes + min(ends, default=len(data)) > MOST_LINE_BYTES:
            is_numbers = re.fullmatch(rb"[-+.\deE]*(?:[ \t,;]+[-+.\deE]+){8,}[ \t,;]*", data[:256].splitlines()[0])
            hint = "; if each row is one axis, the table is transposed" if is_numbers else ""
            raise InputError(f"a line is longer than the limit of {format_bytes(MOST_LINE_BYTES)}{hint}")
        self._line_bytes = len(data) - 1 - max(data.rfind(b"\n"), data.rfind(b"\r")) + self._line_bytes * (not ends)
        is_blank = not data.strip(b" \t\r\n\0")
        self._blank_lines = (self._blank_lines + max(data.count(b"\n"), data.count(b"\r"))) if is_blank else 0
        self._blank_bytes = (self._blank_bytes + len(data)) * is_blank
        if self._blank_lines > MOST_BLANK_LINES or self._blank_bytes > 16 * MOST_LINE_BYTES:
            raise InputError(f"it has a run of blank lines past the limit of {MOST_BLANK_LINES} lines or 16 MiB")
        target[: len(data)] = data
        return len(data)


class Lines:
    """A text file that counts its lines, and is unpacked as it is read."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        """With an `encoding`, line ends stay as they are."""
        guess = encoding or encoding_of(head_of(path, 4096))
        if guess is None:
            raise InputError("it is not a text file")
        self._raw, packer = path.open("rb"), packer_of(path)
        source = packer[1](self._raw) if packer else self._raw
        self.stream = io.TextIOWrapper(
            io.BufferedReader(_Bounded(source), _CHUNK_BYTES), guess, "replace", newline="" if encoding else None
        )
        self.stream._CHUNK_SIZE = _CHUNK_BYTES  # type: ignore[attr-defined]
        self.number, self._size, self._packed = 0, path.stat().st_size, packer is not None

    def __enter__(self) -> Lines:
        return self

    def __exit__(self, *_: object) -> None:
        self.stream.close()
        self._raw.close()

    def next(self) -> str:
        """Empty at the end."""
        self.number += 1
        return self.stream.readline()

    def next_text(self) -> str:
        """The next line that is not blank."""
        while (line := self.next()) and not line.strip("\x1a \t\n"):
            pass
        return line

    def chunks(self, count: int) -> Iterator[tuple[int, list[str]]]:
        """The next `count` lines, in pieces, each with the number of its first line."""
        while count > 0:
            lines = list(itertools.islice(self.stream, min(count, _CHUNK_LINES)))
            if not lines:
                raise InputError(
                    f"the file is truncated: it ends at line {self.number}, {count} rows short of its header's count"
                )
            self.number, count = self.number + len(lines), count - len(lines)
            yield self.number - len(lines) + 1, lines

    def skip(self, count: int) -> None:
        for _ in self.chunks(count):
            pass

    def own_chunks(self, comm: Communicator, tail: int = 0) -> Iterator[tuple[int, list[str], bool]]:
        """This rank's share of the rest of the file: a first line's number, lines, and whether they are the last.

        The last piece has the final `tail` lines whole.
        """
        held: list[str] = []
        while (rank := min(self._raw.tell() * comm.size // self._size, comm.size - 1)) <= comm.rank:
            fresh = self.stream.readlines(_CHUNK_CHARACTERS)
            lines, first = held + fresh, self.number + 1 - len(held)
            self.number += len(fresh)
            cut = max(len(lines) - tail, 0) if fresh else len(lines)
            held = lines[cut:]
            if rank == comm.rank:
                yield first, lines[:cut], not fresh
            if not fresh:
                return

    def own_rows(self, request: ReadRequest, count: int, layout: Layout, first_row: str = "") -> Columns:
        """This rank's share of the next `count` lines, each a row. The first may have been read already."""
        if count > self._size * (1000 if self._packed else 1):
            raise InputError(f"the file is truncated: its header claims {count} rows")
        own, early = request.own_rows(count), int(bool(first_row))
        head = [first_row] if own.start < early <= own.stop else []
        parts = [Dialect().parse(head, self.number, layout)]
        start, stop = max(own.start, early), max(own.stop, early)
        self.skip(start - early)
        for first, lines in self.chunks(stop - start):
            parts.append(Dialect().parse(lines, first, layout))
            if len(parts[-1]["positions"]) != len(lines):
                raise InputError(f"lines {first} to {first + len(lines) - 1} should all be rows, but some are empty")
        self.skip(count - stop)
        return joined(parts)
