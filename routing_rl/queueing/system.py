"""Parallel FIFO servers with unbounded queues, and the traffic that they face."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from routing_rl.errors import require, require_between, require_positive
from routing_rl.queueing.arrivals import Arrivals
from routing_rl.queueing.trace import Trace
from routing_rl.queueing.work import Work

MAX_SERVERS = 10_000
MAX_BACKLOG = 5_000  # every replica holds each waiting job, and sorts them all at each block of steps


@dataclass(frozen=True)
class System:
    """Jobs arrive at `arrival_rate`; server n does `service_rates[n]` units of work per unit time."""

    arrival_rate: float
    service_rates: Sequence[float]
    groups: Sequence[Hashable] | None = None  # a label per server; servers with one label share weights
    arrivals: Arrivals = field(default_factory=Arrivals)
    work: Work = field(default_factory=Work)
    time_step: float | None = None  # advance in fixed steps, as the paper's experiment does
    trace: Trace | None = None

    def __post_init__(self) -> None:
        require(len(self.service_rates), "system.service_rates is empty: give one rate per server, such as [1,2,3].")
        require_between(self.servers, 1, MAX_SERVERS, "the length of system.service_rates")
        for rate in self.service_rates:
            require_positive(rate, "an entry of system.service_rates")
        require_positive(self.arrival_rate, "system.arrival_rate")
        object.__setattr__(self, "service_rates", tuple(float(rate) for rate in self.service_rates))
        # A trace ends, so an overloaded one can still be replayed.
        require(
            self.load < 1 - 1e-12 or self.trace is not None,
            f"system.arrival_rate ({self.arrival_rate:g}) is not below the total capacity "
            f"({sum(self.service_rates):g}), so no policy is stable: lower it or raise system.service_rates.",
        )
        require(
            self.backlog <= MAX_BACKLOG,
            f"At their peak the arrivals outrun the servers by about {self.backlog:,.0f} jobs, and the limit is "
            f"{MAX_BACKLOG:,}: make the peaks lower or shorter in system.arrivals, or raise system.service_rates.",
        )
        require(
            self.groups is None or len(self.groups) == self.servers,
            f"system.groups needs one label for each of the {self.servers} servers; or set system.groups=null.",
        )
        if self.time_step is not None:
            require_positive(self.time_step, "system.time_step")
            require(self.memoryless, "system.time_step needs Poisson arrivals and exponential work: unset it.")
            longest = 1 / max(self.arrival_rate, *self.service_rates)
            require(self.time_step < longest, f"system.time_step must be below 1 / the largest rate, {longest:g}.")

    @classmethod
    def from_trace(
        cls, trace: Trace, service_rates: Sequence[float], load: float | None = None, **settings: Any
    ) -> "System":
        """Servers that face `trace`, its gaps rescaled to `load` if that is given."""
        system = cls(trace.arrival_rate, service_rates, trace=trace, **settings)
        if load is None:
            return system
        require(0 < load < 1, f"system.load is {load}: set it above 0 and below 1.")
        return system.facing(replace(trace, times=trace.times * (system.load / load), rescaled_load=load))

    def facing(self, trace: Trace) -> "System":
        """The same servers under another trace."""
        return replace(self, arrival_rate=trace.arrival_rate, trace=trace)

    @property
    def servers(self) -> int:
        return len(self.service_rates)

    @property
    def job_rates(self) -> tuple[float, ...]:
        """Each server's speed in average jobs per unit time."""
        mean_work = 1.0 if self.trace is None else self.trace.mean_work
        return tuple(rate / mean_work for rate in self.service_rates)

    @property
    def load(self) -> float:
        return self.arrival_rate / sum(self.job_rates)

    @property
    def backlog(self) -> float:
        """The jobs that a mean peak of the arrival pattern piles up under any policy."""
        return self.arrivals.backlog(self.arrival_rate, sum(self.service_rates)) if self.trace is None else 0.0

    @property
    def memoryless(self) -> bool:
        """Whether the queue lengths alone are a Markov chain."""
        return self.trace is None and self.arrivals.kind == "poisson" and self.work.kind == "exponential"

    @property
    def group_numbers(self) -> tuple[int, ...]:
        """Each server's group as 0, 1, ... in order of first appearance."""
        numbers: dict[Hashable, int] = {}
        return tuple(numbers.setdefault(label, len(numbers)) for label in self.groups or range(self.servers))
