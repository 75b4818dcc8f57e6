"""The bytes of an image file, however they are compressed."""

import bz2
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import Any

from isal import isal_zlib
from nibabel.openers import ImageOpener

from fsgl_cli.errors import InputError

CHUNK_BYTES = 2**20
_PACKED_BYTES = 2**16  # read at a time; what one call leaves over is copied for the next
_GZIP_WRAPPER = 16 + zlib.MAX_WBITS
_READ_ERRORS: tuple[Any, ...] = (EOFError, OSError, zlib.error, isal_zlib.error)


class Compression(Enum):
    """Each value is what such a file starts with."""

    GZIP = b"\x1f\x8b\x08"
    BZIP2 = b"BZh"
    ZSTD = b"\x28\xb5\x2f\xfd"
    NONE = b""

    @classmethod
    def by_contents(cls, path: Path) -> "Compression":
        with path.open("rb") as stream:
            start = stream.read(max(len(kind.value) for kind in cls))
        return next(kind for kind in cls if start.startswith(kind.value))

    @classmethod
    def by_name(cls, path: Path) -> "Compression":
        """For files of bare voxels, whose first bytes can be anything."""
        suffixes = {".gz": cls.GZIP, ".bz2": cls.BZIP2, ".zst": cls.ZSTD}
        return suffixes.get(path.suffix.lower(), cls.NONE)


class _Gzip:
    """Reads every member and verifies its checksum. Like gzip, it ignores what follows them."""

    def __init__(self, file: io.BufferedReader) -> None:
        self.file, self.pending = file, b""
        self.member = isal_zlib.decompressobj(_GZIP_WRAPPER)

    def _next_member(self) -> bool:
        self.pending = (self.pending + self.file.read(_PACKED_BYTES)).lstrip(b"\0")
        if not self.pending.startswith(Compression.GZIP.value):
            self.file.seek(0, io.SEEK_END)
            return False
        self.member = isal_zlib.decompressobj(_GZIP_WRAPPER)
        return True

    def read(self, size: int) -> bytes:
        parts = []
        while size and (not self.member.eof or self._next_member()):
            packed = self.pending or self.file.read(_PACKED_BYTES)
            part = self.member.decompress(packed, size)
            if not (packed or part or self.member.eof):
                raise EOFError("the compressed data end too soon")
            ended = self.member.eof
            self.pending = self.member.unused_data if ended else self.member.unconsumed_tail
            parts.append(part)
            size -= len(part)
        return b"".join(parts)


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Faults in reading become errors that name the file."""
    try:
        yield
    except _READ_ERRORS as error:
        raise InputError(f"{path}: truncated or damaged ({error}). Copy it again.") from None


@contextmanager
def unpacked(path: Path, compression: Compression) -> Iterator[Any]:
    """A stream with `read(size)`."""
    with unpacking(path):
        if compression is Compression.GZIP:
            with path.open("rb") as file:
                yield _Gzip(file)
        else:
            openers: Any = {Compression.BZIP2: bz2.open, Compression.ZSTD: ImageOpener}
            with openers.get(compression, open)(str(path), "rb") as stream:
                yield stream


def skip(stream: Any, size: int) -> None:
    while size > 0 and (part := stream.read(min(size, CHUNK_BYTES))):
        size -= len(part)
