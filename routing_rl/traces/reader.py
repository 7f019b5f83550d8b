"""Read a trace from start to finish: text, columns, times and work, order."""

import os
import re
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from routing_rl.errors import InputError, require
from routing_rl.traces.columns import HEAD_LINES, Table, counted, quoted
from routing_rl.traces.delimited import read_delimited
from routing_rl.traces.json_lines import looks_like_json, read_json_lines
from routing_rl.traces.numerals import is_number, read_work
from routing_rl.traces.numeric_times import SECONDS_ASSUMED, read_numeric_times
from routing_rl.traces.settings import TraceFormat, checked
from routing_rl.traces.text import open_text
from routing_rl.traces.timestamps import read_timestamps

# 20240201134530 is a date and time, although it is all digits.
PACKED_TIMESTAMP = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d([.,]\d+)?")


@dataclass(frozen=True)
class TraceData:
    """The jobs of a trace in order of arrival. Jobs that arrive together keep the file's order."""

    # Seconds since the first arrival, float64 `[jobs]`.
    times: np.ndarray
    # Each job's work in the file's own unit, float64 `[jobs]`. None if no work column was asked for.
    work: np.ndarray | None
    # What was understood or decided on the way, for the user to check.
    notes: tuple[str, ...]
    # A dispatcher's guess of each job's work, float64 `[jobs]`. None if no size column was asked for.
    sizes: np.ndarray | None = None
    # Whether plain numbers were taken as seconds although neither the user nor the header says so.
    unit_assumed: bool = False
    # Guesses that could change the result, to be shown beside it.
    warnings: tuple[str, ...] = ()


def read_trace(path: str | Path, format: TraceFormat) -> TraceData:
    """Read a CSV, TSV or JSON Lines log, gzipped or not. Raises InputError for anything it cannot be sure of."""
    format = checked(format)
    try:
        return _read(Path(os.path.expanduser(path)), format)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path, format: TraceFormat) -> TraceData:
    notes: list[str] = []
    with open_text(path, format, notes) as lines:
        head = list(islice(lines, HEAD_LINES))
        if looks_like_json(head):
            table = read_json_lines(chain(head, lines), format, notes)
        else:
            table = read_delimited(head, lines, format, notes)
    jobs = len(table.lines)
    require(jobs >= 2, f"the file has {counted(jobs, 'job')}. A trace needs at least 2, one on each row.")

    notes.append(f"times from column {quoted(table.time.name)}")
    times = _times(table, format, notes)
    require(
        times.max() > 0,
        f"all {jobs:,} times in column {quoted(table.time.name)} are equal, so there is no arrival rate. "
        "Set system.time_column to the arrival times, or export them with more digits.",
    )
    work = None
    if table.work is not None:
        notes.append(f"work from column {quoted(table.work.name)}")
        work = read_work(table.work, format.decimal, notes)

    sizes = None if table.size is None else read_work(table.size, format.decimal, notes)

    late = int(np.count_nonzero(times < np.maximum.accumulate(times)))
    if late:
        verb = "was" if late == 1 else "were"
        notes.append(f"{counted(late, 'row')} {verb} out of order and {verb} sorted")
    order = np.argsort(times, kind="stable")
    work, sizes = (None if values is None else values[order] for values in (work, sizes))
    return TraceData(times[order], work, tuple(notes), sizes, SECONDS_ASSUMED in notes)


def _times(table: Table, format: TraceFormat, notes: list[str]) -> np.ndarray:
    # The majority decides, so that a bad first cell is the one that gets the blame.
    sample = [cell for cell in table.time.cells[:HEAD_LINES] if any(map(str.isdecimal, cell))]
    packed = format.time_unit is None and all(map(PACKED_TIMESTAMP.fullmatch, sample))
    if packed or 2 * sum(map(is_number, sample)) < len(sample):
        if format.time_unit is not None:
            notes.append("system.time_unit is not used, because the times are not plain numbers")
        return read_timestamps(table.time, table.date, format, notes)
    if format.date_column is not None:
        raise table.time.bad_cell(0, "is not a time of day like 13:45:30", "Leave system.date_column unset.")
    if table.date is not None:
        notes.append(f"column {quoted(table.date.name)} is not used, because the times are plain numbers")
    return read_numeric_times(table.time, format, notes)
