"""Find the header and the delimiter among the first lines of a CSV or TSV file."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from routing_rl.errors import InputError, require
from routing_rl.traces.columns import PADDING, matches, named_like_time
from routing_rl.traces.settings import TraceFormat

# Ties go to the first, so a lone column is split at tabs and keeps its decimal commas.
USUAL_DELIMITERS = "\t;,|"
# Words for a missing value count as data: such a row must be refused, not taken for a header.
DATA = re.compile(r"[-+.]?\d[\d\s.,:/+\-TZEAPM]*|-?(nan|inf|infinity)|n/?a|null|none", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """A row that may be the header. It spans the lines from `start` up to `end`, counted from 0."""

    names: list[str]
    delimiter: str
    start: int
    end: int


def find_header(head: list[str], format: TraceFormat) -> Header:
    """The row that has the wanted columns or, failing that, the row whose names a refusal should list."""
    splits = [_rows(head, delimiter) for delimiter in format.delimiter or USUAL_DELIMITERS]
    splits = [rows for rows in splits if rows]
    require(splits, "the file begins with nothing but empty rows. It needs a header and at least 2 jobs.")
    scored = [(_score(row.names, format), row) for rows in splits for row in rows]
    score, best = max(scored, key=lambda pair: (pair[0], len(pair[1].names)))
    if score:
        return best

    rows = max(splits, key=_usual_width)
    lone = splits[0]
    first_data = next((i for i, row in enumerate(lone) if DATA.fullmatch(row.names[0])), None)
    if first_data is not None and _usual_width(lone) == 1:
        # Lines such as 0,5 are one column only if the line above them has a single name too.
        above = lone[max(first_data - 1, 0)]
        is_single = all(len(row.names) == 1 for row in rows if row.start == above.start)
        if _usual_width(rows) == 1 or is_single:
            return above if first_data else Header([format.time_column or "time"], above.delimiter, 0, 0)
    width = _usual_width(rows)
    header = next(row for row in rows if len(row.names) == width)
    if DATA.fullmatch(header.names[0]) or re.search(r"\d:\d\d", header.names[0]):
        raise InputError(f"line {header.start + 1} holds data, but no header is above it. Add a row of column names.")
    return header


def _rows(head: list[str], delimiter: str) -> list[Header]:
    reader = csv.reader(head, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    for cells in reader:
        names = [cell.strip(PADDING) for cell in cells]
        if any(names):
            rows.append(Header(names, delimiter, start, reader.line_num))
        start = reader.line_num
    return rows


def _score(names: list[str], format: TraceFormat) -> int:
    """How many of the wanted columns a row names."""
    wanted = [name for name in (format.time_column, format.date_column, format.work_column) if name]
    has_time = format.time_column is None and bool(named_like_time(names))
    # A one-letter cell in a row of data, such as the flag T, is not the name of a time column.
    if has_time and any(DATA.fullmatch(name) for name in names):
        has_time = False
    return has_time + sum(bool(matches(names, name)) for name in wanted)


def _usual_width(rows: list[Header]) -> int:
    widths = Counter(len(row.names) for row in rows)
    return max(widths, key=lambda width: (widths[width], width))
