"""What the readers of all formats produce, and the checks that they share."""

from dataclasses import dataclass

import numpy as np

from routing_rl.errors import InputError, require
from routing_rl.traces.columns import Column
from routing_rl.traces.keep import example
from routing_rl.traces.remarks import Remarks, counted, listed, quoted
from routing_rl.traces.table import Table

NO_BACKEND = "reached no backend"
ABORTED = "aborted by the client"
FAILED = "failed or timed out"
UPGRADED = "upgraded to another protocol"
NO_DURATION = "no duration"
MILLISECOND = 0.001
# A flaw that touches less than this share of the requests is not worth a warning.
NOTABLE = 0.05


@dataclass(frozen=True)
class Requests:
    """The requests that a backend served, in the order of the files."""

    # Seconds from any origin, `[requests]`.
    starts: np.ndarray
    durations: np.ndarray
    servers: list[str]
    resolution: float
    pool: str | None = None


def leave_out(table: Table, reasons: dict[str, np.ndarray], remarks: Remarks) -> None:
    """Drop the marked rows. Each counts under the first reason that marks it."""
    dropped = np.zeros(len(table), bool)
    for reason, rows in reasons.items():
        remarks.leave_out(reason, int((rows & ~dropped).sum()))
        dropped |= rows
    table.select(~dropped)
    require_requests(table, remarks)


def require_requests(table: Table, remarks: Remarks) -> None:
    left_out = f" (left out: {remarks.list_left_out()})" if remarks.left_out else ""
    require(
        len(table) >= 2,
        f"the log has {counted(len(table), 'usable request')}{left_out}, and at least 2 are needed. "
        "Check system.path, system.format and system.keep.",
    )


def only_pool(pools: Column) -> str:
    names = sorted(set(pools.cells))
    if len(names) > 1:
        busiest = max(names, key=pools.cells.count) if len(names) < 20 else pools.cells[0]
        raise InputError(
            f"the log holds requests to {len(names)} pools: {listed(names, 10)}. "
            f"Choose one, such as system.keep={example(pools.name, busiest)}."
        )
    return names[0]


def warn_of_separate_pools(sites: Column, servers: list[str], remarks: Remarks) -> None:
    """For logs that name no pool: two busy sites without a backend in common are served by two."""
    backends: dict[str, set[str]] = {}
    for site, server in set(zip(sites.cells, servers, strict=True)):
        backends.setdefault(site, set()).add(server)
    widest = max(sorted(backends), key=lambda site: len(backends[site]))
    apart = sites.where(lambda site: backends[site].isdisjoint(backends[widest]))
    if apart.mean() > NOTABLE:
        remarks.warn(
            f"{quoted(widest)} and {quoted(sites.cells[int(apart.argmax())])} share no backend, but were read as one "
            f"pool. If they are two, choose one, such as system.keep={example(sites.name, widest)}."
        )


def warn_of_errors(status: Column, servers: list[str], remarks: Remarks) -> None:
    errors = np.flatnonzero(status.where(lambda code: code.startswith("5")))
    if len(errors) > NOTABLE / 5 * len(servers):
        names = sorted({servers[row] for row in errors})
        remarks.warn(
            f"{len(errors):,} of {len(servers):,} requests got a 5xx answer from {listed(names, 4)} and count as "
            "served. A backend that fails fast looks faster than it is."
        )


def warn_of_transfer(transfer: np.ndarray, durations: np.ndarray, remarks: Remarks) -> None:
    """`transfer` is the part of each duration that was not spent waiting for the response to begin."""
    # Each timer is rounded on its own, so their differences are off by a millisecond or two.
    share = np.maximum(transfer - 2 * MILLISECOND, 0).sum() / max(durations.sum(), MILLISECOND)
    if share > 2 * NOTABLE:
        remarks.warn(
            f"{share:.0%} of the time at the backends went into passing data on. That is their work if they stream "
            "their answers, but if the clients are slow, the backends look slower than they are."
        )


def whole_numbers(column: Column, each: int) -> np.ndarray:
    """Cells such as 10/0/30 as float64 `[each, rows]`. A pattern has checked them already."""
    return np.fromstring("/".join(column.cells), np.int64, sep="/").reshape(-1, each).T.astype(np.float64)
