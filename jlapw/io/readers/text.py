"""From a file on disk to plain text, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

MAX_FILE_BYTES = 16 * 2**20
DECOMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

# Typographic spaces, minus signs and quotes, stray byte-order marks and the DOS end-of-file mark.
_PLAIN_CHARACTERS = str.maketrans(
    "\v\f\xa0\u2009\u202f\u2212\u2013\u2018\u2019\u201c\u201d", "     --''\"\"", "\ufeff\u200b\x1a"
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b\x7f]")


def read_bytes(path: Path) -> bytes:
    """The decompressed contents, of which no more than the size limit is ever read."""
    decompress = DECOMPRESSORS.get(path.suffix.lower(), open)
    try:
        with decompress(path, "rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"cannot be opened ({error}); check its permissions and compression") from error
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(
            f"the contents exceed the limit of {MAX_FILE_BYTES // 2**20} MiB; "
            "save the structure alone, without grids or trajectories"
        )
    return data


def decode(data: bytes) -> str:
    """Text with Unix line ends and no trailing blank lines."""
    try:
        text = data.decode(_guess_encoding(data))
    except UnicodeDecodeError:
        # Only titles and comments hold other characters than ASCII, so the code page does not matter.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    # A few control characters come with pasted text. They are marked, so that a number with one is refused.
    damaged = "\0\0" in text
    text, controls = _CONTROL.subn("\ufffd", text)
    if damaged or controls > len(text) / 20:
        raise ValueError("the contents are binary or damaged; save the structure as plain text")
    text = text.translate(_PLAIN_CHARACTERS).replace("\r\n", "\n").replace("\r", "\n").rstrip()
    if not text:
        raise ValueError("the file is empty; save the structure again")
    return text + "\n"


def _guess_encoding(data: bytes) -> str:
    # UTF-32 comes first: its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # In unmarked UTF-16, every other byte of ASCII text is zero.
    even = data[0:400:2]
    odd = data[1:400:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


class Lines(deque[str]):
    """The lines that are left of a text. Says what was expected when they run out."""

    def take(self, expected: str) -> str:
        if not self:
            raise ValueError(f"the text ends before {expected}; check the counts and that it is complete")
        return self.popleft()

    def peek(self) -> str:
        """The next line, or nothing at the end."""
        return self[0] if self else ""


def content_lines(text: str, comment: str = r"[#!].*") -> list[str]:
    """The stripped lines that are not blank once comments are removed."""
    return [line.strip() for line in re.sub(comment, "", text).split("\n") if line.strip()]
