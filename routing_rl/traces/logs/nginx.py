"""The requests in an nginx log. nginx stamps a line when the request ends, and lists every upstream that it tried."""

import re
from dataclasses import replace

import numpy as np

from routing_rl.traces.columns import Column
from routing_rl.traces.logs import requests
from routing_rl.traces.logs.nginx_layout import variable
from routing_rl.traces.logs.requests import MILLISECOND, NOTABLE, Requests
from routing_rl.traces.numerals import read_numbers
from routing_rl.traces.remarks import Remarks
from routing_rl.traces.settings import Reading
from routing_rl.traces.table import Table
from routing_rl.traces.times import read_times

BETWEEN_ATTEMPTS = re.compile(r", | : ")
SECONDS = re.compile(r"[0-9]{1,9}(\.[0-9]+)?")
EARLIER_ATTEMPT = "earlier attempt of a retried request"


def nginx_requests(table: Table, reading: Reading, remarks: Remarks) -> Requests:
    """A request's last attempt is its job. That began one upstream response time before the stamp."""
    # The full lists stay in the table, so that they lose the same rows.
    table.columns["attempts"] = table["server"]
    for role in {"server", "duration", "upstream_status"} & table.columns.keys():
        table.columns[role] = _last_attempt(table[role])
    reasons = {
        # If no server of a group is up, nginx logs the group's name, which has no port.
        requests.NO_BACKEND: table["server"].where(lambda address: ":" not in address),
        requests.ABORTED: _has(table, "status", "499", "408"),
        requests.FAILED: _has(table, "status", "502", "504") | _has(table, "upstream_status", "502", "504", "-"),
        requests.UPGRADED: _has(table, "status", "101"),
        requests.NO_DURATION: ~table["duration"].where(SECONDS.fullmatch),
    }
    requests.leave_out(table, reasons, remarks)
    retried = np.flatnonzero(table["attempts"].where(BETWEEN_ATTEMPTS.search))
    lists = table["attempts"].cells
    remarks.leave_out(EARLIER_ATTEMPT, sum(len(BETWEEN_ATTEMPTS.findall(lists[row])) for row in retried))

    servers = table["server"].cells
    if "pool" in table.columns:
        requests.only_pool(table["pool"])
    elif "site" in table.columns:
        requests.warn_of_separate_pools(table["site"], servers, remarks)
    if "status" in table.columns:
        requests.warn_of_errors(table["status"], servers, remarks)
    elif "upstream_status" not in table.columns:
        remarks.warn("the log has no $status, so requests that failed or were aborted count as served.")
    durations = read_numbers(table["duration"], ".", remarks)[1]
    if variable(table["duration"].name) == "request_time":
        remarks.warn("the log has no $upstream_response_time, so durations include the clients' time. Log it.")
    elif "total" in table.columns:
        _warn_of_slow_clients(table, durations, retried, remarks)

    if variable(table["time"].name) == "msec":
        # Despite its name, it counts seconds.
        table.time_unit = "s"
    times = read_times(table, replace(reading, decimal="."), remarks)
    if times.unit_assumed:
        remarks.warn("the times are plain numbers, and were taken as seconds. Log $msec instead.")
    has_fraction = any(re.search(r"[.,]\d", cell) for cell in table["time"].cells[:100]) or (times.seconds % 1).any()
    return Requests(times.seconds - durations, durations, servers, MILLISECOND if has_fraction else 1.0)


def _last_attempt(column: Column) -> Column:
    last = {cell: BETWEEN_ATTEMPTS.split(cell)[-1].strip() for cell in set(column.cells) if " " in cell}
    return replace(column, cells=list(map(last.get, column.cells, column.cells))) if last else column


def _has(table: Table, role: str, *values: str) -> np.ndarray:
    return table[role].where(values.__contains__) if role in table.columns else np.zeros(len(table), bool)


def _warn_of_slow_clients(table: Table, durations: np.ndarray, retried: np.ndarray, remarks: Remarks) -> None:
    """The log does not say whether a client's time came before or after the upstream's."""
    totals = {cell: float(cell) if SECONDS.fullmatch(cell) else 0.0 for cell in set(table["total"].cells)}
    extra = np.fromiter(map(totals.__getitem__, table["total"].cells), np.float64, len(table)) - durations
    extra[retried] = 0
    slow = np.mean(extra > max(10 * MILLISECOND, durations.mean() / 4))
    if slow > NOTABLE:
        remarks.warn(
            f"{slow:.0%} of the requests took much longer than their upstream did. The rest was taken to come first, "
            "as in an upload. If it was a slow download, they reached their backends earlier than assumed."
        )
