"""From a path to lines of text: unpacking, size limits and the encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from routing_rl.errors import InputError, require
from routing_rl.traces.columns import HEAD_LINES, plain_name
from routing_rl.traces.settings import TraceFormat

MEGABYTE = 1_000_000
MAX_LINE_MEGABYTES = 8
HEAD_BYTES = 65_536

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac-roman", "cp932", "gbk", "cp949", "big5")
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}
SAVE_AS_TEXT = "Save the log as CSV, TSV or JSON Lines, plain or gzipped."


@contextmanager
def open_text(path: Path, format: TraceFormat, notes: list[str]) -> Iterator[io.TextIOWrapper]:
    """The file as a stream of lines. Failures while the caller reads it are turned into refusals too."""
    try:
        require(path.exists(), "there is no such file. Check system.path.")
        require(path.is_file(), "this is a directory or a stream, not a file. Set system.path to the log file.")
        with path.open("rb") as file:
            gzipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if gzipped else path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
            stream.seek(0)
            is_utf8 = _survey(stream, format)
            stream.seek(0)
            encoding = _encoding(head, is_utf8, format)
            _require_text(head, encoding)
            guessed = " (a guess that affects only names)" if encoding in CODE_PAGES and not format.encoding else ""
            notes.append(f"encoding {encoding}{guessed}" + (", gzipped" if gzipped else ""))
            # A damaged character does no harm in a column that is not read, and is a bad cell in one that is.
            with io.TextIOWrapper(stream, encoding, errors="replace") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut short or damaged. Copy or compress the file again.") from None
    except UnicodeError:
        raise InputError("the text does not fit its encoding. Set system.encoding, such as utf-16-le.") from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check system.path.") from None


def _survey(stream: io.BufferedIOBase, format: TraceFormat) -> bool:
    """Enforce the limits in constant memory, before any row is parsed. Returns whether all of it is UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    is_utf8 = True
    megabytes = unbroken = lines = 0
    while chunk := stream.read(MEGABYTE):
        megabytes += 1
        require(
            megabytes <= format.max_megabytes,
            f"the file holds more than {format.max_megabytes:,} MB. Cut it or raise system.max_megabytes.",
        )
        breaks = chunk.count(b"\n") or chunk.count(b"\r")
        lines += breaks
        require(
            lines <= format.max_rows + HEAD_LINES,
            f"the file has more than {format.max_rows:,} lines. Cut it or raise system.max_rows.",
        )
        unbroken = 0 if breaks else unbroken + 1
        require(
            unbroken <= MAX_LINE_MEGABYTES,
            f"line {lines + 1} is longer than {MAX_LINE_MEGABYTES} MB. Write one job on each line.",
        )
        if is_utf8:
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                is_utf8 = False
    return is_utf8


def _encoding(head: bytes, is_utf8: bool, format: TraceFormat) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if format.encoding:
        return format.encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if is_utf8:
        return "utf-8"
    # Digits are the same in every code page, so any page that spells the wanted names gives the same jobs.
    names = [plain_name(name) for name in (format.time_column, format.date_column, format.work_column) if name]
    for page in CODE_PAGES:
        spelled = plain_name(head.decode(page, "replace"))
        if all(name in spelled for name in names):
            return page
    return CODE_PAGES[0]


def _require_text(head: bytes, encoding: str) -> None:
    require(head, "the file is empty. A trace needs at least 2 jobs.")
    for magic, kind in OTHER_FORMATS.items():
        require(not head.startswith(magic), f"this is {kind}. {SAVE_AS_TEXT}")
    text = head.decode(encoding, "replace")
    # Logs hold the odd control character, such as a colour code. Binary data is full of them.
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19]", text))
    require(controls <= len(text) / 50, f"this is not {encoding} text. {SAVE_AS_TEXT} If it is, set system.encoding.")
