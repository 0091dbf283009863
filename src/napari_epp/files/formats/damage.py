"""What is wrong with a file, in one line that names the true cause."""

import errno
import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from json import JSONDecodeError
from pathlib import Path

from tifffile import TiffFileError

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.notices import Kind, Notice

BEST_COMPRESSION = 100_000  # beyond any codec, even on blank planes
BEST_DEFLATE = 1100
MOST_PLANES = 10**7
LONGEST_CAUSE = 160

# The libraries log damage and read on. Planes that they report as zeroed are not listed here, as
# each reader finds those itself, and may keep the complete time points.
_SIGNS_OF_DAMAGE = {
    "it ends before its last page": "invalid page offset|invalid offset to|incompletely written",
    "its pages do not match their description": (
        "corrupt|circular reference|failed to reshape|discontiguous|metadata specify"
        r"|missing required tags|expected \d+ segments|truncated|short (strip|tile|segment)"
    ),
    "a tag that describes its pixels is lost": (
        r"TiffTag (25[6-9]|27[0-9]|32[0-5]|33[089]|347|34412|336(28|29|30|31)) @\d+> "
        "(invalid value offset|could not read)"
    ),
}
_SIGNS_OF_LOST_METADATA = (
    r"TiffTag (28[23]|305|5083[89]|51123) @\d+> (invalid value offset|could not read)"
    r"|imagej_metadata> raised|read_lsm_\w+> invalid|failed to read summary"
    r"|shaped series (axes|raised)"
)
_ERRORS_OF_DAMAGE = (
    "truncat|corrupt|failed to read|greater than file size|checksum|decompress|bad byte"
    "|not a (tiff|zisraw|directoryentry)|not well-formed|broken data"
)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class DamageError(ValueError):
    """The file breaks its format's rules. The message is the cause, such as "it ends early"."""


class GapError(ValueError):
    """The file is sound, but planes of the image were never written to it."""


# What tifffile raises for a page that it cannot parse. Its own was once no ValueError.
BAD_PAGE = (TiffFileError, ValueError, IndexError, RuntimeError, struct.error)


def claims_too_much(shape: Shape) -> DamageError:
    sides = " × ".join(map(str, shape))
    return DamageError(f"its header claims {sides} pixels, which it does not hold")


def check_claim(shape: Shape, itemsize: float, held: int, compression: float = 1) -> None:
    """Refuse pixels that `held` bytes cannot give, even if compressed that many times."""
    if min(shape, default=0) < 0 or math.prod(map(int, shape)) * itemsize > compression * held:
        raise claims_too_much(shape)


def _overhear(record: logging.LogRecord) -> bool:
    if (heard := _heard.get()) is not None and record.levelno >= logging.WARNING:
        heard.append(record.getMessage())
    return heard is None


for _library in ("tifffile", "czifile", "liffile"):
    logging.getLogger(_library).addFilter(_overhear)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Collect what the libraries log, in place of printing it. The caller must judge it."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


def damage_in(heard: list[str]) -> str | None:
    text = "\n".join(re.sub(r"<tifffile.TiffFile '.*?'>", "", line) for line in heard)
    return next((cause for cause, sign in _SIGNS_OF_DAMAGE.items() if re.search(sign, text)), None)


def losses_in(heard: list[str]) -> tuple[Notice, ...]:
    if not any(re.search(_SIGNS_OF_LOST_METADATA, line) for line in heard):
        return ()
    finding = "Part of the file's metadata cannot be read."
    return (Notice(finding, Kind.FILE, "check", "Check its axes and pixel size."),)


@contextmanager
def explained(path: Path) -> Iterator[list[str]]:
    """Turn whatever goes wrong while that file is read, or is only logged, into an InputError."""
    with listening() as heard:
        try:
            yield heard
            if cause := damage_in(heard):
                raise DamageError(cause)
        except (InputError, PermissionError, MemoryError):
            raise
        except Exception as error:  # each format's library has its own kinds
            raise InputError(f"{path.name} {_account(error, heard)}") from error


def _account(error: Exception, heard: list[str]) -> str:
    if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
        return f"cannot be read: {error.strerror or error}. Check the disk or share that it is on."
    cause = str(error) if isinstance(error, DamageError) else damage_in(heard)
    is_undecodable = isinstance(error, struct.error | zlib.error | EOFError | JSONDecodeError) or (
        type(error).__module__.startswith("imagecodecs") and isinstance(error, RuntimeError)
    )
    if cause is None and (is_undecodable or re.search(_ERRORS_OF_DAMAGE, str(error).lower())):
        cause = "part of it is missing or garbled"
    if cause:
        return f"is damaged or was cut short: {cause}; copy or export it again."
    if isinstance(error, GapError):
        return f"is incomplete: {error}; export it again with the planes that were taken."
    return (
        f"cannot be read: {_in_words(error)}. If it opens in the program that wrote it, export it "
        "from there as OME-TIFF; if not, copy it again."
    )


def _in_words(error: Exception) -> str:
    """Libraries quote the bytes that they stumbled on."""
    text = re.sub(
        r"""\bb('(\\.|[^'\\])*'?|"(\\.|[^"\\])*"?)|\S*\\x[0-9a-f]{2}\S*""", "…", str(error)
    )
    text = " ".join(
        "".join(c if (c.isprintable() and c.isascii()) or c == "…" else " " for c in text).split()
    ).rstrip(".")
    is_bare = isinstance(error, LookupError) or not text
    return (f"{type(error).__name__} {text}" if is_bare else text)[:LONGEST_CAUSE].strip()
