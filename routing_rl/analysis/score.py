"""What is known about one policy on one system."""

import math
from dataclasses import dataclass, field

import numpy as np

from routing_rl.analysis.intervals import Interval, interval


@dataclass(frozen=True)
class Score:
    """Simulated long-run averages with 95% intervals, and the solver's figure. An unstable policy's are infinite."""

    average_cost: float = math.inf
    ci95: Interval = (math.inf, math.inf)
    mean_jobs: float = math.inf
    mean_response_time: float = math.inf
    mean_response_time_ci95: Interval = (math.inf, math.inf)
    traffic_share: tuple[float, ...] = ()
    mean_queue_lengths: tuple[float, ...] = ()  # as arriving jobs find them
    exact_cost: float | None = None
    cutoff_mass: float | None = None
    settled: bool = True  # False if the queues were still growing after the longest warm-up
    knows_sizes: bool = False
    jobs: int | None = None  # this and the quantiles are known where jobs are tracked one by one
    p50_response_time: float | None = None
    p95_response_time: float | None = None
    p99_response_time: float | None = None
    p50_response_time_ci95: Interval | None = None
    p95_response_time_ci95: Interval | None = None
    p99_response_time_ci95: Interval | None = None
    cost_samples: tuple[float, ...] = field(default=(), repr=False)  # one per replica, or per section of a trace

    @property
    def stable(self) -> bool:
        return math.isfinite(self.average_cost)

    @property
    def best_cost(self) -> float:
        """The exact cost if there is one, else the simulated one."""
        return self.average_cost if self.exact_cost is None else self.exact_cost

    def minus(self, other: "Score") -> Interval:
        """The paired interval of this cost minus another's, both scored on the same random numbers."""
        return interval(np.array(self.cost_samples) - np.array(other.cost_samples))

    def loses_to(self, other: "Score") -> bool:
        """Whether `other` is better by the exact costs or, without them, by the paired interval."""
        if not (self.stable and other.stable):
            return other.stable
        if self.exact_cost is not None and other.exact_cost is not None:
            return self.exact_cost - other.exact_cost > 1e-3 * abs(other.exact_cost)  # the solver's accuracy
        return self.minus(other)[0] > 0
