"""Take the wanted columns from a CSV or TSV file.

The csv module does the splitting because, unlike pandas, it tells on which line each row is.
"""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from routing_rl.errors import InputError
from routing_rl.traces.columns import PADDING, Table, counted, note_skipped
from routing_rl.traces.header import Header, find_header
from routing_rl.traces.settings import DELIMITERS, TraceFormat

# Logs may hold whole prompts, which outgrow the csv module's default limit.
MAX_CELL_CHARACTERS = 10_000_000


def read_delimited(head: list[str], rest: Iterable[str], format: TraceFormat, notes: list[str]) -> Table:
    """`head` is the first lines of the file and `rest` all the others."""
    previous_limit = csv.field_size_limit(MAX_CELL_CHARACTERS)
    try:
        header = find_header(head, format)
        table = Table(header.names, header.start + 1, format, header.delimiter)
        if len(header.names) > 1:
            names = {mark: name for name, mark in DELIMITERS.items()}
            notes.append(f"delimiter {names.get(header.delimiter, header.delimiter)}")
        if header.end == 0:
            notes.append("no header: the first row is a job")
        empty = sum(not line.strip(PADDING + header.delimiter) for line in head[: header.start])
        skipped = Counter({"empty": empty, "title": header.start - empty})
        _fill(table, header, _rows(chain(head[header.end :], rest), header, notes), skipped, notes)
        note_skipped(skipped, notes)
        return table
    except csv.Error as error:
        raise InputError(f"the first lines are not CSV ({error}). Look for a quote that is never closed.") from None
    finally:
        csv.field_size_limit(previous_limit)


def _rows(lines: Iterable[str], header: Header, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row below the header, with the line on which it begins."""
    # Without strict, an unclosed quote would swallow the rows after it.
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.end + 1
    spanning = []
    try:
        for row in reader:
            yield line, row
            following = header.end + reader.line_num + 1
            if following > line + 1:
                spanning.append(line)
            line = following
    except csv.Error as error:
        reason = str(error).replace("\t", "tab")
        raise InputError(
            f"line {line}: a quoted cell does not end properly ({reason}). "
            "Close the quote, and double any quote inside the cell."
        ) from None
    if spanning:
        notes.append(f"{counted(len(spanning), 'row')} with line breaks inside quotes, first on line {spanning[0]}")


def _fill(
    table: Table, header: Header, rows: Iterable[tuple[int, list[str]]], skipped: Counter[str], notes: list[str]
) -> None:
    width = len(header.names)
    time_position = table.sources[0][0]
    time_name = header.names[time_position]
    short = 0
    for line, row in rows:
        if not "".join(row).strip(PADDING):
            skipped["empty"] += 1
            continue
        if len(row) == 1 and row[0].startswith("#"):
            skipped["comment"] += 1
            continue
        if len(row) < width:
            short += 1
            row += [""] * (width - len(row))
        elif len(row) > width and "".join(row[width:]).strip(PADDING):
            raise InputError(
                f"line {line} has {len(row)} cells but the header has {width}. Put quotes around cells that "
                f"contain {header.delimiter!r}, or set system.delimiter."
            )
        if time_name in row[time_position] and [cell.strip(PADDING) for cell in row] == header.names:
            skipped["repeated header"] += 1
            continue
        table.start_row(line)
        for position, column in table.sources:
            column.cells.append(row[position].strip(PADDING))
    if short:
        notes.append(f"{counted(short, 'row')} with fewer cells than the header")
