"""The cells taken from a file, and which columns they come from."""

import re
import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field

from routing_rl.errors import InputError, require
from routing_rl.traces.settings import TraceFormat

# The header must be among this many lines at the top of the file.
HEAD_LINES = 100
# Besides white space: byte-order marks left by joining files, zero-width spaces and the DOS end-of-file mark.
PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\u200b\x1a"

TIME_NAME = re.compile(
    r"(t|ts|time|timestamp|datetime|epoch|unixtime|(arrival|request|submit|start|event)(time|timestamp)"
    r"|arrivals?|(arrived|created|received|submitted)at)(utc|s|sec|seconds|ms|us|ns)?"
)
DATE_NAMES = ("date", "day")


@dataclass(frozen=True)
class Column:
    """One column as text, with each cell's line in the file."""

    name: str
    lines: Sequence[int]
    # Of the file, as a hint at how its numbers are written. None for JSON Lines.
    delimiter: str | None
    cells: list[str] = field(default_factory=list)

    def where(self, row: int) -> str:
        return f"line {self.lines[row]}, column {quoted(self.name)}"

    def bad_cell(self, row: int, problem: str, cure: str = "Correct it or remove the row.") -> InputError:
        if not self.cells[row]:
            return InputError(f"{self.where(row)}: the value is missing. Fill it in or remove the row.")
        return InputError(f"{self.where(row)}: {quoted(self.cells[row])} {problem}. {cure}")


class Table:
    """The wanted columns of a file, which a reader fills row by row."""

    def __init__(self, header: Sequence[str], line: int, format: TraceFormat, delimiter: str | None = None) -> None:
        self.lines = array("q")
        self.max_rows = format.max_rows
        positions = locate(header, line, format)
        columns = {role: Column(header[position], self.lines, delimiter) for role, position in positions.items()}
        self.time, self.date, self.work = columns["time"], columns.get("date"), columns.get("work")
        self.size = columns.get("size")
        # Each column with its position in the header, the times first.
        self.sources = [(positions[role], columns[role]) for role in ("time", "date", "work", "size") if role in columns]

    def start_row(self, line: int) -> None:
        if len(self.lines) == self.max_rows:
            raise InputError(f"the file has more than {self.max_rows:,} rows. Cut it or raise system.max_rows.")
        self.lines.append(line)


def locate(header: Sequence[str], line: int, format: TraceFormat) -> dict[str, int]:
    """The header positions of "time" and, where there are any, of "date" and "work"."""
    positions = {}
    for role in ("time", "date", "work", "size"):
        name = getattr(format, f"{role}_column")
        if name is None:
            continue
        found = matches(header, name)
        if not found:
            hint = "" if "".join([name, *header]).isascii() else " If they look garbled, set system.encoding."
            raise InputError(
                f"line {line} has no column {quoted(name)}. Set system.{role}_column to one of: {listed(header)}.{hint}"
            )
        require(len(found) == 1, f"line {line} has {len(found)} columns named {quoted(name)}. Rename all but one.")
        positions[role] = found[0]
    if "time" not in positions:
        found = [position for position in time_candidates(header) if position not in positions.values()]
        require(
            len(found) == 1,
            f"it is not clear which column holds the arrival times. Set system.time_column to one of: "
            f"{listed(header)}.",
        )
        positions["time"] = found[0]
    require(
        len({positions[role] for role in positions if role != "size"}) == len(positions.keys() - {"size"}),
        "system.time_column, system.date_column and system.work_column must name different columns.",
    )
    # Times of day from several days would fold into one if a date column beside them went unread.
    dates = [i for i, name in enumerate(header) if plain_name(name) in DATE_NAMES and i not in positions.values()]
    if dates:
        positions.setdefault("date", dates[0])
    return positions


def matches(header: Sequence[str], name: str) -> list[int]:
    """Positions of `name`: as spelled or, failing that, apart from case, spaces and punctuation."""
    exact = [position for position, other in enumerate(header) if other == name]
    plain = plain_name(name)
    return exact or [position for position, other in enumerate(header) if plain and plain_name(other) == plain]


def time_candidates(header: Sequence[str]) -> list[int]:
    if len(header) == 1:
        return [0]
    return named_like_time(header) or matches(header, "date")


def named_like_time(header: Sequence[str]) -> list[int]:
    return [position for position, name in enumerate(header) if TIME_NAME.fullmatch(plain_name(name))]


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def quoted(text: str) -> str:
    """Text from the file, made safe and short for a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(header: Sequence[str]) -> str:
    names = [quoted(name) for name in header if name]
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def note_skipped(skipped: dict[str, int], notes: list[str]) -> None:
    parts = [counted(count, f"{kind} row") for kind, count in skipped.items() if count]
    if parts:
        notes.append(" and ".join(parts) + " skipped")
