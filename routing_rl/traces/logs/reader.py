"""Read an access log from start to finish: files, format, requests, order."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from routing_rl.errors import InputError, require
from routing_rl.traces.logs import requests
from routing_rl.traces.logs.detection import Layout, read_file
from routing_rl.traces.logs.envoy import envoy_requests
from routing_rl.traces.logs.files import Part, expand, joined
from routing_rl.traces.logs.haproxy import haproxy_requests
from routing_rl.traces.logs.nginx import EARLIER_ATTEMPT, nginx_requests
from routing_rl.traces.logs.nginx_layout import line_pattern
from routing_rl.traces.logs.requests import Requests
from routing_rl.traces.logs.settings import LogFormat, checked_log
from routing_rl.traces.logs.tabular import table_requests
from routing_rl.traces.remarks import Remarks, counted
from routing_rl.traces.settings import Reading
from routing_rl.traces.table import require_rows

READERS = {"haproxy": haproxy_requests, "nginx": nginx_requests, "envoy": envoy_requests}
ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9][\w.-]*):[0-9]{1,5}", re.ASCII)
# These held a backend for some time, so the others had less of it than the log then shows.
UNSEEN_LOAD = (requests.ABORTED, requests.FAILED, requests.UPGRADED, requests.NO_DURATION, EARLIER_ATTEMPT)


@dataclass(frozen=True)
class LogData:
    """The requests that a backend served, in the order in which they were handed over."""

    # Seconds since the first was handed to its backend, float64 `[requests]`.
    times: np.ndarray
    # Seconds at the backend, waiting there included, float64 `[requests]`.
    durations: np.ndarray
    # Indices into `names`, int64 `[requests]`.
    servers: np.ndarray
    # As the log spells them, with web2 before web10.
    names: tuple[str, ...]
    # host:port for each name, where the log gives it.
    addresses: tuple[str | None, ...]
    # The name of the HAProxy backend.
    pool: str | None
    # The step of the time stamps or of the durations in seconds, whichever is coarser.
    resolution: float
    # How many lines, or attempts within a line, are not among the requests, for each reason.
    left_out: dict[str, int]
    # What was understood on the way.
    notes: tuple[str, ...]
    # Guesses and losses that could change the result, to be shown beside it.
    warnings: tuple[str, ...]
    # The absolute paths that were read.
    files: tuple[str, ...]


def read_log(paths: str | Path | Sequence[str | Path], format: LogFormat) -> LogData:
    """Read files or patterns as one log, in any format of docs/log-formats.md. Raises InputError if in doubt."""
    reading = checked_log(format)
    if format.log_format is not None:
        line_pattern(format.log_format)
    files, remarks = expand(paths), Remarks()
    kind, parts = _read_files(files, format, reading, remarks)
    try:
        table = joined(parts, remarks)
        parts.clear()
        require_rows(len(table), reading)
        table.require_match()
        requests.require_requests(table, remarks)
        if kind == "table":
            served = table_requests(table, format, reading, remarks)
        else:
            served = READERS[kind](table, reading, remarks)
        return _in_order(served, kind, files, remarks)
    except InputError as error:
        raise InputError(f"{files[0] if len(files) == 1 else counted(len(files), 'log file')}: {error}") from None


def _read_files(files: list[Path], format: LogFormat, reading: Reading, remarks: Remarks) -> tuple[str, list[Part]]:
    usual: Layout | None = None
    parts: list[Part] = []
    # The largest file shows the format best: a fresh one may hold only the messages of a restart.
    for path in sorted(files, key=lambda path: -os.path.getsize(path) if os.path.isfile(path) else 0):
        own = Remarks()
        try:
            found = read_file(path, format, reading, usual, own)
            if found is None:
                remarks.note(f"{path} is empty")
                continue
            usual = usual or found[0]
            require(
                found[0].kind == usual.kind,
                f"its format is {found[0].kind}, but that of another file is {usual.kind}. "
                "Set system.path to files of one format.",
            )
            parts.append(Part(path, found[1], own))
            # Copies are found only later, so there is room for one of each row.
            require_rows(sum(len(part.table) for part in parts) // 2, reading)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if usual is None:
        raise InputError(f"{files[0]}: the file is empty. Set system.path to a log with requests.")
    return usual.kind, sorted(parts, key=lambda part: part.path)


def _in_order(served: Requests, kind: str, files: list[Path], remarks: Remarks) -> LogData:
    names = sorted(set(served.servers), key=_natural)
    index = {name: number for number, name in enumerate(names)}
    servers = np.fromiter(map(index.__getitem__, served.servers), np.int64, len(served.servers))
    # Sums of whole milliseconds are not exact as floats, and that must not decide which of two requests is first.
    times = np.round(served.starts - served.starts.min(), 9 if kind == "table" else 6)
    require(times.any(), "all requests start at the same time, so there is no arrival rate. Give a longer log.")
    order = np.argsort(times, kind="stable")

    remarks.note(f"{counted(len(times), 'request')} to {counted(len(names), 'backend')} in {times.max():,.6g} s")
    remarks.note_left_out()
    unseen = sum(remarks.left_out[reason] for reason in UNSEEN_LOAD)
    if unseen > len(times) / 50:
        remarks.warn(
            f"beside {counted(len(times), 'request')}, {unseen:,} that were sent to a backend did not finish there "
            "and are left out. The backends were busier than they look."
        )
    if served.resolution > np.median(served.durations) / 2:
        cure = "Add $msec to the log_format." if kind == "nginx" and served.resolution == 1 else "Log finer times."
        remarks.warn(
            f"the log counts in steps of {served.resolution:g} s, and half of the requests take "
            f"{np.median(served.durations):.3g} s or less, so it hardly shows which of them overlap. {cure}"
        )
    if remarks.encoding_guessed and not "".join(names).isascii():
        remarks.warn("the backends' names are in a guessed encoding. If they look garbled, set system.encoding.")
    # HAProxy logs the names of its servers, which may only look like addresses.
    addresses = tuple(name if kind != "haproxy" and ADDRESS.fullmatch(name) else None for name in names)
    return LogData(
        times=times[order],
        durations=served.durations[order],
        servers=servers[order],
        names=tuple(names),
        addresses=addresses,
        pool=served.pool,
        resolution=served.resolution,
        left_out=dict(remarks.left_out),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        files=tuple(map(str, files)),
    )


def _natural(name: str) -> tuple[str, str]:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), name.casefold()), name
