"""Tell which program wrote a file, and take the columns that its format has."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

from routing_rl.errors import InputError, require
from routing_rl.traces.columns import PADDING
from routing_rl.traces.json_lines import field_names, looks_like_json, read_json_lines
from routing_rl.traces.layouts import read_text_table
from routing_rl.traces.logs import envoy, haproxy, nginx_layout
from routing_rl.traces.logs.settings import LogFormat, require_unset
from routing_rl.traces.parquet import is_parquet, read_parquet
from routing_rl.traces.patterned import LOCAL_TIME, read_patterned, share_matching
from routing_rl.traces.remarks import Remarks, listed, quoted
from routing_rl.traces.settings import Reading
from routing_rl.traces.table import Table
from routing_rl.traces.text import open_text
from routing_rl.traces.unpacking import unpacked

PROGRAMS = {"haproxy": "HAProxy", "nginx": "nginx", "envoy": "Envoy"}
# A program may write many messages of its own before the first request.
SEARCHED_LINES = 2000
WEB_SERVER_TIME = re.compile(rf"\[{LOCAL_TIME} [-+]\d{{4}}\]")
SET_LOG_FORMAT = "Set system.log_format to the log_format directive in nginx's configuration."
CURES = {
    "haproxy": "Log with `option httplog`, and without a log-format of your own.",
    "envoy": "For another format, log as JSON and set system.format=table and its three column settings.",
    "nginx": "Check that system.log_format is the directive that this access_log uses.",
}


@dataclass(frozen=True)
class Layout:
    # One of the formats.
    kind: str
    # Of a line, for a program's log that is not JSON.
    pattern: re.Pattern[str] | None = None


def read_file(
    path: Path, format: LogFormat, reading: Reading, usual: Layout | None, remarks: Remarks
) -> tuple[Layout, Table] | None:
    """None for an empty file. `usual` is the layout of the other files, for one that does not show its own."""
    with unpacked(path, reading.max_megabytes) as (stream, layers):
        if is_parquet(stream):
            require(format.format in (None, "table"), "this is a Parquet file. Set system.format=table.")
            return Layout("table"), read_parquet(stream, reading, remarks)
        if not (start := stream.read(100)).strip() and len(start) < 100:
            return None
        stream.seek(0)
        with open_text(stream, layers, reading, remarks) as (head, rest):
            more = list(islice(rest, SEARCHED_LINES))
            layout = _layout(head, head + more, format, usual)
            return layout, _columns(layout, head, chain(more, rest), format, reading, remarks)


def _layout(head: list[str], start: list[str], format: LogFormat, usual: Layout | None) -> Layout:
    kind = format.format or ("nginx" if format.log_format is not None else None)
    if kind == "table" or (kind is None and (format.server_column, format.duration_column) != (None, None)):
        return Layout("table")
    patterns = {"haproxy": haproxy.LINE, "envoy": envoy.LINE}
    if format.log_format is not None:
        patterns["nginx"] = nginx_layout.line_pattern(format.log_format)
    for name, pattern in patterns.items():
        if kind in (None, name) and share_matching(pattern, start):
            return Layout(name, pattern)
    if kind in (None, "nginx") and format.log_format is None:
        if looks_like_json(head):
            variables = set(map(nginx_layout.variable, field_names(head)))
            is_nginx = kind == "nginx" or {"upstream_addr", "upstream_response_time"} <= variables
            return Layout("nginx" if is_nginx else "table")
        if detected := nginx_layout.detected_pattern(head):
            return Layout("nginx", detected)
    if usual is not None:
        return usual
    require(not share_matching(haproxy.TCP_LINE, start), f"this is HAProxy's TCP log. {CURES['haproxy']}")
    if format.log_format is None and (
        kind == "nginx" or (kind is None and share_matching(WEB_SERVER_TIME, head) > 0.5)
    ):
        raise InputError(
            f"the lines do not say which fields are the upstream's address and time. {SET_LOG_FORMAT} "
            "It must have $upstream_addr and $upstream_response_time."
        )
    if kind is not None:
        line = next((text for line in start if (text := line.strip(PADDING))), "")
        raise InputError(f"no line has the format of {PROGRAMS[kind]}; the first is {quoted(line)}. {CURES[kind]}")
    return Layout("table")


def _columns(
    layout: Layout, head: list[str], rest: Iterator[str], format: LogFormat, reading: Reading, remarks: Remarks
) -> Table:
    if layout.kind == "table":
        try:
            return read_text_table(head, rest, reading, remarks)
        except InputError as error:
            if format.format or any(reading.columns.values()):
                raise
            raise InputError(
                f"this is not a log of HAProxy, nginx or Envoy in a format that is detected (for nginx, set "
                f"system.log_format). As a table: {error}"
            ) from None
    remarks.note(f"a log of {PROGRAMS[layout.kind]}")
    columns: dict[str, str | None]
    if layout.pattern is None:
        require_unset(format, "nginx", ("time_column", "server_column", "duration_column", "time_unit", "day_first"))
        fields = field_names(head)
        given = {role: name for role, name in reading.columns.items() if name}
        columns = {role: name for role, name in nginx_layout.roles(fields).items() if name not in given.values()}
        columns = _distinct(given | {role: name for role, name in columns.items() if role not in given})
        for role in nginx_layout.NEEDED:
            require(
                role in columns,
                f"no field is named like nginx's {role}. Set system.{role}_column to one of: {listed(fields)}.",
            )
        return read_json_lines(chain(head, rest), replace(reading, columns=columns, decimal=None), remarks, fields)
    require_unset(format, PROGRAMS[layout.kind])
    if layout.kind == "nginx":
        columns = _distinct(dict(nginx_layout.roles(list(layout.pattern.groupindex))))
    else:
        columns = {name: name for name in (haproxy if layout.kind == "haproxy" else envoy).COLUMNS}
    return read_patterned(chain(head, rest), layout.pattern, replace(reading, columns=columns), remarks)


def _distinct(columns: dict[str, str | None]) -> dict[str, str | None]:
    """Without an upstream's time, the request's is the duration, and no total to compare it with."""
    return {role: name for role, name in columns.items() if role != "total" or name != columns.get("duration")}
