"""Text files, in any encoding, packed or not, as blocks of whole lines."""

from __future__ import annotations

import bz2
import functools
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.parallel.communicator import Communicator

HEAD_BYTES = 1 << 16
_MOST_LINE_BYTES = 1 << 20
SAMPLED_BYTES = 4 << 20  # for an estimate of the lines; several times what an unpacker reads ahead
_FIRST_BLOCK_CHARACTERS = 1 << 14  # often only a header is wanted
_BLOCK_CHARACTERS = 1 << 19  # enough to hide the Python around a block's kernels
_PACKERS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_CHAOS = 0.5  # rows of numbers look messier to charset-normalizer than the prose of its default
_CAPITAL = re.compile(rb"[A-Z][a-zA-Z]")
_TYPOGRAPHY = {"\u2212": "-", "\u00a0": " ", "\ufeff": "", "\x1a": "", "“": '"', "”": '"'}


@functools.lru_cache(1)
def encoding_of(head: bytes) -> str | None:
    """None if it is not text."""
    import charset_normalizer

    whole_letters = head.rstrip(bytes(range(128, 256))) if len(head) == HEAD_BYTES else head
    best = charset_normalizer.from_bytes(whole_letters, threshold=_MOST_CHAOS, cp_isolation=_ENCODINGS).best()
    if best and b"\0" not in head and whole_letters.decode(errors="ignore").encode() == whole_letters:
        return "utf_8"  # however odd a μ or a ☉ looks to the library, no other text is valid UTF-8 by chance
    return best.encoding if best else None


def _plain(text: str) -> str:
    for sign, plain in _TYPOGRAPHY.items():
        if sign in text:  # a far quicker search than that of replace
            text = text.replace(sign, plain)
    return text


def text_of(head: bytes) -> str:
    """With plain line ends. It is empty for a binary file."""
    encoding = encoding_of(head)
    text = _plain(head.decode(encoding, "replace")).replace("\r\n", "\n").replace("\r", "\n") if encoding else ""
    return "" if re.match(r"\s*.*[\x00-\x08]", text) else text


def packer_name(path: Path) -> str | None:
    with path.open("rb") as raw:
        return next((name for magic, (name, _) in _PACKERS.items() if raw.peek(8).startswith(magic)), None)


def unpacked(raw: io.BufferedReader) -> IO[bytes]:
    return next((unpack(raw) for magic, (_, unpack) in _PACKERS.items() if raw.peek(8).startswith(magic)), raw)


def head_of(path: Path) -> bytes:
    with path.open("rb") as raw:
        return unpacked(raw).read(HEAD_BYTES)


class LineBlock(NamedTuple):
    """Line i is the UTF-8 in `data` from `starts[i]` up to `starts[i + 1]`, and is line `first + i` of its file."""

    data: bytes
    starts: np.ndarray
    first: int

    @classmethod
    def of(cls, data: bytes, first: int) -> LineBlock:
        starts = np.empty(len(data) + 1, np.int64)  # only the pages that are written take memory
        lines = np.zeros(1, np.int64)
        CpuBackend().launch("inputs.find_lines", 1, np.frombuffer(data, np.uint8), len(data), starts, lines)
        return cls(data, starts[: lines[0] + 1].copy(), first)

    @property
    def length(self) -> int:
        return len(self.starts) - 1

    def line(self, index: int) -> str:
        return self.data[self.starts[index] : self.starts[index + 1]].decode(errors="replace")

    def part(self, start: int, stop: int) -> LineBlock:
        return LineBlock(self.data, self.starts[start : stop + 1], self.first + start)


class TextFile:
    """`number` is that of the last line read. Only plain UTF-8 `can_seek`, to begin at the byte `start`."""

    def __init__(self, path: Path, start: int = 0) -> None:
        encoding = encoding_of(head_of(path))
        if encoding is None:
            raise InputError("it is not a text file")
        self._raw = path.open("rb")
        source = unpacked(self._raw)
        self.can_seek = source is self._raw and encoding == "utf_8"
        source.seek(start)
        self._stream = io.TextIOWrapper(source, encoding, "surrogateescape" if encoding == "utf_8" else "replace")
        self._block = LineBlock(b"", np.zeros(1, np.int64), 1)
        self._lacks_line_end = False
        self.number = 0
        self.size = path.stat().st_size

    def __enter__(self) -> TextFile:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()
        self._raw.close()

    def _unread(self) -> LineBlock:
        """The lines that are at hand; none only at the end."""
        if self.number + 1 == self._block.first + self._block.length:
            text = self._stream.read(_BLOCK_CHARACTERS if self.number else _FIRST_BLOCK_CHARACTERS)
            if len(text) == _BLOCK_CHARACTERS and text.isspace():
                raise InputError(f"it has a run of blank lines past the limit of {format_bytes(_BLOCK_CHARACTERS)}")
            text += self._stream.readline(_MOST_LINE_BYTES)
            if len(text) - text.rfind("\n") > _MOST_LINE_BYTES:
                limit = format_bytes(_MOST_LINE_BYTES)
                raise InputError(f"a line is longer than the limit of {limit}; is the table transposed?")
            if text and not text.endswith("\n"):
                text += "\n"
                self._lacks_line_end = True
            self._block = LineBlock.of(_plain(text).encode(errors="surrogateescape"), self.number + 1)
        return self._block.part(self.number + 1 - self._block.first, self._block.length)

    def unended_lines(self, count: int) -> list[str]:
        """Up to `count` last lines, if the file was just read to its end and that is no line end."""
        length = self._block.length
        if not self._lacks_line_end or self.number + 1 != self._block.first + length:
            return []
        return [self._block.line(index) for index in range(max(length - count, 0), length)]

    def peek(self) -> str:
        """The next line, which is empty at the end."""
        lines = self._unread()
        return lines.line(0) if lines.length else ""

    def next(self) -> str:
        line = self.peek()
        self.number += bool(line)
        return line

    def skip_blank_lines(self) -> None:
        while self.peek().isspace():
            self.number += 1

    def next_starting_with_capital(self) -> str:
        """Passes over rows of numbers quickly. It is empty at the end."""
        while (lines := self._unread()).length:
            match = _CAPITAL.search(lines.data, lines.starts[0])
            self.number += int(np.searchsorted(lines.starts, match.start(), "right")) - 1 if match else lines.length
            if match and (line := self.next()).lstrip()[:1].isupper():
                return line
        return ""

    def blocks(self, count: int) -> Iterator[LineBlock]:
        """The next `count` lines."""
        while count > 0:
            lines = self._unread().part(0, count)
            if not lines.length:
                raise InputError(
                    f"the file is truncated: it ends at line {self.number}, {count} rows short of its count"
                )
            self.number += lines.length
            count -= lines.length
            yield lines

    def skip(self, count: int) -> None:
        for _ in self.blocks(count):
            pass

    def estimated_lines(self) -> int:
        """Of the whole file, from its beginning."""
        while self._raw.tell() < SAMPLED_BYTES and self._take_block().length:
            pass
        return round(self.number * self.size / self._raw.tell())

    def own_blocks(self, comm: Communicator) -> Iterator[tuple[LineBlock, bool]]:
        """This rank's share of the rest, and whether each block is the last. That one is never a short remnant."""
        lines = self._take_block()
        while lines.length:
            owner = min(max(self._raw.tell() - _BLOCK_CHARACTERS, 0) * comm.size // self.size, comm.size - 1)
            if owner > comm.rank:
                return
            following = self._take_block()
            if following.length and not self.peek():
                lines = LineBlock.of(lines.data[lines.starts[0] :] + following.data, lines.first)
                following = self._take_block()
            if owner == comm.rank:
                yield lines, not following.length
            lines = following

    def _take_block(self) -> LineBlock:
        lines = self._unread()
        self.number += lines.length
        return lines
