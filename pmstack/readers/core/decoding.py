"""The lines of a text file, whatever its encoding and line ends, and compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, cast

from pmstack.errors import InputError

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_PACKED: dict[bytes, Callable[..., object]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"X\n\0\0": "an R object",
    b"RDX": "an R workspace",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


class Lines:
    """Each pass reads the file anew. `guessed` says that some line was taken for Windows-1252."""

    def __init__(self, path: Path) -> None:
        self.path, self.guessed = path, False

    def __iter__(self) -> Iterator[str]:
        with self._open() as stream:
            encoding = _encoding(stream.read(20))
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(self._open(), encoding, errors) as text:
            for line in text:
                yield (line if line.isascii() else self._mended(line)).rstrip("\x1a\0")

    def _open(self) -> IO[bytes]:
        with self.path.open("rb") as stream:
            start = stream.read(6)
        opener = next(
            (unpacker for mark, unpacker in _PACKED.items() if start.startswith(mark)), open
        )
        return cast(IO[bytes], opener(self.path, "rb"))

    def _mended(self, line: str) -> str:
        raw = line.encode("utf-8", "surrogateescape")
        try:
            return raw.decode().lstrip("\ufeff")
        except UnicodeDecodeError:
            self.guessed = True
            return raw.decode("cp1252", "replace")


def _encoding(start: bytes) -> str:
    for signature, kind in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(f"the content is not text but {kind}. Save the table as CSV.")
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    if b"\0" in start:
        return "utf-16-be" if start[:1] == b"\0" else "utf-16-le"
    return "utf-8"
