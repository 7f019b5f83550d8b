"""When jobs arrive: Poisson, in Markov-modulated bursts, or at a rate that follows a sine wave."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from routing_rl.errors import require_between, require_choice, require_positive
from routing_rl.randomness import exponential, uniform


@dataclass(frozen=True)
class Arrivals:
    """The pattern of arrivals. Their long-run rate is the system's `arrival_rate` whatever the pattern."""

    kind: str = "poisson"
    burst_ratio: float = 4.0  # bursty: the rate in a burst over the rate outside
    burst_share: float = 0.2  # bursty: the share of time spent in bursts
    burst_jobs: float = 20.0  # bursty: mean arrivals in one burst
    amplitude: float = 0.5  # periodic: the rate swings by this share of its mean
    period: float = 100.0  # periodic: in units of time

    def __post_init__(self) -> None:
        require_choice(self.kind, ("poisson", "bursty", "periodic"), "system.arrivals.kind")
        require_between(self.burst_ratio, 1, 10**6, "system.arrivals.burst_ratio")
        require_between(self.burst_share, 0.001, 0.999, "system.arrivals.burst_share")
        require_between(self.burst_jobs, 1, 10**6, "system.arrivals.burst_jobs")
        require_between(self.amplitude, 0, 1, "system.arrivals.amplitude")
        require_positive(self.period, "system.arrivals.period")

    def cycle_jobs(self, rate: float) -> float:
        """Mean arrivals in one cycle of the pattern, which a warm-up has to cover."""
        if self.kind == "bursty":
            return self.burst_jobs / (self._burst_rate * self.burst_share)
        return self.period * rate if self.kind == "periodic" else 0.0

    def backlog(self, rate: float, capacity: float) -> float:
        """The jobs that pile up in a mean peak, while arrivals outrun `capacity`; 0 if they never do."""
        if self.kind == "bursty":
            return self.burst_jobs * max(1 - capacity / (rate * self._burst_rate), 0)
        if self.kind != "periodic" or (spare := capacity / rate - 1) >= self.amplitude:
            return 0.0
        half = math.acos(spare / self.amplitude)  # of the angle that the wave spends above capacity
        return rate * self.period / math.pi * (self.amplitude * math.sin(half) - spare * half)

    @property
    def _burst_rate(self) -> float:
        return self.burst_ratio / (1 + self.burst_share * (self.burst_ratio - 1))

    def start(self, generator: torch.Generator, replicas: int) -> Tensor:
        """A random phase `[replicas]`: 1 or 0 for in or out of a burst, else the angle of the wave."""
        draws = uniform(generator, replicas)
        return (draws < self.burst_share).double() if self.kind == "bursty" else draws * math.tau

    def gaps(self, generator: torch.Generator, rate: float, phase: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The times between the next arrivals `[steps, replicas]`, and the phase after them."""
        if self.kind == "bursty":
            gaps, phase = self._bursty_gaps(generator, phase, steps)
            return gaps / rate, phase
        gaps = exponential(generator, steps, len(phase)) / rate
        return self._bend(gaps, phase) if self.kind == "periodic" else (gaps, phase)

    def _bursty_gaps(self, generator: torch.Generator, phase: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Race arrivals against phase switches until every replica has had `steps` arrivals."""
        burst_end = self._burst_rate / self.burst_jobs
        arriving = phase.new_tensor([self._burst_rate / self.burst_ratio, self._burst_rate])
        leaving = arriving + phase.new_tensor([burst_end * self.burst_share / (1 - self.burst_share), burst_end])
        gaps = phase.new_zeros(steps + 1, len(phase))  # the last row absorbs replicas that are done
        state, count = phase.long(), torch.zeros_like(phase, dtype=torch.long)
        while (active := count < steps).any():
            gaps.scatter_add_(0, count[None], exponential(generator, 1, len(phase)) / leaving[state])
            arrives = uniform(generator, len(phase)) * leaving[state] < arriving[state]
            count += arrives & active
            state = torch.where(active & ~arrives, 1 - state, state)
        return gaps[:steps], state.double()

    def _bend(self, gaps: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
        """Change the time of a Poisson process: invert the integral of 1 + amplitude * sin by bisection."""
        frequency = math.tau / self.period
        target = phase - self.amplitude * phase.cos() + gaps.cumsum(0) * frequency
        angle, width = target.clone(), self.amplitude
        for _ in range(36):
            width /= 2
            angle -= width * (angle - self.amplitude * angle.cos() - target).sign()
        return angle.diff(dim=0, prepend=phase[None]).clamp_(min=0) / frequency, angle[-1] % math.tau
