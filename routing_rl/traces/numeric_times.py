"""Arrival times that are plain numbers: epoch times, or times since some start."""

import re
from decimal import Context, Decimal, localcontext

import numpy as np

from routing_rl.errors import InputError
from routing_rl.traces.columns import Column, quoted
from routing_rl.traces.numerals import plain_numbers
from routing_rl.traces.settings import SECONDS_PER_UNIT, TraceFormat

# The years 1990 to 2100. The range spans less than a factor of 1000, so at most one unit puts a time inside it.
EPOCH_SECONDS = (631_152_000, 4_102_444_800)
# About 116 days. Larger numbers are more likely to be milliseconds or less than seconds.
MAX_PLAIN_SECONDS = 10_000_000
# The years 2000 to 2050 in a spreadsheet's count of days.
SPREADSHEET_DAYS = (36_526, 54_789)
SECONDS_ASSUMED = "times are plain numbers, taken as seconds (system.time_unit changes that)"
UNIT_WORDS = {
    "ns": "ns|nanos|nanoseconds",
    "us": "us|\u03bcs|usec|micros|microseconds",
    "ms": "ms|msec|millis|milliseconds",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "hours?",
    "d": "days?",
}


def read_numeric_times(column: Column, format: TraceFormat, notes: list[str]) -> np.ndarray:
    """Seconds since the earliest arrival, `[jobs]`, in the file's order."""
    cells = plain_numbers(column, format.decimal, notes)
    rough = np.fromiter(map(float, cells), np.float64, len(cells))
    too_large = np.flatnonzero(np.abs(rough) > 1e30)
    if too_large.size:
        raise column.bad_cell(int(too_large[0]), "is too large for a time")
    if format.time_unit:
        unit = format.time_unit
        notes.append(f"times are in {unit}, as system.time_unit says")
    else:
        unit = _unit(column, rough, notes)
    # A float holds an epoch time only to a quarter of a microsecond, so the origin is subtracted in decimal.
    with localcontext(Context(prec=40)):
        origin, scale = min(map(Decimal, cells)), SECONDS_PER_UNIT[unit]
        return np.fromiter((float((Decimal(cell) - origin) * scale) for cell in cells), np.float64, len(cells))


def _unit(column: Column, values: np.ndarray, notes: list[str]) -> str:
    lowest, highest = int(values.argmin()), int(values.argmax())
    low, high = values[lowest], values[highest]
    named = _unit_in_name(column.name)
    for unit in ("s", "ms", "us", "ns"):
        scale = float(SECONDS_PER_UNIT[unit])
        if EPOCH_SECONDS[0] <= low * scale and high * scale <= EPOCH_SECONDS[1]:
            _require_agreement(column, named, unit)
            notes.append(f"times are epoch times in {unit}, judging by their size")
            return unit
    if named != "s" and max(-low, high) >= MAX_PLAIN_SECONDS:
        raise InputError(
            f"column {quoted(column.name)} runs from {quoted(column.cells[lowest])} (line {column.lines[lowest]}) to "
            f"{quoted(column.cells[highest])} (line {column.lines[highest]}), which does not show its unit. "
            f"If both are right, set system.time_unit to one of {', '.join(SECONDS_PER_UNIT)}."
        )
    _require_agreement(column, named, "s")
    if named is None and SPREADSHEET_DAYS[0] <= low and high <= min(SPREADSHEET_DAYS[1], low + 366):
        raise column.bad_cell(
            0,
            "may be seconds or a spreadsheet's date, which counts days",
            "Set system.time_unit=s or system.time_unit=d.",
        )
    notes.append(SECONDS_ASSUMED if named is None else "times are in s, as the column's name says")
    return "s"


def _unit_in_name(name: str) -> str | None:
    """The unit at the end of a header such as arrival_ms, timeMs or "Time (ms)"."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return next((unit for unit, pattern in UNIT_WORDS.items() if words and re.fullmatch(pattern, words[-1])), None)


def _require_agreement(column: Column, named: str | None, unit: str) -> None:
    if named not in (None, unit):
        raise InputError(
            f"the name of column {quoted(column.name)} says {named}, but such numbers are otherwise taken as {unit}. "
            f"Set system.time_unit={named} or system.time_unit={unit}."
        )
