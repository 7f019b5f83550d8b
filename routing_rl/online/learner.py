"""The learner behind `Dispatcher` and `agent=sgs_online`: from batches of events to a table of indices."""

import copy
from typing import Any

import numpy as np

from routing_rl.online.speeds import LEVELS, Speeds
from routing_rl.online.values import Values

SENT, ENDED, DROPPED = 1, -1, -2  # kinds of event; a dropped job leaves without having been served
MAX_BATCH = 512
MEMORY = 30_000  # jobs
STATES = 2**11  # states x servers that one update learns from
SPELL = 32  # arrivals
MAX_LOAD = 0.9  # in the TD errors, which an estimate at or over 1 would turn upside down


def batch_size(jobs: int) -> int:
    """The jobs to route before the next update."""
    return min(max(jobs // 8, 8), MAX_BATCH)


class OnlineLearner:
    """`table[n, x]` is server n's index at count x, and past the table it rises by `slopes[n]` a job. Server n should
    get `probes[n]` of the next jobs whatever its index, since only jobs tell how fast it is."""

    arrays = ("counts", "unused", "probes", "table", "slopes")
    numbers = ("jobs", "settled", "clock", "paused", "gap", "burstiness", "cost_per_job")

    def __init__(self, servers: int) -> None:
        self.speeds, self.values = Speeds(servers), Values(servers)
        self.counts, self.unused, self.probes = np.zeros((3, servers), np.int64)
        self.table, self.slopes = np.tile([1.0, 2.0], (servers, 1)), np.ones(servers)  # join the shortest queue
        self.jobs = self.settled = 0  # all, and those since the pool last changed
        self.clock = self.gap = self.cost_per_job = 0.0
        self.paused = True  # the time until the next event does not count
        self.burstiness = 1.0  # the variance of the length of a spell, over what Poisson arrivals would give

    def learn(
        self, times: np.ndarray, servers: np.ndarray, kinds: np.ndarray, cost_rates: np.ndarray | None = None
    ) -> None:
        """From events in order. `cost_rates` are those just after each, or NaN; without them, the number of jobs."""
        count, sent = len(self.counts), kinds == SENT
        spans, self.clock = np.diff(times, prepend=times[0] if self.paused else self.clock), float(times[-1])
        self.paused = False
        path = np.zeros((len(times) + 1, count), np.int32)
        path[0], path[np.arange(1, len(path)), servers] = self.counts, np.sign(kinds)
        path = path.cumsum(0, dtype=np.int32)
        self.counts = path[-1].astype(np.int64)

        cells = np.minimum(path[:-1], LEVELS - 1)
        width = int(cells.max()) + 1
        cells += np.arange(count, dtype=np.int32) * width
        time = np.bincount(cells.ravel(), spans.repeat(count), count * width)
        ended = np.bincount(cells[np.arange(len(times)), servers], kinds == ENDED, count * width)
        if self.speeds.observe(ended.reshape(count, -1), time.reshape(count, -1)).any():
            self.settled = min(self.settled, MAX_BATCH)

        jobs = int(sent.sum())
        self.jobs, self.settled = self.jobs + jobs, self.settled + jobs
        if jobs > 1 and spans.sum() > 0 and self.speeds.ended.any():
            self._improve(path, np.flatnonzero(sent), times, float(spans.sum()), cost_rates)
        self._tabulate()
        self._plan_probes(np.bincount(servers[sent], minlength=count), jobs)

    def indices(self, states: np.ndarray) -> np.ndarray:
        """`[n, servers]` for counts `[n, servers]`."""
        inside = np.minimum(states, self.table.shape[1] - 1)
        return self.table[np.arange(len(self.table)), inside] + (states - inside) * self.slopes

    def _improve(
        self, path: np.ndarray, arrivals: np.ndarray, times: np.ndarray, span: float, cost_rates: np.ndarray | None
    ) -> None:
        kept = 1 - min(len(arrivals) / min(max(self.settled / 2, 100), MEMORY), 1)
        load = self._watch_arrivals(times[arrivals], span, kept)
        # The price runs from 1 in an idle pool, where a job holds up no other, to 5 in a full one. The TD errors assume
        # Poisson arrivals, so the burstier they are, the less the corrections count.
        self.values.price, self.values.trust = 1 + 4 * load**2, min(2 / max(self.burstiness, 1), 1) ** 2
        every = len(arrivals) * max(len(self.counts), 8) // STATES + 1
        states = path[arrivals[::every]].astype(np.int64)
        costs, gap = states.sum(1), 1 / (min(load, MAX_LOAD) * self.speeds.capacities.sum())
        if cost_rates is not None:
            known = np.flatnonzero(np.isfinite(cost_rates))[::every]
            seen, rates = path[known + 1].astype(np.int64), cost_rates[known]
            if len(known) and not np.allclose(rates, seen.sum(1)):
                per_job = abs(rates.sum()) / seen.sum()
                self.cost_per_job += (per_job - self.cost_per_job) * (1 - kept if self.cost_per_job else 1)
                costs = self.values.fitted_costs(self.speeds, seen, rates, states) / (self.cost_per_job or 1)
        self.values.add(self.speeds, states, self.indices(states).argmin(1), gap, costs, kept)
        self.values.solve()

    def _watch_arrivals(self, times: np.ndarray, span: float, kept: float) -> float:
        """Update the mean gap and the burstiness, and return the load, up to 1."""
        self.gap += (span / len(times) - self.gap) * (1 - kept if self.gap else 1)
        if len(times) > SPELL:
            spells = (times[SPELL:] - times[:-SPELL]) / (SPELL * self.gap)
            self.burstiness += (1 - kept) * (SPELL * float(np.mean((spells - 1) ** 2)) - self.burstiness)
        return min(1 / (self.gap * float(self.speeds.capacities.sum())), 1)

    def _tabulate(self) -> None:
        if self.speeds.ended.any():
            self.table, self.slopes = self.values.indices(self.speeds), self.values.price / self.speeds.capacities

    def _plan_probes(self, sends: np.ndarray, jobs: int) -> None:
        """The more is known of an unused server, the longer it waits for a job, unless it seems to have sped up."""
        self.unused = np.where(sends > self.probes, 0, self.unused + jobs)
        waited = self.unused >= np.minimum(10 * self.speeds.ended.sum(1) ** 2, 2 * MAX_BATCH) * max(len(sends) / 10, 1)
        promising = (self.speeds.evidence[:, 1:].max(1) > 1.2) & (sends <= np.maximum(self.probes, 4))
        self.probes = np.where(promising, 4, waited & (self.unused > 0))
        self.unused[self.probes > 0] = 0

    def forget(self, server: int) -> None:
        """For one that is back from an outage, in which it seemed ever slower."""
        self.speeds.forget(server)
        self.probes[server], self.settled = 4, min(self.settled, MAX_BATCH)
        self._tabulate()

    def pause(self) -> None:
        """Forget the jobs in flight and the clock, as after a restart."""
        self.counts, self.paused = np.zeros_like(self.counts), True

    def resize(self, kept: np.ndarray, added: int) -> None:
        """Keep the servers numbered `kept`, and add new ones after them. The speeds stay; the values start again."""
        fresh = OnlineLearner(len(kept) + added)
        for name in Speeds.arrays:
            getattr(fresh.speeds, name)[: len(kept)] = getattr(self.speeds, name)[kept]
        fresh.speeds.rate[len(kept) :] = np.median(self.speeds.rate)
        fresh.counts[: len(kept)], fresh.probes[len(kept) :] = self.counts[kept], 1
        fresh.values.price = self.values.price
        fresh._tabulate()
        vars(self).update({name: getattr(fresh, name) for name in ("speeds", "values", *self.arrays)}, settled=0)

    def state(self) -> dict[str, Any]:
        """Numbers and arrays, by name."""
        parts: dict[str, Any] = {"": self, "speeds.": self.speeds, "values.": self.values}
        return {
            prefix + name: copy.copy(getattr(part, name))
            for prefix, part in parts.items()
            for name in (*part.arrays, *part.numbers)
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Raises `KeyError` or `ValueError` unless `state` fits a learner of this many servers."""
        for key, like in self.state().items():
            owner, _, name = key.rpartition(".")
            value = np.array(state[key], np.asarray(like).dtype)
            same = value.shape == np.shape(like) or (
                key == "table" and value.ndim == 2 and len(value) == len(like) and value.size
            )
            if not same or not np.isfinite(value).all():
                raise ValueError(f"{key} does not fit")
            setattr(getattr(self, owner) if owner else self, name, value if value.ndim else value.item())
