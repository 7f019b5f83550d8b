"""All backends of a log. Their speeds follow from taking it that each gets the same mix of requests."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from routing_rl.errors import require, require_number, require_whole
from routing_rl.fitting.backend import History, Service, fit_service
from routing_rl.queueing.servers import MAX_SLOTS, pace
from routing_rl.traces import LogData

MAX_BACKENDS = 1_000
SAMPLE = 300_000  # requests of all backends on which slots and slowdowns are fitted
FEW = 200  # requests, under which a backend's speed is a rough figure
TOO_FEW = 30  # and under which nothing else is fitted
Track = Callable[[Iterable[Any], str], Iterable[Any]]


@dataclass(frozen=True)
class Backend:
    name: str
    address: str | None
    requests: int  # that it was fitted on
    rate: float
    service: Service
    seen_full: bool  # or the user gave its slots
    out_of_turn: float  # the share of its requests that ended before the model lets them start

    def capacity(self, slots: int | None = None) -> float:
        slots = slots or self.service.slots
        return self.rate * slots / pace(slots, self.service.cores, self.service.slowdown)


@dataclass(frozen=True)
class FittedPool:
    """The arrays have an entry for each request of the log, of which the first `fitted` were used."""

    log: LogData
    backends: list[Backend]
    histories: list[History]
    members: list[np.ndarray]  # each backend's requests
    times: np.ndarray
    work: np.ndarray
    fitted: int

    def servers(self) -> dict[str, list[Any]]:
        """As the settings of a system."""
        shape = {name: [getattr(each.service, name) for each in self.backends] for name in Service.__annotations__}
        return {"service_rates": [backend.rate for backend in self.backends], **shape}


def _given(settings: Mapping[str, Any], names: Sequence[str]) -> list[dict[str, Any]]:
    """What the user set for each backend; None where nothing."""
    checks: dict[str, Callable[[Any, str], Any]] = {
        "service_rates": lambda value, key: require_number(value, 1e-30, 1e30, key),
        "slots": lambda value, key: require_whole(value, 1, MAX_SLOTS, key),
        "cores": lambda value, key: require_whole(value, 1, MAX_SLOTS, key),
        "slowdown": lambda value, key: require_number(value, 0, 100, key),
    }
    columns = []
    for name, check in checks.items():
        values = settings[name] if isinstance(settings[name], list | tuple) else [settings[name]] * len(names)
        listed = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
        require(
            len(values) == len(names),
            f"system.{name} has {len(values)} entries, and the log has {len(names)} backends: give one for each of "
            f"{listed}, in that order.",
        )
        columns.append([None if value is None else check(value, f"system.{name}") for value in values])
    require(
        len({rate is None for rate in columns[0]}) == 1,
        "system.service_rates sets the unit of work, so it needs a rate for every backend: give all, or none.",
    )
    return [dict(zip(checks, row, strict=True)) for row in zip(*columns, strict=True)]


def _spread_out(log: LogData) -> tuple[np.ndarray, np.ndarray]:
    """Starts and ends, moved at random within the log's resolution, so that rounding makes no false bursts."""
    shifts = (np.random.default_rng(0).random((2, len(log.times))) - 0.5) * log.resolution
    starts = np.sort(log.times + shifts[0])
    ends = np.maximum(log.times + log.durations + shifts[1], starts + 0.1 * log.resolution)
    return starts - starts[0], np.maximum(ends - starts[0], np.nextafter(starts - starts[0], np.inf))


def _busiest(history: History, fitted: int, size: int) -> History:
    """At most `size` of the first `fitted` requests, around the one that found the most."""
    first = int(np.clip(history.counts[history.arrived[:fitted]].argmax() - size // 2, 0, max(fitted - size, 0)))
    window = slice(first, min(first + size, fitted))
    return History(history.starts[window], history.ends[window], history.resolution)


def _not_negative(work: np.ndarray) -> np.ndarray:
    """With the same sum, which is the time that the backend was busy."""
    return work.clip(min=0) * (work.sum() / work.clip(min=0).sum() if work.sum() > 0 else 1)


def fit_pool(log: LogData, share: float, settings: Mapping[str, Any], track: Track) -> FittedPool:
    """Fit on the first `share` of the requests; `settings` are the user's service_rates, slots, cores and slowdown."""
    require(
        len(log.names) <= MAX_BACKENDS,
        f"The log has {len(log.names):,} backends, and the limit is {MAX_BACKENDS:,}: check system.server_column, or "
        "choose one pool with system.keep.",
    )
    given, (starts, ends), cut = _given(settings, log.names), _spread_out(log), round(len(log.times) * share)
    members = np.split(log.servers.argsort(kind="stable"), np.bincount(log.servers).cumsum()[:-1])
    histories = [History(starts[own], ends[own], log.resolution) for own in members]
    work, backends = np.zeros(len(starts)), []
    for n in track(range(len(members)), "fitting the backends"):
        history, fitted, own = histories[n], int(members[n].searchsorted(cut)), dict(given[n])
        rate = own.pop("service_rates")
        usable = fitted if fitted >= TOO_FEW else len(members[n])  # one that joined late has only held-out requests
        if usable < TOO_FEW:
            service, full = Service(own["slots"] or history.peak, own["cores"] or 1, own["slowdown"] or 0.0), True
        else:
            service, full = fit_service(_busiest(history, usable, min(SAMPLE // len(members) + 1000, 30_000)), **own)
        seconds = history.work(service)
        out_of_turn = float(((seconds <= 0) & (np.diff(history.starts, prepend=0) > 3 * log.resolution)).mean())
        seconds = np.concatenate([_not_negative(part) for part in np.split(seconds, [fitted])])
        sample = seconds[:usable]
        # The slowest hundredth is capped, or a few huge requests would decide which backend seems faster.
        rate = rate or 1 / (np.minimum(sample, np.quantile(sample, 0.99)).mean() or seconds.mean())
        work[members[n]] = seconds * rate
        backends.append(Backend(log.names[n], log.addresses[n], fitted, float(rate), service, full, out_of_turn))
    unit = float(work[:cut].mean()) if given[0]["service_rates"] is None else 1.0
    backends = [replace(backend, rate=backend.rate / unit) for backend in backends]
    return FittedPool(log, backends, histories, members, starts, work / unit, cut)


def _names(chosen: Iterable[Backend]) -> str:
    listed = [backend.name for backend in chosen]
    return ", ".join(listed[:8]) + f" and {len(listed) - 8} more" * (len(listed) > 8)


def _is_absent(requests: np.ndarray, total: int) -> bool:
    """Whether a backend's requests begin or end further from the log's than its other pauses explain."""
    pauses = np.diff(requests)
    allowed = max(20 * pauses.mean(), 3 * pauses.max(), total / 50) if len(requests) >= TOO_FEW else total
    return bool(max(requests[0], total - requests[-1]) > allowed)


def faults(pool: FittedPool) -> list[str]:
    """Where the log is not that of one steady pool of this model."""
    lines, pairs = [], zip(pool.backends, pool.members, strict=True)
    if absent := _names(each for each, requests in pairs if _is_absent(requests, len(pool.times))):
        lines.append(
            f"The fit is poor, so do not rely on these figures: {absent} joined or left during the log, and the fitted "
            "pool has every backend all the time. Cut the log to a period with one set of backends."
        )
    if odd := _names(each for each in pool.backends if each.out_of_turn > 0.02):
        lines.append(
            f"The fit is poor for {odd}: over 2% of their requests end before a slot would have been free. If you set "
            "system.slots, raise it."
        )
    return lines


def doubts(pool: FittedPool) -> list[str]:
    """What the log cannot tell."""
    lines = []
    if few := _names(each for each in pool.backends if each.requests < FEW):
        lines.append(f"The log has under {FEW} requests to fit on for {few}, so their figures are rough.")
    if idle := _names(filter(is_lower_bound, pool.backends)):
        lines.append(
            f"The log cannot tell the slots of {idle}: they were hardly ever busy enough for a request to wait. The "
            "capacity shown is what they were seen to manage, and may be far higher. Set system.slots if you know them."
        )
    return lines


def is_lower_bound(backend: Backend) -> bool:
    return not backend.seen_full and backend.capacity(2 * backend.service.slots) > 1.1 * backend.capacity()
