"""Calendar dates, and whether the day or the month comes first."""

import re
from datetime import datetime

from routing_rl.traces.columns import Column, quoted

# Layouts of a date's parts once they are separated by single spaces.
CLEAR_LAYOUTS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %B %Y", "%B %d %Y", "%d %b %y")
DAY_FIRST_LAYOUTS = ("%d %m %Y", "%d %m %y")
MONTH_FIRST_LAYOUTS = ("%m %d %Y", "%m %d %y")
# Weekdays, the endings of "1st" and "2nd", and the words that join a date to its time.
FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at")
# Spreadsheets and databases write a date alone as its midnight.
MIDNIGHT = re.compile(r"[T ]0?0:00(:00([.,]0+)?)?$")
TIME_CURE = "Write times like 2024-02-01 13:45:30.25, or remove the row."


def day_numbers(first_rows: dict[str, int], column: Column, day_first: bool | None, notes: list[str]) -> list[int]:
    """A count of days for each distinct date. `first_rows` maps the dates to where they first appear."""
    rows = list(first_rows.values())
    by_day, by_month = [], []
    for text, row in first_rows.items():
        parts = _parts(text)
        clear = _day(parts, CLEAR_LAYOUTS)
        by_day.append(clear or _day(parts, DAY_FIRST_LAYOUTS))
        by_month.append(clear or _day(parts, MONTH_FIRST_LAYOUTS))
        if not (by_day[-1] or by_month[-1]):
            raise column.bad_cell(row, "has no valid date", TIME_CURE)
    if by_day == by_month:
        return by_day

    if day_first is not None:
        days = by_day if day_first else by_month
        if not all(days):
            raise column.bad_cell(
                rows[days.index(0)],
                f"is not a date with the {'day' if day_first else 'month'} first",
                "Correct it or change system.day_first.",
            )
    elif all(by_day) and all(by_month):
        # Only the gaps between arrivals matter, and within one day both readings give the same gaps.
        if len({day - month for day, month in zip(by_day, by_month, strict=True)}) == 1:
            return by_day
        row = next(row for row, day, month in zip(rows, by_day, by_month, strict=True) if day != month)
        raise column.bad_cell(
            row, "may have the day or the month first", "Set system.day_first=true or system.day_first=false."
        )
    elif not (all(by_day) or all(by_month)):
        month_row, day_row = rows[by_day.index(0)], rows[by_month.index(0)]
        raise column.bad_cell(
            month_row,
            f"has the month first, but {quoted(column.cells[day_row])} on line {column.lines[day_row]} the day",
            "Write all dates in one order.",
        )
    else:
        day_first = all(by_day)
    notes.append(f"dates read with the {'day' if day_first else 'month'} first")
    return by_day if day_first else by_month


def _parts(text: str) -> str:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", MIDNIGHT.sub("", text).lower())
    return " ".join(part for part in re.findall(r"\d+|[a-z]+", text) if not FILLER.fullmatch(part))


def _day(parts: str, layouts: tuple[str, ...]) -> int:
    """The date's ordinal, which starts at 1, or 0 if no layout fits."""
    for layout in layouts:
        try:
            return datetime.strptime(parts, layout).toordinal()
        except ValueError:
            continue
    return 0
