"""From bytes to lines of text."""

import codecs
import gzip
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from cvxrecover.errors import InputError

# A buffered stream of bytes. It must have `peek`, which the type BinaryIO does not declare.
ByteStream = BinaryIO | gzip.GzipFile

LONGEST_LINE = 2**28  # characters
_BUFFER_BYTES = 2**16
_BYTES_JUDGED = 400
_STRAY_ZERO_BYTES = 3  # a text file may have this many among its first bytes

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",  # Excel's "Unicode text"
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",  # Excel's "CSV UTF-8"
}
# Excel's plain "CSV" and many loggers use the code page of their computer, and do not name it.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254"),  # Windows in Europe and America
    *("mac_roman", "cp850"),  # older Macs, and DOS
    *("cp932", "gb18030", "cp949", "cp950"),  # Japanese, Chinese and Korean
)
_FALL_BACK_TO_WESTERN = "cvxrecover-legacy"


def _decode_as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often a Western code page's degree or micro sign."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    undecoded = error.object[error.start : error.end]
    return undecoded.decode("cp1252", "replace"), error.end


codecs.register_error(_FALL_BACK_TO_WESTERN, _decode_as_western)


def encoding_of(start: bytes, names: Sequence[str] = ()) -> str:
    """By the byte-order mark, the zero bytes of UTF-16, or the code page that spells `names`.

    Args:
        start: The first bytes of the file.
        names: Names that the file is expected to hold.

    Raises:
        InputError: If the bytes are no text.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    unmarked = _unmarked_utf16(start[:_BYTES_JUDGED])
    if unmarked is not None:
        return unmarked
    # A logger that reserves space for its file leaves zero bytes at the end.
    if start.rstrip(b"\0")[:_BYTES_JUDGED].count(0) > _STRAY_ZERO_BYTES:
        raise InputError(
            "is not text, and neither its suffix nor its first bytes show a known format"
        )
    non_ascii_names = [name.casefold() for name in names if not name.isascii()]
    if non_ascii_names:
        for encoding in ("utf-8", *_CODE_PAGES):
            text = start.decode(encoding, "replace").casefold()
            if all(name in text for name in non_ascii_names):
                return encoding
    return "utf-8"


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every second byte of digits and Latin letters is zero, and few others are."""
    at_even = start[0::2].count(0)
    at_odd = start[1::2].count(0)
    more = max(at_even, at_odd)
    fewer = min(at_even, at_odd)
    if more > len(start) / 4 and fewer < more / 8:
        return "utf-16-be" if at_even > at_odd else "utf-16-le"
    return None


def lines_of(stream: ByteStream, names: Sequence[str] = ()) -> Iterator[str]:
    """The lines of a stream, each as soon as it has arrived. `names` help to tell the code page."""
    buffered = cast(io.BufferedReader, stream)
    encoding = encoding_of(buffered.peek(_BUFFER_BYTES), names)
    errors = _FALL_BACK_TO_WESTERN if encoding.startswith("utf-8") else "replace"
    text = io.TextIOWrapper(buffered, encoding, errors)
    try:
        while line := text.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise InputError(f"has a line of over {LONGEST_LINE:,} characters; use .npy")
            # Old loggers end their files with zero bytes, or with the Ctrl-Z of DOS.
            yield line.replace("\0", "").replace("\x1a", "")
    finally:
        if not stream.closed:
            text.detach()  # otherwise it would close the caller's stream


@contextmanager
def open_lines(path: Path, names: Sequence[str] = ()) -> Iterator[Iterator[str]]:
    """The lines of a text file, which may be compressed as .gz."""
    with gzip.open(path) if path.suffix == ".gz" else open(path, "rb", _BUFFER_BYTES) as stream:
        try:
            yield lines_of(stream, names)
        except (EOFError, gzip.BadGzipFile) as error:
            raise InputError(f"is damaged or cut short ({error})", code="damaged") from None
