"""A checksum of every byte of a saved stack, which is verified before HDF5 reads any of them.

It is the SHA-256 of the file with zeros in its own place, and stands in an attribute.
"""

import hashlib
import io
import re
from pathlib import Path

_DIGITS = 64
BLANK = "pmstack-sha256:" + "0" * _DIGITS
_PATTERN = re.compile(rb"pmstack-sha256:([0-9a-f]{%d})" % _DIGITS)


def sealed(file: io.BytesIO) -> memoryview:
    """The file's bytes, with their checksum in the place of `BLANK`."""
    content = file.getbuffer()
    found = _PATTERN.search(content)
    assert found is not None
    start, end = found.span(1)
    content[start:end] = _digest(content, start, end)
    return content


def holds(path: Path) -> bool | None:
    """Whether the file's checksum is right. None if it has none."""
    content = path.read_bytes()
    if (found := _PATTERN.search(content)) is None:
        return None
    return _digest(memoryview(content), *found.span(1)) == found[1]


def _digest(content: memoryview, start: int, end: int) -> bytes:
    total = hashlib.sha256(content[:start])
    total.update(b"0" * _DIGITS)
    total.update(content[end:])
    return total.hexdigest().encode()
