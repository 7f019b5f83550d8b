"""The paper's Markov model to the letter: one arrival or departure per step, with sampled holding times."""

import torch
from torch import Tensor

from routing_rl.errors import require
from routing_rl.queueing.costs import Cost, cost_rates
from routing_rl.queueing.simulator import Decision, Experience, Rollout, Router, Simulator
from routing_rl.queueing.system import System
from routing_rl.randomness import exponential, uniform


class EpochSimulator(Simulator):
    """The policy acts at every epoch, and its action counts only if the epoch ends in an arrival.

    With `charge_next` a holding time is charged at the cost of the state after it, as in the paper. Each queue starts
    with a uniformly random length from 0 to `start_length`.
    """

    def __init__(
        self,
        system: System,
        cost: Cost,
        replicas: int,
        generator: torch.Generator,
        charge_next: bool = False,
        start_length: int = 0,
    ) -> None:
        require(system.memoryless, "The paper's agents need Poisson arrivals and exponential work: use sgs or nns.")
        super().__init__(system, cost, replicas, generator)
        self.queues.random_(start_length + 1, generator=self.traffic)
        self.charge_next = charge_next
        self.service_rates = self.rates[:, None]

    @torch.no_grad()
    def run(self, policy: Router, steps: int) -> Rollout:
        queues = self.queues
        states, actions, arrivals, holding = [queues], [], [], []
        advance = self._next_event if self.system.time_step is None else self._next_time_step
        for step in range(steps):
            actions.append(policy.route(Decision(queues, self._random, self.steps + step)))
            arrives, departs, duration = advance(self.service_rates * (queues > 0))
            queues = (queues - departs).scatter_add_(0, actions[-1][None], arrives[None])
            states.append(queues)
            arrivals.append(arrives)
            holding.append(duration)
        path, chosen, routed = torch.stack(states, 1), torch.stack(actions), torch.stack(arrivals)
        elapsed = torch.stack(holding)
        self._finish(path, int(routed.sum()))
        charged = path[:, 1:] if self.charge_next else path[:, :-1]
        return Rollout(
            Experience(path, chosen, cost_rates(self.cost, charged) * elapsed, elapsed),
            job_time=lambda: path[:, :-1].sum(0) * elapsed,
            response=lambda: path[:, 1:].gather(0, chosen[None])[0] / self.rates[chosen],
            routed=routed,
        )

    def _next_event(self, busy_rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Whether a job arrives `[batch]`, which server completes one `[servers, batch]`, and after how long."""
        ends = busy_rates.cumsum(0)
        total = ends[-1] + self.system.arrival_rate
        passed = (uniform(self.traffic, self.batch) * total >= ends).int()
        departs = passed.diff(dim=0, prepend=torch.ones_like(passed[:1])).neg_()
        return passed[-1], departs, exponential(self.traffic, self.batch) / total

    def _next_time_step(self, busy_rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for a fixed step, in which each possible event happens with probability rate x step."""
        assert self.system.time_step is not None
        draws = uniform(self.traffic, self.system.servers + 1, self.batch) / self.system.time_step
        duration = torch.full_like(draws[0], self.system.time_step)
        return (draws[0] < self.system.arrival_rate).int(), (draws[1:] < busy_rates).int(), duration
