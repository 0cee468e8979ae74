"""A file's bytes, taken in turn as lines, words or numbers, in text or in binary."""

import codecs
import contextlib
import gzip
import re
import struct
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from .contents import UnsupportedError

ByteOrder = Literal["<", ">"]

_LINE, _WORD = re.compile(rb"\s*([^\n]*)\n?"), re.compile(rb"\s*(\S*)")
_FORTRAN = bytes.maketrans(b"dD", b"ee")


class Source:
    """A position in a file. Running out of the file raises `EOFError`.

    Attributes:
        data: the bytes, unpacked if need be. Text of any usual kind has become UTF-8 with "\\n".
        position: in `data`, of what comes next.
        byte_order: of numbers, "<" or ">"; None while they are text.
        place: the line that a reader is at, for a message.
    """

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self.path, self.position, self.place = path, 0, ""
        self.data = _plain(
            gzip.decompress(data) if path.suffix.lower() == ".gz" and data[:2] == b"\x1f\x8b" else data
        )
        self.byte_order: ByteOrder | None = None

    @property
    def text(self) -> str:
        return self.data.decode(errors="replace")

    def lines(self, comment: str, include: str | None = None) -> Iterator[str]:
        """Every line with content, up to where the pattern `comment` matches, and not stripped on the left.

        Where the pattern `include` matches a line, the lines of the file that its last group names follow.
        """
        for place, line in self._lines(re.compile(comment), include, ()):
            self.place = place
            yield line
        self.place = ""

    def _lines(
        self, comment: re.Pattern, include: str | None, outer: tuple[Path, ...]
    ) -> Iterator[tuple[str, str]]:
        pattern = re.compile(include, re.IGNORECASE) if include else None
        of_file = f" of {self.path.name}" if outer else ""
        for number, whole in enumerate(self.text.split("\n"), 1):
            line = comment.split(whole, 1)[0].rstrip()
            if pattern and (match := pattern.match(line)):
                chain = (*outer, self.path)
                yield from included(match[match.lastindex or 0], chain)._lines(comment, include, chain)
            elif line:
                yield f"line {number}{of_file}", line

    def line(self) -> str:
        """The rest of this line, or else the next with content, stripped. At the end, ""."""
        return self._match(_LINE)

    def word(self) -> str:
        """The next run of characters without white space. At the end, ""."""
        return self._match(_WORD)

    def _match(self, pattern: re.Pattern) -> str:
        match = pattern.match(self.data, self.position)
        assert match is not None
        self.position = match.end()
        return _decoded(match[1]).strip()

    def until(self, mark: bytes) -> bytes:
        """The bytes up to the next `mark`, which is then what comes next."""
        start, self.position = self.position, self.data.find(mark, self.position)
        if self.position < 0:
            raise EOFError(f"it ends before {mark.decode()!r}")
        return self.data[start : self.position]

    def number(self, dtype: DTypeLike) -> int:
        return int(self.numbers(1, dtype)[0])

    def few(self, count: int, dtype: str) -> Sequence[float]:
        """As `numbers`, for types of up to four bytes and doubles; far quicker for a few."""
        if not self.byte_order:
            return [float(self.word() or "the end") for _ in range(count)]
        layout = f"{self.byte_order}{count}{np.dtype(dtype).char}"
        self.position += struct.calcsize(layout)
        return struct.unpack_from(layout, self.data, self.position - struct.calcsize(layout))

    def numbers(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """The next `count` numbers."""
        return self.table(1, (dtype, count))[0][0]

    def table(self, rows: int, *columns: tuple[DTypeLike, int]) -> list[np.ndarray]:
        """The next rows, with a run of numbers for each (dtype, width), as an array for each run."""
        rows, widths = int(rows), [int(width) for _, width in columns]
        types = [np.dtype(dtype) for dtype, _ in columns]
        sizes = [
            width * (each.itemsize if self.byte_order else 1)
            for each, width in zip(types, widths, strict=True)
        ]
        count, start = rows * sum(sizes), self.position
        first = start if self.byte_order else int(np.searchsorted(self._word_ends, start, side="right"))
        if min(rows, *widths) < 0 or first + count > len(self.data if self.byte_order else self._word_ends):
            raise EOFError(f"it ends within a block of {rows * sum(widths):,} numbers")
        if self.byte_order:
            self.position += count
            whole = np.frombuffer(self.data, np.uint8, count, start)
        else:
            self.position = int(self._word_ends[first + count - 1]) if count else start
            whole = parsed(self.data[start : self.position])
        runs = np.split(whole.reshape(rows, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        if self.byte_order:
            return [
                run.copy().view(each.newbyteorder(self.byte_order))
                for run, each in zip(runs, types, strict=True)
            ]
        return [
            run.astype(each) if each.kind == "f" else integers(run)
            for run, each in zip(runs, types, strict=True)
        ]

    @cached_property
    def _word_ends(self) -> np.ndarray:
        is_space = np.frombuffer(self.data + b" ", np.uint8) <= ord(" ")
        return np.flatnonzero(~is_space[:-1] & is_space[1:]) + 1


def included(name: str, chain: tuple[Path, ...]) -> Source:
    """The file that the last of a chain of files includes, looked for beside each of them."""
    name = name.strip().strip("'\"").replace("\\", "/")
    for path in (outer.parent / name for outer in reversed(chain)):
        if path.is_file():
            if any(map(path.samefile, chain)):
                raise ValueError(f"{name} includes itself")
            return Source(path)
    raise UnsupportedError(f"it includes {name!r}, which is not there. Put that file beside it")


def parsed(text: bytes | str) -> np.ndarray:
    """The numbers between white space, as float64. An exponent may be Fortran's, as in 1.5D3."""
    words = (text.encode() if isinstance(text, str) else text).translate(_FORTRAN).split()
    return np.fromiter(map(float, words), np.float64, len(words))


def real(word: str) -> float:
    """One number, which is 0 if blank. Its exponent may be Fortran's, as in 1.5D3 or 1.5+3."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", word.replace(" ", "")) or 0)


def integers(values: np.ndarray) -> np.ndarray:
    if (is_broken := values != np.round(values)).any():
        raise ValueError(f"{values[is_broken][0]} stands where a whole number belongs")
    return values.astype(np.intp)


def _plain(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with contextlib.suppress(UnicodeDecodeError):
            data = data.decode("utf-16").encode()
    if b"\0" in data:
        return data
    text = _decoded(data).replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.rstrip("\x1a").encode()  # DOS ended a file with Ctrl-Z.


def _decoded(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # Only names and comments can differ, and a wrong name is an error.
        return data.decode("cp1252", errors="replace")
